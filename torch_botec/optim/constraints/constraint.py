"""What a feasible set offers, and the hook that keeps a parameter inside one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ...errors import InputError


class Constraint:
    """A closed convex set. A subclass gives `_project` and `_tangent`, which work in float64."""

    multipliers: Tensor | None = None  # a projection's warm start; checkpoints keep it

    @torch.no_grad()
    def project(self, y: Tensor) -> Tensor:
        """The point of the set that is nearest to `y`, without a gradient."""
        if not y.isfinite().all():
            place = (~y.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"{type(self).__name__} cannot project {y[tuple(place)].item()} at position "
                f"{place}. Check that the loss and its gradient are finite."
            )
        return self._project(y.detach().double()).to(y.dtype)

    @torch.no_grad()
    def tangent(self, y: Tensor, direction: Tensor) -> Tensor:
        """The part of `direction` that stays in the set: its projection on the tangent cone."""
        slack = max(1e-9, 8 * torch.finfo(y.dtype).eps)
        return self._tangent(y.detach().double(), direction.double(), slack).to(direction.dtype)

    def _project(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        """`slack` is the relative distance within which `y` counts as on the boundary."""
        raise NotImplementedError

    def _numbers(self, name: str, values: Any) -> Tensor:
        """A private float64 copy of an argument."""
        result = torch.as_tensor(values, dtype=torch.float64).detach().cpu().clone()
        if result.isnan().any():
            raise InputError(f"{type(self).__name__}: {name} holds a NaN. Give it numbers.")
        return result

    def _like(self, values: Tensor, y: Tensor) -> Tensor:
        try:
            return values.to(y.device).expand_as(y)
        except RuntimeError:
            raise InputError(
                f"{type(self).__name__} has shape {tuple(values.shape)}, and the parameter "
                f"{tuple(y.shape)}. Make them agree."
            ) from None


def least_multiplier(holds: Callable[[float], Any], guess: float) -> float:
    """The least m > 0 from which on `holds(m)`, to rounding, by bisection."""
    low, high = 0.0, guess
    while not holds(high) and high < 1e300:
        low, high = high, 16 * high
    while high - low > 4e-16 * high and high > 1e-300:
        middle = 0.5 * (low + high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def project_after_step(
    optimizer: torch.optim.Optimizer, parameter: Tensor, constraint: Constraint
) -> RemovableHandle:
    """Project `parameter` in place after every step. The handle's `remove()` ends that."""
    if not any(p is parameter for group in optimizer.param_groups for p in group["params"]):
        raise InputError("The optimizer does not hold this parameter. Pass one that it updates.")
    constraint.project(parameter)  # a wrong shape is refused now, not after a long solve

    def hook(*_: Any) -> None:
        with torch.no_grad():
            parameter.copy_(constraint.project(parameter))

    return optimizer.register_step_post_hook(hook)
