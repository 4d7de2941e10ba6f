"""TNTP files, as Transportation Networks for Research defines them.

Metadata is `<KEY> value`, a comment starts with `~`, and a record ends with `;`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ..errors import CandidateWarning, listing, warn
from ..network.checks import LIMITS, check_size
from .header import locate
from .ledger import ledger
from .link_table import ALIASES
from .node_table import ALIASES as NODE_ALIASES
from .node_table import with_longitude_first
from .records import Links, Nodes, Options, looks_cut
from .text import Numbers, Source, as_id, fault, plain_name

_STANDARD = ("tail", "head", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll")
_HAS_ORIGIN = re.compile(r"^[ \t]*origin[ \t]*\S+[ \t;]*(\n\s*)*[^\s:]+[ \t]*:", re.I | re.M)
_COUNTS = {"numberofzones": "zones", "numberofnodes": "nodes", "numberoflinks": "links"}
_HARMLESS_TAGS = re.compile(r"endofmetadata|originalheader|location|name|date|source|comments?")
_HARMLESS = re.compile(r"(link)?type|.*speed(limit)?|lanes|name|(link)?id")
_FACTORS = {"tollfactor": "toll_factor", "distancefactor": "distance_factor"}
# Names of several words, which a header between spaces would otherwise part.
_PHRASES = re.compile(
    r"\(.*?\)|(init|term|from|to|tail|head) node|free[ -]flow(?: travel)? time|speed limit|"
    r"link type",
    re.IGNORECASE,
)

Line = tuple[int, str]


def is_tntp(path: Source, text: str) -> bool:
    marked = re.search(
        r"^\s*(<number of|<end of meta|~\s*(init|tail|from))", text[:20000], re.I | re.M
    )
    return bool(marked) or path.name.endswith(".tntp") or holds_trips(text)


def holds_trips(text: str) -> bool:
    return bool(_HAS_ORIGIN.search(text[:200_000]))


class File:
    """The metadata, the comments before the first record, and the other lines."""

    def __init__(self, path: Source, text: str, decimal: str | None = None) -> None:
        self.path, self.meta, self._unread = path, dict[str, Line](), dict[str, str]()
        self.comments: list[str] = []
        self.body: list[Line] = []
        for number, line in enumerate(text.split("\n"), 1):
            start = line.lstrip()[:1]
            if tag := start == "<" and re.match(r"\s*<([^>]*)>([^~]*)", line):
                key = plain_name(tag[1])
                self.meta[key] = number, tag[2].strip(" \t;")
                if not _HARMLESS_TAGS.fullmatch(key):
                    self._unread[key] = f"<{tag[1]}>"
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
        rows = " ".join(row for _, row in self.body)
        cells = re.split(r"[\s;:]+", rows) if "," in rows else ()
        self.number = Numbers(cells, ";", decimal)
        ledger().at_the_end(self._account)

    def _account(self) -> None:
        if self._unread:
            ledger().left(self.path, listing(self._unread.values(), len(self._unread)))

    def tag(self, key: str) -> Line:
        """A tag's line and text, or 0 and a blank."""
        self._unread.pop(key, None)
        return self.meta.get(key, (0, ""))

    def amount(self, key: str) -> float | None:
        """A tag's number, which may not be negative."""
        line, text = self.tag(key)
        value = self.value(line, "the header's figure", text, Numbers([text], ";"))
        if value < 0 or np.isinf(value):
            raise fault(self.path, line, f"the header's figure is {text}. Make it 0 or more.")
        return None if np.isnan(value) else value

    def factors(self) -> dict[str, float]:
        found = {name: self.amount(key) for key, name in _FACTORS.items()}
        return {name: value for name, value in found.items() if value is not None}

    def value(self, line: int, name: str, cell: str, convert: Callable[[str], Any]) -> Any:
        try:
            return convert(cell)
        except ValueError as cause:
            raise fault(self.path, line, f"{name} is {cause}. Correct it.") from None

    def count(self, key: str, default: int = 0) -> int:
        line, text = self.tag(key)
        value = self.value(line, "the header's figure", text, Numbers(["0.5"]))
        return default if np.isnan(value) else int(np.clip(value, -1, 1e18))


def _tokens(row: str) -> list[str]:
    return row.rstrip(" \t;").replace(";", " ").split()


def _spellings(text: str) -> list[list[str]]:
    """The ways in which a line could be a list of names."""
    joined = _PHRASES.sub(
        lambda found: "" if found[0][0] == "(" else found[0].replace(" ", "_"), text
    )
    return [[c.strip() for c in re.split("[\t;]", text) if c.strip()], _tokens(joined)]


def header(file: File, columns: Mapping[str, str]) -> list[str]:
    """The column names, from a first row or a comment. A comment is often only a rough note, so its
    names count only if there is one for each value of a row.
    """
    first, needed = (
        [row for _, row in file.body[:1]],
        {"tail", "head", "capacity", "free_flow_time"},
    )
    widths = [len(_tokens(row)) for _, row in file.body[-50:]]
    for text in reversed(file.comments + first):
        for way, cells in enumerate(_spellings(text)):
            if locate(cells, ALIASES, columns).keys() >= needed:
                if text in first:
                    file.body = file.body[1:]
                    return cells
                if len(cells) in widths or (way == 0 and len(cells) >= max(widths, default=0)):
                    return cells
                places = locate(cells, ALIASES, columns)
                if [places[name] for name in _STANDARD[:3]] != [0, 1, 2]:
                    warn(
                        f"{file.path}: a comment names {len(cells)} columns, and the rows have "
                        f"{max(widths, default=0)} values. They are read in TNTP's usual order."
                    )
    return []


def _records(file: File, named: int) -> list[list[str]]:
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


def _report_columns(file: File, names: list[str], rows: list[list[str]], taken: set[int]) -> None:
    left = []
    for place in sorted(set(range(max(map(len, rows)))) - taken):
        name = (
            names[place]
            if place < len(names)
            else {7: "speed", 9: "type"}.get(place, f"number {place + 1}")
        )
        filled = any(row[place].strip("0.") for row in rows if place < len(row))
        if filled and not _HARMLESS.fullmatch(plain_name(name)):
            left.append(name)
    if left:
        ledger().left(
            file.path, f"column {listing(left, len(left))}", "to use one, name it in columns="
        )


def _price_column(names: list[str], width: int) -> int:
    return next(
        (i for i, name in enumerate(names) if plain_name(name) in ("cost", "price")), width - 1
    )


def read_new_links(path: Source, text: str) -> dict[int, float]:
    """Each new link's price, by its row number. They are last, unless prices mark others."""
    file = File(path, text)
    names, count = header(file, {}), file.count("numberofnewlinks")
    for key in file.meta:
        file.tag(key)
    if not 0 < count <= len(file.body):
        raise fault(
            path, None, "needs <NUMBER OF NEW LINKS>, and that many rows, to give projects."
        )
    rows = _records(file, len(names))
    at = _price_column(names, max(map(len, rows)))
    if at < len(_STANDARD) and not (at < len(names) and plain_name(names[at]) in ("cost", "price")):
        raise fault(path, None, "has no column Cost, with the new links' prices. Add it.")
    prices = {
        number: file.value(line, "the cost", row[at] if at < len(row) else "", file.number)
        for number, ((line, _), row) in enumerate(zip(file.body, rows, strict=True), 1)
    }
    priced = [number for number, price in prices.items() if price > 0]
    return {
        number: prices[number]
        for number in (priced if len(priced) == count else list(prices)[-count:])
    }


def read_links(path: Source, text: str, options: Options) -> Links:
    if holds_trips(text):
        raise fault(path, None, "holds trips, not links. Are the network and the demand swapped?")
    if text.count("\n") > LIMITS["links"]:
        check_size("links", sum(1 for _ in re.finditer(r"\n\s*[^\s<~#]", text)), str(path))
    file = File(path, text, options.decimal)
    names = header(file, options.columns)
    if not file.body:
        raise fault(path, None, "has no links. It is truncated, or not a network file.")
    places = {name: i for i, name in enumerate(_STANDARD)}
    if names:
        named = locate(names, ALIASES, options.columns)
        unnamed = {k: i for k, i in places.items() if i < 7 and i not in named.values()}
        places = unnamed | named
    if absent := [
        name for name in options.columns if name in ALIASES and not (names and name in named)
    ]:
        raise fault(
            path, None, f"has no column {options.columns[absent[0]]!r}, given for {absent[0]}."
        )
    rows = _records(file, len(names))
    width = max(map(len, rows))
    if any(places.get(k, 99) >= width for k in ("capacity", "free_flow_time")):
        raise fault(path, file.body[0][0], "the rows give no capacity, or no free-flow time.")

    def column(name: str, convert: Callable[[str], Any]) -> list[Any]:
        at, known = places[name], dict[str, Any]()
        cells = [row[at] if at < len(row) else "" for row in rows]
        for (line, _), cell in zip(file.body, cells, strict=True):
            if cell not in known:
                known[cell] = file.value(line, name, cell, convert)
        return [known[cell] for cell in cells]

    tail, head = column("tail", as_id), column("head", as_id)
    wanted = [k for k in (*_STANDARD[2:], "preload") if k != "speed" and places.get(k, 99) < width]
    values = {
        name.replace("toll", "fixed_price"): np.array(column(name, file.number)) for name in wanted
    }
    for name in wanted:
        title = names[places[name]] if places[name] < len(names) else f"column {places[name] + 1}"
        ledger().took(name.replace("toll", "fixed_price"), f"{path}: {title}")
    values = {"b": np.full(len(rows), 0.15), "power": np.full(len(rows), 4.0)} | values
    taken = {places[name] for name in ("tail", "head", *wanted)}
    if file.count("numberofnewlinks") > 0:
        taken.add(_price_column(names, width))
    _report_columns(file, names, rows, taken)
    declared, lines = file.count("numberoflinks", len(rows)), np.array([n for n, _ in file.body])
    if declared > len(rows) and looks_cut(tail, head):
        raise fault(
            path,
            lines[-1],
            f"the file ends at node {tail[-1]}, after {len(rows):,} of {declared:,} links. "
            "It is truncated; if not, correct <NUMBER OF LINKS>.",
        )
    if (new := file.count("numberofnewlinks")) > 0 and len(rows) in (declared, declared + new):
        warn(
            f"{path}: {new:,} links are candidates, and are read as built. To choose among them, "
            "use experiment=projects, or read_projects.",
            CandidateWarning,
        )
    elif declared != len(rows):
        warn(f"{path} has {len(rows):,} links, and its header says {declared:,}. All are read.")
    first = file.count("firstthrunode", -1)
    ends: set[Hashable] | None = None
    if first >= 0:
        ends = {node for node in {*tail, *head} if isinstance(node, int) and 0 < node < first}
    ids: list[Hashable] = list(range(1, len(rows) + 1))
    return Links(
        path, lines, tail, head, values, ids, ends, file.count("numberofzones"), file.factors()
    )


def read_columns(path: Source, text: str, ids: int, numbers: int) -> list[tuple[int, list[Any]]]:
    """The leading ids and numbers of each row of a node or flow file, below any heading."""
    file = File(path, text)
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


def read_nodes(path: Source, text: str) -> Nodes:
    rows = [row for _, row in read_columns(path, text, 1, 2)]
    spots = np.array([row[1:] for row in rows]).reshape(-1, 2)
    named = locate(_tokens(text.lstrip().partition("\n")[0].lstrip("~")), NODE_ALIASES, {})
    spots = (
        spots[:, ::-1]
        if (named.get("y"), named.get("x")) == (1, 2)
        else with_longitude_first(path, spots)
    )
    ledger().took("coordinates", str(path))
    return Nodes(path, {row[0]: (x, y) for row, (x, y) in zip(rows, spots.tolist(), strict=True)})
