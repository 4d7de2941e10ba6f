"""The signals of an area as an engineer states them: in seconds and vehicles an hour."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Movement:
    """Lanes of the approach `link` from which vehicles turn into the links `to`.

    During their green they give way to the traffic of the groups named in `gives_way`.
    """

    link: Hashable
    to: Sequence[Hashable]
    saturation: float
    gives_way: Sequence[str] = ()


@dataclass(frozen=True)
class SignalGroup:
    """Signal heads that change together. `links` maps each approach to its saturation flow.

    `movements` are turning lanes. An approach that is also in some group's `links` makes its other
    turns from there. A group with neither is a pedestrian crossing. Greens are effective greens.
    `start` and `green` are those of the plan that runs today, if that is known.
    """

    name: str
    links: Mapping[Hashable, float] = field(default_factory=dict)
    min_green: float = 7.0
    movements: Sequence[Movement] = ()
    start: float | None = None
    green: float | None = None


@dataclass(frozen=True)
class Junction:
    """The groups at a node, in the order in which their greens start.

    `clearances[j, l]` says that the groups named j and l conflict, and how long after the end of
    j's green l's may start. Without `clearances[l, j]`, it holds both ways. Other groups may
    overlap. `source` says where the junction was read, for messages.
    """

    node: Hashable
    groups: Sequence[SignalGroup]
    clearances: Mapping[tuple[str, str], float]
    source: str = field(default="", compare=False, repr=False)


@dataclass(frozen=True)
class Signals:
    """Junctions on a common cycle, and the units of their network.

    Args:
        seconds_per_time_unit: 60 for a network in minutes.
        flow_unit: The vehicles an hour that one unit of the network's demand stands for.
        cycle: The shortest and the longest cycle.
        existing_cycle: That of the plan that runs today. Every group then has a start and a green.
    """

    junctions: Sequence[Junction]
    seconds_per_time_unit: float
    flow_unit: float = 1.0
    cycle: tuple[float, float] = (40.0, 120.0)
    existing_cycle: float | None = None
