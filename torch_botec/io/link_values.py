"""Tables with values for some of a network's links: flows, counts, candidates, tolls."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing
from ..network.network import Network
from . import tntp
from .header import Aliases, find_header
from .ledger import accounting
from .link_table import ENDS
from .sources import single
from .table import Table
from .text import Source, fault, read_text

FLOW = {"flow": "volume count counts observed vol"}


def _by_ends(
    network: Network, path: Source, rows: Iterable[tuple[int, Hashable, Hashable]], in_turn: bool
) -> list[int]:
    """Link positions from (line, tail, head). `in_turn` takes parallel links in their order."""
    between: dict[tuple[str, str], list[int]] = {}
    for index, ends in enumerate(zip(network.tail, network.head, strict=True)):
        between.setdefault((str(ends[0]), str(ends[1])), []).append(index)
    result = []
    for line, tail, head in rows:
        links = between.get((str(tail), str(head)))
        if not links:
            missing = "link" if links is None else "further link"
            raise fault(path, line, f"the network has no {missing} {tail} -> {head}.")
        if len(links) > 1 and not in_turn:
            raise fault(path, line, f"{len(links)} links join {tail} -> {head}. Add a link column.")
        result.append(links.pop(0) if in_turn else links[0])
    return result


def _by_id(network: Network, table: Table) -> list[int]:
    """Where a row also gives the nodes, they must be those of a link with its id."""
    positions, ends = [], (table.ids(name, optional=True) for name in ("tail", "head"))
    for row, (link, *nodes) in enumerate(zip(table.ids("link"), *ends, strict=True)):
        try:
            ways = network.link_indices([link, *filter(network.has_link, [f"{link}_r"])])
        except InputError as error:
            raise table.error(row, str(error)) from None
        given = [str(node) for node in nodes]
        fitting = [
            i
            for i in ways
            if None in nodes or given == [str(network.tail[i]), str(network.head[i])]
        ]
        if not fitting:
            message = (
                f"the row has {' -> '.join(given)}, but its id is that of "
                f"{network.describe_link(ways[0])}"
            )
            raise table.error(row, f"{message}. Correct it, or remove the id column.")
        positions.append(fitting[0])
    return positions


def read_link_table(
    network: Network,
    given: Any,
    aliases: Aliases,
    required: Sequence[str] = (),
    *,
    harmless: str = "",
    repeats: bool = False,
) -> tuple[Table, list[int]]:
    """A table whose rows name links, by id or by tail and head, and those links' positions."""
    path, aliases = single(given, "table"), {**ENDS, **aliases}
    text = read_text(path)
    by_ends = bool(find_header(path, text, aliases, ("tail", "head"), {}))
    by_ends &= not find_header(path, text, aliases, ("link",), {})
    keys = ("tail", "head") if by_ends else ("link",)
    if find_header(path, text, {"a": "", "b": "", "k": ""}, ("a", "b", "k"), {}):
        harmless += "|[abk]"  # the design literature has its links and their prices in one table
    table = Table(path, aliases, (*keys, *required), text=text, harmless=harmless)
    if not len(table):
        raise table.error(None, "there are no rows under the header.")
    if by_ends:
        rows = zip(table.lines, table.ids("tail"), table.ids("head"), strict=True)
        positions = _by_ends(network, path, rows, in_turn=False)
    else:
        positions = _by_id(network, table)
    seen: set[int] = set()
    for row, position in enumerate(() if repeats else positions):
        if position in seen:
            raise table.error(row, f"{network.describe_link(position)} is listed twice. Keep one.")
        seen.add(position)
    return table, positions


@accounting()
def read_flows(network: Network, path: Any) -> Tensor:
    """Every link's flow, from a TNTP flow file or a table such as `links.csv`: (links,)."""
    path = single(path, "table")
    if path.make or path.name.endswith((".csv", ".tsv")):
        # Such a table has many other results. Only a second candidate for the flow matters.
        others = "(?!(flow|volume|counts?|observed|vol)$).*"
        table, positions = read_link_table(network, path, FLOW, ("flow",), harmless=others)
        values = table.numbers("flow").tolist()
    else:
        rows = tntp.read_columns(path, read_text(path), 2, 1)
        positions = _by_ends(network, path, ((n, row[0], row[1]) for n, row in rows), in_turn=True)
        values = [row[2] for _, row in rows]
    flow = np.full(network.num_links, np.nan)
    flow[positions] = values
    missing = np.flatnonzero(~(flow >= 0))
    if len(missing):
        names = listing(map(network.describe_link, missing.tolist()), len(missing), 5)
        raise fault(path, None, f"has no flow of 0 or more for {names}. Is it truncated?")
    return torch.from_numpy(flow)
