"""Bounds on each entry."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from .constraint import Constraint


class Box(Constraint):
    """lower ≤ y ≤ upper. A bound is a number, a tensor that broadcasts to y, or None for none."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = self._numbers("lower", -math.inf if lower is None else lower)
        self.upper = self._numbers("upper", math.inf if upper is None else upper)
        try:
            low, high = torch.broadcast_tensors(self.lower, self.upper)
        except RuntimeError:
            shapes = f"{tuple(self.lower.shape)} and {tuple(self.upper.shape)}"
            raise InputError(f"Box: lower and upper have shapes {shapes}. Match them.") from None
        empty = (low > high) | low.isposinf() | high.isneginf()
        if empty.any():
            place = empty.nonzero()[0].tolist()
            raise InputError(
                f"Box: no number lies between lower {low[tuple(place)]:g} and upper "
                f"{high[tuple(place)]:g}{f' at position {place}' if place else ''}. Correct one."
            )

    def _project(self, y: Tensor) -> Tensor:
        return self.clamp(y)

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        return self.unblocked(y, direction, slack)

    def clamp(self, y: Tensor) -> Tensor:
        """The projection without its checks, for the sets that hold a box."""
        return y.clamp(self._like(self.lower, y), self._like(self.upper, y))

    def unblocked(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        """`direction` without the entries that a bound stops."""
        room = torch.where(
            direction > 0, self._like(self.upper, y) - y, y - self._like(self.lower, y)
        )
        return direction * (room > slack * y.abs())
