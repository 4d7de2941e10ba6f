"""The paper's general lower level: any convex potential over a product of simplices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.calls import plain_call
from ..autodiff.modes import differentiating, is_transformed, plain
from ..errors import ConvergenceError, InputError
from ..kernels import simplices
from ..kernels.incidence import Incidence, offsets
from ..solvers.lower_level import LowerLevel
from ..solvers.mirror_descent import forward_mode
from . import inputs
from .base import SolverLayer, without_autocast
from .eager import eager

Potential = Callable[[Tensor, Tensor], Tensor]


def _checked(potential: Potential, y: Tensor, shares: Tensor) -> Tensor:
    value = potential(shares, y)
    if not isinstance(value, Tensor) or value.shape != shares.shape[:-1]:
        raise _misshapen(shares)
    return value


def _misshapen(shares: Tensor) -> InputError:
    return InputError(
        f"potential must return a tensor of shape {tuple(shares.shape[:-1])} for shares of "
        f"shape {tuple(shares.shape)}, computed from them with torch operations."
    )


def _gradient(potential: Callable[[Tensor], Tensor], shares: Tensor) -> Tensor:
    graph = torch.is_grad_enabled() and (shares.requires_grad or potential(shares).requires_grad)
    with differentiating():
        h = shares if shares.requires_grad else shares.clone().requires_grad_()
        value = potential(h)
        if not value.requires_grad:
            raise _misshapen(h)
        return torch.autograd.grad(value.sum(), h, create_graph=graph, materialize_grads=True)[0]


class PotentialLayer(SolverLayer):
    """Maps y to the shares h that minimise g(h, y) + η Σ (h ln h − h), one simplex a block of h.

    It is the traffic layer's solver, with one link a route and ∇_h g as the link cost.

    Args:
        potential: g(h, y), convex in h: (..., Σ sizes) and (..., n) -> (...). If it is a module,
            its parameters are the layer's. They and the tensors it closes over get gradients.
        sizes: The number of shares in each simplex.
        eta, steps, step_size, solver, tol, warm_start, backward_tol, max_iterations, unconverged:
            As for `TrafficEquilibriumLayer`.
    """

    _costs_must_rise = False  # a potential need be convex only along the simplices

    def __init__(
        self,
        potential: Potential,
        sizes: Sequence[int],
        *,
        eta: float | Tensor,
        steps: int = 100,
        step_size: float | None = None,
        solver: str = "mirror_descent",
        tol: float = 1e-8,
        warm_start: bool = False,
        backward_tol: float = 1e-8,
        max_iterations: int = 2000,
        unconverged: str = "raise",
    ) -> None:
        super().__init__(warm_start)
        if not len(sizes) or not all(isinstance(n, Integral) and n > 0 for n in sizes):
            raise InputError(f"sizes is {sizes!r}. It must be a list of whole numbers, 1 or more.")
        self.potential, self.sizes, self.eta, self.solver = potential, tuple(sizes), eta, solver
        self.steps, self.step_size, self.unconverged = steps, step_size, unconverged
        self.tol, self.backward_tol, self.max_iterations = tol, backward_tol, max_iterations
        each = np.arange(sum(sizes) + 1)
        identity = Incidence(
            offsets(np.array(sizes)), each, each[:-1].astype(np.uint32), sum(sizes)
        )
        self._simplices = simplices.Simplices(identity)
        self._check()

    def _gather(self, y: Tensor, eta: Any) -> tuple[dict[str, Any], tuple[int, ...], Tensor]:
        """The potential at `y` and the call's η; the batch; and a tensor like the results."""
        self._check()
        if not isinstance(y, Tensor) or not y.is_floating_point() or not plain(y).isfinite().all():
            raise InputError("y must be a tensor of finite floating-point numbers.")
        eta, dtype = self._eta_of_call(eta), torch.promote_types(y.dtype, torch.float32)
        shapes = {"y": tuple(y.shape[:-1]), "eta": tuple(getattr(eta, "shape", ())[:-1])}
        batch, where = inputs.batch_of(shapes), self._simplices
        counts = np.diff(where.incidence.pair_start)[where.pair]
        uniform = torch.tensor(1 / counts, dtype=dtype, device=y.device).expand(*batch, -1)
        at_y = partial(_checked, self.potential, y.to(dtype).expand(*batch, *y.shape[-1:]))
        potential = inputs.probe("potential", at_y, uniform, [dtype])[0]
        return {"potential": potential, "eta": eta}, batch, uniform

    def _pose(
        self,
        given: dict[str, Any],
        batch: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
    ) -> LowerLevel:
        where, gradient = self._simplices, partial(_gradient, given["potential"])
        precise = self.solver == "exact" or simplices.uses_kernels(device)
        ones = torch.ones(
            *batch, where.num_pairs, dtype=torch.float64 if precise else dtype, device=device
        )
        eta, dispersion = inputs.dispersion(given["eta"], batch, ones)
        with torch.no_grad():
            uniform = where.log_softmax(where.spread(ones)).exp()
            # ∇g may vanish at the optimum. This constant moves no share, and gives the solver's
            # relative residual a size to refer to.
            level = (2 * gradient(uniform.to(dtype)).abs().amax() + eta).expand(where.num_routes)
        problem = (batch, dtype, ones.reshape(-1, where.num_pairs), gradient, level.to(ones), None)
        return LowerLevel(where, eta, False, *problem, "share {}".format, dispersion=dispersion)

    def lower_level(self, y: Tensor) -> LowerLevel:
        """The problem that a call at `y` solves."""
        given, batch, like = self._gather(y, None)
        return self._pose(given, batch, like.dtype, like.device)

    def forward(self, y: Tensor, *, eta: float | Tensor | None = None) -> Any:
        """(..., n) -> the shares, (..., Σ sizes). `eta`, (...), replaces the layer's.

        With unconverged="mask", it also returns which rows have converged, (...).
        """
        if torch.compiler.is_compiling():
            from . import compiled

            if compiled.is_one_graph():
                return compiled.shares(self, y, eta)
        return self._call(y, eta)

    @eager
    def _call(self, y: Tensor, eta: Any) -> Any:
        with without_autocast(self.logits.device):
            given, batch, like = self._gather(y, eta)
            solve = partial(self._shares, like.dtype, like.device)
            if is_transformed():
                call = plain_call(solve, given, batch)
                shares, converged = (
                    call.lift(lambda own: own[0]),
                    call.lift(lambda own: 1.0 * own[1]) > 0,
                )
            else:
                shares, converged = solve(given, batch)
        return (shares, converged) if self.unconverged == "mask" else shares

    def _shares(
        self,
        dtype: torch.dtype,
        device: torch.device,
        given: dict[str, Any],
        batch: tuple[int, ...],
    ) -> tuple[Tensor, Tensor]:
        problem = self._pose(given, batch, dtype, device)
        solution = self._solve(problem)
        shares = solution.flow.reshape(*batch, -1).to(dtype, copy=True)
        if self._falls_short(solution) and solution.residuals is not None:
            raise ConvergenceError(
                f"The exact solver stopped at residual {solution.residuals[-1].max():.2g}, short "
                f"of tol={self.tol:g}{problem.in_rows(solution.short_rows())}. "
                "Raise max_iterations or tol, pass y in float64, or check "
                "that the potential is convex. The last shares are this error's `equilibrium`.",
                shares,
            )
        self._remember(problem, solution)
        return shares, solution.mask().reshape(batch)

    @eager
    def jacobian(self, y: Tensor) -> Tensor:
        """R_D = ∂h_D/∂y by the forward recursion, for one y: (Σ sizes, n)."""
        if self.solver != "mirror_descent":
            raise InputError("jacobian runs the recursion, so it needs solver='mirror_descent'.")
        with without_autocast(y.device), torch.enable_grad():
            y = y.detach().requires_grad_()
            problem, start = self.descent_start(self.lower_level(y))
            return forward_mode.jacobian(problem, start, self.steps, self.step_size, y).to(y.dtype)

    def _identity(self) -> dict[str, Tensor]:
        return {"sizes": torch.tensor(self.sizes)}

    def _adopt(self, state: dict[str, Any]) -> int:
        if tuple(state["sizes"].tolist()) != self.sizes:
            raise InputError(
                f"The state_dict is for sizes {state['sizes'].tolist()}, not {self.sizes}."
            )
        return sum(self.sizes)
