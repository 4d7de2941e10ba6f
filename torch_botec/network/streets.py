"""Streets as queues see them: lane groups, the movements out of them, and signal programs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.incidence import offsets
from ..kernels.jit import Array

LEAST_GREEN = 5.0  # seconds, for a stage that states no minimum


class LaneGroup(NamedTuple):
    """Lanes of a street that share a queue. Flows are vehicles a second."""

    street: int
    metres: float
    seconds: float  # at free flow, with the way through the junction before it
    saturation: float
    storage: float  # vehicles


class Movement(NamedTuple):
    """From a lane group into a street.

    `head` is its signal, or −1. Where that shows a permitted green, or where there is none, it
    gives way to the movements `foes`. Once `places` of its vehicles wait, they block their lane
    group.
    """

    group: int
    street: int
    saturation: float
    places: float
    head: int
    foes: tuple[int, ...] = ()


class Streets(NamedTuple):
    size: int  # the number of streets
    groups: Sequence[LaneGroup]
    movements: Sequence[Movement]

    def of_groups(self, field: str) -> Array:
        return np.array([getattr(own, field) for own in self.groups])

    def of_movements(self, field: str) -> Array:
        kind = int if field in ("group", "street", "head") else float
        return np.array([getattr(own, field) for own in self.movements], kind)

    def foes(self) -> tuple[Array, Array]:
        """Where each movement's foes start, and all of them."""
        lists = [own.foes for own in self.movements]
        return offsets(np.array(list(map(len, lists)), int)), np.array(
            [k for own in lists for k in own], int
        )


class Phase(NamedTuple):
    """`state` has one of SUMO's letters for each signal. `least` is a stated minimum duration."""

    duration: float
    state: str
    least: float | None = None
    name: str | None = None

    @property
    def minimum(self) -> float | None:
        """Of a stage whose green may change. None for amber, all-red, and greens below 5 s."""
        green = any(c in "Gg" for c in self.state) and not any(c in "yYu" for c in self.state)
        if not green or self.duration < LEAST_GREEN:
            return None
        return float(math.ceil(max(LEAST_GREEN, self.least or 0.0)))


class Program(NamedTuple):
    """A fixed-time program. Its first phase starts at `offset` seconds, and every cycle after."""

    id: str
    offset: float
    phases: tuple[Phase, ...]

    @property
    def cycle(self) -> float:
        return sum(phase.duration for phase in self.phases)
