"""The search for the best set: swaps from good starts, and branch and bound."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...kernels.jit import Array
from .portfolio import Portfolio, members
from .relaxation import Relaxation

Node = tuple[float, int, int]  # a bound, the projects that are built, and those still undecided
_SWAPS = 3  # that are tried in a round, for each project
_MOST_OPEN = 2_000_000  # nodes; beyond, the search goes depth first


class Search:
    """`solve(set)` gives a set's objective. `pause()` is called between pieces of work.

    All that a search knows is in `values` and the open nodes, so a resumed one repeats no solve.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        solve: Callable[[int], float],
        relaxation: Relaxation | None,
        gap: float,
    ) -> None:
        self.portfolio, self._solve, self.relaxation, self.gap = portfolio, solve, relaxation, gap
        self.pause: Callable[[], None] = lambda: None
        self.values: dict[int, float] = {}
        self.best, self.nodes, self.least_pruned = 0, 0, math.inf
        self.open: list[Node] = [(-math.inf, 0, (1 << portfolio.count) - 1)]
        self.dive: list[Node] = []

    def state(self) -> dict[str, Any]:
        nodes = [(bound, hex(built), hex(rest)) for bound, built, rest in (*self.open, *self.dive)]
        values = {hex(mask): value for mask, value in self.values.items()}
        return {
            "values": values,
            "open": nodes,
            "nodes": self.nodes,
            "least_pruned": self.least_pruned,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.values = {int(mask, 16): value for mask, value in state["values"].items()}
        self.open = sorted(
            (bound, int(built, 16), int(rest, 16)) for bound, built, rest in state["open"]
        )
        self.nodes, self.least_pruned = state["nodes"], state["least_pruned"]
        self.best = min(
            (own for own in self.values if self.portfolio.room(own) >= 0), key=self._standing
        )

    def _standing(self, mask: int) -> tuple[float, float]:
        """Of sets that are equally good to the solver's accuracy, the cheaper comes first."""
        return float(f"{self.values[mask]:.9e}"), self.portfolio.spending(mask)

    @property
    def objective(self) -> float:
        return self.values[self.best]

    @property
    def is_proved(self) -> bool:
        return not self.open and not self.dive

    @property
    def lower_bound(self) -> float:
        """−inf if nothing is known."""
        return min(
            self.objective, self.least_pruned, *(own[0] for own in (*self.open[:1], *self.dive))
        )

    def value(self, mask: int) -> float:
        if mask not in self.values:
            if self.values:
                self.pause()
            self.values[mask] = self._solve(mask)
            if self.portfolio.room(mask) >= 0 and self._standing(mask) < self._standing(self.best):
                self.best = mask
        return self.values[mask]

    def _flips(self, mask: int) -> Array:
        """What each project saves: by joining the set, with what it requires, or by being in it."""
        own, now, savings = self.portfolio, self.value(mask), np.full(self.portfolio.count, -np.inf)
        for j in range(own.count):
            if mask >> j & 1:
                savings[j] = self.value(own.without(mask, j)) - now
            elif own.room(own.needs[j]) >= 0:
                rest = mask
                for k in members(mask & own.bars[j]):
                    rest = own.without(rest, k)
                savings[j] = now - self.value(rest | own.needs[j])
        return savings

    def _proposals(self, mask: int, savings: Array) -> Iterator[int]:
        """Sets near this one, first those that would be best if savings added up."""
        own, savings = self.portfolio, np.nan_to_num(savings)
        ratio = savings / own.price.clip(1e-300).clip(1e-12 * own.price.max())
        order = [int(j) for j in np.argsort(-ratio) if savings[j] > 0]
        found = {own.filled(order), own.filled(order, mask)}
        weakest = sorted(members(mask), key=lambda j: ratio[j])
        for j in [j for j in order if not mask >> j & 1][:40]:
            for first in weakest[:40]:
                rest = own.without(mask, first)
                for k in weakest:
                    if own.added(rest, j) is not None:
                        break
                    rest = own.without(rest, k)
                if (more := own.added(rest, j)) is not None:
                    found |= {more, own.filled((k for k in order[:60] if not mask >> k & 1), more)}
        worth = {
            other: savings[own.flags(other)].sum() for other in found if other not in self.values
        }
        return iter(sorted(worth, key=lambda other: -worth[other]))

    def swap(self, mask: int) -> None:
        """From a set, move on to better ones nearby, until none is found."""
        while math.isfinite(now := self.value(mask)):
            savings, before = self._flips(mask), mask
            for other in islice(self._proposals(mask, savings), _SWAPS * self.portfolio.count):
                if self.value(other) < self.value(mask):
                    mask = other
                elif mask != before:
                    break
            if not self.value(mask) < now - 1e-9 * abs(now):
                if self.best == before or not self.objective < now - 1e-9 * abs(now):
                    return
                mask = self.best

    def _cutoff(self) -> float:
        return self.objective - self.gap * abs(self.objective)

    def _prunes(self, bound: float) -> bool:
        if bound >= self._cutoff():
            self.least_pruned = min(self.least_pruned, bound)
            return True
        return False

    def _decided(self, node: Node, j: int, build: bool, bound: float) -> Node | None:
        """A child, less the projects that can no longer be built."""
        own, (_, built, rest) = self.portfolio, node
        if not build:
            return None if built & own.needed_by[j] else (bound, built, rest & ~own.needed_by[j])
        if own.needs[j] & ~(built | rest) or (more := own.added(built, j)) is None:
            return None
        return bound, more, rest & ~more

    def _children(self, node: Node) -> list[Node]:
        """The more promising comes last."""
        own, (bound, built, rest) = self.portfolio, node
        room = own.room(built)
        free = [j for j in members(rest) if own.price[j] <= room and not own.bars[j] & built]
        rest, gain, part = sum(1 << j for j in free), np.zeros(own.count), np.full(own.count, 0.5)
        found = bound
        if self.relaxation is not None:
            found, gain, part = self.relaxation(built, rest, self._cutoff())
        if self._prunes(bound := max(bound, found)):
            return []
        if not free:
            if not (
                self.relaxation and self._prunes(self.relaxation.screen(built, self._cutoff()))
            ):
                self.value(built)
            return []
        node = bound, built, rest
        if forced := [j for j in free if self._prunes(found + abs(gain[j]))]:
            for j in forced:
                if not (fixed := self._decided(node, j, gain[j] > 0, bound)):
                    return []
                node = fixed
            return [node]
        j = max(free, key=lambda j: (own.price[j] * part[j], gain[j]))
        sides = (False, True) if part[j] >= 0.5 else (True, False)
        children = (
            self._decided(
                node, j, side, max(bound, found + max(-gain[j] if side else gain[j], 0.0))
            )
            for side in sides
        )
        return [child for child in children if child]

    def branch(self, most: float = math.inf) -> None:
        """Dive from the node with the least bound, again and again, up to `most` nodes in all."""
        while not self.is_proved and self.nodes < most:
            self.pause()
            if not self.dive:
                self.dive.append(heapq.heappop(self.open))
            # A node leaves only when it is done, so that a run may stop at any pause.
            children = [] if self._prunes(self.dive[-1][0]) else self._children(self.dive[-1])
            self.dive.pop()
            self.nodes += 1
            if len(children) == 2 and self.relaxation is not None and len(self.open) < _MOST_OPEN:
                heapq.heappush(self.open, children.pop(0))
            self.dive += children
