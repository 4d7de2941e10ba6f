"""Tables of what was observed: counts on links and turns, and travel times."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.jit import Array
from ..network.network import Network
from . import demand_table
from .header import find_header
from .ledger import accounting
from .link_values import read_link_table
from .sources import single
from .table import Table
from .text import Source, plain_name, read_text
from .turn_table import Junctions, open_turns

_COUNT = {"count": "counts observed obsvolume obs observedflow observedvolume aadt flow volume vol"}
_TIME = {"time": "traveltime observedtime observed obstime minutes"}
_DAY = {"day": "date countdate weekday"}
# A column for each day: count_1, day 2, Monday, 2019-10-01.
_A_DAYS_COLUMN = re.compile(
    r"(counts?|volume|flow|time)?((day)?\d+|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)"
)
_HARMLESS = "(site|station|sensor|detector|count)?(id)?|site|station|date|year|.*type|[xy]|lat|lon"


def _on_links(network: Network, source: Source, aliases: dict[str, str]) -> tuple[Table, list[Any]]:
    table, links = read_link_table(
        network,
        source,
        aliases | demand_table.CLASS | _DAY,
        (),
        harmless=_HARMLESS,
        repeats=True,
    )
    ids = [network.link_ids[link] for link in links]
    if "time" in aliases:
        return table, ids
    names = (
        None if str(name).casefold() in ("all", "total") else name
        for name in table.ids("class", optional=True)
    )
    return table, [
        link if name is None else (link, name) for link, name in zip(ids, names, strict=True)
    ]


def _on_turns(network: Network, source: Source) -> tuple[Table, list[Any]]:
    junctions = Junctions(list(network.tail), list(network.head), list(network.link_ids))
    table, found = open_turns(source, junctions, _COUNT | _DAY, None, f"{_HARMLESS}|mvmt.*")
    for row, turns in enumerate(found):
        if len(turns) > 1:
            raise table.error(row, "several links join these nodes. Give from_link and to_link.")
    return table, [tuple(network.link_ids[link] for link in turns[0]) for turns in found]


def _on_pairs(source: Source, text: str) -> tuple[Table, list[Any]]:
    ends = {name: demand_table.ALIASES[name] for name in ("origin", "destination")}
    table = Table(
        source, ends | _TIME | demand_table.CLASS | _DAY, tuple(ends), text=text, harmless=_HARMLESS
    )
    rows = zip(*map(table.ids, ends), table.ids("class", optional=True), strict=True)
    return table, [row[:2] if row[2] is None else row for row in rows]


def mean_of_days(values: Array) -> float:
    """Of those that are not blank. One that is negative or infinite stands, to be refused."""
    given = values[~np.isnan(values)]
    if not len(given):
        return np.nan
    return float(given.min() if given.min() < 0 else given.mean())


def _values(table: Table, name: str) -> Array:
    """(rows, days)."""
    if name in table:
        return table.numbers(name)[:, None]
    days = [
        place
        for place, title in enumerate(table.header)
        if _A_DAYS_COLUMN.fullmatch(plain_name(title))
    ]
    if not days:
        raise table.error(None, f"there is no column for the {name}. Rename yours.")
    for place in days:
        table.adopt(f"day {place}", place)
    return np.stack([table.numbers(f"day {place}") for place in days], 1)


@accounting()
def read_observed(
    network: Network, given: Any, kind: str
) -> tuple[list[Any], Array, Callable[[int, str], InputError]]:
    """The keys and values of "counts", "turn_counts" or "times", and an error for a row."""
    source = single(given, "table")
    if kind == "counts":
        table, keys = _on_links(network, source, _COUNT)
    elif kind == "turn_counts":
        table, keys = _on_turns(network, source)
    elif find_header(
        source, text := read_text(source), {"origin": "o ozoneid orig"}, ("origin",), {}
    ):
        table, keys = _on_pairs(source, text)
    else:
        table, keys = _on_links(network, source, _TIME)
    values = _values(table, "time" if kind == "times" else "count")
    rows: dict[Any, list[int]] = {}
    for row, (key, day) in enumerate(zip(keys, days := table.cells("day"), strict=True)):
        if any(days[other] == day for other in rows.setdefault(key, [])):
            raise table.error(row, f"{key} is listed twice. Keep one, or give each its date.")
        rows[key].append(row)
    first, means = (
        [own[0] for own in rows.values()],
        [mean_of_days(values[own]) for own in rows.values()],
    )
    return list(rows), np.array(means), lambda row, message: table.error(first[row], message)
