"""A box or a budget in which only a few entries may differ from 0."""

from __future__ import annotations

from numbers import Integral

import torch
from torch import Tensor

from ...errors import InputError
from .box import Box
from .budget import Budget
from .constraint import Constraint


class AtMost(Constraint):
    """It is not convex, so a descent keeps to one `face`: the convex part with given entries."""

    whole: Box | Budget
    box: Box
    count: int
    forced: Tensor  # the entries whose bounds exclude 0

    def __init__(self, whole: Box | Budget, count: int, name: str) -> None:
        """`name` is the user's for `count`."""
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} is {count!r}. It must be a whole number, 1 or more.")
        self.whole, self.count = whole, int(count)
        self.box = whole if isinstance(whole, Box) else whole.box
        self.forced = (self.box.lower > 0) | (self.box.upper < 0)
        if self.forced.sum() > count:
            raise InputError(
                f"{name} is {count}, but {int(self.forced.sum())} links have bounds that exclude "
                "0. Raise it."
            )

    def chosen(self, y: Tensor) -> Tensor:
        """The largest entries, as a mask."""
        size = self.box.clamp(y).abs().masked_fill(self.forced, torch.inf)
        return torch.zeros_like(self.forced).index_fill(
            0, size.argsort(descending=True, stable=True)[: self.count], True
        ) & (size > 0)

    def face(self, chosen: Tensor) -> Box | Budget:
        bounds = [own.masked_fill(~chosen, 0.0) for own in (self.box.lower, self.box.upper)]
        if isinstance(self.whole, Box):
            return Box(*bounds)
        return Budget(self.whole.price, self.whole.limit, bounds[0], bounds[1], self.whole.exponent)

    def _project(self, y: Tensor) -> Tensor:
        return self.face(self.chosen(y)).project(y)

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        chosen = self.chosen(y)
        return (self.face(chosen) if chosen.sum() == self.count else self.whole).tangent(
            y, direction
        )
