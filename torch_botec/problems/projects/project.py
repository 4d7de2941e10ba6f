"""Projects as a planner states them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class NewLink:
    """A link between two nodes, which may be new too. By default its id is "<project>/<number>"."""

    tail: Hashable
    head: Hashable
    free_flow_time: float
    capacity: float
    b: float = 0.15
    power: float = 4.0
    length: float = 0.0
    id: Hashable | None = None


@dataclass(frozen=True)
class Project:
    """Changes that are made together, for one price.

    Args:
        new_links: Links that the network lacks.
        opens: Links of the network that exist only if a project opens them.
        capacity: What is added to each link's. It may be negative.
        free_flow_time: Each link's new one. If two built projects give one, the shorter holds.
        closes: Links that nobody may use, whatever other projects do.
        excludes, requires: The ids of projects that cannot go with this one, or must.
        source: Where the project was read, for messages.
    """

    id: Hashable
    price: float
    new_links: Sequence[NewLink] = ()
    opens: Sequence[Hashable] = ()
    capacity: Mapping[Hashable, float] = field(default_factory=dict)
    free_flow_time: Mapping[Hashable, float] = field(default_factory=dict)
    closes: Sequence[Hashable] = ()
    excludes: Sequence[Hashable] = ()
    requires: Sequence[Hashable] = ()
    source: str = field(default="", compare=False, repr=False)
