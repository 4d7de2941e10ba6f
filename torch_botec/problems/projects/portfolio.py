"""Projects checked against a network and laid out as arrays. A set of them is a bit mask."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...network import checks
from ...network.network import Network, quietly_closed
from .project import Project

OPEN, CAPACITY, TIME, CLOSE = range(4)
MOST_PROJECTS = 5000


class Changes(NamedTuple):
    project: Array
    link: Array
    kind: Array
    value: Array


def members(mask: int) -> list[int]:
    return [j for j in range(mask.bit_length()) if mask >> j & 1]


def _refusal(project: Project, message: str) -> InputError:
    return InputError(
        f"{f'{project.source}: ' if project.source else ''}project {project.id} {message}"
    )


def _new_ids(project: Project) -> list[Hashable]:
    return [
        f"{project.id}/{k}" if own.id is None else own.id
        for k, own in enumerate(project.new_links, 1)
    ]


def _with_new_links(network: Network, projects: Sequence[Project]) -> Network:
    known, links, ids = {str(own) for own in network.link_ids}, [], []
    nodes = {str(node): node for node in network.node_ids}
    for project in projects:
        for link, name in zip(project.new_links, _new_ids(project), strict=True):
            figures = link.free_flow_time, link.b, link.power, link.length
            if str(name) in known:
                raise _refusal(
                    project, f"has a new link with id {name}, which is taken. Give it another."
                )
            if not (link.capacity > 0 and all(0 <= own < math.inf for own in figures)):
                raise _refusal(
                    project,
                    f"needs a capacity above 0, and finite figures of 0 or more, for link {name}.",
                )
            known.add(str(name))
            links.append(link)
            ids.append(name)
    if not links:
        return network
    given = network.arguments()
    added: dict[str, Any] = {
        k: [getattr(own, k, 0.0) for own in links]
        for k in (*checks.LINK_COLUMNS, *checks.MORE_COLUMNS)
    }
    added["fixed_cost"] = (
        np.array(added["length"]) * float(network.distance_factor[0]) * (not network.classes)
    )
    changes: dict[str, Any] = {
        name: np.append(given[name], values) for name, values in added.items()
    }
    for side in ("tail", "head"):
        changes[side] = (
            *given[side],
            *(nodes.get(str(getattr(own, side)), getattr(own, side)) for own in links),
        )
    changes |= {"link_ids": (*network.link_ids, *ids), "reading": network.reading}
    with quietly_closed():
        whole = Network(**given | changes)
    ends = set(whole.tail) & set(whole.head) | set(network.node_ids)
    for project in projects:
        if loose := [
            n
            for own in project.new_links
            for n in (own.tail, own.head)
            if nodes.get(str(n), n) not in ends
        ]:
            raise _refusal(
                project,
                f"has a new link at node {loose[0]}, which no other link leads on from or to.",
            )
    return whole


class Portfolio:
    """`network` has every link that any project could open. `needs` is each project with all that
    it requires, and `bars` all that cannot go with it.
    """

    def __init__(self, network: Network, projects: Iterable[Project], budget: float) -> None:
        self.projects, self.budget = list(projects), budget
        if not 0 < len(self.projects) <= MOST_PROJECTS:
            raise InputError(
                f"There are {len(self.projects):,} projects. Give 1 to {MOST_PROJECTS:,}."
            )
        self._number: dict[str, int] = {}
        for j, project in enumerate(self.projects):
            if self._number.setdefault(str(project.id), j) != j:
                raise _refusal(project, "is listed twice. Keep one.")
            if not 0 <= project.price < math.inf:
                raise _refusal(
                    project, f"has price {project.price:g}. It must be finite, and 0 or more."
                )
        self.price, self.count = (
            np.array([float(own.price) for own in self.projects]),
            len(self.projects),
        )
        self.network = _with_new_links(network, self.projects)
        rows = [(j, *row) for j, own in enumerate(self.projects) for row in self._changes(own)]
        columns = np.array(rows, float).reshape(-1, 4).T
        self.changes = Changes._make([*np.ascontiguousarray(columns[:3], int), columns[3].copy()])
        self.candidate = np.zeros(self.network.num_links, bool)
        self.candidate[self.changes.link[self.changes.kind == OPEN]] = True
        self._check_capacities()
        self._relate()

    def _changes(self, project: Project) -> list[tuple[int, int, float]]:
        rows = [
            (link, OPEN, 0.0) for link in (*_new_ids(project), *checks.one_or_more(project.opens))
        ]
        rows += [(link, CAPACITY, value) for link, value in project.capacity.items()]
        rows += [(link, TIME, value) for link, value in project.free_flow_time.items()]
        rows += [(link, CLOSE, 0.0) for link in checks.one_or_more(project.closes)]
        try:
            found = [
                (self.network.link_index(link), kind, float(value)) for link, kind, value in rows
            ]
        except InputError as error:
            raise _refusal(project, f"has an unknown link. {error}") from None
        for link, kind, value in found:
            name = self.network.describe_link(link)
            if not math.isfinite(value) or (kind == TIME and value < 0):
                raise _refusal(
                    project, f"gives {value:g} for {name}. It must be finite, and a time 0 or more."
                )
            if not self.network.topology.is_open[link]:
                raise _refusal(
                    project,
                    f"changes {name}, whose time is infinite. Give it a time, and list it "
                    "in opens.",
                )
        return found

    def _check_capacities(self) -> None:
        own, capacity = self.changes, self.network.capacity.numpy()
        taken = np.bincount(
            own.link, own.value.clip(None, 0.0) * (own.kind == CAPACITY), len(capacity)
        )
        if (
            emptied := (own.kind == CAPACITY) & (own.value < 0) & (capacity + taken <= 0)[own.link]
        ).any():
            name = self.network.describe_link(int(own.link[emptied.argmax()]))
            raise _refusal(
                self.projects[own.project[emptied.argmax()]],
                f"can leave {name} no capacity. Close it instead.",
            )

    def number(self, name: Hashable) -> int:
        if str(name) not in self._number:
            raise InputError(f"There is no project {name!r}.")
        return self._number[str(name)]

    def _relate(self) -> None:
        self.needs, self.bars = [1 << j for j in range(self.count)], [0] * self.count
        for j, project in enumerate(self.projects):
            try:
                required, excluded = (
                    [self.number(k) for k in checks.one_or_more(own)]
                    for own in (project.requires, project.excludes)
                )
            except InputError as error:
                raise _refusal(project, f"names another. {error}") from None
            self.needs[j] |= sum(1 << k for k in set(required))
            for k in excluded:
                self.bars[j] |= 1 << k
                self.bars[k] |= 1 << j
        for k in range(self.count) if any(own.requires for own in self.projects) else ():
            self.needs = [own | self.needs[k] if own >> k & 1 else own for own in self.needs]
        direct, self.needed_by = list(self.bars), [0] * self.count
        for j, project in enumerate(self.projects):
            for k in members(self.needs[j]):
                self.bars[j] |= direct[k]
                self.needed_by[k] |= 1 << j
            if self.bars[j] & self.needs[j]:
                raise _refusal(
                    project, "can never be built: it excludes itself, or what it requires."
                )

    def flags(self, mask: int) -> Array:
        packed = np.frombuffer(mask.to_bytes(self.count // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, count=self.count, bitorder="little").view(bool)

    def ids(self, mask: int) -> list[Hashable]:
        return [self.projects[j].id for j in members(mask)]

    def spending(self, mask: int) -> float:
        return float(self.price[self.flags(mask)].sum())

    def room(self, mask: int) -> float:
        """What is left of the budget, with a margin for rounding."""
        return self.budget * (1 + 1e-12) - self.spending(mask)

    def added(self, mask: int, j: int) -> int | None:
        """The set with a project and all that it requires, if that is allowed."""
        more = mask | self.needs[j]
        return None if mask & self.bars[j] or self.room(more) < 0 else more

    def without(self, mask: int, j: int) -> int:
        """The set less a project and all that require it."""
        return mask & ~self.needed_by[j]

    def filled(self, order: Iterable[int], mask: int = 0) -> int:
        for j in order:
            mask = self.added(mask, int(j)) or mask
        return mask
