"""How each pair's mean cost answers a change in the demand, once travellers have re-routed."""

from __future__ import annotations

import numpy as np

from ...kernels.incidence import gather, scatter
from ...kernels.jit import Array
from .adjoint import Point, wardrop_adjoint
from .detours import DetourSet
from .logit_response import Response, centred

_MOST_ITERATIONS = 2000


def wardrop_tangent(point: Point, shifts: DetourSet, change: Array, tol: float) -> Array:
    """Re-routing is a symmetric projection, so the adjoint serves in this direction too."""
    where, shares = point.where, point.shares
    loaded = point.pull_back(scatter(where.incidence, change[where.pair] * shares))
    cost = loaded + point.pull_back(wardrop_adjoint(point, shifts, loaded, tol).cost_bar)
    return np.bincount(where.pair, shares * gather(where.incidence, cost))


def logit_tangent(
    point: Point,
    response: Response,
    eta: float,
    weighted: bool,
    cost: Array,
    change: Array,
    tol: float,
) -> Array:
    """With pair entropy, more demand also sharpens choice. Of a coupled J, slopes must do."""
    where, shares, fold = point.where, point.shares, point.fold
    demand, change = point.demand[where.pair], change[where.pair]
    dearer = centred(where, shares, gather(where.stripped, cost))
    sharper = -weighted * shares * dearer * change / eta
    push = fold.add(scatter(where.incidence, change * shares + demand * sharper))
    settled = response.settle(point.slope, push, tol, _MOST_ITERATIONS).solution
    rise = gather(where.incidence, fold.spread(np.sqrt(point.slope) * settled))
    moved = sharper - (demand if weighted else 1.0) / eta * shares * centred(where, shares, rise)
    return np.bincount(where.pair, shares * rise + moved * dearer)
