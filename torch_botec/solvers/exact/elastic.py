"""Elastic demand: the ξ that equals D(u(ξ)), where u is each pair's mean cost at the equilibrium.

Newton's method solves (I − D′K) δ = D(u) − ξ, with K = ∂u/∂ξ, and the backward pass solves the same
system transposed. A route for staying at home would need the inverse of D, which a flat curve does
not have, and at η > 0 its share would not be the curve's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ...autodiff.derivatives import pull, transposed
from ...autodiff.linear import Linear, change, to_array
from ...autodiff.modes import differentiating
from ...errors import ConvergenceError
from ...kernels.incidence import gather
from ...kernels.jit import Array
from ..lower_level import LowerLevel, Solution
from . import implicit
from .fixed_point import FixedPoint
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
        gain = _pulled(self.wanted, self.cost, -np.array(variances) / self.problem.etas()[:, None])
        return (gain - _LARGEST_GAIN).clip(0.0)

    def newton_step(self) -> Tensor:
        point, runaway = FixedPoint(self.problem, self.outcome, _ROUGH), self._runaway()

        def product(step: Array) -> Array:
            rows = enumerate(step.reshape(self.trips.shape))
            rise = np.array([point.cost_tangent(*row) for row in rows])
            return _pulled(self.wanted, self.cost, rise) - runaway * step

        tol = float(np.clip(self.residual.max(), 1e-3, 0.1))
        found = _invert(product, to_array(self.miss).ravel(), tol)
        return self.miss.new_tensor(found.solution).view_as(self.miss)


def _wanted(point: FixedPoint, problem: LowerLevel, trips: Tensor, order: int) -> Tensor:
    """D(u(ξ))."""
    assert problem.curve is not None
    _, time, shares = implicit.twin(point, problem._replace(demand=trips), order)
    where = point.outcome.where
    return problem.curve(where.pair_sum(shares * where.route_sum(problem.cost_at(time))))


class _Settling:
    """(I − D′K)⁻¹ at the solution, and with it the derivatives, as in `implicit.twin`."""

    def __init__(self, last: _Trial, tol: float) -> None:
        self.point, self.tol = FixedPoint(last.problem, last.outcome, 0.01 * tol), tol
        self.trips = last.trips.clone().requires_grad_()
        # A graph of its own, which is walked again and again, and which autograd never frees.
        self._graph = [_wanted(self.point, last.problem, self.trips, 1)], [self.trips]

    @cached_property
    def _transposed(self) -> tuple[list[Tensor], list[Tensor]]:
        with differentiating():
            return transposed(*self._graph)

    def _solve(self, forward: bool, rights: Array) -> Array:
        def product(values: Array) -> Array:
            seed = self.trips.new_tensor(values).view(1, *self.trips.shape)
            return to_array(
                pull(*(self._transposed if forward else self._graph), [seed])[0]
            ).ravel()

        results = rights.copy()
        for result in results:
            if result.any() and np.isfinite(result.sum()):
                found = _invert(product, result.ravel(), self.tol)
                if not found.finished:
                    raise ConvergenceError(
                        f"The backward solve for the elastic demand stopped short of {self.tol:g}. "
                        "Raise backward_tol, or lower tol."
                    )
                result[:] = found.solution.reshape(result.shape)
        return results

    def twin(self, problem: LowerLevel, order: int) -> tuple[Tensor, ...]:
        """x, its times, h and ξ."""
        settle = Linear(partial(self._solve, True), partial(self._solve, False), 2)
        trips = self.trips.detach()
        for _ in range(order):
            trips = trips + settle(change(_wanted(self.point, problem, trips, order) - trips))
        return *implicit.twin(self.point, problem._replace(demand=trips), order), trips


def _wants_gradient(last: _Trial) -> bool:
    assert last.problem.curve is not None
    if last.problem.requires_grad(last.trips.new_tensor(last.outcome.flow)):
        return True
    return last.problem.curve(last.cost.detach()).requires_grad


def solve(
    problem: LowerLevel, start: Array | None, tol: float, backward_tol: float, most: int
) -> Solution:
    """The last iterate. Both its routes and its demand must meet `tol`."""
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
        if ((residuals[-1] <= tol) | (~trial.outcome.converged & (routing > tol))).all():
            break
        before, move = trial, trial.newton_step()
        for _ in range(_MOST_RETREATS):
            trial = attempt((before.trips + move).clamp_min(0.0), before)
            moved = trial.trips - before.trips
            worse = (moved * trial.miss).sum(1) < -0.5 * (moved * before.miss).sum(1).abs()
            worse &= torch.from_numpy(trial.residual > 10 * routing).to(worse.device)
            if not worse.any():
                break
            move = torch.where(worse[:, None], 0.5 * move, move)
    history = np.array(residuals)
    trial.outcome = outcome = trial.outcome._replace(converged=history[-1] <= tol)
    if torch.is_grad_enabled() and _wants_gradient(trial):
        settling = _Settling(trial, backward_tol)
        *routed, trips = trial.problem.with_twin(settling.twin(trial.problem, 1), settling.twin)
        found = implicit.packed(problem._replace(demand=trips), outcome, settling.point, (*routed,))
    else:
        found = implicit.solution(trial.problem, outcome, backward_tol)
    return found._replace(iterations=len(history) - 1, residuals=history)
