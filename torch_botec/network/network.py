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
from ..kernels.jit import Array
from . import checks, graphs
from .search.route_search import RouteSearch, Topology, reachable

if TYPE_CHECKING:
    import networkx


class _Column:
    """A float64 tensor attribute. Each read is a copy, so nothing can alter the network."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, network: Network, owner: type | None = None) -> Tensor:
        if network is None:
            return self
        return torch.from_numpy(network._columns[self.name].copy())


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
    """

    capacity = _Column()
    free_flow_time = _Column()
    b = _Column()
    power = _Column()
    length = _Column()
    fixed_cost = _Column()
    demand = _Column()

    tail: tuple[Hashable, ...]
    head: tuple[Hashable, ...]
    link_ids: tuple[Hashable, ...]
    node_ids: tuple[Hashable, ...]
    no_through: frozenset[Hashable]
    _columns: dict[str, Array]
    _topology: Topology
    _zones: dict[Hashable, Hashable]
    _pair_zones: Array  # (pairs, 2) positions in `_zones`
    _coordinates: dict[Hashable, tuple[float, float]]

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
        spots = {node: (float(x), float(y)) for node, (x, y) in (coordinates or {}).items()}
        nodes = tuple(dict.fromkeys((*tail, *head, *(zones or {}).values())))
        checks.check_size("nodes", len(nodes))
        fields = vars(self)
        fields.update(tail=tail, head=head, link_ids=ids, node_ids=nodes, _coordinates=spots)
        fields["no_through"] = frozenset(checks.as_ids(no_through)).intersection(nodes)
        checks.check_unique(ids, self.describe_link)
        given = (capacity, free_flow_time, b, power, length, fixed_cost)
        fields["_columns"] = {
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
        rows = self._set_demand(checks.as_ids(origin), checks.as_ids(destination), demand, zones)
        self._require_routes(rows, drop_unreachable)

    def _set_demand(
        self,
        origin: tuple[Hashable, ...],
        destination: tuple[Hashable, ...],
        demand: Any,
        zones: Mapping[Any, Hashable] | None,
    ) -> Array:
        """Keep one entry for each pair with trips, and return the row where each first stood."""
        if len(origin) != len(destination):
            raise InputError(
                f"There are {len(origin)} origins and {len(destination)} destinations."
            )
        trips = checks.as_column("demand", demand, len(origin), "OD pair")

        def describe(row: int) -> str:
            return f"pair {origin[row]} -> {destination[row]}"

        checks.check_column("demand", trips, "demand", describe)
        position = {node: i for i, node in enumerate(self.node_ids)}
        known = {node: node for node in self.node_ids} if zones is None else dict(zones)
        number = {zone: i for i, zone in enumerate(known)}
        ends = np.array(
            [[number.get(z, -1) for z in side] for side in (origin, destination)], int
        ).T
        unknown = (ends < 0).any(1) & (trips > 0)
        if unknown.any():
            row = int(unknown.argmax())
            zone = origin[row] if ends[row, 0] < 0 else destination[row]
            raise RowError(
                f"{describe(row)} has {trips[row]:g} trips, but the network has no zone {zone!r}. "
                "Check that the demand belongs to this network.",
                "demand",
                row,
            )
        node = np.array([position[n] for n in known.values()] or [0])
        inside = (node[ends[:, 0]] == node[ends[:, 1]]) & (trips > 0)
        if inside.any():
            warn(
                f"{trips[inside].sum():,.10g} intrazonal trips, of {trips.sum():,.10g} in all, "
                "use no link and are left out."
            )
        rows = np.flatnonzero((trips > 0) & ~inside)
        keys = ends[rows, 0] * len(known) + ends[rows, 1]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) < len(rows):
            again = np.delete(rows, first)
            names = listing(map(describe, again.tolist()), len(again), 3)
            warn(f"{trips[again].sum():,.10g} trips of repeated pairs are added up: {names}.")
        order = np.argsort(first)
        self._columns["demand"] = np.bincount(group, trips[rows], len(first))[order].astype(float)
        rows = rows[first[order]]
        checks.check_size("OD pairs", len(rows))
        checks.check_size("zones", len(np.unique(ends[rows])))
        tail, head = (np.array([position[n] for n in side]) for side in (self.tail, self.head))
        is_open = self._columns["free_flow_time"] < np.inf
        through = np.array([n not in self.no_through for n in self.node_ids])
        topology = Topology(tail, head, is_open, through, node[ends[rows, 0]], node[ends[rows, 1]])
        vars(self).update(_zones=known, _pair_zones=ends[rows], _topology=topology)
        return rows

    def _require_routes(self, rows: Array, drop: bool) -> None:
        lost = ~reachable(self._topology)
        if not lost.any():
            return
        trips, which = self._columns["demand"], np.flatnonzero(lost)
        names = listing(map(self.describe_pair, which.tolist()), len(which), 20)
        fault = f"{len(which):,} pair(s) with {trips[lost].sum():,.10g} trips have no route"
        if not drop:
            remedy = "Connect them, or leave them out with drop_unreachable=True."
            raise RowError(f"{fault}: {names}. {remedy}", "demand", int(rows[which[0]]))
        warn(f"{fault}, and are left out: {names}.")
        old = self._topology
        new = old._replace(origin=old.origin[~lost], destination=old.destination[~lost])
        vars(self).update(_topology=new, _pair_zones=self._pair_zones[~lost])
        vars(self).pop("pairs", None)
        self._columns["demand"] = trips[~lost]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Network is immutable. Use network.replace({name}=...).")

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
        return len(self._pair_zones)

    @cached_property
    def pairs(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The (origin, destination) zone ids of each entry of `demand`."""
        zones = list(self._zones)
        return tuple((zones[o], zones[d]) for o, d in self._pair_zones.tolist())

    @property
    def coordinates(self) -> dict[Hashable, tuple[float, float]]:
        """(x, y) of the nodes that have them."""
        return dict(self._coordinates)

    @cached_property
    def _link_positions(self) -> dict[Hashable, int]:
        exact = {link: i for i, link in enumerate(self.link_ids)}
        return {str(link): i for link, i in exact.items()} | exact

    def link_index(self, link_id: Hashable) -> int:
        """The position in the link tensors of the link with this id."""
        for key in (link_id, str(link_id)):
            if key in self._link_positions:
                return self._link_positions[key]
        examples = listing(self.link_ids, self.num_links, 3)
        raise InputError(f"The network has no link {link_id!r}. Its link ids are {examples}.")

    def describe_link(self, index: int) -> str:
        """The link at a position, in the user's own ids."""
        return f"link {self.link_ids[index]} ({self.tail[index]} -> {self.head[index]})"

    def describe_pair(self, index: int) -> str:
        """The OD pair at a position, in the user's own ids."""
        return "pair {} -> {}".format(*self.pairs[index])

    @cached_property
    def _fingerprint(self) -> bytes:
        """Equal for networks on which the same routes mean the same."""
        digest = hashlib.sha256()
        for part in self._topology:
            digest.update(np.int64(len(part)).tobytes() + part.astype("<i8").tobytes())
        return digest.digest()

    def _search(self, copies: int = 1) -> RouteSearch:
        if self.num_pairs == 0:
            raise InputError("The network has no trips. Give it a demand table.")
        return RouteSearch(self._topology, self.describe_link, copies)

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
