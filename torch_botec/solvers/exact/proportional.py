"""Proportional route flows as differentiable results: shares, link flows, means, select link."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceWarning, warn
from ...kernels.incidence import Incidence, offsets
from ...kernels.jit import Array
from ...kernels.link_lists import address_of
from ...kernels.simplices import Simplices
from ..route_sets import merge
from . import fork_kernels
from .cheapest import Cheapest
from .entropy import Proportions
from .ways import Ways

MOST_ENTRIES = 300_000_000  # links of all listed routes together


class _Listed(NamedTuple):
    """Routes by their links, and the same routes by the stretches that they are made of."""

    routes: Simplices
    taken: Simplices


def _list_routes(ways: Ways) -> _Listed | None:
    """Every route that has flow, in an order that the network alone decides; None if too many."""
    solved, stretches = ways.solved, ways.stretches
    (start, before), last = solved.graph, solved.ends.before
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

    def __init__(self, problems: Sequence[Cheapest], converged: Array) -> None:
        self.problems, self.where, self.converged = problems, problems[0].where, converged

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ProportionalFlows, (self.problems, self.converged)

    @cached_property
    def _solved(self) -> list[tuple[Ways, Array]]:
        found = []
        for problem, converged in zip(self.problems, self.converged, strict=True):
            forks, ends, listed = problem.choices(searching=converged)
            solved = Proportions(forks, ends, problem.demand, problem.flow, problem.fold)
            found.append((Ways(solved), listed))
        return found

    @cached_property
    def _listing(self) -> tuple[Simplices, list[Simplices], list[Array | None]] | None:
        """The batch's routes; and each problem's own, as stretches and as places among those."""
        found = [_list_routes(ways) for ways, _ in self._solved]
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
        return [Ways.log_share(*row) for row in self._each(flow, demand)]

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

    def _each(self, *rows: Tensor) -> Iterator[tuple[Any, ...]]:
        return zip((ways for ways, _ in self._solved), *rows, strict=True)

    def part_using(self, flow: Tensor, demand: Tensor, chosen: Array) -> Tensor:
        """The part of each pair's trips that uses any `chosen` link: (batch, pairs)."""
        return torch.stack(
            [ways.part_using(*row, chosen) for ways, *row in self._each(flow, demand)]
        )

    def link_flow(self, flow: Tensor, demand: Tensor) -> Tensor:
        """The flows of the links that share a resource, which `flow` has in no fixed way."""
        return torch.stack([Ways.link_flow(*row) for row in self._each(flow, demand)])

    def pair_mean(self, flow: Tensor, demand: Tensor, link_values: Tensor) -> Tensor:
        """Each pair's mean sum along its routes: (batch, links) -> (batch, pairs)."""
        return torch.stack([Ways.pair_mean(*row) for row in self._each(flow, demand, link_values)])
