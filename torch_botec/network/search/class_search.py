"""The searches of a whole network: one for each class, around whatever is closed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.incidence import Incidence, offsets
from ...kernels.jit import Array
from ...kernels.link_lists import LinkLists, chain
from ...solvers.route_sets import Ends, Forks, Ties
from .route_search import RouteSearch


def _later(junctions: Sequence[Array], shifts: Array) -> Array:
    """Number the classes' junctions through. 0 and −1 keep their meaning."""
    both = zip(junctions, shifts, strict=False)
    return np.concatenate([np.where(own > 0, own + shift, own) for own, shift in both])


class ClassSearch(NamedTuple):
    """A `Search`. The pairs stand class by class, and no route takes a `closed` arc."""

    parts: Sequence[tuple[slice, RouteSearch]]
    closed: Array | None

    def _open(self, cost: Array) -> Array:
        return cost if self.closed is None else np.where(self.closed, np.inf, cost)

    def __call__(self, link_cost: Array, bound: Array) -> tuple[Array, LinkLists]:
        """Each pair's least cost, and its shortest route if that costs less than its `bound`."""
        cost = self._open(link_cost)
        found = [search(cost, bound[pairs]) for pairs, search in self.parts]
        if len(found) == 1:
            return found[0]
        return np.concatenate([least for least, _ in found]), chain([own for _, own in found])

    def forks(self, link_cost: Array, ties: Ties, ends: bool) -> tuple[Forks, Ends | None]:
        """All the routes that count as cheapest, and if `ends`, how each pair is served."""
        cost, found = self._open(link_cost), []
        for pairs, search in self.parts:
            start = ties.used_start[pairs.start : pairs.stop + 1]
            own = ties._replace(wanted=ties.wanted[pairs], used_start=start)
            found.append(search.forks(cost, own, ends))
        if len(found) == 1:
            return found[0]
        starts, ways, before, skip = zip(*(own for own, _ in found), strict=True)
        shifts = offsets(np.array([len(start) - 1 for start in starts]))
        start = offsets(np.concatenate([np.diff(start) for start in starts]))
        forks = Forks(start, chain(ways), _later(before, shifts), np.concatenate(skip))
        if not ends:
            return forks, None
        routes, before, skip = zip(*(own for _, own in found if own), strict=True)
        return forks, Ends(chain(routes), _later(before, shifts), np.concatenate(skip))

    def least_costs(self, link_cost: Array) -> Array:
        """Each pair's least cost."""
        return self(link_cost, np.full(self.parts[-1][0].stop, -np.inf))[0]

    def shortest(self, link_cost: Array) -> Incidence:
        """One cheapest route for each pair that has any."""
        found = self(link_cost, np.full(self.parts[-1][0].stop, np.inf))[1]
        return found.pack_by_pair(len(link_cost))

    def k_shortest(self, link_cost: Array, k: int) -> Incidence:
        """Up to k routes a pair that repeat no state, cheapest first."""
        found = [search.k_shortest(self._open(link_cost), k) for _, search in self.parts]
        if len(found) == 1:
            return found[0]
        pair_start = offsets(np.concatenate([np.diff(own.pair_start) for own in found]))
        return chain([LinkLists.of(own) for own in found]).pack(pair_start, len(link_cost))
