"""What every format is read into, with the line that each row came from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..kernels.jit import Array


class Options(NamedTuple):
    """The options of `read_network` that the readers need."""

    columns: Mapping[str, str] = {}
    encoding: str | None = None
    decimal: str | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    matrix: str | None = None
    lookup: str | None = None
    capacity_per_lane: bool | None = None
    capacity_factor: float | None = None
    time_of_day: str | None = None
    unlisted_turns: str | None = None


@dataclass
class Links:
    """`values` has capacity, free_flow_time, b and power; and whatever else the file gives."""

    path: object
    lines: Array
    tail: list[Hashable]
    head: list[Hashable]
    values: dict[str, Array]
    ids: list[Hashable]
    no_through: set[Hashable] | None = None  # None if the file does not say
    declared_zones: int = 0  # zones 1 to this exist, even if no link touches them
    factors: dict[str, float] = field(default_factory=dict)  # toll_factor, distance_factor
    uses: list[frozenset[str]] = field(default_factory=list)  # who may use each; empty for all
    class_price: dict[str, Array] = field(default_factory=dict)  # by the plain name of a class
    geometry: dict[Hashable, Array] = field(default_factory=dict)
    no_u_turn: list[int] = field(default_factory=list)  # links at whose end none may be made
    invented: set[Hashable] = field(default_factory=set)  # centroids that no file has
    miles: float | None = None  # in a unit of length


@dataclass
class Nodes:
    path: object = ""
    coordinates: dict[Hashable, tuple[float, float]] = field(default_factory=dict)
    ids: set[Hashable] = field(default_factory=set)
    members: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # each zone's nodes
    centroids: set[Hashable] = field(default_factory=set)
    no_through: set[Hashable] | None = None  # None if the file does not say
    placed: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # as a zone file says


def _none() -> Array:
    return np.zeros(0, np.int64)


@dataclass
class Trips:
    """`origin` and `destination` are positions in `zones`. A line of 0 is in no text file."""

    path: object = ""
    lines: Array = field(default_factory=_none)
    zones: Sequence[Hashable] = ()
    origin: Array = field(default_factory=_none)
    destination: Array = field(default_factory=_none)
    trips: Array = field(default_factory=lambda: np.zeros(0))
    factors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        path: object,
        lines: Array,
        origin: Sequence[Hashable],
        destination: Sequence[Hashable],
        trips: Array,
    ) -> Trips:
        """From each row's ids."""
        number = {zone: i for i, zone in enumerate(dict.fromkeys([*origin, *destination]))}
        ends = (
            np.fromiter(map(number.__getitem__, side), np.int64) for side in (origin, destination)
        )
        return cls(path, lines, list(number), next(ends), next(ends), trips)

    def looks_cut(self) -> bool:
        return looks_cut(
            *([self.zones[i] for i in side] for side in (self.origin, self.destination))
        )


@dataclass
class Turns:
    """Rows as `Network` takes them. `uses` is as for links."""

    path: object = ""
    lines: list[int] = field(default_factory=list)
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    uses: list[frozenset[str]] = field(default_factory=list)


def looks_cut(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    """Whether two-way rows, sorted by their first id, stop before ids that they refer to."""
    if not first or not all(isinstance(i, int) for i in {*first, *second}):
        return False
    a, b = np.array(first, object), np.array(second, object)
    if (a[1:] < a[:-1]).any() or b.max() <= a[-1]:
        return False
    inside = {
        pair for pair in zip(first, second, strict=True) if pair[1] < a[-1] and pair[0] != pair[1]
    }
    return sum((q, p) in inside for p, q in inside) > len(inside) / 4
