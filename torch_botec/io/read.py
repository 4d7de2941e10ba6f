"""`read_network`: finds the files, and recognises their formats."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError, warn
from ..network.network import Network
from . import demand_table, gmns, link_table, omx, tntp
from .assemble import assemble
from .records import Links, Nodes, Options, Trips
from .text import PathLike, fault, plain_name, read_text

_TEXT = r"\.(tntp|txt|dat|csv|tsv)"
_NAMES = {
    "links": (rf"(link|edge)s?{_TEXT}", rf"(.*[_.-])?(net|network|links?)([_.-].*)?{_TEXT}"),
    "demand": (
        rf"demand{_TEXT}",
        r".*_trips\.tntp",  # before a copy in another format
        rf"(.*[_.-])?(trips|demand|od)([_.-].*)?({_TEXT}|\.omx)",
    ),
    "nodes": (rf"nodes?{_TEXT}", rf".*[_.-]nodes?([_.-].*)?{_TEXT}"),
    "config": (r"config\.csv",),
    "movement": (r"movement\.csv",),
}


def _find(folder: Path, role: str, prefix: str = "", needed: bool = False) -> Path | None:
    """The one file of a folder that its name marks for a role. If several do, `needed` refuses."""
    files = [p for p in sorted(folder.iterdir()) if p.name.casefold().startswith(prefix)]
    for pattern in _NAMES[role]:
        found = [p for p in files if re.fullmatch(pattern, p.name.casefold()) and p.name[0] != "."]
        if len(found) > 1 and needed:
            names = ", ".join(p.name for p in found)
            raise fault(
                folder, None, f"any of {names} could hold the {role}. Pass the file itself."
            )
        if len(found) == 1:
            return found[0]
    return None


def _read_links(path: Path, options: Options) -> tuple[Links, bool]:
    """The links, and whether they are GMNS."""
    if omx.is_omx(path):
        raise fault(path, None, "is a matrix, not links. Are the network and the demand swapped?")
    text = read_text(path, options.encoding)
    if tntp.is_tntp(path, text):
        return tntp.read_links(path, text), False
    if demand_table.is_long(path, text, options) and not demand_table.holds_links(
        path, text, options
    ):
        raise fault(path, None, "holds trips, not links. Are the network and the demand swapped?")
    table = link_table.open_table(path, text, options)
    is_gmns = plain_name(table.header[table.places["tail"]]) == "fromnodeid"
    if is_gmns:
        options = gmns.with_units(options, _find(path.parent, "config"))
        if movements := _find(path.parent, "movement"):
            warn(f"{movements} is not read: every turn is allowed, at no cost.")
    return link_table.read_links(table, options, is_gmns), is_gmns


def _read_nodes(path: PathLike, options: Options) -> Nodes:
    text = read_text(path, options.encoding)
    if str(path).lower().endswith((".csv", ".tsv")):
        return gmns.read_nodes(path, text, options)
    return tntp.read_nodes(path, text)


def _read_trips(path: PathLike, options: Options) -> Trips:
    if omx.is_omx(path):
        return omx.read_trips(path, options)
    text = read_text(path, options.encoding)
    if tntp.is_tntp(path, text):
        return tntp.read_trips(path, text)
    return demand_table.read_trips(path, text, options)


def read_network(
    path: PathLike,
    demand: PathLike | None = None,
    *,
    toll_factor: float = 0,
    distance_factor: float = 0,
    nodes: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    matrix: str | None = None,
    lookup: str | None = None,
    through_zones: bool | None = None,
    drop_unreachable: bool = False,
    encoding: str | None = None,
) -> Network:
    """Read a network from TNTP, GMNS or CSV files, recognised from their names and content.

    Args:
        path: The link file, or a folder that holds it. A folder may bring its own demand.
        demand: TNTP trips, a long or matrix CSV table, or an OMX file.
        toll_factor, distance_factor: The time that a unit of toll, or of length, is worth.
        nodes: The node file. By default one beside the link file, if there is one.
        columns: Our column names mapped to the files' own, as in {"capacity": "CAP_AM"}.
        length_unit, speed_unit: For times from lengths and speeds, which come out in minutes.
        matrix, lookup: Which of an OMX file's matrices, and of its zone numberings, to use.
        through_zones: Whether routes may cross zones. By default, as the files say.
        drop_unreachable: Leave out pairs that have no route, with a warning, instead of raising.
        encoding: Of files that are neither UTF-8 nor UTF-16.
    """
    factors = {"toll": toll_factor, "length": distance_factor}
    if not all(isinstance(f, int | float) and 0 <= f < math.inf for f in factors.values()):
        raise InputError("toll_factor and distance_factor must be finite numbers, 0 or more.")
    known = {*link_table.ALIASES, *demand_table.ALIASES, *gmns.NODE_ALIASES}
    if unknown := [name for name in columns or () if name not in known]:
        usual = ", ".join(sorted(n for n in known if not n.endswith(("_ab", "_ba"))))
        raise InputError(f"columns has the key {unknown[0]!r}. Its keys are our names: {usual}.")
    options = Options(dict(columns or {}), encoding, length_unit, speed_unit, matrix, lookup)
    file = Path(path).expanduser()
    if is_folder := file.is_dir():
        demand = demand or _find(file, "demand", needed=True)
        found = _find(file, "links", needed=True)
        if found is None:
            raise fault(file, None, "has no link file, such as link.csv or city_net.tntp.")
        file = found
    links, is_gmns = _read_links(file, options)
    prefix = re.split("net|link|edge", file.name.casefold())[0]
    beside = _find(file.parent, "nodes", prefix) if is_folder or is_gmns or prefix else None
    nodes = nodes or beside
    places = _read_nodes(nodes, options) if nodes else Nodes()
    if not is_gmns:
        places.ids = set()  # elsewhere a node file need not be complete
    trips = _read_trips(Path(demand).expanduser(), options) if demand else Trips()
    if demand and not trips.trips.any():
        raise fault(demand, None, "has no trips.")
    return assemble(links, places, trips, factors, through_zones, drop_unreachable)
