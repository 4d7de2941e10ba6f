"""Proportional route flows as differentiable results: shares, link flows, means, select link."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceWarning, warn
from ...kernels.incidence import Incidence, offsets
from ...kernels.jit import Array
from ...kernels.link_lists import LINK_BYTES, LinkLists, address_of
from ...kernels.simplices import Simplices, to_array
from ..lower_level import once_differentiable
from ..route_sets import merge
from . import fork_kernels
from .cheapest import Cheapest
from .entropy import Proportions

MOST_ENTRIES = 300_000_000  # links of all listed routes together


class _LogShares(torch.autograd.Function):
    """(x, ξ) -> each way's log share."""

    @staticmethod
    def forward(ctx: Any, solved: Proportions, flow: Tensor, demand: Tensor) -> Tensor:
        ctx.solved, result = solved, flow.new_tensor(solved.log_share)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, log_share_bar: Tensor) -> Any:
        return None, *map(saved[0].new_tensor, ctx.solved.adjoints(to_array(log_share_bar)))


class _Meeting(torch.autograd.Function):
    """Each way's log share -> the part of each junction's travellers who took a `marked` way."""

    @staticmethod
    def forward(ctx: Any, solved: Proportions, marked: Array, log_share: Tensor) -> Tensor:
        result = log_share.new_tensor(solved.mean(marked, 1 - marked))
        ctx.solved, ctx.marked = solved, marked
        ctx.save_for_backward(result)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, part_bar: Tensor) -> Any:
        solved, marked, total = ctx.solved, ctx.marked, to_array(part_bar).copy()
        start, before = solved.graph
        fork_kernels.spread(start, before, solved.share * (1 - marked), total, 0 * marked)
        met = marked + (1 - marked) * to_array(saved[0])[solved.forks.before]
        return None, None, saved[0].new_tensor(total[solved.junction] * solved.share * met)


class _Along(torch.autograd.Function):
    """(log shares, link values) -> each pair's mean sum along its routes."""

    @staticmethod
    def forward(ctx: Any, solved: Proportions, log_share: Tensor, values: Tensor) -> Tensor:
        ctx.solved, ctx.values = solved, to_array(values).copy()
        result = values.new_tensor(_means(solved, ctx.values)[0])
        ctx.save_for_backward(result)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, pair_bar: Tensor) -> Any:
        link_flow, way_flow = _loads(ctx.solved, to_array(pair_bar))
        bars = way_flow * _means(ctx.solved, ctx.values)[1], link_flow
        return None, *map(saved[0].new_tensor, bars)


class _Loading(torch.autograd.Function):
    """(log shares, ξ) -> the link flows. It is the transpose of `_Along`."""

    @staticmethod
    def forward(ctx: Any, solved: Proportions, log_share: Tensor, demand: Tensor) -> Tensor:
        ctx.solved, result = solved, demand.new_tensor(_loads(solved, to_array(demand))[0])
        ctx.save_for_backward(result)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, flow_bar: Tensor) -> Any:
        by_pair, by_way = _means(ctx.solved, to_array(flow_bar))
        return None, *map(saved[0].new_tensor, (ctx.solved.flow * by_way, by_pair))


def _means(solved: Proportions, link_values: Array) -> tuple[Array, Array]:
    """The mean sum along each pair's routes, and along the routes up to the end of each way."""
    own, ends = np.split(_stretches(solved).totals(link_values), [len(solved.share)])
    mean = solved.mean(own)
    return ends + mean[solved.ends.before], own + mean[solved.forks.before]


def _loads(solved: Proportions, trips: Array) -> tuple[Array, Array]:
    """The flows that these trips put on the links, and on the ways."""
    (start, before), flow = solved.graph, np.zeros(len(solved.share))
    arriving = np.bincount(solved.ends.before, trips, len(start))
    fork_kernels.spread(start, before, solved.share, arriving, flow)
    return _stretches(solved).load(np.append(flow, trips), solved.num_links), flow


def _stretches(solved: Proportions) -> LinkLists:
    """The links of each way after the junction before it, and then those of each pair's end."""
    forks, ends = solved.forks, solved.ends
    skip = np.append(forks.skip, ends.skip)
    address = np.append(forks.ways.address, ends.routes.address) + LINK_BYTES * skip
    length = np.append(forks.ways.length, ends.routes.length) - skip
    return LinkLists(address, length, [*forks.ways.buffers, *ends.routes.buffers])


class _Listed(NamedTuple):
    """Routes by their links, and the same routes by the stretches that they are made of."""

    routes: Simplices
    taken: Simplices


def _list_routes(solved: Proportions) -> _Listed | None:
    """Every route that has flow, in an order that the network alone decides; None if too many."""
    (start, before), last, stretches = solved.graph, solved.ends.before, _stretches(solved)
    kept = 1.0 * (
        (solved.flow > 10 * solved.allowed)
        | (solved.share > 1e-3 / np.diff(start)[solved.junction - 1])
    )

    def add_up(own: Array, first: float) -> Array:
        sums = np.full(len(start), first)
        fork_kernels.average(start, before, kept, np.ones(len(kept)), own, sums)
        return sums

    count = add_up(0 * kept, 1.0)
    if not count[last] @ solved.ends.routes.length <= MOST_ENTRIES:
        return None
    pair_start = offsets(count[last].astype(np.int64))
    through = (kept * count[before]).clip(None, MOST_ENTRIES).astype(np.int64)
    route_start = np.zeros(pair_start[-1] + 1, np.int64)
    taken = np.empty(int(add_up(count[before], 0.0)[last].sum()) + pair_start[-1], np.uint32)
    fork_kernels.list_routes(start, before, through, last, route_start, taken)
    link_start = offsets(np.add.reduceat(stretches.length[taken], route_start[:-1]))
    links = np.empty(link_start[-1], np.uint32)
    fork_kernels.join_stretches(
        *stretches[:2], route_start, taken, link_start[1:], address_of(links)
    )
    return _Listed(
        Simplices(Incidence(pair_start, link_start, links, solved.num_links)),
        Simplices(Incidence(pair_start, route_start, taken, len(stretches.length))),
    )


class ProportionalFlows:
    """A batch's route flows of greatest entropy. Nothing is worked out until it is asked for."""

    def __init__(self, problems: Sequence[Cheapest]) -> None:
        self.problems, self.where = problems, problems[0].where

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ProportionalFlows, (self.problems,)

    @cached_property
    def _solved(self) -> list[tuple[Proportions, Array]]:
        found = []
        for problem in self.problems:
            forks, ends, listed = problem.choices()
            solved = Proportions(forks, ends, problem.demand, problem.flow, problem.fold)
            found.append((solved, listed))
        return found

    @cached_property
    def _listing(self) -> tuple[Simplices, list[Simplices], list[Array | None]] | None:
        """The batch's routes; and each problem's own, as stretches and as places among those."""
        found = [_list_routes(solved) for solved, _ in self._solved]
        listed = [own for own in found if own is not None]
        if len(listed) < len(found):
            warn(
                f"The routes that tie have over {MOST_ENTRIES:,} links in all, too many to list. "
                "The route flows are those that the solver loaded: they give the link flows, but "
                "are not proportional, and their shares have no gradient. select_link lists no "
                "routes, and stays right.",
                ConvergenceWarning,
            )
            return None
        where, places = merge([own.routes for own in listed])
        return where, [own.taken for own in listed], places

    def routes(self) -> Simplices:
        if self.problems[0].search is None or self._listing is None:
            return self.where
        return self._listing[0]

    def _log_shares(self, flow: Tensor, demand: Tensor) -> list[Tensor]:
        rows = zip(self._solved, flow, demand, strict=True)
        return [_LogShares.apply(solved, x, trips) for (solved, _), x, trips in rows]

    def shares(self, flow: Tensor, demand: Tensor) -> Tensor:
        """(batch, routes). `flow` and `demand` are the solved ones, and carry the gradient."""
        zeros = flow.new_zeros(self.routes().num_routes)
        if self.problems[0].search is None:
            places: list[Any] = [listed for _, listed in self._solved]
            logits = self._log_shares(flow, demand)
        elif self._listing is None:
            return flow.new_tensor(np.array([problem.shares for problem in self.problems]))
        else:
            _, all_taken, places = self._listing
            ends, logits = flow.new_zeros(demand.shape[1]), []
            for taken, log_share in zip(all_taken, self._log_shares(flow, demand), strict=True):
                logits.append(taken.log_softmax(taken.route_sum(torch.cat([log_share, ends]))))
        rows = [
            own.exp()
            if place is None
            else zeros.index_add(0, torch.tensor(place, device=flow.device), own.exp())
            for own, place in zip(logits, places, strict=True)
        ]
        return torch.stack(rows)

    def part_using(self, flow: Tensor, demand: Tensor, chosen: Array) -> Tensor:
        """The part of each pair's trips that uses any `chosen` link: (batch, pairs)."""
        rows = []
        for (solved, _), log_share in zip(
            self._solved, self._log_shares(flow, demand), strict=True
        ):
            marked, ways = _stretches(solved).totals(1.0 * chosen) > 0, len(solved.share)
            part = _Meeting.apply(solved, 1.0 * marked[:ways], log_share)[solved.ends.before]
            rows.append(part.masked_fill(torch.tensor(marked[ways:], device=flow.device), 1.0))
        return torch.stack(rows)

    def link_flow(self, flow: Tensor, demand: Tensor) -> Tensor:
        """The flows of the links that share a resource, which `flow` has in no fixed way."""
        rows = zip(self._solved, self._log_shares(flow, demand), demand, strict=True)
        return torch.stack([_Loading.apply(solved, *own) for (solved, _), *own in rows])

    def pair_mean(self, flow: Tensor, demand: Tensor, link_values: Tensor) -> Tensor:
        """Each pair's mean sum along its routes: (batch, links) -> (batch, pairs)."""
        rows = zip(self._solved, self._log_shares(flow, demand), link_values, strict=True)
        return torch.stack([_Along.apply(solved, *own) for (solved, _), *own in rows])
