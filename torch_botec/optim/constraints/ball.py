"""The Euclidean ball."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from .constraint import Constraint


class Ball(Constraint):
    """‖y − center‖ ≤ radius, along the last dimension."""

    def __init__(self, radius: float = 1.0, center: Any = 0.0) -> None:
        if not 0 < radius < math.inf:
            raise InputError(f"Ball: radius is {radius!r}. It must be a positive number.")
        self.radius, self.center = float(radius), self._numbers("center", center)

    def _project(self, y: Tensor) -> Tensor:
        center = self._like(self.center, y)
        length = (y - center).norm(dim=-1, keepdim=True)
        return torch.where(length > self.radius, center + (y - center) * self.radius / length, y)

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        offset = y - self._like(self.center, y)
        length = offset.norm(dim=-1, keepdim=True)
        normal = torch.where(length >= self.radius * (1 - slack), offset / length, 0.0)
        return direction - normal * (normal * direction).sum(-1, keepdim=True).clamp_min(0)
