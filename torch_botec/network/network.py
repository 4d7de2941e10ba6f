"""A road network with its demand."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, RowError, listing, warn
from . import checks, graphs
from .demand import Pairs, gather_pairs
from .search.graph import Topology, make_states, reachable
from .search.route_search import RouteSearch

if TYPE_CHECKING:
    import networkx


def _column(name: str) -> Any:
    def read(self: Network) -> Tensor:
        return torch.from_numpy(self._columns[name].copy())

    return property(read, doc="A float64 tensor. Each read is a copy, so none alters the network.")


class Network:
    """Directed links with BPR times, and the trips between zones. Immutable.

    Link tensors are float64, in the order given: `capacity`, `free_flow_time`, `b`, `power`,
    `length` and `fixed_cost`. `demand` has one entry for each of `pairs`.

    Args:
        tail, head: Each link's nodes. An id is any hashable value.
        free_flow_time, capacity, b, power: One value a link, or one for all. The time is
            free_flow_time · (1 + b (flow / capacity)^power); an infinite one closes the link.
        origin, destination, demand: The trips. Rows without trips are left out; repeated pairs
            are added up, and trips within a zone are left out, both with a warning.
        length: Kept for the user; it plays no part in the equilibrium.
        fixed_cost: Felt by travellers, in time units, but not travel time.
        link_ids: By default 1, 2, ...
        zones: The node of each zone. By default a zone is the node of the same id.
        no_through: Nodes at which routes may start or end, but that they may not cross.
        coordinates: (x, y) by node.
        drop_unreachable: Leave out pairs that have no route, with a warning, instead of raising.

    The other packages see a network by position, through `topology`, `pair_zones` (positions in
    `zones`), `route_search`, `fingerprint` and `digest`. Those are no part of the public interface.
    """

    capacity: Tensor = _column("capacity")
    free_flow_time: Tensor = _column("free_flow_time")
    b: Tensor = _column("b")
    power: Tensor = _column("power")
    length: Tensor = _column("length")
    fixed_cost: Tensor = _column("fixed_cost")
    demand: Tensor = _column("demand")

    _built = False

    def __init__(
        self,
        tail: Iterable[Hashable],
        head: Iterable[Hashable],
        *,
        free_flow_time: Any,
        capacity: Any,
        b: Any = 0.15,
        power: Any = 4.0,
        origin: Iterable[Hashable] = (),
        destination: Iterable[Hashable] = (),
        demand: Any = (),
        length: Any = 0.0,
        fixed_cost: Any = 0.0,
        link_ids: Iterable[Hashable] | None = None,
        zones: Mapping[Any, Hashable] | None = None,
        no_through: Iterable[Hashable] = (),
        coordinates: Mapping[Any, tuple[float, float]] | None = None,
        drop_unreachable: bool = False,
    ) -> None:
        tail, head = checks.as_ids(tail), checks.as_ids(head)
        ids = tuple(range(1, len(tail) + 1)) if link_ids is None else checks.as_ids(link_ids)
        if not tail or not len(tail) == len(head) == len(ids):
            raise InputError(
                f"There are {len(tail)} tails, {len(head)} heads and {len(ids)} link ids. "
                "Give one of each for every link, and at least one link."
            )
        checks.check_size("links", len(tail))
        self.tail, self.head, self.link_ids = tail, head, ids
        self.node_ids = nodes = tuple(dict.fromkeys((*tail, *head, *(zones or {}).values())))
        checks.check_size("nodes", len(nodes))
        self.no_through = frozenset(checks.as_ids(no_through)).intersection(nodes)
        self._coordinates = {n: (float(x), float(y)) for n, (x, y) in (coordinates or {}).items()}
        self._zones = {node: node for node in nodes} if zones is None else dict(zones)
        checks.check_unique(ids, self.describe_link)
        given = (capacity, free_flow_time, b, power, length, fixed_cost)
        self._columns = {
            name: checks.as_column(name, values, len(tail), "link")
            for name, values in zip(checks.LINK_COLUMNS, given, strict=True)
        }
        checks.check_links(self._columns, self.describe_link)
        closed = np.flatnonzero(self._columns["free_flow_time"] == np.inf)
        if len(closed):
            names = listing(map(self.describe_link, closed.tolist()), len(closed), 5)
            warn(
                f"{len(closed):,} closed link(s), with infinite time, will carry no flow: {names}."
            )
        position = {node: i for i, node in enumerate(nodes)}
        zone_nodes = {zone: position[node] for zone, node in self._zones.items()}
        pairs = gather_pairs(checks.as_ids(origin), checks.as_ids(destination), demand, zone_nodes)
        roads = (
            np.array([position[node] for node in tail]),
            np.array([position[node] for node in head]),
            self._columns["free_flow_time"] < np.inf,
            np.array([node not in self.no_through for node in nodes]),
        )
        connected = reachable(make_states(Topology(*roads, *pairs.nodes.T)))
        if not connected.all():
            self._report_unreachable(pairs.select(~connected), drop_unreachable)
            pairs = pairs.select(connected)
        self._columns["demand"] = pairs.trips
        self.topology, self.pair_zones = Topology(*roads, *pairs.nodes.T), pairs.zones
        for array in (*self.topology, self.pair_zones):
            array.flags.writeable = False
        self._built = True

    def _report_unreachable(self, lost: Pairs, drop: bool) -> None:
        zones = list(self._zones)
        names = listing(
            (f"pair {zones[o]} -> {zones[d]}" for o, d in lost.zones), len(lost.rows), 20
        )
        fault = f"{len(lost.rows):,} pair(s) with {lost.trips.sum():,.10g} trips have no route"
        if not drop:
            remedy = "Connect them, or leave them out with drop_unreachable=True."
            raise RowError(f"{fault}: {names}. {remedy}", "demand", int(lost.rows[0]))
        warn(f"{fault}, and are left out: {names}.")

    def __setattr__(self, name: str, value: Any) -> None:
        if self._built:
            raise AttributeError(f"A Network is immutable. Use network.replace({name}=...).")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Network is immutable.")

    def __repr__(self) -> str:
        return (
            f"Network({len(self.node_ids):,} nodes, {self.num_links:,} links, "
            f"{self.num_pairs:,} OD pairs, {self._columns['demand'].sum():,.10g} trips)"
        )

    @property
    def num_links(self) -> int:
        return len(self.tail)

    @property
    def num_pairs(self) -> int:
        return len(self.pair_zones)

    @cached_property
    def pairs(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The (origin, destination) zone ids of each entry of `demand`."""
        zones = list(self._zones)
        return tuple((zones[o], zones[d]) for o, d in self.pair_zones.tolist())

    @property
    def coordinates(self) -> dict[Hashable, tuple[float, float]]:
        """(x, y) of the nodes that have them."""
        return dict(self._coordinates)

    @property
    def zones(self) -> dict[Hashable, Hashable]:
        """The node of each zone."""
        return dict(self._zones)

    @cached_property
    def _link_positions(self) -> dict[Hashable, int]:
        exact = {link: i for i, link in enumerate(self.link_ids)}
        return {str(link): i for link, i in exact.items()} | exact

    def has_link(self, link_id: Hashable) -> bool:
        return link_id in self._link_positions or str(link_id) in self._link_positions

    def link_index(self, link_id: Hashable) -> int:
        """The position in the link tensors of the link with this id."""
        for key in (link_id, str(link_id)):
            if key in self._link_positions:
                return self._link_positions[key]
        examples = listing(self.link_ids, self.num_links, 3)
        raise InputError(f"The network has no link {link_id!r}. Its link ids are {examples}.")

    def link_indices(self, link_ids: Any) -> list[int]:
        """The positions of several links, or of one."""
        if hasattr(link_ids, "tolist"):
            link_ids = link_ids.tolist()
        if isinstance(link_ids, str) or not isinstance(link_ids, Iterable):
            link_ids = [link_ids]
        return [self.link_index(link) for link in checks.as_ids(link_ids)]

    def describe_link(self, index: int) -> str:
        """The link at a position, in the user's own ids."""
        return f"link {self.link_ids[index]} ({self.tail[index]} -> {self.head[index]})"

    def describe_pair(self, index: int) -> str:
        """The OD pair at a position, in the user's own ids."""
        return "pair {} -> {}".format(*self.pairs[index])

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for networks on which the same routes mean the same."""
        digest = hashlib.sha256()
        for part in self.topology:
            digest.update(np.int64(len(part)).tobytes() + part.astype("<i8").tobytes())
        return digest.digest()

    def digest(self) -> str:
        """Equal for networks with the same links, figures and trips."""
        columns = b"".join(values.astype("<f8").tobytes() for values in self._columns.values())
        return hashlib.sha256(self.fingerprint + columns).hexdigest()

    @cached_property
    def route_search(self) -> RouteSearch:
        if self.num_pairs == 0:
            raise InputError("The network has no trips. Give it a demand table.")
        return RouteSearch(make_states(self.topology), self.num_links, self.describe_link)

    def _arguments(self) -> dict[str, Any]:
        names = ("tail", "head", "link_ids", "no_through", "coordinates")
        return {
            **self._columns,
            **{name: getattr(self, name) for name in names},
            "origin": [o for o, _ in self.pairs],
            "destination": [d for _, d in self.pairs],
            "zones": self._zones,
        }

    def replace(self, **changes: Any) -> Network:
        """A copy with some of the constructor's arguments changed."""
        arguments = self._arguments()
        if "tail" in changes or "head" in changes:
            nodes = checks.as_ids(changes.get("tail", ())) + checks.as_ids(changes.get("head", ()))
            arguments["zones"] = {node: node for node in nodes} | self._zones
        return Network(**arguments | changes)

    @classmethod
    def from_networkx(
        cls,
        graph: networkx.Graph,
        demand: Mapping[tuple[Any, Any], float] | None = None,
        *,
        drop_unreachable: bool = False,
    ) -> Network:
        """Read a graph whose edges have `free_flow_time` and `capacity`; see `to_networkx`.

        An undirected edge gives a link each way. `demand` maps (origin, destination) to trips.
        """
        return cls(**graphs.arguments_from(graph, demand), drop_unreachable=drop_unreachable)

    def to_networkx(self) -> networkx.MultiDiGraph:
        """A graph with the link ids as edge keys, and the link columns as edge attributes.

        Nodes have `through`, and `x` and `y` where known; the graph has `demand` and `zones`.
        """
        return graphs.graph_from(self._arguments(), self.node_ids)
