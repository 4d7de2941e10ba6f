"""Link tables, plain or GMNS: one-way and two-way rows, with their figures, uses and shapes."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from ..errors import warn
from ..kernels.jit import Array
from . import geo, osm
from .directions import directions, link_ids
from .header import find_header
from .ledger import ledger
from .link_figures import Figures
from .records import Links, Nodes, Options
from .table import Table
from .text import Source, plain_name
from .units import METRES, MILE, name_of
from .uses import uses_of

ENDS = {
    "link": "linkid edgeid linkno id",
    "tail": "fromnodeid fromnode initnode tailnode anode nodea startnode fromid from source start "
    "init u fromnodei",
    "head": "tonodeid tonode termnode headnode bnode nodeb endnode toid to target end term v",
}
# A shapefile cuts its names off after ten letters.
_VALUES = {
    "link_capacity": "vdfcap1 vdfcap",
    "capacity": "cap capacityvph capacityperlane lanecapacity capacityvphpl",
    "free_flow_time": "vdffftt1 vdffftt fftt fft fftime ftime freeflowtraveltime freeflow t0 "
    "traveltime time traveltim",
    "b": "vdfalpha1 vdfalpha alpha bpralpha bprb",
    "power": "vdfbeta1 vdfbeta beta bprbeta bprpower exponent",
    "length": "distance dist len lengthm lengthkm lengthmi lengthft",
    "speed": "freespeed freeflowspeed ffspeed speedkph speedkmh speedmph speedlimit",
    "toll": "vdftoll vdftoll1 price",
    "preload": "vdfpreload vdfpreload1 backgroundvolume",
    "lanes": "numberoflanes numlanes",
}
ALIASES = {
    **ENDS,
    **_VALUES,
    **{
        f"{name}_{way}": " ".join(f"{n}{way} {way}{n}" for n in (plain_name(name), *usual.split()))
        for name, usual in _VALUES.items()
        for way in ("ab", "ba")
    },
    "direction": "dir",
    "directed": "oneway",
    "two_way": "bidirectional",
    "allowed_uses": "alloweduse vdfalloweduses1 allowedus modes",
    "geometry": "wkt geom",
    "miles": "vdflengthmi",
    "mph": "vdffreespeedmph",
    "max_speed": "",
    "peak_load_factor": "vdfplf vdfplf1",
    "no_u_turn": "nonuturnflag",
    "road_type": "highway linktypename",
    **dict.fromkeys(("fixed_cost", "fixed_price", "vdf_type", "facility_type", "link_type"), ""),
    **dict.fromkeys(
        ("dir_flag", "reversed", "geometry_id", "lanes_are_for_both_ways", "a", "k"), ""
    ),
}
_HARMLESS = (
    r".*type(id|code)?|.*facility|parentlinkid|geometryid|dirflag|grade|parking|jurisdiction|key|ref"
    r"|rowwidth|width|reversed|bridge|tunnel|junction|service|access|area|from|to|u|v|[xy][12]"
    r"|(from|to)?osm.*|frombiway|islink|districtid|bearing|criticalspeed|estwidth"
    r"|(ref|obs)(volume|cost).*|vdf(phf|gamma|mu|theta|cp|cd|n|s)\d?|flow|volume|count"
    r"|(ab|ba)?(free|freeflow|ff|max|vdffree)?speed(kph|kmh|mph|limit)?(ab|ba)?|vdflengthmi"
    r"|(ab|ba)?(numberof|num)?lanes(ab|ba|areforbothways)?"
)
# What the caller's own choice of a column takes out of play.
_DISPLACED = {
    "capacity": ("link_capacity",),
    "speed": ("free_flow_time", "mph", "max_speed"),
    "length": ("miles",),
    "b": ("a",),
}


def is_gmns(table: Table) -> bool:
    return "tail" in table and plain_name(table.title("tail")) == "fromnodeid"


def is_ours(table: Table) -> bool:
    """Whether `write_network` or a run wrote it."""
    return "fixed_price" in table and "fixed_cost" in table


def open_table(source: Source, text: str, options: Options) -> Table:
    """The table. A and B may name the two nodes, as in Cube, and a shape can stand for both."""
    cube = ALIASES | {"tail": "a", "head": "b"}
    trials = [(ALIASES, ("tail", "head")), (cube, ("tail", "head")), (ALIASES, ("geometry",))]
    found = (trial for trial in trials if find_header(source, text, *trial, options.columns))
    aliases, required = next(found, trials[0])
    table = Table(source, aliases, required, options, text=text, harmless=_HARMLESS, limit="links")
    if not len(table):
        raise table.error(None, "there are no links under the header.")
    for chosen in options.columns:
        others = (
            f"{name}{way}"
            for name in (chosen, *_DISPLACED.get(chosen, ()))
            for way in ("", "_ab", "_ba")
        )
        table.pass_over(*(name for name in others if name not in options.columns))
    if is_ours(table):  # the other columns are a run's results
        table.accept_all()
        table.pass_over("toll")
    if osm.is_osm(table):
        osm.tidy(table)
    return table


def _ends_of_shapes(table: Table, shapes: list[Array | None], nodes: Nodes) -> list[list[Hashable]]:
    """Shapes that end at one point meet there: at the node file's node, or else at a new one."""
    known: dict[tuple[float, ...], Hashable] = {
        tuple(np.round(spot, 7)): node for node, spot in nodes.coordinates.items()
    }
    last = max((node for node in nodes.coordinates if isinstance(node, int)), default=0)
    ends: list[list[Hashable]] = [[], []]
    for row, points in enumerate(shapes):
        if points is None:
            raise table.error(row, "the link has neither nodes nor a shape. Give it either.")
        for side, spot in zip(ends, points[[0, -1]].round(7), strict=True):
            side.append(
                known.setdefault(tuple(spot), last + 1 + len(known) - len(nodes.coordinates))
            )
    if len(known) > len(nodes.coordinates):
        warn(
            f"{table.path} has no columns for the nodes, so they are where the shapes end, "
            "numbered "
            f"from {last + 1} in the file's order. To name them, give their points as nodes=."
        )
    ledger().took("tail, head", f"{table.path}: the ends of the shapes")
    return ends


def _length(figures: Figures, shapes: list[Array | None]) -> Array:
    table, whole = figures.table, [points for points in shapes if points is not None]
    if figures.names("length") or len(whole) < len(shapes) or "miles" in table:
        unit = f"in {name_of(figures.metres, METRES)}" if figures.metres else ""
        table.record("length", *figures.names("length"), how=unit)
        return figures.column("length")
    degrees = geo.is_degrees(np.concatenate(whole))
    figures.metres = 1.0 if degrees else figures.metres or 1.0
    table.record("length", "geometry", how=f"measured in {name_of(figures.metres, METRES)}")
    return geo.lengths(whole)[figures.rows]


def _prices(figures: Figures) -> dict[str, Array]:
    """OSM's toll says only yes or no."""
    table, found = figures.table, {}
    words = {cell.casefold() for cell in table.cells("toll")} - {"", "nan"}
    if words and words <= {"yes", "no", "true", "false"}:
        if words & {"yes", "true"}:
            ledger().left(table.path, table.title("toll"), "it gives no amounts")
        table.pass_over("toll")
    for field, name in (
        ("fixed_price", "toll"),
        ("fixed_price",) * 2,
        ("fixed_cost",) * 2,
        ("preload",) * 2,
    ):
        if figures.names(name):
            found[field] = np.nan_to_num(figures.column(name), posinf=np.inf)
            table.record(field, *figures.names(name))
    return found


def _class_prices(table: Table, rows: Array, names: list[str]) -> dict[str, Array]:
    """TAPLite's toll_sov, and the like."""
    found = {}
    for place, title in enumerate(table.header):
        own = re.fullmatch(r"(?:vdf)?toll(.+?)", plain_name(title))
        if own and own[1] in names:
            table.adopt(title, place)
            found[own[1]] = table.numbers(title)[rows]
    return found


def read_links(table: Table, options: Options, nodes: Nodes, class_names: list[str]) -> Links:
    """`class_names` are plain names."""
    gmns, shapes = (
        is_gmns(table),
        [geo.points_of(cell) if cell else None for cell in table.cells("geometry")],
    )
    if "tail" in table and "head" in table:
        tail, head = table.ids("tail"), table.ids("head")
        table.record("tail, head", "tail", "head")
    else:
        tail, head = _ends_of_shapes(table, shapes, nodes)
    ways, one_of_two = directions(table, tail, head, gmns)
    rows, way = ways.nonzero()
    figures = Figures(table, options, rows, way)
    length, lanes = _length(figures, shapes), figures.column("lanes")
    if figures.is_osm and "road_type" in table and not gmns:  # OSM counts both directions' lanes
        both = one_of_two | ways.all(1) | (table.flags("lanes_are_for_both_ways") == 1)
        lanes = np.where(both[rows], np.maximum(lanes / 2, 1), lanes)
    if not figures.names("free_flow_time") and all(name in table for name in ("a", "b", "k")):
        values = figures.design_form()
    else:
        b, power = figures.curve()
        time = np.where(figures.not_for_cars | (gmns & (lanes == 0)), np.inf, figures.time(length))
        capacity = figures.capacity(lanes, gmns, (b != 0) & (time != np.inf))
        values = {"free_flow_time": time, "capacity": capacity, "b": b, "power": power}
    values |= _prices(figures) | ({} if np.isnan(length).all() else {"length": length})
    if "peak_load_factor" in table:
        values["peak_load_factor"] = figures.column("peak_load_factor")
    starts = [(head if back else tail)[row] for row, back in zip(rows, way, strict=True)]
    ends = [(tail if back else head)[row] for row, back in zip(rows, way, strict=True)]
    links = Links(
        table.path, table.lines[rows], starts, ends, values, link_ids(table, rows, starts, ends)
    )
    if "allowed_uses" in table:
        cells, letters = (
            table.cells("allowed_uses"),
            plain_name(table.title("allowed_uses")) == "modes",
        )
        letters &= not any(re.search(r"[,; ]|auto|car|walk|bus", cell) for cell in cells)
        uses = {cell: uses_of(cell, letters) for cell in set(cells)}
        links.uses = [uses[cells[row]] for row in rows]
        table.record("allowed_uses")
    backwards = (table.flags("dir_flag") == -1)[rows] != way
    for link, row, back in zip(links.ids, rows, backwards, strict=True):
        if (points := shapes[row]) is not None:
            links.geometry[link] = points[::-1] if back else points
    links.class_price = _class_prices(table, rows, class_names)
    links.no_u_turn = np.flatnonzero(table.flags("no_u_turn")[rows] == 1).tolist()
    links.miles = figures.metres and figures.metres / MILE
    return links
