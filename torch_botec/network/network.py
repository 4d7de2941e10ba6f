"""A road network with its demand."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, RowError, listing, warn
from ..kernels.jit import Array
from . import checks, graphs
from .access import Access
from .classes import FIGURES, NONE, TravellerClass, checked, rows_of_trips
from .demand import Pairs, gather_pairs, pair_name
from .reading import Reading
from .search.class_search import ClassSearch
from .search.graph import Topology
from .turns import TURN_COLUMNS, gather_turns

if TYPE_CHECKING:
    import networkx

_closed_was_said = ContextVar("closed_was_said", default=False)  # of the original of a copy


def _column(name: str) -> Any:
    def read(self: Network) -> Tensor:
        return torch.from_numpy(self._columns[name].copy())

    return property(read, doc="A float64 tensor. Each read is a copy, so none alters the network.")


@contextlib.contextmanager
def quietly_closed(quiet: bool = True) -> Iterator[None]:
    """Networks made within say nothing of their closed links, which the user knows of."""
    said = _closed_was_said.set(quiet or _closed_was_said.get())
    try:
        yield
    finally:
        _closed_was_said.reset(said)


class Network:
    """Directed links with BPR times, and the trips between zones. Immutable.

    Tensors are float64, in the order given. By link: `capacity`, `free_flow_time`, `b`, `power`,
    `length`, `fixed_cost`, `fixed_price` and `preload`. For each of `pairs`: `demand`. For each of
    `turns`: `turn_penalty`, `turn_capacity`, `turn_b` and `turn_power`. For each of `classes`, or
    for all travellers as one: `pce`, `toll_factor`, `distance_factor` and, by link, `class_price`.

    Args:
        tail, head: Each link's nodes. An id is any hashable value.
        free_flow_time, capacity, b, power: One value a link, or one for all. The time is
            free_flow_time · (1 + b (flow / capacity)^power); an infinite one closes the link.
        origin, destination, demand: The trips. Rows without trips are left out; repeated pairs
            are added up, and trips within a zone are left out, both with a warning.
        length, fixed_price: Felt through `distance_factor` and `toll_factor`. A price is money.
        fixed_cost: Felt by all, in time units, but not travel time. Without classes it includes
            the worth of `length` and `fixed_price`, and by default it is just that. Below 0,
            it is a subsidy.
        preload: Flow in car units, such as buses, that congests a link and is not assigned.
        toll_factor, distance_factor: The time that a unit of money, or of length, is worth to
            travellers whose class does not say.
        classes: Each a `TravellerClass`. A pair is then (origin, destination, class).
        pair_class: The class of each row of trips, if the classes have no demand of their own.
        turns: Rows of (from link, to link, penalty), in time units; inf bans. A row that goes on
            with capacity, b and power has a BPR delay in the turn's own flow.
        u_turns: Whether a U-turn that is not listed may be taken.
        link_ids: By default 1, 2, ...
        zones: The node of each zone. By default a zone is the node of the same id.
        no_through: Nodes at which routes may start or end, but that they may not cross.
        coordinates: (x, y) by node.
        geometry: The points that a link passes, from tail to head, by link id. For maps.
        reading: How `read_network` read it.
        drop_unreachable: Leave out pairs that have no route, with a warning, instead of raising.

    The other packages see a network by position, through `topology`, `access`, `pair_zones`
    (positions in `zones`), `route_search`, `fingerprint` and `digest`. Those are not public, nor
    are `arguments`, `worth_in_fixed_cost` and `describe_resource`.
    """

    capacity: Tensor = _column("capacity")
    free_flow_time: Tensor = _column("free_flow_time")
    b: Tensor = _column("b")
    power: Tensor = _column("power")
    length: Tensor = _column("length")
    fixed_cost: Tensor = _column("fixed_cost")
    fixed_price: Tensor = _column("fixed_price")
    preload: Tensor = _column("preload")
    demand: Tensor = _column("demand")
    turn_penalty: Tensor = _column("turn_penalty")
    turn_capacity: Tensor = _column("turn_capacity")
    turn_b: Tensor = _column("turn_b")
    turn_power: Tensor = _column("turn_power")
    pce: Tensor = _column("pce")
    toll_factor: Tensor = _column("toll_factor")
    distance_factor: Tensor = _column("distance_factor")
    class_price: Tensor = _column("class_price")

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
        fixed_cost: Any = None,
        fixed_price: Any = 0.0,
        preload: Any = 0.0,
        toll_factor: float = NONE,
        distance_factor: float = NONE,
        classes: Iterable[TravellerClass] = (),
        pair_class: Iterable[Hashable] = (),
        turns: Any = (),
        u_turns: bool = True,
        link_ids: Iterable[Hashable] | None = None,
        zones: Mapping[Any, Hashable] | None = None,
        no_through: Iterable[Hashable] = (),
        coordinates: Mapping[Any, tuple[float, float]] | None = None,
        geometry: Mapping[Any, Any] | None = None,
        reading: Reading | None = None,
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
        self._geometry, self.reading = dict(geometry or {}), reading
        checks.check_unique(ids, self.describe_link)
        fixed = 0.0 if fixed_cost is None else fixed_cost
        self._take_links(capacity, free_flow_time, b, power, length, fixed, fixed_price, preload)
        self._factors = {"toll_factor": toll_factor, "distance_factor": distance_factor}
        given = checked(classes)
        self._take_classes(given)
        if fixed_cost is None:
            self._columns["fixed_cost"] = self.worth_in_fixed_cost()
        listed, figures = gather_turns(
            turns, u_turns, self.link_index, lambda link: (tail[link], head[link])
        )
        self._columns |= figures
        self.u_turns = listed.u_turns
        self.turns = tuple((ids[p], ids[q]) for p, q in zip(*listed[:2], strict=True))
        position = {node: i for i, node in enumerate(nodes)}
        zone_nodes = {zone: position[node] for zone, node in self._zones.items()}
        rows = rows_of_trips(given, origin, destination, demand, pair_class)
        pairs = gather_pairs(*rows, zone_nodes, self.class_names)
        roads = (
            np.array([position[node] for node in tail]),
            np.array([position[node] for node in head]),
            self._columns["free_flow_time"] < np.inf,
            np.array([node not in self.no_through for node in nodes]),
        )
        rules = listed, figures["turn_penalty"] == np.inf, *self._bans()
        access = Access(Topology(*roads, *pairs.nodes.T), pairs.kind, *rules)
        connected = access.reachable()
        if not connected.all():
            cause = access.why_cut_off(int(connected.argmin()))
            self._report_unreachable(pairs.select(~connected), cause, drop_unreachable)
            pairs = pairs.select(connected)
            access = Access(Topology(*roads, *pairs.nodes.T), pairs.kind, *rules)
        self._columns["demand"] = pairs.trips
        self.access, self.topology, self.pair_zones = access, access.topology, pairs.zones
        for array in (*self.topology, self.pair_zones, access.pair_class):
            array.flags.writeable = False
        self._built = True

    def _take_links(self, *given: Any) -> None:
        self._columns = {
            name: checks.as_column(name, values, self.num_links, "link")
            for name, values in zip(checks.LINK_COLUMNS + checks.MORE_COLUMNS, given, strict=True)
        }
        checks.check_links(self._columns, self.describe_link)
        closed = np.flatnonzero(self._columns["free_flow_time"] == np.inf)
        if len(closed) and not _closed_was_said.get():
            names = listing(map(self.describe_link, closed.tolist()), len(closed), 5)
            warn(
                f"{len(closed):,} closed link(s), with infinite time, will carry no flow: {names}."
            )

    def _take_classes(self, given: tuple[TravellerClass, ...]) -> None:
        self.classes = tuple(
            dataclasses.replace(own.with_defaults(**self._factors), demand=None) for own in given
        )
        everyone = self.classes or (TravellerClass("all", None).with_defaults(**self._factors),)
        for name in FIGURES:
            self._columns[name] = np.array([own.figure(name) for own in everyone])
        self._columns["class_price"] = price = np.zeros((len(everyone), self.num_links))
        for own, row in zip(everyone, price, strict=True):
            name = f"price for class {own.name}"
            amounts = checks.as_column(name, [*own.price.values()], len(own.price), "priced link")
            row[self._links_of(own, own.price)] = amounts
            checks.check_column(name, np.abs(row), "links", self.describe_link)

    def _links_of(self, own: TravellerClass, ids: Iterable[Hashable]) -> list[int]:
        try:
            return [self.link_index(link) for link in ids]
        except InputError as error:
            raise InputError(f"Class {own.name}: {error}") from None

    def _bans(self) -> tuple[Array, Array]:
        """The links, and the turns, that each class is banned from."""
        links = np.zeros((self.num_classes, self.num_links), bool)
        turns = np.zeros((self.num_classes, len(self.turns)), bool)
        for k, own in enumerate(self.classes):
            links[k, self._links_of(own, own.banned)] = True
            turns[k, [self.turn_index(*turn) for turn in own.banned_turns]] = True
        return links, turns

    def worth_in_fixed_cost(self) -> Array:
        """What `fixed_cost` holds for prices and lengths. Classes add those themselves."""
        own = self._columns
        worth = own["toll_factor"][0] * own["fixed_price"]
        worth = worth + own["distance_factor"][0] * own["length"]
        return np.zeros(self.num_links) if self.classes else worth

    def _report_unreachable(self, lost: Pairs, cause: str, drop: bool) -> None:
        names = listing(
            (pair_name(*p) for p in self._named(lost.zones[:20], lost.kind)), len(lost.rows), 20
        )
        fault = f"{len(lost.rows):,} pair(s) with {lost.trips.sum():,.10g} trips have no route"
        if not drop:
            remedy = f"{cause or 'Connect them'}, or leave them out with drop_unreachable=True."
            raise RowError(f"{fault}: {names}. {remedy}", "demand", int(lost.rows[0]))
        warn(f"{fault}, and are left out: {names}.")

    def __setattr__(self, name: str, value: Any) -> None:
        if self._built:
            raise AttributeError(f"A Network is immutable. Use network.replace({name}=...).")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Network is immutable.")

    def __repr__(self) -> str:
        more = {"turns": len(self.turns), "classes": len(self.classes)}
        return (
            f"Network({len(self.node_ids):,} nodes, {self.num_links:,} links, "
            f"{''.join(f'{count:,} {name}, ' for name, count in more.items() if count)}"
            f"{self.num_pairs:,} OD pairs, {self._columns['demand'].sum():,.10g} trips)"
        )

    @property
    def num_links(self) -> int:
        return len(self.tail)

    @property
    def num_pairs(self) -> int:
        return len(self.pair_zones)

    @property
    def num_classes(self) -> int:
        """Without classes, all travellers are one."""
        return len(self.classes) or 1

    @property
    def class_names(self) -> tuple[Hashable, ...]:
        return tuple(own.name for own in self.classes)

    @property
    def pair_class(self) -> Tensor:
        """The position in `classes` of each pair's class: (pairs,)."""
        return torch.tensor(self.access.pair_class)

    def by_class(self, values: Tensor) -> Tensor:
        """Add up over each class's pairs: (..., pairs) -> (..., classes)."""
        if values.shape[-1:] != (self.num_pairs,):
            shape = tuple(values.shape)
            raise InputError(f"values has shape {shape}, but there are {self.num_pairs} OD pairs.")
        zeros = values.new_zeros(*values.shape[:-1], self.num_classes)
        return zeros.index_add(-1, self.pair_class.to(values.device), values)

    def _named(self, ends: Array, kind: Array) -> tuple[tuple[Hashable, ...], ...]:
        zones, names = list(self._zones), self.class_names
        if not names:
            return tuple((zones[o], zones[d]) for o, d in ends.tolist())
        rows = zip(ends.tolist(), kind.tolist(), strict=False)
        return tuple((zones[o], zones[d], names[k]) for (o, d), k in rows)

    @cached_property
    def pairs(self) -> tuple[tuple[Hashable, ...], ...]:
        """The (origin, destination) zone ids of each entry of `demand`, and then any class."""
        return self._named(self.pair_zones, self.access.pair_class)

    @property
    def coordinates(self) -> dict[Hashable, tuple[float, float]]:
        """(x, y) of the nodes that have them."""
        return dict(self._coordinates)

    @property
    def geometry(self) -> dict[Hashable, Array]:
        """The points, (n, 2), of the links that have a shape of their own."""
        return {link: np.array(points, float) for link, points in self._geometry.items()}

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
        return [self.link_index(link) for link in checks.one_or_more(link_ids)]

    @cached_property
    def _turn_positions(self) -> dict[tuple[int, ...], int]:
        return {tuple(map(self.link_index, turn)): i for i, turn in enumerate(self.turns)}

    def turn_index(self, from_link: Hashable, to_link: Hashable) -> int:
        """The position in the turn tensors of a listed turn."""
        links = self.link_index(from_link), self.link_index(to_link)
        if links not in self._turn_positions:
            raise InputError(
                f"The network lists no turn from link {from_link} to link {to_link}. "
                "Add it to the turns, with a penalty of 0 if it is free."
            )
        return self._turn_positions[links]

    def class_index(self, name: Hashable) -> int:
        """The position in the class tensors of the class with this name."""
        names = [str(own) for own in self.class_names]
        if str(name) not in names:
            known = f"Its classes are {listing(names, len(names))}." if names else "It has none."
            raise InputError(f"The network has no class {name!r}. {known}")
        return names.index(str(name))

    def describe_link(self, index: int) -> str:
        """The link at a position, in the user's own ids."""
        return f"link {self.link_ids[index]} ({self.tail[index]} -> {self.head[index]})"

    def describe_pair(self, index: int) -> str:
        """The OD pair at a position, in the user's own ids."""
        return pair_name(*self.pairs[index])

    def describe_turn(self, index: int) -> str:
        """The listed turn at a position, in the user's own ids."""
        return "the turn from link {} to link {}".format(*self.turns[index])

    def describe_resource(self, index: int) -> str:
        """A link, or after all links, a turn with a delay of its own."""
        if index < self.num_links:
            return self.describe_link(index)
        return self.describe_turn(np.flatnonzero(self.access.turns.delayed)[index - self.num_links])

    def _describe_arc(self, index: int) -> str:
        arcs = self.access.arcs
        k, arc = divmod(int(index), arcs.count)
        turn = arcs.turn[arc]
        name = self.describe_link(arcs.link[arc]) if turn < 0 else self.describe_turn(turn)
        return f"For class {self.class_names[k]}, {name}" if self.classes else name

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for networks on which the same routes mean the same."""
        digest = hashlib.sha256()
        for part in (*self.topology, *self.access.identity()):
            digest.update(np.int64(len(part)).tobytes() + part.astype("<i8").tobytes())
        return digest.digest()

    def digest(self) -> str:
        """Equal for networks with the same links, figures and trips."""
        # Stored checkpoints hold the digest, so what a network does not use stays out of it.
        names = [*checks.LINK_COLUMNS, "demand", *TURN_COLUMNS]
        if self.classes:
            names += [*FIGURES, "class_price", "fixed_price"]
        if self._columns["preload"].any():
            names.append("preload")
        columns = b"".join(self._columns[name].astype("<f8").tobytes() for name in names)
        return hashlib.sha256(self.fingerprint + columns).hexdigest()

    @cached_property
    def route_search(self) -> ClassSearch:
        if self.num_pairs == 0:
            raise InputError("The network has no trips. Give it a demand table.")
        return self.access.search(self._describe_arc)

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this network again."""
        names = ("tail", "head", "link_ids", "no_through", "coordinates", "classes", "u_turns")
        columns = (*checks.LINK_COLUMNS, *checks.MORE_COLUMNS, "demand")
        figures = zip(*(self._columns[name].tolist() for name in TURN_COLUMNS), strict=True)
        return {
            **{name: self._columns[name].copy() for name in columns},
            **{name: getattr(self, name) for name in names},
            **self._factors,
            "origin": [pair[0] for pair in self.pairs],
            "destination": [pair[1] for pair in self.pairs],
            "pair_class": [pair[2] for pair in self.pairs] if self.classes else (),
            "turns": [(*turn, *own) for turn, own in zip(self.turns, figures, strict=True)],
            "zones": self.zones,
            "geometry": self._geometry,
        }

    def replace(self, **changes: Any) -> Network:
        """A copy with some of the constructor's arguments changed."""
        arguments = self.arguments()
        with quietly_closed("free_flow_time" not in changes):
            return self._replaced(arguments, changes)

    def _replaced(self, arguments: dict[str, Any], changes: dict[str, Any]) -> Network:
        if "tail" in changes or "head" in changes:
            nodes = checks.as_ids(changes.get("tail", ())) + checks.as_ids(changes.get("head", ()))
            arguments["zones"] = {node: node for node in nodes} | self._zones
            for name in checks.MORE_COLUMNS:  # zeros fit any number of links
                arguments[name] = arguments[name] if arguments[name].any() else 0.0
        if any(own.demand is not None for own in checked(changes.get("classes"))):
            arguments |= {"demand": (), "pair_class": ()}
        if "fixed_cost" in changes or changes.keys().isdisjoint(
            {"classes", "fixed_price", *FIGURES}
        ):
            return Network(**arguments | changes)
        other = arguments["fixed_cost"] - self.worth_in_fixed_cost()
        arguments["fixed_cost"] = None
        changed = Network(**arguments | changes)
        changed._columns["fixed_cost"] += other
        return changed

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

        Nodes have `through`, and `x` and `y` where known; the graph has `demand`, `zones`, and any
        `classes` and `turns`.
        """
        return graphs.graph_from(self.arguments(), self.node_ids)
