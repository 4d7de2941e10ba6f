"""The tables beside the links of GMNS and TAPLite: units, the period, times of day and shapes."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..errors import InputError
from .ledger import ledger
from .link_table import ALIASES
from .records import Options
from .sources import Folder
from .table import Table
from .text import Source, fault

_CONFIG = (
    "long_length",
    "speed",
    "dataset_name",
    "toll_factor",
    "distance_factor",
    "u_turns",
    "crs",
    "version_number",
)
_SETTINGS = (
    "demand_period_starting_hours",
    "demand_period_ending_hours",
    "first_through_node_id",
    "number_of_iterations",
)
_DAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "holiday")
_BY_TIME = ("capacity", "speed", "lanes", "allowed_uses", "toll")
_OUTDATED = {
    "capacity": ["link_capacity"],
    "lanes": ["link_capacity"],
    "speed": ["free_flow_time", "mph"],
}


class Settings(NamedTuple):
    """What `config.csv` and `settings.csv` say. Only TAPLite has the second."""

    options: Options
    factors: dict[str, float]
    u_turns: bool = True
    hours: float = 1.0
    first_through: int = 0
    is_taplite: bool = False


def _first_row(
    source: Source, names: tuple[str, ...], options: Options, harmless: str
) -> Table | None:
    try:
        table = Table(
            source, dict.fromkeys(names, ""), (), options._replace(columns={}), harmless=harmless
        )
    except InputError:
        return None  # another program's file of the same name, which is then reported
    if len(table) > 1:
        ledger().left(source, f"{len(table) - 1} row(s) after the first")
    return table if len(table) else None


def read_settings(folder: Folder, options: Options, used: list[object]) -> Settings:
    """The caller's own units go first."""
    found = Settings(options, {})
    harmless = "shortlength|crs|geometryfieldformat|currency|versionnumber|idtype"
    if (source := folder.find("config")) and (
        table := _first_row(source, _CONFIG, options, harmless)
    ):
        length, speed = (table.cells(name)[0] or None for name in ("long_length", "speed"))
        units = options._replace(
            length_unit=options.length_unit or length, speed_unit=options.speed_unit or speed
        )
        factors = {
            name: float(table.numbers(name)[0]) for name in ("toll_factor", "distance_factor")
        }
        factors = {name: value for name, value in factors.items() if value > 0}
        found = Settings(units, factors, table.flags("u_turns")[0] != 0)
        table.record("units", "long_length", "speed")
        used.append(source)
    harmless = (
        r"numberof.*|.*output|logfile|odme.*|convergence.*|relativegap.*|assignmentmethod|"
        r"demandformat"
    )
    if (source := folder.find("settings")) and (
        table := _first_row(source, _SETTINGS, options, harmless)
    ):
        start, end, first = (float(table.numbers(name)[0]) for name in _SETTINGS[:3])
        hours = (end - start) % 24 or (24.0 if end > start else 0.0)
        if hours == 0:
            raise table.error(0, "the demand period has no length. Correct its hours.")
        found = found._replace(
            hours=hours if hours > 0 else 1.0,
            first_through=int(first) if first > 0 else 0,
            is_taplite=True,
        )
        used.append(source)
    return found


def _moment(text: str) -> tuple[int, int]:
    """The day, from Sunday on, and the minute."""
    found = re.fullmatch(r"\s*([a-z]*)\W*(\d{1,2}):?(\d\d)\s*", str(text).casefold())
    days = [i for i, day in enumerate(_DAYS) if found and day.startswith(found[1] or "wed")]
    if found is None or len(days) != 1 or int(found[2]) > 23 or int(found[3]) > 59:
        raise InputError(f"time_of_day is {text!r}. Give it as '07:30', or as 'Saturday 07:30'.")
    return days[0], 60 * int(found[2]) + int(found[3])


def _holds(span: str, day: int, minute: int) -> bool:
    """A span is eight flags for the days, a start and an end, as in 01111100_0700_0900."""
    found = re.fullmatch(r"([01]{8})_(\d\d):?(\d\d)_(\d\d):?(\d\d)", span)
    if found is None:
        raise ValueError(f"{span!r} is no time of day. Write it as 01111100_0700_0900.")
    start, end = (60 * int(found[i]) + int(found[i + 1]) for i in (2, 4))
    if start < end:
        return found[1][day] == "1" and start <= minute < end
    return (found[1][day] == "1" and minute >= start) or (
        found[1][(day - 1) % 7] == "1" and minute < end
    )


def _time_sets(folder: Folder, options: Options, used: list[object]) -> dict[str, str]:
    if (source := folder.find("time_set_definitions")) is None:
        return {}
    names = ("timeday_id", "start_time", "end_time")
    table = Table(source, dict.fromkeys(names + _DAYS, ""), names, options)
    used.append(source)
    flags = zip(*(table.flags(day) == 1 for day in _DAYS), strict=True)
    rows = zip(*map(table.cells, names), flags, strict=True)
    return {
        name: "_".join(
            [
                "".join("01"[int(on)] for on in days),
                *(re.sub(r"^(\d:)", r"0\1", t)[:5] for t in times),
            ]
        )
        for name, *times, days in rows
    }


def apply_time_of_day(links: Table, folder: Folder, options: Options, used: list[object]) -> None:
    """Put the rows of `link_tod.csv` that hold at the caller's time in place of the links' own."""
    if options.time_of_day is None:
        return
    moment, plain = _moment(options.time_of_day), options._replace(columns={})
    if (source := folder.find("link_tod")) is None:
        raise fault(folder.label, None, "has no link_tod.csv, so time_of_day= has no effect.")
    aliases = {name: ALIASES[name] for name in ("link", *_BY_TIME)} | {
        "time_day": "",
        "timeday_id": "",
    }
    table = Table(source, aliases, ("link",), plain, harmless="linktodid|.*facility|parking")
    sets, position = (
        _time_sets(folder, plain, used),
        {link: i for i, link in enumerate(links.ids("link"))},
    )
    chosen = {}
    for row, (link, span, name) in enumerate(
        zip(table.ids("link"), table.cells("time_day"), table.cells("timeday_id"), strict=True)
    ):
        try:
            if _holds(span or sets.get(name, name), *moment):
                chosen[row] = position[link]
        except ValueError as cause:
            raise table.error(row, str(cause)) from None
        except KeyError:
            raise table.error(row, f"the network has no link {link}.") from None
    for name in _BY_TIME:
        cells = table.cells(name)
        if changes := {
            place: cells[row] for row, place in chosen.items() if cells[row] not in ("", "NaN")
        }:
            links.rewrite(name, changes)
            for other in links.places.keys() & _OUTDATED.get(name, ()):
                links.rewrite(other, dict.fromkeys(changes, ""))
    ledger().took("time of day", f"{source}: {len(chosen):,} row(s) hold at {options.time_of_day}")
    used.append(source)


def add_shapes(links: Table, folder: Folder, options: Options, used: list[object]) -> None:
    """Those that `geometry.csv` holds for the links."""
    if "geometry_id" in links and (source := folder.find("geometry")):
        names = ("geometry_id", "geometry")
        table = Table(
            source, dict.fromkeys(names, ""), names, options._replace(columns={}), harmless=".*"
        )
        shapes = dict(zip(*map(table.cells, names), strict=True))
        rows = enumerate(zip(*map(links.cells, names), strict=True))
        links.rewrite("geometry", {row: own or shapes.get(key, "") for row, (key, own) in rows})
        used.append(source)
