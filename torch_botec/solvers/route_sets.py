"""What both solvers need to let a set of routes grow and shrink."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.incidence import Incidence
from ..kernels.jit import Array
from ..kernels.simplices import Simplices

# Link costs and a bound for each pair -> each pair's least cost, and the routes below the bounds.
Search = Callable[[Array, Array], tuple[Array, Incidence]]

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


def carry(values: Array, place: Array, size: int, fill: float) -> Array:
    """Route values, (..., routes), moved to their places after a `union`."""
    result = np.full((*values.shape[:-1], size), fill)
    kept = place >= 0
    result[..., place[kept]] = values[..., kept]
    return result
