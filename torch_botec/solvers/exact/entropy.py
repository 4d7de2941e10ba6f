"""Proportional route flows: of all that give the link flows x, those of greatest entropy.

They are a logit choice among the cheapest routes, f = ξ ∘ softmax(−P λ), with the λ that minimises

    Φ(λ) = Σ ξ ln Σ exp(−P λ) + λ · x,    ∇Φ = x − Pᵀf,    ∇²Φ = S = Σ ξ PᵀBP.

So all pairs split over a detour in the same ratio. Only the resources' flows are given, so this
also fixes each class's part of them. No route is listed: each pass is over the junctions at which
routes meet, and the distinct detours between them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...errors import ConvergenceError
from ...kernels.incidence import dot
from ...kernels.jit import Array
from ..fold import Fold
from ..route_sets import Ends, Forks
from . import detours, fork_kernels
from .cheapest import first_ways
from .entropy_factor import HessianFactors
from .krylov import Krylov, conjugate_gradients

_TOLERANCE = 1e-10  # of the largest link flow
_MOST_STEPS = 200
_MOST_GRADIENT_STEPS = 500
_STALE = 20  # gradient steps, after which the factors are made anew


class Proportions:
    """`share` is each way's part of those who arrive at its junction, and `flow` its trips."""

    def __init__(
        self, forks: Forks, ends: Ends, demand: Array, link_flow: Array, fold: Fold
    ) -> None:
        self.forks, self.ends, self.num_links, self.fold = forks, ends, len(link_flow), fold
        self.graph = forks.start, forks.before
        self.junction = np.repeat(np.arange(1, len(forks.start)), np.diff(forks.start))
        first = first_ways(forks)
        keys = detours.keys_of(forks.ways, detours.link_keys(self.num_links))
        other = np.flatnonzero(first != np.arange(len(first)))
        self.detours = detours.DetourSet(forks.ways, keys, other, first[other], self.num_links)
        self._ones, self._factored = np.ones(len(first)), False
        self._ending = np.bincount(ends.before, demand, len(forks.start))
        self.allowed = _TOLERANCE * fold.add(link_flow).max()
        self._solve(fold.add(link_flow - ends.routes.load(demand, self.num_links)))

    def way_values_of(self, link_values: Array) -> Array:
        """What each way has more than its junction's first, from values by resource."""
        found, result = self.detours, np.zeros(len(self._ones))
        link_values = self.fold.spread(link_values)
        result[found.route] = found.sign * detours.differences(found.rows, link_values)[found.row]
        return result

    def link_values_of(self, way_values: Array) -> Array:
        """The transpose of `way_values_of`."""
        found = self.detours
        amounts = np.bincount(found.row, found.sign * way_values[found.route], len(found))
        return self.fold.add(detours.combine(found.rows, amounts.astype(float), self.num_links))

    def _choose(self, way_cost: Array) -> None:
        inclusive, self.log_share = np.empty(len(self._ending)), np.empty(len(way_cost))
        fork_kernels.choose(*self.graph, way_cost, inclusive, self.log_share)
        self.share = np.exp(self.log_share)
        self.flow = self._spread(self._ending.copy(), np.zeros(len(way_cost)))

    def _spread(self, arriving: Array, flow: Array) -> Array:
        fork_kernels.spread(*self.graph, self.share, arriving, flow)
        return flow

    def _mean(self, way_values: Array) -> Array:
        """The mean sum along the routes to each junction."""
        mean = np.zeros(len(self._ending))
        fork_kernels.average(*self.graph, self.share, self._ones, way_values, mean)
        return mean

    def _hessian(self, link_values: Array) -> Array:
        values = self.way_values_of(link_values)
        mean = self._mean(values)
        moved = self.flow * (values + mean[self.forks.before] - mean[self.junction])
        return self.link_values_of(self._spread(np.zeros(len(mean)), moved))

    @cached_property
    def _factors(self) -> HessianFactors:
        return HessianFactors(self.forks, self.junction, self.detours, self.fold)

    def _invert(self, right: Array, damping: float, tol: float, anew: bool) -> Krylov:
        """Solve (S + damping) y = right, with new factors or the last ones."""
        factors = self._factors
        if anew:
            factors.factor(self.share, self.flow, damping)
        ridge = factors.ridge(damping)
        return conjugate_gradients(
            lambda v: self._hessian(v) + ridge * v, factors.solve, right, tol, _MOST_GRADIENT_STEPS
        )

    def _solve(self, shifted: Array) -> None:
        """Newton's method. `shifted` is x less the flows that all first ways would give.

        A route that x leaves no room for loses a factor of about e in each step.
        """
        way_cost, damping, anew = np.zeros(len(self._ones)), 0.1, True
        error = np.inf
        self._choose(way_cost)
        miss = self.link_values_of(self.flow) - shifted
        for _ in range(_MOST_STEPS):
            before, error = error, np.abs(miss).max()
            # Where Newton's steps converge quickly, a few more digits are nearly free.
            if error <= self.allowed and not 1e-4 * self.allowed < error < 0.1 * before:
                return
            found = self._invert(miss, damping * error, 1e-3, anew)
            step, fall, length = self.way_values_of(found.solution), dot(miss, found.solution), 1.0
            while True:
                self._choose(way_cost + length * step)
                miss = self.link_values_of(self.flow) - shifted
                if dot(miss, found.solution) >= -0.3 * fall or length < 1e-6:
                    break
                length *= 0.5
            way_cost += length * step
            damping = max(damping / 3, 1e-4) if length == 1 else damping * 3
            anew = found.iterations > _STALE
        raise ConvergenceError(
            f"The proportional route flows still miss a link's flow by {error:.2g} after "
            f"{_MOST_STEPS} steps. Solve the equilibrium to a smaller gap."
        )

    def inverse(self, right: Array) -> Array:
        """S⁻¹ right, at the solution."""
        if not len(self.detours) or not right.any():
            return np.zeros(len(right))
        found = self._invert(right, 1e-6 * self.allowed, 1e-9, anew=not self._factored)
        self._factored = True
        if not found.finished:
            raise ConvergenceError(
                "The derivative of the proportional route flows did not converge. "
                "Solve the equilibrium to a smaller gap, or use an eta above 0."
            )
        return found.solution
