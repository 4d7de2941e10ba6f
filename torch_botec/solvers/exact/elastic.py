"""Elastic demand: the ξ that equals D(u(ξ)), where u is each pair's mean cost at the equilibrium.

Newton's method solves (I − D′K) δ = D(u) − ξ, with K = ∂u/∂ξ, and the backward pass solves the same
system transposed. A route for staying at home would need the inverse of D, which a flat curve does
not have, and at η > 0 its share would not be the curve's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceError
from ...kernels.incidence import gather
from ...kernels.jit import Array
from ...kernels.simplices import to_array
from ..lower_level import LowerLevel, Solution, differentiating, once_differentiable
from . import implicit
from .iterations import Outcome, equilibrate
from .krylov import Krylov, norm, solve_unsymmetric
from .logit_response import centred

_MOST_STEPS = 100
_MOST_RETREATS = 8
_LARGEST_GAIN = 0.9
_ROUGH = 1e-5  # the tolerance of K within a Newton step


def _pulled(output: Tensor, source: Tensor, bar: Array) -> Array:
    """bar · ∂output/∂source, with both flattened."""
    if not output.requires_grad:
        return np.zeros(bar.size)
    seed = output.new_tensor(bar).view_as(output)
    found = torch.autograd.grad(output, source, seed, retain_graph=True, materialize_grads=True)
    return to_array(found[0]).ravel()


def _invert(product: Callable[[Array], Array], right: Array, tol: float) -> Krylov:
    return solve_unsymmetric(lambda v: v - product(v), right, tol * norm(right))


def demand_residual(trips: Tensor, wanted: Tensor, cost: Tensor) -> Array:
    """The share of the trips that are off their curves, weighted by cost like the relative gap."""
    size = (torch.maximum(wanted, trips) * cost.abs()).sum(1).clamp_min(1e-300)
    return to_array(((wanted - trips) * cost).abs().sum(1) / size)


class _Trial:
    """The equilibrium of some `trips`, and what the curve then asks for."""

    def __init__(self, problem: LowerLevel, outcome: Outcome) -> None:
        assert problem.curve is not None
        self.problem, self.outcome, self.trips = problem, outcome, problem.demand
        where, rows = outcome.where, zip(outcome.shares, outcome.cost, strict=True)
        means = [np.bincount(where.pair, h * gather(where.incidence, cost)) for h, cost in rows]
        with differentiating():
            self.cost = torch.tensor(np.array(means), device=self.trips.device, requires_grad=True)
            self.wanted = problem.curve(self.cost)
        self.miss = self.wanted.detach() - self.trips
        self.residual = demand_residual(self.trips, self.wanted.detach(), self.cost.detach())

    def _runaway(self) -> Array | float:
        """With pair entropy, more trips choose more sharply, which lowers their mean cost and
        draws yet more. Past a gain of 1, Newton's step would seek an unstable equilibrium.
        """
        if not (self.problem.weighted and self.problem.eta > 0):
            return 0.0
        where, variances = self.outcome.where, []
        for shares, cost in zip(self.outcome.shares, self.outcome.cost, strict=True):
            dearer = centred(where, shares, gather(where.stripped, cost))
            variances.append(np.bincount(where.pair, shares * dearer**2))
        gain = _pulled(self.wanted, self.cost, -np.array(variances) / self.problem.eta)
        return (gain - _LARGEST_GAIN).clip(0.0)

    def newton_step(self) -> Tensor:
        cheapest = implicit.cheapest_routes(self.problem, self.outcome)
        point = implicit.FixedPoint(self.problem, self.outcome, cheapest, _ROUGH)

        runaway = self._runaway()

        def product(change: Array) -> Array:
            rows = enumerate(change.reshape(self.trips.shape))
            rise = np.array([point.cost_tangent(*row) for row in rows])
            return _pulled(self.wanted, self.cost, rise) - runaway * change

        tol = float(np.clip(self.residual.max(), 1e-3, 0.1))
        found = _invert(product, to_array(self.miss).ravel(), tol)
        return self.miss.new_tensor(found.solution).view_as(self.miss)


def _with_graph(last: _Trial, tol: float) -> tuple[Tensor, Tensor]:
    """D(u(ξ)), and the ξ that its graph starts from."""
    assert last.problem.curve is not None
    trips, where = last.trips.clone().requires_grad_(), last.outcome.where
    found = implicit.solution(last.problem._replace(demand=trips), last.outcome, tol)
    route_cost = where.route_sum(last.problem.cost_at(found.time))
    return last.problem.curve(where.pair_sum(found.shares() * route_cost)), trips


class _Settled(torch.autograd.Function):
    """D(u(ξ)) at a fixed ξ -> the ξ that settles. Autograd takes its adjoint on to the inputs."""

    @staticmethod
    def forward(ctx: Any, solved: tuple[Tensor, Tensor, float], wanted: Tensor) -> Tensor:
        ctx.wanted, ctx.trips, ctx.tol = solved
        trips = ctx.trips.detach().clone()
        ctx.save_for_backward(trips)
        return trips

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, trips_bar: Tensor) -> Any:
        if not trips_bar.isfinite().all():
            return None, trips_bar
        right = to_array(trips_bar).ravel()
        found = _invert(lambda bar: _pulled(ctx.wanted, ctx.trips, bar), right, ctx.tol)
        if not found.finished:
            raise ConvergenceError(
                f"The backward solve for the elastic demand stopped short of {ctx.tol:g}. "
                "Raise backward_tol, or lower tol."
            )
        return None, trips_bar.new_tensor(found.solution).view_as(trips_bar)


def _wants_gradient(last: _Trial) -> bool:
    assert last.problem.curve is not None
    if last.problem.requires_grad(last.trips.new_tensor(last.outcome.flow)):
        return True
    return last.problem.curve(last.cost.detach()).requires_grad


def solve(
    problem: LowerLevel, start: Array | None, tol: float, backward_tol: float, most: int
) -> tuple[Solution, bool]:
    """The last iterate, and whether both its routes and its demand meet `tol`."""
    assert problem.curve is not None
    finest = min(tol, max(0.03 * tol, 1e-15 if problem.dtype == torch.float64 else tol))

    def attempt(trips: Tensor, last: _Trial | None) -> _Trial:
        own, logits, goal = problem._replace(demand=trips), start, 1e-4
        if last is not None:
            own, logits = own._replace(simplices=last.outcome.where), last.outcome.logits
            error = last.residual.max()
            goal = min(goal, 0.01 * error * min(error, 0.01))
        return _Trial(own, equilibrate(own, logits, max(goal, finest), most))

    trial, residuals = attempt(problem.demand.detach(), None), []
    for step in range(min(most, _MOST_STEPS) + 1):
        problem.curve.check(trial.cost.detach())
        routing = trial.outcome.residuals[-1]
        residuals.append(np.maximum(trial.residual, routing))
        if residuals[-1].max() <= tol or step == min(most, _MOST_STEPS):
            break
        if not trial.outcome.converged and routing.max() > tol:
            break
        before, change = trial, trial.newton_step()
        for _ in range(_MOST_RETREATS):
            trial = attempt((before.trips + change).clamp_min(0.0), before)
            moved = trial.trips - before.trips
            worse = (moved * trial.miss).sum(1) < -0.5 * (moved * before.miss).sum(1).abs()
            worse &= torch.from_numpy(trial.residual > 10 * routing).to(worse.device)
            if not worse.any():
                break
            change = torch.where(worse[:, None], 0.5 * change, change)
    converged, trips = bool(residuals[-1].max() <= tol), trial.trips
    outcome = trial.outcome._replace(converged=converged)
    if torch.is_grad_enabled() and _wants_gradient(trial):
        # One graph is walked again and again by the backward solve, and autograd frees the other.
        inner, outer = (_with_graph(trial, 0.01 * backward_tol) for _ in range(2))
        trips = _Settled.apply((*inner, backward_tol), outer[0])
    found = implicit.solution(problem._replace(demand=trips), outcome, backward_tol)
    return found._replace(iterations=len(residuals) - 1, residuals=np.array(residuals)), converged
