"""Delimited tables: finds the delimiter, the header and the columns."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from ..errors import InputError, listing, warn
from ..kernels.jit import Array
from .text import BLANKS, Numbers, PathLike, as_id, fault, plain_name, read_text

Row = tuple[int, list[str]]  # a line number and its cells
Aliases = Mapping[str, str]  # our name -> the usual names, most specific first, between spaces

DELIMITERS = ",;\t| "
_TITLE_ROWS = 50
_TRUTH = {"1": 1.0, "true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0}
_TRUTH |= {"0": 0.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}


def split(path: PathLike, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, less comments."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**27))  # geometries can be long
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if reader.line_num > line and text.count('"') % 2 and row[-1].count("\n") > 1:
            raise fault(path, line, "a quotation mark opens here, and is never closed.")
        if any(cells) and not re.match(r"#( |$)", cells[0]):
            yield line, cells
        line = reader.line_num + 1


def first_rows(path: PathLike, text: str, delimiter: str) -> list[Row]:
    return list(islice(split(path, text[:1_000_000].replace('"', ""), delimiter), _TITLE_ROWS))


def numbers_of(text: str, delimiter: str, rows: Sequence[Row]) -> Numbers:
    commas = "," in text if delimiter != "," else '"' in text
    cells = chain.from_iterable(cells for _, cells in rows) if commas else ()
    return Numbers(cells, semicolons=delimiter == ";")


def is_total(cell: str) -> bool:
    return plain_name(cell) in ("total", "totals", "grandtotal", "sum")


def locate(header: Sequence[str], aliases: Aliases, columns: Mapping[str, str]) -> dict[str, int]:
    """Where each of our columns stands. The user's `columns` go before the usual names."""
    names = [plain_name(cell) for cell in header]
    found = {}
    for name in aliases.keys() & columns.keys():
        if columns[name] in header:
            found[name] = header.index(columns[name])
        elif plain_name(columns[name]) in names:
            found[name] = names.index(plain_name(columns[name]))
    for name, usual in aliases.items():
        places = [names.index(n) for n in (plain_name(name), *usual.split()) if n in names]
        free = [place for place in places if place not in found.values()]
        if free and name not in columns:
            found[name] = free[0]
    return found


class Table:
    """The rows under the first line that has all `required` columns.

    `columns` maps our names to the file's, where those are not among the usual `aliases`.
    """

    def __init__(
        self,
        path: PathLike,
        aliases: Aliases,
        required: Sequence[str],
        columns: Mapping[str, str] | None = None,
        encoding: str | None = None,
        text: str | None = None,
    ) -> None:
        self.path, columns = path, columns or {}
        text = read_text(path, encoding) if text is None else text
        found = find_header(path, text, aliases, required, columns)
        if found is None:
            raise _no_header(path, text, aliases, required, columns)
        delimiter, self.header_line = found
        body = text.split("\n", self.header_line - 1)[-1]
        rows = [(n + self.header_line - 1, r) for n, r in split(path, body, delimiter)]
        self.header = rows[0][1]
        self.places = locate(self.header, aliases, columns)
        if absent := [name for name in columns if name in aliases and name not in self.places]:
            name = absent[0]
            raise self.error(None, f"there is no column {columns[name]!r}, given for {name}.")
        names = [cell.casefold() for cell in self.header]
        for place in self.places.values():
            if names.count(names[place]) > 1:
                raise self.error(None, f"two columns are named {self.header[place]!r}. Remove one.")
        self._keep([row for row in rows[1:] if row[1] != self.header], required, text)
        self.number = numbers_of(text, delimiter, rows)

    def _keep(self, rows: list[Row], required: Sequence[str], text: str) -> None:
        width, keys = len(self.header), [self.places[name] for name in required]
        last = rows[-1][1] if rows else []
        label = next((cell for cell in last if cell), "")
        complete = all(key < len(last) and last[key] for key in keys)
        # A complete row is a node or zone of that name if any other row refers to it.
        if is_total(label) and not (complete and any(label in cells for _, cells in rows[:-1])):
            warn(f"{self.path}, line {rows.pop()[0]}: a row of totals is left out.")
        if (
            len(rows) > 1
            and len(rows[-1][1]) < min(len(r) for _, r in rows[:-1])
            and text[-1] != "\n"
        ):
            raise fault(
                self.path, rows[-1][0], "the file ends in the middle of a row. It is truncated."
            )
        for line, cells in rows:
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            elif any(cells[width:]):
                raise fault(
                    self.path,
                    line,
                    f"the row has {len(cells)} cells, and the header {width}. "
                    "Put quotation marks round any value that holds the delimiter.",
                )
        self.lines = np.array([line for line, _ in rows], np.int64)
        self.rows = [cells for _, cells in rows]

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.places

    def error(self, row: int | None, message: str) -> InputError:
        """An error in a row, or in the header."""
        return fault(self.path, self.header_line if row is None else self.lines[row], message)

    def cells(self, name: str) -> list[str]:
        """A column's text; blanks if there is no such column."""
        place = self.places.get(name)
        return [""] * len(self) if place is None else [row[place] for row in self.rows]

    def _convert(self, name: str, convert: Callable[[str], Any]) -> list[Any]:
        cells, values = self.cells(name), {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = convert(cell)
            except ValueError as cause:
                message = f"{self.header[self.places[name]]} is {cause}. Correct it."
                raise self.error(cells.index(cell), message) from None
        return [values[cell] for cell in cells]

    def numbers(self, name: str, default: float = np.nan) -> Array:
        """A column's numbers, NaN where blank; `default` if there is no such column."""
        if name not in self:
            return np.full(len(self), default)
        return np.array(self._convert(name, self.number), float)

    def ids(self, name: str, optional: bool = False) -> list[Hashable]:
        """A column's ids. If `optional`, a blank is None."""
        return self._convert(
            name, lambda c: None if optional and c.casefold() in BLANKS else as_id(c)
        )

    def flags(self, name: str) -> Array:
        """A yes-or-no column as 1 and 0, with other numbers as they are, and NaN where blank."""

        def flag(cell: str) -> float:
            return _TRUTH[cell.casefold()] if cell.casefold() in _TRUTH else self.number(cell)

        return np.array(self._convert(name, flag), float)


def find_header(
    path: PathLike, text: str, aliases: Aliases, required: Sequence[str], columns: Mapping[str, str]
) -> tuple[str, int] | None:
    """The delimiter and the line of the row in which most columns are known, if it has enough."""
    best, most = None, 0
    for delimiter in DELIMITERS:
        for line, cells in first_rows(path, text, delimiter):
            found = locate(cells, aliases, columns)
            if found.keys() >= set(required) and len(found) > most:
                best, most = (delimiter, line), len(found)
        if best and delimiter == DELIMITERS[-2]:
            break  # spaces part the words of titles too, so they are the last resort
    return best


def _no_header(
    path: PathLike, text: str, aliases: Aliases, required: Sequence[str], columns: Mapping[str, str]
) -> InputError:
    rows = [row for delimiter in DELIMITERS[:-1] for row in first_rows(path, text, delimiter)]
    line, cells = max(
        rows or [(1, [])], key=lambda r: (len(locate(r[1], aliases, columns)), len(r[1]), -r[0])
    )
    missing = [name for name in required if name not in locate(cells, aliases, columns)]
    return fault(
        path,
        line,
        f"no column for {' or '.join(missing or required)} is among "
        f"{listing(cells, len(cells), 12)}. Check that this is the right file, "
        f"or name yours: columns={{{(missing or required)[0]!r}: ...}}.",
    )
