"""What both solvers need to let a set of routes grow and shrink."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.incidence import Incidence, dot, union
from ..kernels.jit import Array
from ..kernels.link_lists import LinkLists
from ..kernels.simplices import Simplices


class Forks(NamedTuple):
    """Where the cheapest routes meet again: a graph without cycles that holds them all.

    Junction j > 0 has the ways start[j - 1]:start[j], and junction 0 stands for every origin. A way
    is a route from its origin to its junction. It comes from the junction `before`, which is
    earlier, and reaches that after `skip` links, by first ways only.
    """

    start: Array
    ways: LinkLists
    before: Array
    skip: Array


class Ends(NamedTuple):
    """By pair, as for a way: a whole route, its last junction, and the links up to there.

    The junction is −1 for a pair that the forks do not serve.
    """

    routes: LinkLists
    before: Array
    skip: Array


class Search(Protocol):
    """What a solver may ask of the roads."""

    def __call__(self, link_cost: Array, bound: Array) -> tuple[Array, LinkLists]:
        """Each pair's least cost, and its shortest route if that costs less than its `bound`."""

    def forks(self, link_cost: Array, ties: Ties, ends: bool) -> tuple[Forks, Ends | None]:
        """All the routes that count as cheapest."""


class Ties(NamedTuple):
    """Which routes count as cheapest, for the pairs that are `wanted`.

    They keep to the `usable` links, and no step of theirs loses more than `slack`. The steps of the
    `used` routes count as well. Pair i has those from used_start[i] to used_start[i + 1].
    """

    wanted: Array
    usable: Array
    slack: float
    used: LinkLists
    used_start: Array


DEAD_SHARE = 1e-12


def no_routes(where: Simplices) -> Incidence:
    empty = np.zeros(0, np.uint32)
    pair_start = np.zeros(where.num_pairs + 1, np.int64)
    return Incidence(pair_start, np.zeros(1, np.int64), empty, where.num_links)


def below(least: Array) -> Array:
    """The cost that a new route must beat by more than rounding."""
    return least - 1e-14 * np.abs(least)


def least_of_pairs(routes: Incidence, route_cost: Array) -> Array:
    """Each pair's least cost among its own routes: (routes,) -> (pairs,)."""
    return np.minimum.reduceat(route_cost, routes.pair_start[:-1])


def carry(values: Array, place: Array | None, size: int, fill: float) -> Array:
    """Route values, (..., routes), moved to their places after a `union`."""
    if place is None:
        return values
    result = np.full((*values.shape[:-1], size), fill)
    kept = place >= 0
    result[..., place[kept]] = values[..., kept]
    return result


def merge(sets: Sequence[Simplices]) -> tuple[Simplices, list[Array | None]]:
    """The union of some route sets, and where each one's routes stand in it; None if unmoved."""
    if all(other is sets[0] for other in sets):
        return sets[0], [None] * len(sets)
    routes, places = sets[0].incidence, [np.arange(sets[0].num_routes)]
    for other in sets[1:]:
        routes, moved, own = union(routes, np.ones(len(routes.start) - 1, bool), other.incidence)
        places = [*(moved[place] for place in places), own]
    return Simplices(routes), [*places]


def relative(excess: float, flow: Array, cost: Array) -> float:
    """An excess cost as a share of the total cost."""
    return max(excess, 0.0) / max(dot(flow, np.abs(cost)), 1e-300)


def excess_cost(pair_start: Array, demand: Array, shares: Array, route_cost: Array) -> float:
    """Σ ξ h (C − min C)."""
    first, counts = pair_start[:-1], np.diff(pair_start)
    dearer = route_cost - np.repeat(np.minimum.reduceat(route_cost, first), counts)
    return float((demand * np.add.reduceat(shares * dearer, first)).sum())
