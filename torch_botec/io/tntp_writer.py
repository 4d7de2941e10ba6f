"""Writes TNTP, which holds one class of traveller on numbered nodes, and no turns."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..network.network import Network
from ..storage import replacing

_HEADER = "init_node term_node capacity length free_flow_time b power speed toll link_type"


def _obstacles(network: Network) -> list[str]:
    numbered = all(isinstance(node, int) and node > 0 for node in network.node_ids)
    nodes: Any = network.node_ids
    last = max(network.no_through, default=0) if numbered else 0  # type: ignore[type-var]
    other_cost = network.fixed_cost.numpy() - network.worth_in_fixed_cost()
    found = {
        "classes": bool(network.classes),
        "turns": bool(network.turns) or not network.u_turns,
        "a preload": bool(network.preload.any()),
        "node ids other than whole numbers from 1": not numbered,
        "link ids other than 1, 2, ...": network.link_ids != tuple(range(1, network.num_links + 1)),
        "zones with other ids than their nodes": any(
            z != node for z, node in network.zones.items()
        ),
        "nodes that may be crossed, numbered below some that may not": numbered
        and any(node < last and node not in network.no_through for node in nodes),
        "fixed costs beside those of prices and lengths": not np.allclose(
            other_cost, 0, atol=1e-12
        ),
    }
    return [what for what, present in found.items() if present]


def _file(path: Path, tags: dict[str, Any], lines: list[str]) -> None:
    head = [f"<{tag}> {value}" for tag, value in tags.items()] + ["<END OF METADATA>", ""]
    with replacing(path) as draft:
        draft.write_text("\n".join([*(head if tags else []), *lines, ""]), encoding="utf-8")


def _row(*values: Any) -> str:
    return "".join(f"\t{value}" for value in values) + "\t;"


def write(network: Network, folder: Path) -> None:
    if obstacles := _obstacles(network):
        raise InputError(f"TNTP cannot hold {'; '.join(obstacles)}. Use format='csv' or 'gmns'.")
    folder.mkdir(parents=True, exist_ok=True)
    pairs, shut = list[Any](network.pairs), list[Any](network.no_through)
    zones = max([zone for pair in pairs for zone in pair] + shut, default=0)
    tags = {"NUMBER OF ZONES": zones, "NUMBER OF NODES": len(network.node_ids)}
    tags |= {"FIRST THRU NODE": max(shut, default=0) + 1, "NUMBER OF LINKS": network.num_links}
    tags |= {
        "TOLL FACTOR": float(network.toll_factor),
        "DISTANCE FACTOR": float(network.distance_factor),
    }
    names = ("capacity", "length", "free_flow_time", "b", "power", "fixed_price")
    links = zip(
        network.tail, network.head, *(getattr(network, k).tolist() for k in names), strict=True
    )
    rows = [_row(*link[:-1], 0, link[-1], 1) for link in links]
    _file(folder / "network_net.tntp", tags, ["~" + _row(*_HEADER.split()), *rows])
    if network.num_pairs:
        lines, trips = [], sorted(zip(pairs, network.demand.tolist(), strict=True))
        for origin, own in groupby(trips, lambda row: row[0][0]):
            lines += [f"Origin {origin}", *(f"{pair[1]} : {value!r};" for pair, value in own)]
        tags = {"NUMBER OF ZONES": zones, "TOTAL OD FLOW": float(network.demand.sum())}
        _file(folder / "network_trips.tntp", tags, lines)
    if spots := network.coordinates:
        rows = [_row(node, x, y).lstrip() for node, (x, y) in spots.items()]
        _file(folder / "network_node.tntp", {}, ["node\tx\ty\t;", *rows])
