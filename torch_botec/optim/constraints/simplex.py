"""The simplex."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...errors import InputError
from .constraint import Constraint


def _level(values: Tensor, free: Tensor, total: float) -> Tensor:
    """values − τ, cut off at 0 unless `free`, with the τ that makes the sum `total`."""
    order = values.masked_fill(free, math.inf).argsort(-1, descending=True)
    counts = torch.arange(1, values.shape[-1] + 1, device=values.device)
    levels = (values.gather(-1, order).cumsum(-1) - total) / counts
    levels = levels.masked_fill(counts < free.sum(-1, keepdim=True), -math.inf)
    shifted = values - levels.amax(-1, keepdim=True)
    return torch.where(free, shifted, shifted.clamp_min(0))


class Simplex(Constraint):
    """y ≥ 0 and Σ y = total, along the last dimension."""

    def __init__(self, total: float = 1.0) -> None:
        if not 0 < total < math.inf:
            raise InputError(f"Simplex: total is {total!r}. It must be a positive number.")
        self.total = float(total)

    def _project(self, y: Tensor) -> Tensor:
        # Without the shift, entries far above the total would round it away.
        shifted = y - y.amax(-1, keepdim=True)
        return _level(shifted, torch.zeros_like(y, dtype=torch.bool), self.total)

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        return _level(direction, y > slack * self.total, 0.0)
