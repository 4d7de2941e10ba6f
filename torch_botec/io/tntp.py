"""TNTP files, as Transportation Networks for Research defines them.

Metadata is `<KEY> value`, a comment starts with `~`, and a record ends with `;`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from ..errors import warn
from ..network.checks import check_size
from .link_table import ALIASES
from .records import Links, Nodes, Trips, looks_cut
from .table import locate
from .text import Numbers, PathLike, as_id, fault, plain_name

_STANDARD = ("tail", "head", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll")
_ORIGIN = re.compile(r"\s*origin\s*:?\s*([^\s:;]+)[\s:;]*", re.IGNORECASE)
_HAS_ORIGIN = re.compile(r"^[ \t]*origin[ \t]*\S+[ \t;]*(\n\s*)*[^\s:]+[ \t]*:", re.I | re.M)
_ENTRY = re.compile(r"\s*([^\s:;]+)\s*:\s*([^\s:;]*)(?![^\s;])(?!\s*:)[\s;]*")
_COUNTS = {"numberofzones": "zones", "numberofnodes": "nodes", "numberoflinks": "links"}

Line = tuple[int, str]


def is_tntp(path: PathLike, text: str) -> bool:
    marked = re.search(
        r"^\s*(<number of|<end of meta|~\s*(init|tail|from))", text[:20000], re.I | re.M
    )
    return bool(marked) or str(path).lower().endswith(".tntp") or holds_trips(text)


def holds_trips(text: str) -> bool:
    return bool(_HAS_ORIGIN.search(text[:200_000]))


class _File:
    """The metadata, the comments before the first record, and the other lines."""

    def __init__(self, path: PathLike, text: str) -> None:
        self.path, self.meta = path, dict[str, Line]()
        self.comments: list[str] = []
        self.body: list[Line] = []
        for number, line in enumerate(text.split("\n"), 1):
            start = line.lstrip()[:1]
            if tag := start == "<" and re.match(r"\s*<([^>]*)>([^~]*)", line):
                key = plain_name(tag[1])
                self.meta[key] = number, tag[2].strip(" \t;")
                if key in _COUNTS:
                    check_size(_COUNTS[key], self.count(key), f"{path}, line {number}: the header")
                elif key == "endofmetadata":
                    self.body = [
                        row for row in self.body if row[1].lstrip()[0].isdigit() and ";" in row[1]
                    ]
            elif start in ("~", "#"):
                self.comments += [] if len(self.body) > 1 else [line.lstrip()[1:]]
            elif line.strip(" \t;"):
                self.body.append((number, line.partition("~")[0]))
        cells = re.split(r"[\s;:]+", " ".join(r for _, r in self.body)) if "," in text else ()
        self.number = Numbers(cells, semicolons=True)

    def value(self, line: int, name: str, cell: str, convert: Callable[[str], Any]) -> Any:
        try:
            return convert(cell)
        except ValueError as cause:
            raise fault(self.path, line, f"{name} is {cause}. Correct it.") from None

    def count(self, key: str, default: int = 0) -> int:
        line, text = self.meta.get(key, (0, ""))
        value = self.value(line, "the header's figure", text, Numbers(["0.5"]))
        return default if np.isnan(value) else int(np.clip(value, -1, 1e18))


def _tokens(row: str) -> list[str]:
    return row.rstrip(" \t;").replace(";", " ").split()


def _header(file: _File) -> list[str]:
    """The column names, from a comment or a first row; none if they are not recognised."""
    rows = [row for _, row in file.body[:1]]
    for text in reversed(file.comments + rows):
        for cells in ([c.strip() for c in re.split("[\t;]", text) if c.strip()], _tokens(text)):
            if locate(cells, ALIASES, {}).keys() >= {"tail", "head", "capacity", "free_flow_time"}:
                if text in rows:
                    file.body = file.body[1:]
                return cells
    return []


def _records(file: _File, named: int) -> list[list[str]]:
    """Each row's cells. Only tabs or semicolons can show which cell of a short row is empty."""
    rows = [_tokens(row) for _, row in file.body]
    usual = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1])[0]
    width = max(named, usual)
    indents = Counter(row[: len(row) - len(row.lstrip())].count("\t") for _, row in file.body)
    indent = indents.most_common(1)[0][0]
    closed = sum(row.rstrip().endswith(";") for _, row in file.body) > len(rows) / 2
    for i, (line, row) in enumerate(file.body):
        if len(rows[i]) >= width:
            continue
        if i == len(rows) - 1 and len(rows[i]) < usual and closed and ";" not in row:
            raise fault(file.path, line, "the file ends in the middle of a row. It is truncated.")
        cells = [
            cell.strip() for cell in re.split("[\t;]", row.rstrip().removesuffix(";"))[indent:]
        ]
        if len(cells) >= width and not any(cells[width:]) and not any(" " in c for c in cells):
            rows[i] = cells
        elif len(rows[i]) < max(usual, 7):
            raise fault(
                file.path,
                line,
                f"the row has {len(rows[i])} values where {max(usual, 7)} are expected, and does "
                "not show which is missing. Complete it.",
            )
    return rows


def read_links(path: PathLike, text: str) -> Links:
    if holds_trips(text):
        raise fault(path, None, "holds trips, not links. Are the network and the demand swapped?")
    file = _File(path, text)
    header = _header(file)
    if not file.body:
        raise fault(path, None, "has no links. It is truncated, or not a network file.")
    places = {name: i for i, name in enumerate(_STANDARD)}
    if header:
        named = locate(header, ALIASES, {})
        unnamed = {k: i for k, i in places.items() if i < 7 and i not in named.values()}
        places = unnamed | named
    rows = _records(file, len(header))

    def column(name: str, convert: Callable[[str], Any]) -> list[Any]:
        at = places[name]
        cells = (row[at] if at < len(row) else "" for row in rows)
        return [file.value(n, name, c, convert) for (n, _), c in zip(file.body, cells, strict=True)]

    tail, head = column("tail", as_id), column("head", as_id)
    wanted = [k for k in _STANDARD[2:] if k != "speed" and places.get(k, 99) < max(map(len, rows))]
    values = {name: np.array(column(name, file.number)) for name in wanted}
    values = {"b": np.full(len(rows), 0.15), "power": np.full(len(rows), 4.0)} | values
    declared, lines = file.count("numberoflinks", len(rows)), np.array([n for n, _ in file.body])
    if declared > len(rows) and looks_cut(tail, head):
        raise fault(
            path,
            lines[-1],
            f"the file ends at node {tail[-1]}, after {len(rows):,} of {declared:,} links. "
            "It is truncated; if not, correct <NUMBER OF LINKS>.",
        )
    if declared != len(rows):
        warn(f"{path} has {len(rows):,} links, and its header says {declared:,}. All are read.")
    first = file.count("firstthrunode", 1)
    ends: set[Hashable] = {
        node for node in {*tail, *head} if isinstance(node, int) and 0 < node < first
    }
    return Links(path, lines, tail, head, values, None, ends, file.count("numberofzones"))


def _check_total(file: _File, result: Trips, total: float) -> None:
    line, text = file.meta.get("totalodflow", (0, ""))
    declared = file.value(
        line,
        "<TOTAL OD FLOW>",
        text,
        Numbers([text] if file.number.mark == "," else ["0.5", text], True),
    )
    try:  # the header may be rounded to its last digit
        rounding = 10.0 ** int(Decimal(text.replace(",", ".")).as_tuple().exponent) / 2
    except (InvalidOperation, ValueError):
        rounding = 0.0
    if not abs(declared - total) > rounding + 1e-9 * total:
        return
    figures = f"{total:,.10g} trips, and its header says {declared:,.10g}"
    last, row = file.body[-1] if file.body else (None, "")
    unfinished = ";" not in row.rpartition(":")[2] and any(";" in r for _, r in file.body)
    if total < declared and (not row or unfinished or looks_cut(result.origin, result.destination)):
        message = (
            f"the file ends after {figures}. It is truncated; if not, correct <TOTAL OD FLOW>."
        )
        raise fault(file.path, last, message)
    warn(f"{file.path} has {figures}. The trips are read as they stand.")


def read_trips(path: PathLike, text: str) -> Trips:
    file = _File(path, text)
    if not holds_trips(text) and ("numberoflinks" in file.meta or _header(file)):
        raise fault(path, None, "holds links, not trips. Are the network and the demand swapped?")
    origin, ids = None, dict[str, Hashable]()
    lines, origins, destinations, trips = [], [], [], []
    for line, row in file.body:
        at = 0
        if heading := _ORIGIN.match(row):
            origin, at = file.value(line, "the origin", heading[1], as_id), heading.end()
        while at < len(row):
            entry = _ENTRY.match(row, at)
            if entry is None or origin is None or not entry[2]:
                cut = " The file is truncated." if line == file.body[-1][0] else ""
                wanted = "'Origin' and a zone" if origin is None else "'destination : trips;'"
                raise fault(
                    path, line, f"expected {wanted}, and found {row[at:].strip()[:40]!r}.{cut}"
                )
            at, value = entry.end(), file.value(line, "a number of trips", entry[2], file.number)
            if value != 0:
                if entry[1] not in ids:
                    ids[entry[1]] = file.value(line, "a destination", entry[1], as_id)
                lines.append(line)
                origins.append(origin)
                destinations.append(ids[entry[1]])
                trips.append(value)
    result = Trips(path, np.array(lines, np.int64), origins, destinations, np.array(trips))
    if (result.trips >= 0).all():  # else the bad value is the thing to report
        _check_total(file, result, result.trips.sum())
    return result


def read_columns(path: PathLike, text: str, ids: int, numbers: int) -> list[tuple[int, list[Any]]]:
    """The leading ids and numbers of each row of a node or flow file, below any heading."""
    file = _File(path, text)
    rows = [(line, [t for t in _tokens(row) if t != ":"]) for line, row in file.body]
    while rows and not any(cell[-1].isdigit() for cell in rows[0][1][ids : ids + numbers]):
        rows.pop(0)
    result = []
    for line, cells in rows:
        if len(cells) < ids + numbers:
            raise fault(path, line, f"the row has {len(cells)} values, and needs {ids + numbers}.")
        readers = [as_id] * ids + [file.number] * numbers
        result.append(
            (
                line,
                [file.value(line, "a value", c, r) for c, r in zip(cells, readers, strict=False)],
            )
        )
    return result


def read_nodes(path: PathLike, text: str) -> Nodes:
    return Nodes(path, {node: (x, y) for _, (node, x, y) in read_columns(path, text, 1, 2)})
