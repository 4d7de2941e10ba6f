"""What both layers share: the solver's settings, and the choice between the two solvers."""

from __future__ import annotations

import contextlib
import copy
import math
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing
from ..kernels.jit import Array
from ..solvers import soundness
from ..solvers.exact.solve import solve
from ..solvers.lower_level import LowerLevel, Solution, keeping_saved_tensors
from ..solvers.mirror_descent import growth, recursion
from . import modes
from .warm_start import WarmStart


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Half precision cannot resolve the differences between route costs."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def rows_short(residuals: Array, problem: LowerLevel, tol: float) -> str:
    """For a message: the rows of a batch that miss the tolerance."""
    rows = np.argwhere(~(residuals <= tol).reshape(problem.batch)).tolist()
    names = [own[0] if len(own) == 1 else tuple(own) for own in rows]
    return f", in batch row {listing(names, len(names))}" if problem.batch and rows else ""


class SolverLayer(WarmStart):
    """A module that poses a `LowerLevel`, and solves it by its settings.

    The diagnostics follow a call through `settled_copy`, `lower_level` and `descent_start`.
    """

    eta: float
    steps: int
    step_size: float | None
    solver: str
    tol: float
    backward_tol: float
    max_iterations: int
    _costs_must_rise = True

    def _check(self) -> None:
        """Refuse settings of which the solver can make no sense."""
        eta, steps, step_size = self.eta, self.steps, self.step_size
        if self.solver not in ("mirror_descent", "exact"):
            raise InputError(f"solver is {self.solver!r}. It must be 'mirror_descent' or 'exact'.")
        for name, kind in (("tol", Real), ("backward_tol", Real), ("max_iterations", Integral)):
            value = getattr(self, name)
            if not (isinstance(value, kind) and float(value) > 0):
                raise InputError(f"{name} is {value!r}. It must be a positive number.")
        if not (isinstance(eta, Real) and 0 <= eta < math.inf):
            raise InputError(f"eta is {eta!r}. It must be a finite number, 0 or more.")
        if not (isinstance(steps, Integral) and steps >= 0):
            raise InputError(f"steps is {steps!r}. It must be a whole number, 0 or more.")
        if step_size is None:
            return
        if not (isinstance(step_size, Real) and 0 < step_size < math.inf):
            raise InputError(f"step_size is {step_size!r}. It must be a positive number, or None.")
        if step_size * eta >= 1:
            raise InputError(
                f"step_size * eta is {step_size * eta:g}, and must be below 1. "
                f"Take step_size below {1 / eta:g}, or step_size=None for a stable one."
            )

    def settled_copy(self, **settings: Any) -> Self:
        """A copy in float64 on the CPU, with other settings, whose calls change neither layer."""
        twin = copy.copy(self)
        # A shallow copy shares the table of buffers, so the twin needs one of its own.
        twin._buffers = {"logits": self.logits.to("cpu", torch.float64)}  # noqa: SLF001
        twin.training = False
        for name, value in settings.items():
            setattr(twin, name, value)
        return twin

    def descent_start(self, problem: LowerLevel) -> tuple[LowerLevel, Tensor | None]:
        """The problem on the routes that mirror descent takes, and its first logits."""
        start = self._start(problem, finite=True)
        if problem.search is None:
            return problem, start
        return growth.grow(problem, start, self.steps, self.step_size)

    def _solve(self, problem: LowerLevel) -> tuple[Solution, bool]:
        """The solution, and whether it is all that the settings ask for."""
        modes.refuse_forward_mode(problem)
        is_exact = self.solver == "exact"
        if is_exact:
            start = self._start(problem, finite=False)
            with keeping_saved_tensors():  # their number depends on the start
                solution, converged = solve(
                    problem, start, self.tol, self.backward_tol, self.max_iterations
                )
        else:
            self._refuse_recomputing()
            solution = recursion.solve(*self.descent_start(problem), self.steps, self.step_size)
            converged = True
        if problem.bpr is None:
            costs = soundness.linearised(problem, solution.flow)
            if is_exact:
                soundness.require_separate_rows(costs)
            if self._costs_must_rise:
                soundness.require_rising(costs)
        return solution, converged

    def _refuse_recomputing(self) -> None:
        if self.warm_start and self.training and modes.is_recomputing():
            raise InputError(
                "torch.utils.checkpoint would repeat these mirror-descent steps from a later warm "
                "start, and give a wrong gradient. Call the layer outside the checkpoint, where "
                "it keeps only a few link vectors a step, or set warm_start=False."
            )
