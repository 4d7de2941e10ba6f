"""A box under a linear or quadratic spending limit."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ...errors import InputError
from .box import Box
from .constraint import Constraint, least_multiplier


class Budget(Constraint):
    """Σ price · y^exponent ≤ limit and 0 ≤ lower ≤ y ≤ upper, for an exponent of 1 or 2."""

    def __init__(
        self, price: Any, limit: float, lower: Any = 0.0, upper: Any = None, exponent: int = 1
    ) -> None:
        self.price, self.limit, self.exponent = self._numbers("price", price), limit, exponent
        self.box = Box(lower, upper)
        if exponent not in (1, 2) or (self.price < 0).any() or (self.box.lower < 0).any():
            raise InputError("Budget needs exponent 1 or 2, and prices and bounds of 0 or more.")

    def _spent(self, y: Tensor) -> float:
        return float((self._like(self.price, y) * y**self.exponent).sum())

    def _project(self, y: Tensor) -> Tensor:
        price, least = self._like(self.price, y), self._spent(self._like(self.box.lower, y))
        if not least <= self.limit * (1 + 1e-12):
            raise InputError(f"Budget: the lower bounds cost {least:g}, above {self.limit:g}.")

        def at(multiplier: float) -> Tensor:
            moved = y - multiplier * price if self.exponent == 1 else y / (1 + multiplier * price)
            return self.box.clamp(moved)

        def affordable(multiplier: float) -> bool:
            return self._spent(at(multiplier)) <= max(self.limit, least)

        return at(0.0 if affordable(0.0) else least_multiplier(affordable, 1 / float(price.max())))

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        normal = self._like(self.price, y) * y ** (self.exponent - 1)

        def at(multiplier: float) -> Tensor:
            return self.box.unblocked(y, direction - multiplier * normal, slack)

        def inward(multiplier: float) -> bool:
            return float((normal * at(multiplier)).sum()) <= 0

        if self._spent(y) < self.limit * (1 - slack) or inward(0.0):
            return at(0.0)
        return at(least_multiplier(inward, float(direction.norm() / normal.norm())))
