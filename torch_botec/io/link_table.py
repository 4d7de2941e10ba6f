"""Link tables in CSV, plain or GMNS: one-way and two-way rows, times given or from speeds."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from ..errors import InputError, warn
from ..kernels.jit import Array
from ..network.checks import check_size
from .records import Links, Options
from .table import Table
from .text import plain_name

ENDS = {
    "link": "linkid edgeid linkno id",
    "tail": "fromnodeid fromnode initnode tailnode anode nodea startnode fromid from source start "
    "init u",
    "head": "tonodeid tonode termnode headnode bnode nodeb endnode toid to target end term v",
}
_VALUES = {
    "link_capacity": "vdfcap1 vdfcap",
    "capacity": "cap capacityvph",
    "free_flow_time": "vdffftt1 vdffftt fftt fft fftime ftime freeflowtraveltime freeflow t0 "
    "traveltime time",
    "b": "vdfalpha1 vdfalpha alpha bpralpha bprb",
    "power": "vdfbeta1 vdfbeta beta bprbeta bprpower exponent",
    "length": "distance dist len",
    "speed": "freespeed freeflowspeed ffspeed speedlimit",
    "toll": "",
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
    "dir_flag": "",
    "allowed_uses": "",
    "a": "",
    "k": "",
}
_METRES = {
    "mile mi": 1609.344,
    "kilometer kilometre km": 1e3,
    "meter metre m": 1.0,
    "foot feet ft": 0.3048,
}
_METRES_AN_HOUR = {"mph milesperhour": 1609.344, "kph kmh kmph kmhr": 1e3, "ms mps": 3600.0}
_NOT_CARS = {
    "walk",
    "w",
    "ped",
    "pedestrian",
    "bike",
    "b",
    "bicycle",
    "rail",
    "bus",
    "transit",
    "none",
}
_LONG_MINUTES = 120


def _unit(name: str, unit: str, known: dict[str, float]) -> float:
    for names, factor in known.items():
        if {plain_name(unit), plain_name(unit).removesuffix("s")} & set(names.split()):
            return factor
    choices = ", ".join(names.split()[0] for names in known)
    raise InputError(f"The unit {unit!r} is not known. Pass {name}= one of {choices}.")


def _minutes(table: Table, length: Array, speed: Array, options: Options) -> Array:
    """Times from lengths and speeds. A unit that is not given is taken to match the other."""
    metres = options.length_unit and _unit("length_unit", options.length_unit, _METRES)
    hourly = options.speed_unit and _unit("speed_unit", options.speed_unit, _METRES_AN_HOUR)
    imperial = 1609.344 in (metres, hourly) or metres == 0.3048
    usual = 1609.344 if imperial else 1e3
    with np.errstate(divide="ignore", invalid="ignore"):
        minutes = np.where(
            length == 0, 0.0, 60 * length * (metres or usual) / (speed * (hourly or usual))
        )
    known = np.isfinite(minutes) & (minutes > 0)
    if known.any() and not 1e-3 < np.median(minutes[known]) < _LONG_MINUTES / 4 + 90 / known.sum():
        warn(
            f"{table.path}: the units are implausible. The median link has length "
            f"{np.median(length[known]):,.4g} ({options.length_unit or 'no unit given'}) and takes "
            f"{np.median(minutes[known]):,.4g} minutes. Pass the true length_unit=, such as "
            "'foot' or 'metre', or speed_unit=."
        )
    return minutes


def _directions(table: Table, tail: list[Hashable], head: list[Hashable], gmns: bool) -> Array:
    """For each row, whether it has a link from tail to head, and one back: (rows, 2)."""
    sided = [[k for k in table.places if k.endswith(way)] for way in ("_ab", "_ba")]
    if "direction" in table and not gmns:
        flag = table.flags("direction")
        unknown = ~np.isin(flag, (-1, 0, 1))
        if unknown.any():
            row = int(unknown.argmax())
            raise table.error(row, "the direction must be 1 (as listed), -1 (reverse) or 0 (both).")
        return np.stack([flag >= 0, flag <= 0], 1)
    directed, two_way = table.flags("directed"), table.flags("two_way")
    forward, back = directed != -1, (directed <= 0) | (two_way == 1)
    unsaid = np.isnan(directed) & np.isnan(two_way)
    if sided[1]:
        ab, ba = (np.any([table.numbers(k) > 0 for k in side or ["tail_ab"]], 0) for side in sided)
        forward, back = (
            np.where(unsaid, ab | ~ba | (not sided[0]), forward),
            np.where(unsaid, ba, back),
        )
    elif gmns and (flagged := unsaid & (table.flags("dir_flag") == 0)).any():
        listed = set(zip(tail, head, strict=True))
        flagged &= np.array([ends not in listed for ends in zip(head, tail, strict=True)])
        if flagged.any():
            warn(
                f"{table.path}: {flagged.sum():,} link(s) with dir_flag 0 and no `directed` "
                "are read as two-way."
            )
        back |= flagged
    return np.stack([forward, back], 1)


def open_table(path: object, text: str, options: Options) -> Table:
    """The table, in which A and B may also name the two nodes, as in Cube."""
    arguments = (("tail", "head"), options.columns, None, text)
    try:
        return Table(str(path), ALIASES, *arguments)
    except InputError as first:
        try:
            return Table(str(path), ALIASES | {"tail": "a", "head": "b"}, *arguments)
        except InputError:
            raise first from None


def read_links(table: Table, options: Options, gmns: bool) -> Links:
    """In GMNS, `capacity` is per lane."""
    check_size("links", len(table), str(table.path))
    if not len(table):
        raise table.error(None, "there are no links under the header.")
    tail, head = table.ids("tail"), table.ids("head")
    rows, way = _directions(table, tail, head, gmns).nonzero()

    def has(name: str) -> bool:
        return any(name + suffix in table for suffix in ("", "_ab", "_ba"))

    def column(name: str, default: float = np.nan) -> Array:
        sided = np.stack([table.numbers(f"{name}_{side}") for side in ("ab", "ba")], 1)[rows, way]
        both = table.numbers(name, np.nan if has(name) else default)[rows]
        return np.where(np.isnan(sided), both, sided)

    values = {name: column(name) for name in ("length", "toll") if has(name)}
    time, capacity, lanes = column("free_flow_time"), column("capacity"), column("lanes")
    b, power = column("b", 0.15), column("power", 4.0)
    if not has("free_flow_time") and all(name in table for name in ("a", "b", "k")):
        time, capacity = column("a"), column("k")  # the design literature's A + B (x / K)^4
        undefined = (time == 0) & (b > 0)
        if undefined.any():
            row = rows[undefined.argmax()]
            raise table.error(row, "A is 0 and B is not, which BPR cannot express. Make A tiny.")
        b = b / np.where(time == 0, 1.0, time)
    elif not (has("capacity") or has("link_capacity")) and (b != 0).any():
        raise table.error(
            None, "there is no capacity column. Name yours: columns={'capacity': ...}."
        )
    elif has("length") and has("speed") and np.isnan(time).any():
        time = np.where(
            np.isnan(time), _minutes(table, values["length"], column("speed"), options), time
        )
    elif not has("free_flow_time"):
        raise table.error(
            None,
            "there is no column for the free-flow time, nor for length and speed. "
            "Name yours: columns={'free_flow_time': ...}.",
        )
    if gmns:
        capacity = capacity * np.where(np.isnan(lanes), 1.0, lanes)
        uses = [set(re.findall(r"\w+", cell.casefold())) for cell in table.cells("allowed_uses")]
        no_cars = np.array([bool(use) and use <= _NOT_CARS for use in uses])[rows]
        time = np.where(no_cars | (lanes == 0), np.inf, time)
    whole = column("link_capacity")
    values |= {"capacity": np.where(np.isnan(whole), capacity, whole), "free_flow_time": time}
    ends = [
        (head[r], tail[r]) if back else (tail[r], head[r])
        for r, back in zip(rows, way, strict=True)
    ]
    tails, heads = map(list, zip(*ends, strict=True))
    links = Links(table.path, table.lines[rows], tails, heads, values | {"b": b, "power": power})
    if "link" in table:
        ids, second = table.ids("link"), np.diff(rows, prepend=-1) == 0
        links.ids = [
            f"{ids[r]}_r" if again else ids[r] for r, again in zip(rows, second, strict=True)
        ]
    return links
