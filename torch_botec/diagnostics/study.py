"""Mirror descent and its recursion, measured against the equilibrium and its exact derivative."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import ConvergenceError, ConvergenceWarning, InputError
from ..layer import PotentialLayer, TrafficEquilibriumLayer
from ..network.routes import Routes
from ..optim import Constraint, Problem
from ..solvers.exact.solve import solve
from ..solvers.mirror_descent import forward_mode, recursion
from . import operators
from .constants import Constants, bounds, constants

_PROBES = 32
_TOL = 1e-12


def stationarity(y: Tensor, gradient: Tensor, constraint: Constraint | None = None) -> float:
    """dist(−∇F, N_C(y)), which is the length of −∇F's projection on the tangent cone."""
    free = gradient if constraint is None else constraint.tangent(y, -gradient)
    return float(free.detach().norm())


class Recommendation(NamedTuple):
    """Settings for the layer, and the gradient's relative error that was measured with them."""

    steps: int
    step_size: float
    error: float


class Diagnostics:
    """What the next mirror-descent call of a layer does at y. The layer is left as it is.

    Args:
        layer: A `TrafficEquilibriumLayer`, whose present routes are used, or a `PotentialLayer`.
        y: The upper-level variable. It makes one problem, not a batch.
        inputs: For a traffic layer, the function from y to the arguments of its call.
        loss: loss(result, y), for gradient errors. By default the total travel time.
        start: The first shares, in place of the layer's warm start or the uniform ones.
    """

    def __init__(
        self,
        layer: TrafficEquilibriumLayer | PotentialLayer,
        y: Tensor,
        inputs: Callable[[Tensor], dict[str, Any]] | None = None,
        loss: Callable[[Any, Tensor], Tensor] | None = None,
        *,
        start: Tensor | None = None,
    ) -> None:
        self._y = y.detach().to("cpu", torch.float64, copy=True).requires_grad_()
        self._layer = layer = layer.settled_copy(solver="mirror_descent", tol=_TOL)
        self._inputs, self._loss = inputs, loss
        if start is not None:
            layer.warm_start, layer.logits = True, start.detach().double().log()
        with torch.enable_grad():
            if isinstance(layer, PotentialLayer):
                problem = layer.lower_level(self._y)
            elif inputs is None:
                raise InputError("A traffic layer needs inputs, such as lambda y: {'toll': y}.")
            else:
                problem = layer.lower_level(**inputs(self._y))
            if len(problem.demand) != 1:
                raise InputError(f"Diagnostics take one problem, not a batch of {problem.batch}.")
            if problem.curve is not None:
                raise InputError(
                    "The diagnostics are of the paper's method, whose demand is fixed."
                )
            if start is not None and start.shape != (problem.simplices.num_routes,):
                raise InputError(f"start must have shape ({problem.simplices.num_routes},).")
            self._problem, self._start = layer.descent_start(problem)
        if isinstance(layer, TrafficEquilibriumLayer) and self._start is not None:
            layer.routes = Routes.of(layer.routes.network, self._problem.simplices)
            layer.grow_routes, layer.warm_start, layer.logits = False, True, self._start[0]

    @classmethod
    def of(cls, problem: Problem) -> Diagnostics:
        """For a problem's layer and objective, at its present decision."""
        return cls(
            problem.layer,
            problem.decision,
            problem.layer_inputs,
            lambda equilibrium, decision: (
                problem.evaluation_at(equilibrium, decision, decision).objective
            ),
        )

    def _need_entropy(self) -> None:
        if self._problem.eta == 0:
            raise InputError("At eta = 0 the shares are not unique, so this needs eta above 0.")

    @cached_property
    def _alphas(self) -> Tensor:
        layer = self._layer
        if layer.steps == 0:
            raise InputError("The layer takes no steps, so there is nothing to measure.")
        return forward_mode.step_sizes(self._problem, self._start, layer.steps, layer.step_size)

    @cached_property
    def _optimum(self) -> Tensor:
        """The logits of h_*."""
        self._need_entropy()
        with torch.no_grad():
            fixed = self._problem._replace(search=None)
            solution = solve(fixed, self._start, _TOL, _TOL, 20_000)
        if solution.converged is not None:
            raise ConvergenceError("The exact solver did not find h_*. Use a larger eta.")
        return solution.logits()

    def _directions(self) -> Tensor:
        """Directions over which the squares add up to a Frobenius norm, or estimate it."""
        if self._y.numel() <= _PROBES:
            return forward_mode.basis(self._y)
        random = torch.Generator().manual_seed(0)
        signs = torch.randint(2, (_PROBES, *self._y.shape), generator=random)
        return (2.0 * signs.double() - 1) / math.sqrt(_PROBES)

    @torch.enable_grad()
    def errors(self) -> tuple[Tensor, Tensor]:
        """KL(h_*, h_t) and ‖R_t − R_*‖², for t = 0 to D.

        The norm is Frobenius's; if y has more than 32 entries, from 32 random directions.
        """
        best, y, directions = self._optimum, self._y, self._directions()
        limit = operators.fixed_jacobian(self._problem, best.exp(), y, directions)
        rows = []
        run = forward_mode.iterates(self._problem, self._start, self._alphas, y, directions)
        for logits, columns in run:
            # h ln(h / h') − h + h' adds up to the same, and does not cancel when it is small.
            apart = logits - best
            near = best.exp() * (apart.clamp_max(1).expm1() - apart)
            terms = torch.where(apart < 1, near, logits.exp() - best.exp() * (1 + apart))
            rows.append(torch.stack([terms.sum(), (columns - limit).square().sum()]))
        divergence, jacobian = torch.stack(rows).detach().T
        return divergence, jacobian

    def spectra(self, at: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
        """The spectral radius and the norm of M_t at the steps `at`, by default at all D."""
        alphas, size = self._alphas, self._problem.simplices.num_routes
        steps = range(alphas.shape[1])
        wanted = list(steps if at is None else at)
        if not wanted or not all(-len(steps) <= t < len(steps) for t in wanted):
            raise InputError(f"at must name some steps from 0 to {len(steps) - 1}.")
        wanted, found = [steps[t] for t in wanted], {}
        nowhere = self._y.new_zeros(1, *self._y.shape)
        run = forward_mode.iterates(self._problem, self._start, alphas, self._y, nowhere)
        for t, (logits, _) in enumerate(islice(run, max(wanted) + 1)):
            if t in wanted:
                step = operators.Step(self._problem, logits, float(alphas[0, t]))
                found[t] = (
                    operators.spectral_radius(step, size),
                    operators.spectral_norm(step, size),
                )
        radius, norm = torch.tensor([found[t] for t in wanted], dtype=torch.float64).T
        return radius, norm

    @torch.enable_grad()
    def _gradient(self, **settings: Any) -> Tensor:
        layer, y = self._layer.settled_copy(**settings), self._y
        if self._inputs is None and self._loss is None:
            raise InputError("A gradient needs a loss. Pass loss=lambda shares, y: ...")
        result = layer(y) if self._inputs is None else layer(**self._inputs(y))
        loss = result.total_travel_time if self._loss is None else self._loss(result, y)
        return torch.autograd.grad(loss.sum(), y)[0]

    @cached_property
    def exact_gradient(self) -> Tensor:
        """∇F(y), at the equilibrium on the same routes."""
        return self._gradient(solver="exact", backward_tol=1e-10, max_iterations=20_000)

    def gradient_error(self, steps: int | None = None, step_size: float | None = None) -> float:
        """‖gradient after D steps − ∇F‖ / ‖∇F‖, by default with the layer's own D and α."""
        given = {"steps": steps, "step_size": step_size}
        gradient = self._gradient(**{k: v for k, v in given.items() if v is not None})
        error, size = (gradient - self.exact_gradient).norm(), self.exact_gradient.norm()
        return float(error / size) if error else 0.0

    def constants(
        self, gradient_bound: float | None = None, hessian_bound: float | None = None
    ) -> Constants:
        """The paper's constants for this run. Pass both Ω_g and L_g if you know them."""
        self._need_entropy()
        traffic, faults = isinstance(self._layer, TrafficEquilibriumLayer), []
        if (gradient_bound is None) != (hessian_bound is None):
            raise InputError("Give both gradient_bound and hessian_bound, or neither.")
        if traffic and not self._problem.weighted:
            faults.append("it is proved for entropy='pair'")
        if traffic and not operators.Curvature(self._problem, self._optimum.exp()).separable:
            faults.append("the cost couples links or falls, so it may have no convex potential")
        if gradient_bound is None or hessian_bound is None:
            found = bounds(self._problem, traffic)
        else:
            found = gradient_bound, hessian_bound, False
        return constants(self._problem, found, self._alphas[0], faults)

    def _fewest_steps(self, accuracy: float, alpha: float, most: int) -> Recommendation:
        def error(steps: int) -> float:
            # The error can dip through zero on its way, so it must also hold a little later.
            return max(self.gradient_error(d, alpha) for d in (steps, steps + steps // 4 + 1))

        low, high = 0, 8
        while (reached := error(high)) > accuracy:
            if high >= most:
                raise ConvergenceError(
                    f"The gradient's error is still {reached:.2g} after {high:,} steps of "
                    f"{alpha:g}. Use solver='exact', a larger eta, or a larger most_steps."
                )
            low, high = high, min(2 * high, most)
        while high - low > max(1, high // 20):
            middle = (low + high) // 2
            low, high = (low, middle) if error(middle) <= accuracy else (middle, high)
        return Recommendation(high, alpha, self.gradient_error(high, alpha))

    def recommend(self, accuracy: float = 0.01, most_steps: int = 100_000) -> Recommendation:
        """A stable constant α, and about the least D at which `gradient_error` meets `accuracy`."""
        if not 0 < accuracy < 1:
            raise InputError(f"accuracy is {accuracy!r}. It must lie between 0 and 1.")
        with torch.no_grad():
            chosen = recursion.solve(self._problem, self._start, 60, None).step_sizes
        assert chosen is not None
        self.exact_gradient  # noqa: B018 (its own warnings are not about α)
        for halvings in range(20):
            try:
                with warnings.catch_warnings(action="error", category=ConvergenceWarning):
                    return self._fewest_steps(
                        accuracy, chosen[0, -1].item() / 2**halvings, most_steps
                    )
            except ConvergenceWarning:
                continue
        raise ConvergenceError("Mirror descent oscillates at every step size. Use solver='exact'.")

    def summary(self) -> dict[str, float]:
        """The figures at the last step, for a log. At η = 0, those that need no h_*."""
        radius, norm = self.spectra([-1])
        found = {"spectral_radius": float(radius), "spectral_norm": float(norm)}
        if self._inputs is not None or self._loss is not None:
            found["gradient_error"] = self.gradient_error()
        if self._problem.eta > 0:
            divergence, jacobian = self.errors()
            found |= {"kl": float(divergence[-1]), "jacobian_error": float(jacobian[-1])}
        return found
