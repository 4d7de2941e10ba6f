"""From what was read to a `Network`, with files and lines in its errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import RowError, warn
from ..kernels.jit import Array
from ..network.classes import TravellerClass, Unset
from ..network.network import Network
from ..network.search.graph import States, reachable, sorted_graph
from . import sense, zones
from .gmns import Settings
from .ledger import ledger
from .records import Links, Nodes, Trips, Turns
from .text import fault, plain_name
from .uses import Permissions, UseTables


class Parts(NamedTuple):
    """`trips` has one entry for each of the `classes`, or else at most one."""

    links: Links
    nodes: Nodes
    trips: list[Trips]
    classes: list[TravellerClass]
    turns: Turns
    uses: UseTables
    settings: Settings
    is_ours: bool


class Choices(NamedTuple):
    """The caller's own, which go before the files'."""

    factors: dict[str, float]
    through_zones: bool | None
    u_turns: bool | None
    drop_unreachable: bool


class _Rows(NamedTuple):
    """The rows with trips, by class and then by zone, so that a file's order cannot matter."""

    zones: list[Hashable]
    origin: Array
    destination: Array
    trips: Array
    kind: Array
    lines: Array


def _rows_of(tables: Sequence[Trips]) -> _Rows:
    used = [np.flatnonzero(own.trips != 0) for own in tables]
    ends = [
        np.stack([own.origin[rows], own.destination[rows]])
        for own, rows in zip(tables, used, strict=True)
    ]
    present = (
        own.zones[i] for own, both in zip(tables, ends, strict=True) for i in np.unique(both)
    )
    rank = {zone: i for i, zone in enumerate(zones.in_order(set(present)))}
    parts = [[np.zeros(0, int)] * 5]
    for k, (own, rows, both) in enumerate(zip(tables, used, ends, strict=True)):
        origin, destination = np.array([rank.get(zone, -1) for zone in own.zones], int)[both]
        order = np.lexsort((destination, origin))
        parts.append(
            [
                origin[order],
                destination[order],
                own.trips[rows][order],
                0 * order + k,
                own.lines[rows][order],
            ]
        )
    return _Rows(list(rank), *map(np.concatenate, zip(*parts, strict=True)))


def _objects(values: Sequence[Hashable]) -> Array:
    return np.fromiter(values, object, len(values))


def _connects(links: Links, shut: set[Hashable], ends: list[list[Hashable]]) -> Array:
    """Which pairs of nodes have a route that crosses none of the `shut` nodes."""
    number = {node: i for i, node in enumerate({*links.tail, *links.head, *ends[0], *ends[1]})}
    leaving = number | {node: len(number) + i for i, node in enumerate(shut)}
    tail, origin = (
        np.array([leaving[node] for node in side], int) for side in (links.tail, ends[0])
    )
    head, destination = (
        np.array([number[node] for node in side], int) for side in (links.head, ends[1])
    )
    graph = sorted_graph(tail, head, np.arange(len(tail)), len(number) + len(shut))[0]
    return reachable(States(graph, origin, destination)) | np.equal(*map(_objects, ends))


def _guess_centroids(parts: Parts, placed: zones.Zones, rows: _Rows) -> set[Hashable]:
    """The nodes that only their zone_id marks, unless some trips have to cross them."""
    links, nodes = parts.links, parts.nodes
    shut = zones.marked_by_zone_id(nodes)
    if not shut:
        return shut
    known = np.array([zone in placed for zone in rows.zones], bool)
    valid, at = (
        known[rows.origin] & known[rows.destination],
        _objects([placed.get(z) for z in rows.zones]),
    )
    ends = [at[side[valid]].tolist() for side in (rows.origin, rows.destination)]
    cut_off = ~_connects(links, shut, ends)
    if cut_off.any() and (cut_off & _connects(links, set(), ends)).any():
        warn(
            f"{nodes.path}: routes may cross the nodes that have a zone_id, since some trips "
            "have no "
            "other way. To forbid that, pass through_zones=False."
        )
        return set()
    if any(own != [zone] for zone, own in nodes.members.items() if zone != 0) and len(shut) > 2:
        warn(
            f"{nodes.path}: the {len(shut):,} nodes that have a zone_id are read as "
            "centroids, which "
            "no route may cross. To allow that, pass through_zones=True."
        )
    return shut


def _no_through(
    parts: Parts, placed: zones.Zones, rows: _Rows, through: bool | None
) -> tuple[set[Hashable], bool]:
    """The nodes that no route may cross, and whether the caller or the files said so."""
    links, nodes, first = parts.links, parts.nodes, parts.settings.first_through
    stated = links.no_through if nodes.no_through is None else nodes.no_through
    if first:
        stated = {
            node for node in {*links.tail, *links.head} if isinstance(node, int) and node < first
        }
    marked, why = (stated or set()) | nodes.centroids, "as the files say"
    if through is not None:
        with_trips = {placed[zone] for zone in rows.zones if zone in placed}
        shut = set() if through else marked | with_trips | zones.marked_by_zone_id(nodes)
        why = "as the caller says"
    elif stated is None and marked >= {*links.tail, *links.head}:
        shut, why = set(), "since every node is a centroid"
    elif stated is None and not marked:
        shut = _guess_centroids(parts, placed, rows)
        why = "those with a zone_id" if shut else "since none is marked"
    else:
        shut = marked
    ledger().took("no_through", f"{len(shut):,} nodes may not be crossed, {why}")
    return shut | links.invented, through is not None or stated is not None or bool(marked)


def _factors(parts: Parts, given: dict[str, float]) -> dict[str, float]:
    """The caller's, or else a trips file's, the links' or the folder's. A class keeps its own."""
    found = {}
    for name, value in given.items():
        files = [(own.path, own.factors) for own in parts.trips if not parts.classes]
        files += [(parts.links.path, parts.links.factors), ("the folder", parts.settings.factors)]
        offers = [(path, own[name]) for path, own in files if name in own]
        if not isinstance(value, Unset):
            found[name] = value
            ledger().took(name, f"{value:g}, as the caller says")
        elif offers:
            found[name] = offers[0][1]
            ledger().took(name, f"{offers[0][1]:g}, from {offers[0][0]}")
            for path, other in offers[1:]:
                if other != found[name]:
                    ledger().left(
                        path,
                        f"a {name} of {other:g}",
                        f"{offers[0][0]} goes first; or pass {name}=",
                    )
    return found


def _link_values(
    parts: Parts, factors: dict[str, float], classes: list[TravellerClass]
) -> dict[str, Any]:
    links, settings, values = parts.links, parts.settings, dict[str, Any](parts.links.values)
    peak = np.nan_to_num(values.pop("peak_load_factor", 1.0), nan=1.0)
    factor, why = (
        settings.hours * np.where(peak > 0, peak, 1.0),
        f"{settings.hours:g} hours and any vdf_plf",
    )
    if (own := settings.options.capacity_factor) is not None:
        factor, why = np.array(own), f"{own:g}, as the caller says"
    if np.any(factor != 1):
        values["capacity"] = values["capacity"] * factor
        ledger().took("capacity", f"times {why}")
    for name, column in (("toll_factor", "fixed_price"), ("distance_factor", "length")):
        felt = factors.get(name) or any(own.figure(name) for own in classes)
        if felt and column == "length" and column in values and np.isnan(values[column]).any():
            line = links.lines[np.isnan(values[column]).argmax()]
            raise fault(links.path, line, "the length is blank, and is needed.")
        if felt and column == "length" and column not in values:
            warn(f"{links.path} has no length column, so a distance_factor has no effect.")
        values[column] = np.nan_to_num(values.get(column, 0.0), posinf=np.inf)
        said = felt or name in factors or parts.is_ours
        if column == "fixed_price" and np.any(values[column]) and not said:
            ledger().took(column, "which nobody feels without a toll_factor")
            if links.no_through is None and not links.declared_zones:  # in TNTP, that is the rule
                ledger().left(links.path, "its tolls, which nobody feels", "pass toll_factor=")

    def worth(own: dict[str, float]) -> Any:
        return (
            own.get("toll_factor", 0.0) * values["fixed_price"]
            + own.get("distance_factor", 0.0) * values["length"]
        )

    # In our own tables, the fixed cost already holds the worth of prices and lengths.
    wanted, held = ({} if classes else factors), (settings.factors if parts.is_ours else {})
    if "fixed_cost" in values and wanted != held:
        values["fixed_cost"] = (values["fixed_cost"] - worth(held)) + worth(wanted)
    return values


def _with_rules(
    parts: Parts, given: dict[str, float], factors: dict[str, float]
) -> list[TravellerClass]:
    """Close what nobody may use, and give each class its bans, prices and figures."""
    links, turns = parts.links, parts.turns
    permissions = Permissions(parts.uses, [*links.uses, *turns.uses], parts.classes, links.path)
    own_factors = {name: value for name, value in given.items() if not isinstance(value, Unset)}
    barred = [permissions.barred(links.uses, own.name) for own in parts.classes]
    nobody = np.all(barred, 0) if barred else permissions.barred(links.uses)
    if links.uses:
        links.values["free_flow_time"] = np.where(nobody, np.inf, links.values["free_flow_time"])
    names = [own.name for own in parts.classes] or [None]
    for row in np.flatnonzero(np.all([permissions.barred(turns.uses, own) for own in names], 0)):
        turns.rows[row], turns.uses[row] = (
            (*turns.rows[row][:2], np.inf, *turns.rows[row][3:]),
            frozenset(),
        )
    found, ids, base = [], _objects(links.ids), np.nan_to_num(links.values.get("fixed_price", 0.0))
    for own, trips, shut in zip(parts.classes, parts.trips, barred, strict=False):
        name, price = plain_name(str(own.name)), {}
        if name in links.class_price:  # it replaces the link's toll, where it is not blank
            more = np.nan_to_num(links.class_price[name] - base)
            price = dict(zip(ids[more != 0].tolist(), more[more != 0].tolist(), strict=True))
        pce = {"pce": parts.uses.pce[name]} if parts.uses.pce.get(name, 0) > 0 else {}
        own = (
            own.with_defaults(**own_factors)
            .with_defaults(**trips.factors, **pce)
            .with_defaults(**factors)
        )
        banned = [*own.banned, *ids[np.flatnonzero(shut & ~nobody)].tolist()]
        no_turns = [
            turns.rows[row][:2] for row in np.flatnonzero(permissions.barred(turns.uses, own.name))
        ]
        rules: dict[str, Any] = {
            "banned": banned,
            "banned_turns": [*own.banned_turns, *no_turns],
            "price": price | dict(own.price),
        }
        found.append(dataclasses.replace(own, demand=None, **rules))
        figures = ", ".join(
            f"{k} {own.figure(k):g}" for k in ("pce", "toll_factor", "distance_factor")
        )
        ledger().took(f"class {own.name}", f"{figures}, banned from {len(set(banned)):,} links")
    return found


def _check_nodes(links: Links, nodes: Nodes) -> None:
    for row, joined in enumerate(zip(links.tail, links.head, strict=True) if nodes.ids else ()):
        if absent := [node for node in joined if node not in nodes.ids]:
            raise fault(
                links.path, links.lines[row], f"node {absent[0]} is not in {nodes.path}. Add it."
            )


def _coordinates(links: Links, nodes: Nodes) -> dict[Hashable, Any]:
    """A node that has none of its own stands where a link's shape ends."""
    found: dict[Hashable, Any] = {}
    for link, tail, head in (
        zip(links.ids, links.tail, links.head, strict=True) if links.geometry else ()
    ):
        if link in links.geometry:
            found[tail], found[head] = links.geometry[link][[0, -1]]
    return found | nodes.coordinates


def assemble(parts: Parts, choices: Choices) -> Network:
    links, nodes, turns, rows = parts.links, parts.nodes, parts.turns, _rows_of(parts.trips)
    _check_nodes(links, nodes)
    sense.report_spellings(links.tail + links.head, links.path)
    placed = zones.place_zones(links, nodes, rows.zones) if parts.trips else {}
    no_through, is_stated = _no_through(parts, placed, rows, choices.through_zones)
    factors = _factors(parts, choices.factors)
    classes = _with_rules(parts, choices.factors, factors)
    names, kinds = _objects(rows.zones), _objects([own.name for own in classes])
    try:
        network = Network(
            links.tail,
            links.head,
            **_link_values(parts, factors, classes),
            **factors,
            origin=names[rows.origin],
            destination=names[rows.destination],
            demand=rows.trips,
            classes=classes,
            pair_class=kinds[rows.kind] if classes else (),
            turns=turns.rows,
            u_turns=parts.settings.u_turns if choices.u_turns is None else choices.u_turns,
            link_ids=links.ids,
            zones=placed if parts.trips else None,
            no_through=no_through,
            coordinates=_coordinates(links, nodes),
            geometry=links.geometry,
            reading=ledger().reading(),
            drop_unreachable=choices.drop_unreachable,
        )
    except RowError as error:
        if error.table == "demand":
            path, line = parts.trips[rows.kind[error.row]].path, rows.lines[error.row]
        else:
            table = links if error.table == "links" else turns
            path, line = table.path, table.lines[error.row]
        raise (fault(path, line, str(error)) if path else error) from None
    sense.report_jam(network, links.path)
    if not is_stated:
        sense.report_crossed_zones(network, links.path)
    return network
