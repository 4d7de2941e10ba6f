"""All the routes that are cheapest at Wardrop's equilibrium, not only those that a solve loaded.

Route flows are not unique, and the loaded routes may span too few of the ways in which flow can
shift. Derivatives and proportional flows both need every route that ties.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...kernels.incidence import dot, offsets
from ...kernels.jit import Array
from ...kernels.link_lists import LinkLists, chain
from ...kernels.simplices import Simplices
from ..fold import Fold
from ..route_sets import Ends, Forks, Search, Ties
from . import detours

_UNUSED_SHARE = 1e-13
# Routes tie if their costs differ by no more than the solve's own error, as a share of the mean
# trip's cost. Where all routes could swap their travellers, that error is the relative gap.
_GAPS = 100.0
_LEAST_SLACK, _MOST_SLACK = 1e-11, 1e-5


def first_ways(forks: Forks) -> Array:
    """For each way, the first one to the same junction."""
    return np.repeat(forks.start[:-1], np.diff(forks.start))


class Cheapest:
    """One solved problem. Without a `search`, travellers have only the routes of `where`."""

    def __init__(
        self,
        where: Simplices,
        demand: Array,
        shares: Array,
        flow: Array,
        cost: Array,
        residual: float,
        search: Search | None,
        fold: Fold,
    ) -> None:
        self.where, self.demand, self.shares, self.search = where, demand, shares, search
        self.flow, self.cost, self.fold = flow, cost, fold
        self.slack = min(max(_GAPS * residual, _LEAST_SLACK), _MOST_SLACK)

    @property
    def lists(self) -> LinkLists:
        return LinkLists.of(self.where.incidence)

    @property
    def _loaded(self) -> Array:
        """Which links belong to a resource that has flow."""
        return self.fold.spread(self.fold.add(self.flow)) > 0

    @cached_property
    def mean_cost(self) -> float:
        return max(dot(self.flow, np.abs(self.cost)) / max(self.demand.sum(), 1e-300), 1e-300)

    @cached_property
    def _excess(self) -> Array:
        """What each route costs more than its pair's cheapest, over the mean trip's cost."""
        route_cost = self.lists.totals(self.cost)
        least = np.minimum.reduceat(route_cost, self.where.incidence.pair_start[:-1])
        return (route_cost - least[self.where.pair]) / self.mean_cost

    @cached_property
    def _used(self) -> Array:
        """A share below its route's excess is what a solve had not yet moved away."""
        travelled = self.demand[self.where.pair] > 0
        return travelled & (self.shares > np.maximum(self._excess.clip(None, 1e-3), _UNUSED_SHARE))

    def _tied(self, usable: Array, slack: float) -> Array:
        """Which of the given routes tie, and keep to the `usable` links."""
        travelled = self.demand[self.where.pair] > 0
        return travelled & (self._excess <= slack) & (self.lists.totals(1.0 - usable) == 0)

    def _ties(self, usable: Array, slack: float, used: Array) -> Ties:
        start = offsets(np.bincount(self.where.pair[used], minlength=self.where.num_pairs))
        lists = self.lists.select(np.flatnonzero(used))
        return Ties(self.demand > 0, usable, slack * self.mean_cost, lists, start)

    def shifts(self, constant: Array) -> detours.DetourSet:
        """Detours that span the ways in which flow can shift.

        Where flows have a derivative, it is the same on any span from that of the routes which some
        equilibrium uses up to that of all which tie. A route over an empty link that can congest
        is in no equilibrium, so it stays out. `constant` marks the resources that cannot.
        """
        where, usable = self.where, self._loaded | self.fold.spread(constant)
        lists, keys, used = self.lists, where.derived(detours.route_keys), self._used
        if self.search is None:
            used = used | self._tied(usable, self.slack)
        weight = np.where(used, self.shares, -2.0)
        route, base = detours.alternatives(where.incidence.pair_start, weight, -1.0)
        if self.search is not None:
            dear = used & (self._excess > 0.5 * self.slack)
            forks = self.search.forks(self.cost, self._ties(usable, self.slack, dear), False)[0]
            first, count = first_ways(forks), len(keys)
            other = np.flatnonzero(first != np.arange(len(first)))
            route, base = np.append(route, count + other), np.append(base, count + first[other])
            keys = np.append(keys, detours.keys_of(forks.ways, detours.link_keys(where.num_links)))
            lists = chain([lists, forks.ways])
        return detours.DetourSet(lists, keys, route, base, where.num_links)

    def choices(self, searching: bool) -> tuple[Forks, Ends, Array]:
        """The routes over which the link flows can be spread.

        A pair that the search does not serve, or any pair without `searching`, gets a junction of
        its own, after the others. Its ways are the routes of `where` that the third result lists.
        """
        where, usable = self.where, self._loaded
        loaded = self.shares > 0
        # A route that cannot have flow gets none from the entropy, so here slack does no harm.
        slack = min(
            max(self.slack, 2 * self._excess[self._used].max(initial=0.0)), 10 * _MOST_SLACK
        )
        nothing = self.lists.select(slice(0))
        forks = Forks(np.zeros(1, np.int64), nothing, nothing.length, nothing.length)
        unserved = np.full(where.num_pairs, -1)
        ends = Ends(LinkLists(0 * unserved, 0 * unserved, []), unserved, 0 * unserved)
        if self.search is not None and searching:
            travelled = loaded & (self.demand[where.pair] > 0)
            forks, found = self.search.forks(self.cost, self._ties(usable, slack, travelled), True)
            ends = found or ends
        alone = ends.before < 0
        listed = np.flatnonzero(alone[where.pair] & (loaded | self._tied(usable, slack)))
        start = offsets(np.bincount(where.pair[listed], minlength=where.num_pairs)[alone])
        ways, zeros = self.lists.select(listed), np.zeros(len(listed), np.int64)
        ends.routes.address[alone] = ways.address[start[:-1]]
        ends.routes.length[alone] = ends.skip[alone] = ways.length[start[:-1]]
        ends.before[alone] = len(forks.start) + np.arange(alone.sum())
        forks = Forks(
            np.append(forks.start, forks.start[-1] + start[1:]),
            chain([forks.ways, ways]),
            np.append(forks.before, zeros),
            np.append(forks.skip, zeros),
        )
        return forks, ends, listed
