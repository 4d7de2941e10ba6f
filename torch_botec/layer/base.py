"""What both layers share: the solver's settings, and the choice between the two solvers."""

from __future__ import annotations

import contextlib
import copy
import math
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor

from ..autodiff.modes import is_differentiated, is_recomputing, keeping_saved_tensors, plain
from ..errors import InputError
from ..solvers import soundness
from ..solvers.exact.solve import solve
from ..solvers.lower_level import LowerLevel, Solution
from ..solvers.mirror_descent import growth, recursion
from .warm_start import WarmStart


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Half precision cannot resolve the differences between route costs."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


class SolverLayer(WarmStart):
    """A module that poses a `LowerLevel`, and solves it by its settings.

    The diagnostics follow a call through `settled_copy`, `lower_level` and `descent_start`.
    """

    eta: float | Tensor
    steps: int
    step_size: float | None
    solver: str
    tol: float
    backward_tol: float
    max_iterations: int
    unconverged = "raise"
    _costs_must_rise = True

    def _check(self) -> None:
        """Refuse settings of which the solver can make no sense."""
        steps, step_size = self.steps, self.step_size
        if self.solver not in ("mirror_descent", "exact"):
            raise InputError(f"solver is {self.solver!r}. It must be 'mirror_descent' or 'exact'.")
        for name, kind in (("tol", Real), ("backward_tol", Real), ("max_iterations", Integral)):
            value = getattr(self, name)
            if not (isinstance(value, kind) and float(value) > 0):
                raise InputError(f"{name} is {value!r}. It must be a positive number.")
        if self.unconverged not in ("raise", "mask"):
            raise InputError(f"unconverged is {self.unconverged!r}. It must be 'raise' or 'mask'.")
        if not (isinstance(steps, Integral) and steps >= 0):
            raise InputError(f"steps is {steps!r}. It must be a whole number, 0 or more.")
        if not (step_size is None or (isinstance(step_size, Real) and 0 < step_size < math.inf)):
            raise InputError(f"step_size is {step_size!r}. It must be a positive number, or None.")
        self._check_eta(self.eta)

    def _check_eta(self, eta: Any) -> None:
        is_tensor = isinstance(eta, Tensor)
        values = plain(eta).flatten().tolist() if is_tensor else [eta]
        for value in values or [eta]:
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                remedy = " To keep a learned one so, learn its logarithm." if is_tensor else ""
                raise InputError(
                    f"eta is {value!r}. It must be a finite number, 0 or more.{remedy}"
                )
        most = max(values)
        exact = self.solver == "exact"
        if exact and is_tensor and min(values) == 0 and (most > 0 or is_differentiated(eta)):
            raise InputError(
                "eta is 0, where the exact solver finds Wardrop's equilibrium by another method. "
                "It then has no gradient, and must be 0 for the whole batch. Keep it above 0."
            )
        if self.step_size is not None and self.step_size * most >= 1:
            raise InputError(
                f"step_size * eta is {self.step_size * most:g}, and must be below 1. "
                f"Take step_size below {1 / most:g}, or step_size=None for a stable one."
            )

    def _eta_of_call(self, eta: Any) -> float | Tensor:
        """The call's η, or else the layer's. A tensor gets a last dimension, like other inputs."""
        if eta is not None:
            self._check_eta(eta)
        own = self.eta if eta is None else eta
        if not isinstance(own, Tensor):
            return own
        return (own if own.is_floating_point() else own.double())[..., None]

    def settled_copy(self, **settings: Any) -> Self:
        """A copy in float64 on the CPU, with other settings, whose calls change neither layer."""
        twin = copy.copy(self)
        # A shallow copy shares the table of buffers, so the twin needs one of its own.
        twin._buffers = {"logits": self.logits.to("cpu", torch.float64)}  # noqa: SLF001
        twin.training, twin.unconverged = False, "raise"
        twin._parameters = dict(self._parameters)  # noqa: SLF001
        if isinstance(self.eta, Tensor):
            del twin.eta
            twin.eta = float(self.eta.detach()) if self.eta.numel() == 1 else self.eta.detach()
        for name, value in settings.items():
            setattr(twin, name, value)
        return twin

    def descent_start(self, problem: LowerLevel) -> tuple[LowerLevel, Tensor | None]:
        """The problem on the routes that mirror descent takes, and its first logits."""
        start = self._start(problem, finite=True)
        if problem.search is None:
            return problem, start
        return growth.grow(problem, start, self.steps, self.step_size)

    def _solve(self, problem: LowerLevel) -> Solution:
        is_exact = self.solver == "exact"
        if is_exact:
            start = self._start(problem, finite=False)
            with keeping_saved_tensors():  # their number depends on the start
                solution = solve(problem, start, self.tol, self.backward_tol, self.max_iterations)
        else:
            self._refuse_recomputing()
            quiet = self.unconverged == "mask"
            solution = recursion.solve(
                *self.descent_start(problem), self.steps, self.step_size, quiet
            )
        if problem.bpr is None:
            costs = soundness.linearised(problem, solution.flow)
            if is_exact:
                soundness.require_separate_rows(costs)
            if self._costs_must_rise:
                soundness.require_rising(costs)
        return solution

    def _falls_short(self, solution: Solution) -> bool:
        """Whether the call must raise."""
        masking = self.unconverged == "mask"
        return solution.converged is not None and self.solver == "exact" and not masking

    def _refuse_recomputing(self) -> None:
        if self.warm_start and self.training and is_recomputing():
            raise InputError(
                "torch.utils.checkpoint would repeat these mirror-descent steps from a later warm "
                "start, and give a wrong gradient. Call the layer outside the checkpoint, where "
                "it keeps only a few link vectors a step, or set warm_start=False."
            )
