"""What projects and sets are worth, as tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...storage import columns_of_rows
from .portfolio import Portfolio, members

_SMALLER_SETS = 8


class Appraisal(NamedTuple):
    """`solve(set)` gives a set's objective, and enters it in `values`."""

    portfolio: Portfolio
    solve: Callable[[int], float]
    values: dict[int, float]
    theta: float
    chosen: int

    def _benefit(self, mask: int) -> float:
        """What a set saves against building nothing, before its price."""
        return self.solve(0) - self.solve(mask) + self.theta * self.portfolio.spending(mask)

    def worths(self) -> dict[str, list[Any]]:
        own, mask, rows = self.portfolio, self.chosen, []
        for j, project in enumerate(own.projects):
            within, built = None, bool(mask >> j & 1)
            if built:
                within = self._benefit(mask) - self._benefit(own.without(mask, j))
            elif not mask & own.bars[j]:
                within = self._benefit(mask | own.needs[j]) - self._benefit(mask)
            rows.append((project.id, project.price, built, self._benefit(own.needs[j]), within))
        return columns_of_rows(("project", "price", "built", "alone", "within"), rows)

    def _table(self, masks: Iterable[int]) -> dict[str, list[Any]]:
        own = self.portfolio
        rows = [(own.ids(k), own.spending(k), self.values[k], self._benefit(k)) for k in masks]
        return columns_of_rows(("built", "spending", "objective", "benefit"), rows)

    def runners_up(self, count: int) -> dict[str, list[Any]]:
        own, values = self.portfolio, self.values
        allowed = [k for k in values if own.room(k) >= 0 and values[k] < math.inf]
        return self._table(sorted(allowed, key=lambda k: (k != self.chosen, values[k]))[:count])

    def frontier(self) -> dict[str, list[Any]]:
        """It first solves the chosen set without its weakest projects, more and more of them."""
        own, mask, found = self.portfolio, self.chosen, list[int]()
        worth = np.nan_to_num(np.array(self.worths()["alone"], float)) / own.price.clip(1e-300)
        order = sorted(members(mask), key=lambda j: worth[j])
        for part in np.array_split(order, _SMALLER_SETS):
            for j in part:
                mask = own.without(mask, int(j))
            self.solve(mask)
        for k in sorted(self.values, key=lambda k: (own.spending(k), self.values[k])):
            if not found or self._benefit(k) > self._benefit(found[-1]):
                found.append(k)
        return self._table(found)
