"""From what was read to a `Network`: finds each zone's node, and puts files and lines in errors."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np

from ..errors import RowError, listing, warn
from ..network.network import Network
from .records import Links, Nodes, Trips
from .text import fault, loose_id

_JAMMED = 1e4  # times the free-flow time


def _spelling(known: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """Each id under its loose spelling, where that is not ambiguous, and under itself."""
    loose: dict[Hashable, list[Hashable]] = {}
    for value in known:
        loose.setdefault((loose_id(value),), []).append(value)
    return {k: v[0] for k, v in loose.items() if len(v) == 1} | {v: v for v in known}


def _look_up(spelling: dict[Hashable, Hashable], value: Hashable) -> Hashable:
    return spelling.get(value, spelling.get((loose_id(value),)))


def _connect(links: Links, zone: Hashable, members: list[Hashable]) -> Hashable:
    """Give a zone of several nodes a centroid, with free links to and from each."""
    centroid, count = f"zone {zone}", 2 * len(members)
    ends = [pair for node in members for pair in ((centroid, node), (node, centroid))]
    links.ids = links.ids or list(range(1, len(links.tail) + 1))
    links.ids += [f"{tail}>{head}" for tail, head in ends]
    links.tail += [tail for tail, _ in ends]
    links.head += [head for _, head in ends]
    links.lines = np.append(links.lines, np.zeros(count, int))
    links.values = {
        k: np.append(v, np.full(count, float(k == "capacity"))) for k, v in links.values.items()
    }
    links.no_through.add(centroid)
    return centroid


def _zones(links: Links, nodes: Nodes, wanted: list[Hashable]) -> dict[Hashable, Hashable]:
    """The node of each zone that has one."""
    node_of = _spelling({*links.tail, *links.head, *nodes.ids})
    zone_of, zones, borrowed, spread = _spelling(nodes.members), {}, [], []
    members = {z: nodes.members.get(_look_up(zone_of, z), []) for z in wanted}
    namesakes = {z: _look_up(node_of, z) for z in wanted}
    # Where zone_id says which zone a node lies in, a zone's centroid is the node of the same id.
    areas = [namesakes[z] in members[z] for z in wanted if len(members[z]) > 1]
    by_name = not nodes.centroids and sum(areas) > len(areas) / 2
    for zone, namesake in namesakes.items():
        centroids = [node for node in members[zone] if node in nodes.centroids] or members[zone]
        if namesake is not None and (by_name or namesake in centroids or not centroids):
            zones[zone] = namesake
            borrowed += [zone] if nodes.members and namesake not in members[zone] else []
        elif len(centroids) == 1:
            zones[zone] = centroids[0]
        elif centroids:
            zones[zone] = _connect(links, zone, centroids)
            spread.append(zone)
        elif isinstance(zone, int) and 0 < zone <= links.declared_zones:
            zones[zone] = zone
    if borrowed:
        warn(
            f"{nodes.path}: {len(borrowed):,} zone(s) are placed at the node of the same id, "
            f"although its zone_id differs: {listing(borrowed, len(borrowed))}."
        )
    if spread:
        warn(
            f"{nodes.path}: {len(spread):,} zone(s) have several nodes and no centroid. Each gets "
            f"one, with free links after the file's own: {listing(spread, len(spread))}."
        )
    beyond = [z for z in zones if isinstance(z, int) and z > links.declared_zones > 0]
    if beyond:
        warn(
            f"{links.path} declares {links.declared_zones:,} zones, but trips also use the nodes "
            f"{listing(beyond, len(beyond))}. They are read as zones."
        )
    return zones


def _report_jam(network: Network, links: Links) -> None:
    """Warn if most trips cannot even leave their zone at a sane speed."""
    names = ("demand", "capacity", "b", "power", "free_flow_time")
    topology, values = network.topology, {name: getattr(network, name).numpy() for name in names}
    nodes = len(topology.through)
    leaving = np.bincount(topology.origin, values["demand"], nodes)
    room = np.bincount(topology.tail, values["capacity"], nodes)
    with np.errstate(all="ignore"):
        delay = values["b"] * (leaving / room)[topology.tail] ** values["power"]
    least = np.full(nodes, np.inf)
    np.minimum.at(least, topology.tail, np.nan_to_num(delay) * (values["free_flow_time"] > 1e-6))
    jammed = leaving[least > _JAMMED].sum()
    if jammed > leaving.sum() / 2:
        warn(
            f"{links.path}: the units are implausible. {jammed:,.10g} trips would take over "
            f"{_JAMMED:,.0f} times the free-flow time on their first link. Check that demand and "
            "capacity are in the same units, and for the same period."
        )


def assemble(
    links: Links,
    nodes: Nodes,
    trips: Trips,
    factors: dict[str, float],
    through_zones: bool | None,
    drop_unreachable: bool,
) -> Network:
    """`factors` turn the "toll" and "length" columns into time."""
    if nodes.ids:
        for row, joined in enumerate(zip(links.tail, links.head, strict=True)):
            if absent := [node for node in joined if node not in nodes.ids]:
                message = f"node {absent[0]} is not in {nodes.path}. Add it."
                raise fault(links.path, links.lines[row], message)
    used = np.flatnonzero(trips.trips != 0)
    ends = [[side[row] for row in used.tolist()] for side in (trips.origin, trips.destination)]
    # Pairs are sorted by zone, so that the order of a file's rows and columns cannot matter.
    wanted = sorted(
        {*ends[0], *ends[1]}, key=lambda z: (0, z) if isinstance(z, int) else (1, str(z))
    )
    rank = {zone: i for i, zone in enumerate(wanted)}
    order = np.lexsort([[rank[zone] for zone in side] for side in reversed(ends)]).tolist()
    zones = _zones(links, nodes, wanted)
    no_through = links.no_through | nodes.centroids
    if through_zones is not None:
        no_through = {n for n in links.no_through if n not in nodes.ids and isinstance(n, str)}
        no_through |= (
            set() if through_zones else {*zones.values(), *links.no_through, *nodes.centroids}
        )
    values, fixed = dict(links.values), np.zeros(len(links.tail))
    for name, factor in factors.items():
        if factor and name not in values:
            warn(f"{links.path} has no {name} column, so its factor of {factor:g} has no effect.")
        elif factor:
            blank = np.isnan(values[name])
            if name == "length" and blank.any():
                line = links.lines[blank.argmax()]
                raise fault(links.path, line, "the length is blank, and is needed.")
            fixed += factor * np.nan_to_num(values[name])
    values.pop("toll", None)
    values["length"] = np.nan_to_num(values.get("length", 0.0))
    try:
        network = Network(
            links.tail,
            links.head,
            **values,
            fixed_cost=fixed,
            origin=[ends[0][i] for i in order],
            destination=[ends[1][i] for i in order],
            demand=trips.trips[used][order],
            link_ids=links.ids,
            zones=zones if trips.path else None,
            no_through=no_through,
            coordinates=nodes.coordinates,
            drop_unreachable=drop_unreachable,
        )
    except RowError as error:
        if error.table == "links":
            raise fault(links.path, links.lines[error.row], str(error)) from None
        raise fault(trips.path, trips.lines[used[order[error.row]]], str(error)) from None
    _report_jam(network, links)
    return network
