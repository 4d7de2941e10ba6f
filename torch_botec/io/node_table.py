"""Node and zone tables: coordinates, each zone's nodes, and the centroids."""

from __future__ import annotations

import re

import numpy as np

from ..errors import warn
from ..kernels.jit import Array
from . import geo
from .header import find_header
from .ledger import ledger
from .records import Nodes, Options
from .table import Table
from .text import BLANKS, Source, as_id

ALIASES = {
    "node": "nodeid id n nodeno osmid",
    "x": "xcoord xcoordinate lon lng long longitude easting east",
    "y": "ycoord ycoordinate lat latitude northing north",
    "zone": "zoneid taz",
    "node_type": "",
    "centroid": "iscentroid iscentroi",
    "through": "",
    "geometry": "wkt geom",
}
_HARMLESS = (
    r"z|zcoord|elevation|.*types?|parentnodeid|districtid|highway|streetcount|ref|junction|modes"
    r"|isboundary|poiid|intersectionid|railway|lon|lat"
)


def with_longitude_first(path: object, spots: Array) -> Array:
    """No latitude is beyond 90 degrees."""
    known = spots[np.isfinite(spots).all(1)]
    if len(known) > 1 and np.abs(known[:, 1]).min() > 90 and geo.is_degrees(known[:, ::-1]):
        warn(f"{path} has the latitude before the longitude, so the two are swapped.")
        return spots[:, ::-1]
    return spots


def read_nodes(source: Source, text: str, options: Options) -> Nodes:
    table = Table(source, ALIASES, ("node",), options, text=text, harmless=_HARMLESS, limit="nodes")
    ids, result = table.ids("node"), Nodes(source)
    spots = np.stack([table.numbers("x"), table.numbers("y")], 1)
    if "x" not in table:
        for row, cell in enumerate(table.cells("geometry")):
            spots[row] = np.nan if (points := geo.points_of(cell)) is None else points[0]
    table.record("coordinates", *(("x", "y") if "x" in table else ("geometry",)))
    spots = with_longitude_first(source, spots)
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
    if "through" in table:
        result.no_through = {ids[row] for row in np.flatnonzero(table.flags("through") == 0)}
    return result


def read_zones(source: Source, text: str, options: Options, nodes: Nodes) -> None:
    """Enter the nodes that a zone table gives. One of boundaries alone changes nothing."""
    aliases = {
        "zone": "zoneid taz id",
        "nodes": "activitynodes node nodeid centroidnodeid accessnodevector",
    }
    if not find_header(source, text, aliases, ("zone",), {}):
        ledger().left(source, "", "it has no column zone_id")
        return
    harmless = r"boundary|superzone|.*coord|centroid[xy]?|binindex|production|attraction|area"
    table = Table(
        source, aliases, ("zone",), options._replace(columns={}), text=text, harmless=harmless
    )
    single = "nodes" in table and not table.title("nodes").casefold().endswith(("s", "vector"))
    for zone, cell in zip(table.ids("zone"), table.cells("nodes"), strict=True):
        if cell.casefold() not in BLANKS:
            own = [cell] if single else re.findall(r"[^\s;,|\[\]]+", cell)
            nodes.placed.setdefault(zone, []).extend(map(as_id, own))
    table.record("zones", "nodes")
