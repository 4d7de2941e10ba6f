"""Tables of what was observed: counts on links and turns, and travel times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..errors import InputError
from ..kernels.jit import Array
from ..network.network import Network
from . import demand_table
from .header import find_header
from .ledger import accounting
from .link_values import read_link_table
from .sources import single
from .table import Table
from .text import Source, read_text
from .turn_table import Junctions, open_turns

_COUNT = {"count": "counts observed obsvolume obs observedflow observedvolume aadt flow volume vol"}
_TIME = {"time": "traveltime observedtime observed obstime minutes"}
_HARMLESS = "(site|station|sensor|detector|count)?(id)?|site|station|date|year|.*type|[xy]|lat|lon"


def _on_links(network: Network, source: Source, aliases: dict[str, str]) -> tuple[Table, list[Any]]:
    table, links = read_link_table(
        network,
        source,
        aliases | demand_table.CLASS,
        tuple(aliases),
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
    table, found = open_turns(source, junctions, _COUNT, None, f"{_HARMLESS}|mvmt.*")
    if "count" not in table:
        raise table.error(None, "there is no column count. Rename yours.")
    for row, turns in enumerate(found):
        if len(turns) > 1:
            raise table.error(row, "several links join these nodes. Give from_link and to_link.")
    return table, [tuple(network.link_ids[link] for link in turns[0]) for turns in found]


def _on_pairs(source: Source, text: str) -> tuple[Table, list[Any]]:
    ends = {name: demand_table.ALIASES[name] for name in ("origin", "destination")}
    table = Table(
        source, ends | _TIME | demand_table.CLASS, (*ends, "time"), text=text, harmless=_HARMLESS
    )
    rows = zip(*map(table.ids, ends), table.ids("class", optional=True), strict=True)
    return table, [row[:2] if row[2] is None else row for row in rows]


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
    return keys, table.numbers("time" if kind == "times" else "count"), table.error
