"""An equilibrium's adjoint: the recursion's fixed point R_* = (I − M_*)⁻¹ U_*, transposed.

Given the adjoints x̄ of the link flows and h̄ of the shares, and J = ∂c/∂x, it finds that of the
link costs. Nothing larger than the routes' differences is stored.

    η > 0:    c̄ = −S (x̄ + Jᵀc̄) − Pᵀ(w ∘ B h̄) / η
    η = 0:    c̄ = −Z (ZᵀJᵀZ)⁺ Zᵀx̄,    with Z spanning the differences between cheapest routes
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.incidence import gather, scatter
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ..fold import Fold
from .detours import DetourSet, combine, differences
from .krylov import conjugate_residuals, norm, solve_unsymmetric
from .logit_response import Response, centred

_MOST_ITERATIONS = 50_000
_FLAT = 1e-12  # a shift this much less steep than is typical meets constant times only


class Point(NamedTuple):
    """One solved problem."""

    where: Simplices
    demand: Array
    shares: Array
    fold: Fold
    slope: Array  # of the resources
    pull: Callable[[Array], Array] | None  # their Jᵀ, unless it is diag(slope)
    push: Callable[[Array], Array] | None  # and their J

    def transpose(self) -> Point:
        """The point whose adjoints are this one's tangents."""
        return self._replace(pull=self.push, push=self.pull)

    def pull_back(self, cost_bar: Array) -> Array:
        """Jᵀc̄, by link."""
        shared = self.fold.add(cost_bar)
        return self.fold.spread(self.pull(shared) if self.pull else self.slope * shared)


class Adjoint(NamedTuple):
    cost_bar: Array
    iterations: int
    residual: float
    finished: bool
    undetermined: float = 0.0  # the share of the loss's slope along flows that are not unique


def logit_adjoint(
    point: Point,
    response: Response,
    sharpness: Array,
    flow_bar: Array,
    share_bar: Array | None,
    tol: float,
) -> Adjoint:
    where, shares = point.where, point.shares
    push = -response(flow_bar)
    if share_bar is not None:
        push -= scatter(
            where.stripped, sharpness[where.pair] * shares * centred(where, shares, share_bar)
        )
    return logit_settled(point, response, push, tol)


def logit_settled(point: Point, response: Response, push: Array, tol: float) -> Adjoint:
    """(I + S Jᵀ)⁻¹ push."""
    fold = point.fold
    if not push.any():
        return Adjoint(push, 0, 0.0, True)
    if point.pull is not None:
        found = solve_unsymmetric(
            lambda v: v + response(point.pull_back(v)), push, max(1e-3 * tol, 1e-14) * norm(push)
        )
        return Adjoint(
            found.solution, found.iterations, norm(found.residual) / norm(push), found.finished
        )
    root, shared = np.sqrt(point.slope), fold.add(push)
    found = response.settle(point.slope, shared, tol, _MOST_ITERATIONS)
    left = norm(found.residual) / max(norm(root * shared), 1e-300)
    cost_bar = push - response(fold.spread(root * found.solution))
    return Adjoint(cost_bar, found.iterations, left, found.finished)


def wardrop_adjoint(point: Point, shifts: DetourSet, flow_bar: Array, tol: float) -> Adjoint:
    rows, slope = shifts.rows, point.fold.spread(point.slope)
    if len(shifts) == 0 or not flow_bar.any():
        return Adjoint(np.zeros_like(flow_bar), 0, 0.0, True)
    right, size = -differences(rows, flow_bar), differences(rows, np.abs(flow_bar), 1.0)
    # Scaled to a unit diagonal, which is Jacobi's preconditioner.
    diagonal = differences(rows, slope, 1.0)
    steep = diagonal > _FLAT * np.quantile(diagonal, 0.9)
    scale = np.where(steep, diagonal, np.inf) ** -0.5

    def apply(amounts: Array) -> Array:
        moved = combine(rows, scale * amounts, len(slope))
        return scale * differences(rows, point.pull_back(moved))

    goal = scale * right
    allowed = tol * norm(goal) + 1e-14 * norm(scale * size)
    if point.pull is not None:
        found = solve_unsymmetric(apply, goal, allowed)
    else:
        found = conjugate_residuals(apply, goal, lambda _: allowed, _MOST_ITERATIONS)
    iterations, lost = found.iterations, np.where(steep, 0.0, right)
    if found.finished and point.pull is None and norm(found.residual) > allowed:
        # What is left lies in the null space. Without it, the answer is the pseudo-inverse's.
        lost += found.residual * np.sqrt(diagonal)
        found = conjugate_residuals(
            apply, goal - found.residual, lambda _: allowed, _MOST_ITERATIONS
        )
        iterations += found.iterations
    return Adjoint(
        combine(rows, scale * found.solution, len(slope)),
        iterations,
        norm(found.residual) / max(norm(goal), 1e-300),
        found.finished,
        norm(lost) / max(norm(size), 1e-300),
    )


def demand_adjoint(
    point: Point, eta: float, weighted: bool, cost: Array, total_bar: Array, share_bar: Array | None
) -> Array:
    """The adjoint of the demand, from x̄ + Jᵀc̄. With pair entropy, demand also sharpens choice."""
    where, shares = point.where, point.shares
    route_bar = gather(where.incidence, total_bar)
    result = np.bincount(where.pair, shares * route_bar)
    if eta > 0 and weighted:
        route_bar = point.demand[where.pair] * route_bar + (0.0 if share_bar is None else share_bar)
        dearer = centred(where, shares, gather(where.stripped, cost))
        logit_bar = shares * centred(where, shares, route_bar)
        return result - np.bincount(where.pair, logit_bar * dearer) / eta
    return result
