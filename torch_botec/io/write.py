"""`write_network`: a folder of CSV, GMNS or TNTP files that `read_network` reads back the same."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..network.classes import FIGURES
from ..network.network import Network
from ..storage import write_table
from . import geo, tntp_writer

AFTER = "network_after"  # the folder beside a report's links.csv that has the rest of its network
Columns = dict[str, list[Any]]
Tables = dict[str, Columns]
_LINK_FIGURES = (
    "capacity",
    "free_flow_time",
    "b",
    "power",
    "length",
    "fixed_cost",
    "fixed_price",
    "preload",
)
_GMNS_FILES = {"links": "link", "nodes": "node", "zones": "zone", "turns": "movement"}
_GMNS_COLUMNS = {
    "links": {
        "link": "link_id",
        "tail": "from_node_id",
        "head": "to_node_id",
        "free_flow_time": "vdf_fftt",
        "b": "vdf_alpha",
        "power": "vdf_beta",
    },
    "nodes": {"node": "node_id", "x": "x_coord", "y": "y_coord"},
    "zones": {"zone": "zone_id", "node": "node_id"},
    "turns": {"from_link": "ib_link_id", "to_link": "ob_link_id", "node": "node_id"},
    "demand": {"origin": "o_zone_id", "destination": "d_zone_id", "demand": "volume"},
}


def _words(ids: Iterable[Hashable]) -> str:
    return shlex.join(map(str, ids))


def link_columns(network: Network) -> Columns:
    """What a link table needs beside the ids. `fixed_cost` and `fixed_price` mark it as ours."""
    found = {name: getattr(network, name).tolist() for name in _LINK_FIGURES}
    for name, more in zip(network.class_names, network.class_price, strict=False):
        if more.any():
            found[f"toll_{name}"] = (network.fixed_price + more).tolist()
    if shapes := network.geometry:
        found["geometry"] = [
            geo.wkt("LINESTRING", shapes[link]) if link in shapes else ""
            for link in network.link_ids
        ]
    return found


def _demands(network: Network) -> Tables:
    found, trips = {}, network.demand.tolist()
    for k, pairs in enumerate(network.access.class_pairs):
        name = (
            f"demand_{k + 1}_{re.sub(r'[^a-z0-9]', '', str(network.class_names[k]).casefold())}"
            if network.classes
            else "demand"
        )
        ends = {
            side: [pair[i] for pair in network.pairs[pairs]]
            for i, side in enumerate(("origin", "destination"))
        }
        found[name] = ends | {"demand": trips[pairs]}
    return found if network.num_pairs else {}


def other_tables(network: Network) -> Tables:
    """All but the links, by the stem of each file's name."""
    spots, zones = network.coordinates, network.zones
    tables: Tables = {
        "nodes": {
            "node": list(network.node_ids),
            **{
                name: [spots[n][i] if n in spots else None for n in network.node_ids]
                for i, name in enumerate("xy")
            },
            "through": [node not in network.no_through for node in network.node_ids],
        },
        "zones": {"zone": list(zones), "node": list(zones.values())},
        "config": {
            name: [0.0 if network.classes else float(getattr(network, name))]
            for name in FIGURES[1:]
        }
        | {"u_turns": [network.u_turns]},
    }
    tables |= (demands := _demands(network))
    if network.turns:
        links = zip(("from_link", "to_link"), zip(*network.turns, strict=True), strict=True)
        tables["turns"] = {name: list(ids) for name, ids in links}
        tables["turns"]["node"] = [
            network.head[network.link_index(link)] for link, _ in network.turns
        ]
        for name in ("penalty", "capacity", "b", "power"):
            tables["turns"][name] = getattr(network, f"turn_{name}").tolist()
    if network.classes:
        tables["classes"] = {
            "class": list(network.class_names),
            "demand": [f"{name}.csv" for name in demands] or [""] * network.num_classes,
            **{name: getattr(network, name).tolist() for name in FIGURES},
            "banned": [_words(own.banned) for own in network.classes],
            "banned_turns": [
                _words(link for turn in own.banned_turns for link in turn)
                for own in network.classes
            ],
        }
    return tables


def _as_gmns(tables: Tables) -> Tables:
    """Times are taken to be minutes. What GMNS has no field for stands in further columns."""
    count = len(tables["links"]["link"])
    tables["links"] |= {"directed": [True] * count, "lanes": [1] * count}
    if turns := tables.get("turns"):
        penalty = np.array(turns["penalty"])
        turns["penalty"] = [60 * value if value < np.inf else None for value in penalty.tolist()]
        tables["turns"] = {"mvmt_id": list(range(1, len(penalty) + 1)), **turns}
        tables["turns"]["allowed_uses"] = np.where(penalty < np.inf, "", "none").tolist()
    renamed = {}
    for stem, columns in tables.items():
        names = _GMNS_COLUMNS.get(stem.partition("_")[0], {})
        renamed[_GMNS_FILES.get(stem, stem)] = {
            names.get(name, name): own for name, own in columns.items()
        }
    return renamed


def write_network(network: Network, folder: str | os.PathLike[str], format: str = "csv") -> None:
    """Write a network into a new or empty folder, which `read_network` then reads.

    `format` is "csv", "gmns" or "tntp". TNTP refuses a network that it cannot hold, and says why.
    """
    if format not in ("csv", "gmns", "tntp"):
        raise InputError(f"format is {format!r}. It must be 'csv', 'gmns' or 'tntp'.")
    folder = Path(folder).expanduser()
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
        raise InputError(
            f"{folder} is not empty, and its files would be read with the new ones. Name a "
            "new folder."
        )
    if format == "tntp":
        tntp_writer.write(network, folder)
        return
    ids = {"link": list(network.link_ids), "tail": list(network.tail), "head": list(network.head)}
    tables = {"links": ids | link_columns(network)} | other_tables(network)
    folder.mkdir(parents=True, exist_ok=True)
    for stem, columns in (_as_gmns(tables) if format == "gmns" else tables).items():
        write_table(folder / f"{stem}.csv", columns)
