"""Finds each zone's node, and the nodes that no route may cross."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from ..errors import listing, warn
from .ledger import ledger
from .records import Links, Nodes
from .text import loose_id

Zones = dict[Hashable, Hashable]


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
    links.ids += [f"{tail}>{head}" for tail, head in ends]
    links.tail += [tail for tail, _ in ends]
    links.head += [head for _, head in ends]
    links.lines = np.append(links.lines, np.zeros(count, int))
    links.values = {
        k: np.append(v, np.full(count, float(k == "capacity"))) for k, v in links.values.items()
    }
    links.uses += [frozenset[str]()] * (count if links.uses else 0)
    links.class_price = {k: np.append(v, np.zeros(count)) for k, v in links.class_price.items()}
    links.invented.add(centroid)
    return centroid


def in_order(zones: Iterable[Hashable]) -> list[Hashable]:
    return sorted(zones, key=lambda zone: (0, zone) if isinstance(zone, int) else (1, str(zone)))


def known_zones(links: Links, nodes: Nodes) -> Callable[[Hashable], bool]:
    """Whether trips could start at a zone of some id."""
    spelling = _spelling({*links.tail, *links.head, *nodes.ids, *nodes.members, *nodes.placed})

    def is_zone(zone: Hashable) -> bool:
        declared = isinstance(zone, int) and 0 < zone <= links.declared_zones
        return declared or _look_up(spelling, zone) is not None

    return is_zone


def _own_nodes(links: Links, nodes: Nodes) -> Zones:
    """The zones that the files give a single node, whether or not they have trips."""
    linked = {*links.tail, *links.head}
    found: Zones = {z: z for z in range(1, links.declared_zones + 1) if z in linked}
    for zone, members in (nodes.members | nodes.placed).items():
        marked = [node for node in members if node in nodes.centroids] or members
        if len(marked) == 1 and (zone != 0 or zone in nodes.placed) and marked[0] in linked:
            found[zone] = marked[0]
    taken = set(found.values())
    return {node: node for node in nodes.centroids & linked - taken} | found


def place_zones(links: Links, nodes: Nodes, wanted: list[Hashable]) -> Zones:
    """The node of each `wanted` zone that has one, and of the other zones of the files."""
    zones, spelt = _wanted_zones(links, nodes, wanted), {loose_id(zone) for zone in wanted}
    others = {z: node for z, node in _own_nodes(links, nodes).items() if loose_id(z) not in spelt}
    if away := [
        z
        for z, node in zones.items()
        if nodes.centroids and node not in nodes.centroids | links.invented
    ]:
        warn(
            f"{nodes.path} marks {len(nodes.centroids):,} centroid(s), but the trips of "
            f"{len(away):,} "
            f"zone(s) start or end at other nodes: {listing(away, len(away))}. Check that the "
            "demand has this network's zone ids."
        )
    by_id = sum(zone == node for zone, node in zones.items())
    how = (
        "each at the node of its own id"
        if by_id == len(zones)
        else f"at their nodes in {nodes.path}"
    )
    ledger().took("zones", f"{len(zones):,} with trips, {how}")
    return _sorted(zones | others)


def _sorted(zones: Zones) -> Zones:
    return {zone: zones[zone] for zone in in_order(zones)}


def marked_by_zone_id(nodes: Nodes) -> set[Hashable]:
    """Where only some nodes have a zone_id, each its own, those are the centroids."""
    members = {zone: own for zone, own in nodes.members.items() if zone != 0 or len(own) == 1}
    if nodes.centroids or any(len(own) > 1 for own in members.values()):
        return set()
    found = {own[0] for own in members.values()}
    return found if len(found) < len(nodes.ids) else set()


def _wanted_zones(links: Links, nodes: Nodes, wanted: list[Hashable]) -> Zones:
    """The node of each zone that has one."""
    node_of = _spelling({*links.tail, *links.head, *nodes.ids})
    zone_of, zones, borrowed, spread = _spelling(nodes.members), {}, [], []
    members = {z: nodes.members.get(_look_up(zone_of, z), []) for z in wanted}
    namesakes = {z: _look_up(node_of, z) for z in wanted}
    placed = _spelling(nodes.placed)
    for zone in [zone for zone in wanted if _look_up(placed, zone) is not None]:
        members[zone], namesakes[zone] = nodes.placed[_look_up(placed, zone)], None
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
