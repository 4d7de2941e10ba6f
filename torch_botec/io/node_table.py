"""The node and configuration tables of the General Modeling Network Specification."""

from __future__ import annotations

import numpy as np

from .records import Nodes, Options
from .table import Table
from .text import PathLike

NODE_ALIASES = {
    "node": "nodeid id n",
    "x": "xcoord xcoordinate lon long longitude",
    "y": "ycoord ycoordinate lat latitude",
    "zone": "zoneid taz",
    "node_type": "",
    "centroid": "iscentroid",
}


def with_units(options: Options, config: PathLike | None) -> Options:
    """Fill in the units that the user did not give from `config.csv`."""
    if config is None:
        return options
    table = Table(
        config, {"long_length": "", "speed": "", "dataset_name": ""}, (), None, options.encoding
    )
    length, speed = ((*table.cells(name), "")[0] or None for name in ("long_length", "speed"))
    return options._replace(
        length_unit=options.length_unit or length, speed_unit=options.speed_unit or speed
    )


def read_nodes(path: PathLike, text: str, options: Options) -> Nodes:
    """Coordinates, each zone's nodes, and the centroids, which no route may cross."""
    table = Table(path, NODE_ALIASES, ("node",), options.columns, text=text)
    ids, result = table.ids("node"), Nodes(path)
    spots = np.stack([table.numbers("x"), table.numbers("y")], 1)
    zones, marked = table.ids("zone", optional=True), table.flags("centroid")
    for row, (node, kind) in enumerate(zip(ids, table.cells("node_type"), strict=True)):
        if node in result.ids:
            raise table.error(row, f"node {node} is listed twice. Give each node its own id.")
        result.ids.add(node)
        if np.isfinite(spots[row]).all():
            result.coordinates[node] = (spots[row, 0], spots[row, 1])
        if zones[row] is not None:
            result.members.setdefault(zones[row], []).append(node)
        if marked[row] == 1 or kind.casefold() == "centroid":
            result.centroids.add(node)
    return result
