"""From delimited text to rows, and from a header's names to our columns."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import islice

from ..errors import InputError, listing
from .text import fault, plain_name

Row = tuple[int, list[str]]  # a line number and its cells
Aliases = Mapping[str, str]  # our name -> the usual names, most specific first, between spaces

DELIMITERS = ",;\t| "
_TITLE_ROWS = 50


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith("# ")


def split(path: object, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**27))  # geometries can be long
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if reader.line_num > line and row[-1].count("\n") > 1 and text.count('"') % 2:
            raise fault(path, line, "a quotation mark opens here, and is never closed.")
        if any(cells):
            yield line, cells
        line = reader.line_num + 1


def first_rows(path: object, text: str, delimiter: str) -> list[Row]:
    """Those that could be a header. One may stand in a comment, as NumPy writes it."""
    start = text[:1_000_000].split("\n", 4 * _TITLE_ROWS)[: 4 * _TITLE_ROWS]
    return list(islice(split(path, "\n".join(start).replace('"', ""), delimiter), _TITLE_ROWS))


def is_total(cell: str) -> bool:
    return bool(re.fullmatch(r"(grand|row|col|column)?(totals?|sums?)", plain_name(cell)))


@lru_cache(2000)
def usual_names(name: str, usual: str) -> tuple[str, ...]:
    return (plain_name(name), *usual.split())


def locate(header: Sequence[str], aliases: Aliases, columns: Mapping[str, str]) -> dict[str, int]:
    """Where each of our columns stands. The user's `columns` go before the usual names."""
    names = [plain_name(cell) for cell in header]
    found, present = {}, set(names)
    for name in aliases.keys() & columns.keys():
        if columns[name] in header:
            found[name] = header.index(columns[name])
        elif plain_name(columns[name]) in names:
            found[name] = names.index(plain_name(columns[name]))
    for name, usual in aliases.items():
        if name in columns or present.isdisjoint(usual_names(name, usual)):
            continue
        places = [names.index(n) for n in usual_names(name, usual) if n in present]
        if free := [place for place in places if place not in found.values()]:
            found[name] = free[0]
    return found


def find_header(
    path: object, text: str, aliases: Aliases, required: Sequence[str], columns: Mapping[str, str]
) -> tuple[str, int] | None:
    """The delimiter and the line of the row in which most columns are known, if it has enough."""
    best, most = None, (False, 0)
    for delimiter in DELIMITERS:
        for line, cells in first_rows(path, text, delimiter):
            found = locate(cells, aliases, columns)
            score = not is_comment(cells), len(found)
            if found and found.keys() >= set(required) and score > most:
                best, most = (delimiter, line), score
        if best and delimiter == DELIMITERS[-2]:
            break  # spaces part the words of titles too, so they are the last resort
    return best


def no_header(
    path: object,
    text: str,
    aliases: Aliases,
    required: Sequence[str],
    columns: Mapping[str, str] | None,
) -> InputError:
    """`columns` is None if the caller has no way to name theirs."""
    own = columns or {}
    rows = [row for delimiter in DELIMITERS[:-1] for row in first_rows(path, text, delimiter)]
    line, cells = max(
        rows or [(1, [])], key=lambda r: (len(locate(r[1], aliases, own)), len(r[1]), -r[0])
    )
    missing = [name for name in required if name not in locate(cells, aliases, own)] or list(
        aliases
    )[:1]
    remedy = "rename yours" if columns is None else f"name yours: columns={{{missing[0]!r}: ...}}"
    return fault(
        path,
        line,
        f"no column for {' or '.join(missing)} is among {listing(cells, len(cells), 12)}. "
        f"Check that this is the right file, or {remedy}.",
    )
