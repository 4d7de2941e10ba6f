"""One problem's proportional flows in torch: sums over its ways, differentiable to any order."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff.derivatives import recomputed
from ...autodiff.linear import Linear, by_direction, change, to_array
from ...kernels.jit import Array
from ...kernels.link_lists import LINK_BYTES, LinkLists
from . import fork_kernels
from .entropy import Proportions


class _Pass(torch.autograd.Function):
    """m = own + W m, by junction. W has each way's weight, from the junction before it to its own.

    Going `back`, it is m = own + Wᵀm. Each is the other's adjoint.
    """

    @staticmethod
    def forward(ctx: Any, solved: Proportions, back: bool, weight: Tensor, own: Tensor) -> Tensor:
        totals = to_array(own).copy()
        for row in totals.reshape(-1, totals.shape[-1]):
            if back:
                fork_kernels.spread(*solved.graph, to_array(weight), row, np.zeros(len(weight)))
            else:
                fork_kernels.gather(*solved.graph, to_array(weight), row)
        result = torch.from_numpy(totals).to(own)
        ctx.solved, ctx.back = solved, back
        ctx.save_for_backward(weight, result)
        return result

    @staticmethod
    @by_direction
    def backward(ctx: Any, bar: Tensor) -> Any:
        solved, (weight, result) = ctx.solved, ctx.saved_tensors
        own_bar = _Pass.apply(solved, not ctx.back, weight, bar)
        later, earlier = (result, own_bar) if ctx.back else (own_bar, result)
        weight_bar = _at(later, solved.junction) * _at(earlier, solved.forks.before)
        return None, None, weight_bar[:, None].flatten(1, -2).sum(1), own_bar


def _at(values: Tensor, index: Array) -> Tensor:
    return values.index_select(-1, torch.as_tensor(index, device=values.device))


class Ways:
    """A way is one of those into a junction. A pair's route ends with a stretch of its own."""

    def __init__(self, solved: Proportions) -> None:
        self.solved, self.count = solved, len(solved.share)

    @cached_property
    def stretches(self) -> LinkLists:
        """The links of each way after the junction before it, and then those of each pair's end."""
        forks, ends = self.solved.forks, self.solved.ends
        skip = np.append(forks.skip, ends.skip)
        address = np.append(forks.ways.address, ends.routes.address) + LINK_BYTES * skip
        length = np.append(forks.ways.length, ends.routes.length) - skip
        return LinkLists(address, length, [*forks.ways.buffers, *ends.routes.buffers])

    def _along(self, lists: LinkLists) -> Linear:
        return Linear.of_vectors(lists.totals, partial(lists.load, num_links=self.solved.num_links))

    def _by_junction(self, values: Tensor, junction: Array) -> Tensor:
        zeros = values.new_zeros(len(self.solved.forks.start))
        return zeros.index_add(0, torch.as_tensor(junction, device=values.device), values)

    def _mean(self, share: Tensor, own: Tensor, kept: Tensor | float = 1.0) -> Tensor:
        """The mean sum along the routes to each junction; a way keeps `kept` of the sum before."""
        sums = self._by_junction(share * own, self.solved.junction)
        return _Pass.apply(self.solved, False, share * kept, sums)

    def _way_flow(self, share: Tensor, demand: Tensor) -> Tensor:
        ending = self._by_junction(demand, self.solved.ends.before)
        return share * _at(_Pass.apply(self.solved, True, share, ending), self.solved.junction)

    def _log_share_twin(self, leaves: list[Tensor], order: int) -> list[Tensor]:
        """Newton's steps on λ from the solution, each of which makes one more order right."""
        (flow, demand), solved = leaves, self.solved
        log_share = flow.new_tensor(solved.log_share)
        by_way = Linear.of_vectors(solved.way_values_of, solved.link_values_of)
        for _ in range(order):
            forked = by_way.transpose()(self._way_flow(log_share.exp(), demand))
            rest = solved.fold.add_tensor(
                self._along(solved.ends.routes).transpose()(demand) - flow
            )
            step = Linear.of_vectors(solved.inverse, solved.inverse)(change(forked + rest))
            logits = log_share - by_way(step)
            origin = self._by_junction(flow.new_ones(1), np.zeros(1, np.int64))
            inclusive = _Pass.apply(solved, False, logits.exp(), origin).log()
            log_share = (
                logits + _at(inclusive, solved.forks.before) - _at(inclusive, solved.junction)
            )
        return [log_share]

    def log_share(self, flow: Tensor, demand: Tensor) -> Tensor:
        """Of each way, among those who arrive at its junction."""
        return recomputed(self._log_share_twin, flow, demand)[0]

    def part_using(self, flow: Tensor, demand: Tensor, chosen: Array) -> Tensor:
        """The part of each pair's trips that uses any `chosen` link."""
        marked = flow.new_tensor(self.stretches.totals(1.0 * chosen) > 0)
        ways, share = marked[: self.count], self.log_share(flow, demand).exp()
        part = _at(self._mean(share, ways, 1 - ways), self.solved.ends.before)
        return part.masked_fill(marked[self.count :] > 0, 1.0)

    def link_flow(self, flow: Tensor, demand: Tensor) -> Tensor:
        way_flow = self._way_flow(self.log_share(flow, demand).exp(), demand)
        return self._along(self.stretches).transpose()(torch.cat([way_flow, demand]))

    def pair_mean(self, flow: Tensor, demand: Tensor, link_values: Tensor) -> Tensor:
        """Each pair's mean sum along its routes."""
        own = self._along(self.stretches)(link_values)
        mean = self._mean(self.log_share(flow, demand).exp(), own[: self.count])
        return own[self.count :] + _at(mean, self.solved.ends.before)
