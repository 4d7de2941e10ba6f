"""The paper's general lower level: any convex potential over a product of simplices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceError, InputError
from ..kernels import simplices
from ..kernels.incidence import Incidence, offsets
from ..solvers.lower_level import LowerLevel, differentiating
from ..solvers.mirror_descent import forward_mode
from .base import SolverLayer, rows_short, without_autocast
from .eager import eager
from .modes import explaining_transforms

Potential = Callable[[Tensor, Tensor], Tensor]


def _gradient(potential: Potential, y: Tensor, shares: Tensor) -> Tensor:
    graph = torch.is_grad_enabled()
    if graph and not (shares.requires_grad or y.requires_grad):
        graph = getattr(potential(shares, y), "requires_grad", False)
    with differentiating():
        h = shares if shares.requires_grad else shares.clone().requires_grad_()
        value = potential(h, y)
        if not isinstance(value, Tensor) or value.shape != h.shape[:-1] or not value.requires_grad:
            raise InputError(
                f"potential must return a tensor of shape {tuple(h.shape[:-1])} for shares of "
                f"shape {tuple(h.shape)}, computed from them with torch operations."
            )
        return torch.autograd.grad(value.sum(), h, create_graph=graph, materialize_grads=True)[0]


class PotentialLayer(SolverLayer):
    """Maps y to the shares h that minimise g(h, y) + η Σ (h ln h − h), one simplex a block of h.

    It is the traffic layer's solver, with one link a route and ∇_h g as the link cost.

    Args:
        potential: g(h, y), convex in h: (..., Σ sizes) and (..., n) -> (...). If it is a module,
            its parameters are the layer's. They and the tensors it closes over get gradients.
        sizes: The number of shares in each simplex.
        eta, steps, step_size, solver, tol, warm_start, backward_tol, max_iterations: As for
            `TrafficEquilibriumLayer`.
    """

    _costs_must_rise = False  # a potential need be convex only along the simplices

    def __init__(
        self,
        potential: Potential,
        sizes: Sequence[int],
        *,
        eta: float,
        steps: int = 100,
        step_size: float | None = None,
        solver: str = "mirror_descent",
        tol: float = 1e-8,
        warm_start: bool = False,
        backward_tol: float = 1e-8,
        max_iterations: int = 2000,
    ) -> None:
        super().__init__(warm_start)
        if not len(sizes) or not all(isinstance(n, Integral) and n > 0 for n in sizes):
            raise InputError(f"sizes is {sizes!r}. It must be a list of whole numbers, 1 or more.")
        self.potential, self.sizes, self.eta, self.solver = potential, tuple(sizes), eta, solver
        self.steps, self.step_size = steps, step_size
        self.tol, self.backward_tol, self.max_iterations = tol, backward_tol, max_iterations
        each = np.arange(sum(sizes) + 1)
        identity = Incidence(
            offsets(np.array(sizes)), each, each[:-1].astype(np.uint32), sum(sizes)
        )
        self._simplices = simplices.Simplices(identity)
        self._check()

    def lower_level(self, y: Tensor) -> LowerLevel:
        """The problem that a call at `y` solves."""
        self._check()
        if not isinstance(y, Tensor) or not y.is_floating_point() or not y.isfinite().all():
            raise InputError("y must be a tensor of finite floating-point numbers.")
        where, batch = self._simplices, tuple(y.shape[:-1])
        dtype = torch.promote_types(y.dtype, torch.float32)
        precise = self.solver == "exact" or simplices.uses_kernels(y.device)
        ones = y.new_ones(*batch, where.num_pairs, dtype=torch.float64 if precise else dtype)
        gradient = partial(_gradient, self.potential, y.to(dtype))
        with torch.no_grad():
            uniform = where.log_softmax(where.spread(ones)).exp()
            # ∇g may vanish at the optimum. This constant moves no share, and gives the solver's
            # relative residual a size to refer to.
            level = (2 * gradient(uniform.to(dtype)).abs().amax() + self.eta).expand(
                where.num_routes
            )
        problem = (batch, dtype, ones.reshape(-1, where.num_pairs), gradient, level.to(ones), None)
        return LowerLevel(where, float(self.eta), False, *problem, "share {}".format)

    @eager
    def forward(self, y: Tensor) -> Tensor:
        """(..., n) -> the shares, (..., Σ sizes)."""
        with without_autocast(y.device), explaining_transforms():
            problem = self.lower_level(y)
            solution, converged = self._solve(problem)
        shares = solution.flow.reshape(*problem.batch, -1).to(problem.dtype)
        if not converged and solution.residuals is not None:
            raise ConvergenceError(
                f"The exact solver stopped at residual {solution.residuals[-1].max():.2g}, short "
                f"of tol={self.tol:g}{rows_short(solution.residuals[-1], problem, self.tol)}. "
                "Raise max_iterations or tol, pass y in float64, or check "
                "that the potential is convex. The last shares are this error's `equilibrium`.",
                shares,
            )
        self._remember(problem, solution)
        return shares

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
