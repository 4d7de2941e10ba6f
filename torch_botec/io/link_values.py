"""Tables with values for some of a network's links: flows, counts, candidates, tolls."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing
from ..network.network import Network
from . import tntp
from .link_table import ENDS
from .table import Aliases, Table, find_header
from .text import PathLike, fault, read_text

FLOW = {"flow": "volume count counts observed vol"}


def _by_ends(
    network: Network, path: PathLike, rows: Iterable[tuple[int, Hashable, Hashable]], in_turn: bool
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


def read_link_table(
    network: Network, path: PathLike, aliases: Aliases, required: Sequence[str] = ()
) -> tuple[Table, list[int]]:
    """A table whose rows name links, by id or by tail and head, and those links' positions."""
    text, aliases = read_text(path), {**ENDS, **aliases}
    by_ends = not find_header(path, text, aliases, ("link",), {}) and find_header(
        path, text, aliases, ("tail", "head"), {}
    )
    table = Table(
        path, aliases, (*(("tail", "head") if by_ends else ("link",)), *required), text=text
    )
    if not len(table):
        raise table.error(None, "there are no rows under the header.")
    if by_ends:
        rows = zip(table.lines, table.ids("tail"), table.ids("head"), strict=True)
        positions = _by_ends(network, path, rows, in_turn=False)
    else:
        positions = []
        for row, link in enumerate(table.ids("link")):
            try:
                positions.append(network.link_index(link))
            except InputError as error:
                raise table.error(row, str(error)) from None
    seen: set[int] = set()
    for row, position in enumerate(positions):
        if position in seen:
            raise table.error(row, f"{network.describe_link(position)} is listed twice. Keep one.")
        seen.add(position)
    return table, positions


def read_flows(network: Network, path: PathLike) -> Tensor:
    """Every link's flow, from a TNTP flow file or a CSV table such as `links.csv`: (links,)."""
    if str(path).lower().endswith((".csv", ".tsv")):
        table, positions = read_link_table(network, path, FLOW, ("flow",))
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
