"""The one reader of tables: finds the header, converts the columns, and accounts for the rest."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from ..errors import InputError, listing, warn
from ..kernels.jit import Array
from ..network.checks import LIMITS, check_size
from .header import (
    Aliases,
    Row,
    find_header,
    is_comment,
    is_total,
    locate,
    no_header,
    split,
    usual_names,
)
from .ledger import ledger
from .records import Options
from .text import BLANKS, Numbers, Source, as_id, fault, plain_name, read_text

_TRUTH = {"1": 1.0, "true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0}
_TRUTH |= {"0": 0.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
# Plain names of columns that only describe a row, in any table.
_DESCRIBING = (
    r"|unnamed\d*|index|(ogc)?fid|objectid|row|no|id|.*names?|label|desc(ription)?|notes?|comments?"
    r"|remarks?|street|road|source|geom(etry)?|wkt|shape(leng(th)?|area)?|osm.*"
)
_NOTHING = BLANKS | {"0", "0.0", "0,0"}


def numbers_of(source: Source, delimiter: str, rows: Sequence[Row], options: Options) -> Numbers:
    """A table that a program has just written has no doubtful marks."""
    cells = chain.from_iterable(cells for _, cells in rows)
    return Numbers(cells, delimiter, options.decimal or ("." if source.make else None))


def report_doubt(place: str, number: Numbers, cells: Sequence[str], can_choose: bool) -> None:
    if doubt := number.doubt(cells):
        remedy = "Say which with decimal='.' or decimal=','" if can_choose else "Write it without"
        warn(f"{place}: {doubt}. {remedy}.")


def is_note(cells: Sequence[str], width: int) -> bool:
    """Whether a row is prose, such as a footer that names the source."""
    filled = [cell for cell in cells if cell]
    prose = re.search(r"[^\W\d]{2}.*[ :]|^[*(]", filled[0]) and len(filled) < max(width - 1, 2)
    return bool(prose) or bool(re.match(r"(sources?|notes?)\s*:", filled[0], re.IGNORECASE))


class Table:
    """The rows under the first line that has all `required` columns.

    Args:
        options: With them, the caller can name the file's own columns.
        harmless: A pattern for the plain names of further columns that may go unread.
        limit: What the rows are, as a key of `LIMITS`.
    """

    def __init__(
        self,
        source: Source,
        aliases: Aliases,
        required: Sequence[str],
        options: Options | None = None,
        *,
        text: str | None = None,
        harmless: str = "",
        limit: str = "OD pairs",
    ) -> None:
        own = options or Options()
        self.path, self.aliases, self.chosen = source, aliases, own.columns
        self._can_choose, self._harmless = (
            options is not None,
            re.compile(f"{harmless}|{_DESCRIBING}"),
        )
        text = read_text(source, own.encoding) if text is None else text
        found = find_header(source, text, aliases, required, own.columns)
        if found is None:
            raise no_header(source, text, aliases, required, options and own.columns)
        delimiter, self.header_line = found
        body = text.split("\n", self.header_line - 1)[-1]
        if body.count("\n") >= LIMITS[limit]:
            check_size(limit, sum(1 for _ in re.finditer(r"\n[ \t,;]*[^\s,;#]", body)), str(source))
        rows = [(n + self.header_line - 1, r) for n, r in split(source, body, delimiter)]
        self.header = rows[0][1]
        self.places, self._read = locate(self.header, aliases, own.columns), set[int]()
        if absent := [name for name in own.columns if name in aliases and name not in self.places]:
            name = absent[0]
            raise self.error(None, f"there is no column {own.columns[name]!r}, given for {name}.")
        names = [cell.casefold() for cell in self.header]
        for place in self.places.values():
            if names.count(names[place]) > 1:
                raise self.error(None, f"two columns are named {self.header[place]!r}. Remove one.")
        keys = [self.places[name] for name in required]
        self._keep(self._data([row for row in rows[1:] if row[1] != self.header], keys), text)
        self.number = numbers_of(source, delimiter, rows, own)
        ledger().at_the_end(self._account)

    def _data(self, rows: list[Row], keys: list[int]) -> list[Row]:
        """The rows without comments, a footer and a total."""
        width, comments = len(self.header), [row for row in rows if is_comment(row[1])]
        ids = self.places.get("link") == 0
        for line, cells in comments:
            if len(cells) == width > 1 and ids:
                warn(f"{self.path}, line {line}: {cells[0]!r} is read as an id, not as a comment.")
            elif len(cells) == width > 1:
                ledger().left(self.path, f"line {line}", "it starts with #")
        if comments:
            rows = [
                row for row in rows if not is_comment(row[1]) or (ids and len(row[1]) == width > 1)
            ]
        while (
            len(rows) > 1 and is_note(rows[-1][1], width) and not _fills(rows[-1][1], keys, width)
        ):
            line, cells = rows.pop()
            ledger().took("notes", f"{self.path}, line {line}: {' '.join(cells).strip()[:80]}")
        last = rows[-1][1] if rows else []
        label = next((cell for cell in last if cell), "")
        # A complete row is a node or zone of that name if any other row refers to it.
        if is_total(label) and not (
            _fills(last, keys, 0) and any(label in cells for _, cells in rows[:-1])
        ):
            warn(f"{self.path}, line {rows.pop()[0]}: a row of totals is left out.")
        return rows

    def _keep(self, rows: list[Row], text: str) -> None:
        width = len(self.header)
        last_line = text[text.rfind("\n") + 1 :].strip()
        short = len(rows) > 1 and len(rows[-1][1]) < min(len(r) for _, r in rows[:-1])
        if short and last_line and rows[-1][0] > text.count("\n"):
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

    def title(self, name: str) -> str:
        """The file's own name for a column."""
        return self.header[self.places[name]]

    def record(self, field: str, *names: str, how: str = "") -> None:
        """Enter the columns, of these names or of its own, as the source of a field."""
        titles = [self.title(name) for name in names or (field,) if name in self]
        if titles:
            ledger().took(field, f"{self.path}: {', '.join(titles)}{how and f', {how}'}")

    def pass_over(self, *names: str) -> None:
        """Take columns out of play, as known to have no effect."""
        self._read |= {self.places.pop(name) for name in names if name in self}

    def accept_all(self) -> None:
        """No column that goes unread is worth a word."""
        self._harmless = re.compile(".*")

    def adopt(self, name: str, place: int) -> None:
        """Take the column at a place as ours of this name."""
        self.places = {k: v for k, v in self.places.items() if v != place} | {name: place}

    def rewrite(self, name: str, cells: dict[int, str]) -> None:
        """Replace some rows' cells of a column, which is added if need be."""
        if name not in self:
            self.places[name] = len(self.header)
            self.header.append(name)
            self.rows = [[*row[: self.places[name]], ""] for row in self.rows]
        for row, cell in cells.items():
            self.rows[row][self.places[name]] = cell

    def cells(self, name: str) -> list[str]:
        """A column's text; blanks if there is no such column."""
        if (place := self.places.get(name)) is None:
            return [""] * len(self)
        self._read.add(place)
        return [row[place] for row in self.rows]

    def _convert(self, name: str, convert: Callable[[str], Any]) -> list[Any]:
        cells, values = self.cells(name), {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = convert(cell)
            except ValueError as cause:
                raise self.error(
                    cells.index(cell), f"{self.title(name)} is {cause}. Correct it."
                ) from None
        return [values[cell] for cell in cells]

    def numbers(self, name: str, default: float = np.nan) -> Array:
        """A column's numbers, NaN where blank; `default` if there is no such column."""
        if name not in self:
            return np.full(len(self), default)
        first = self.places[name] not in self._read
        values = np.array(self._convert(name, self.number), float)
        if first and name not in ("x", "y"):
            cells = list(dict.fromkeys(self.cells(name)))
            report_doubt(f"{self.path}, {self.title(name)}", self.number, cells, self._can_choose)
        return values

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

    def _values(self, place: int) -> list[Any]:
        """A column in a form in which 4 equals 4.0."""
        cells = [row[place] for row in self.rows]
        try:
            return [repr(self.number(cell)) for cell in cells]
        except ValueError:
            return cells

    def _rival_of(self, place: int) -> str | None:
        """The column of ours that the one at this place could have been."""
        plain = plain_name(self.header[place])
        for name, taken in self.places.items():
            if taken in self._read and (
                plain in usual_names(name, self.aliases.get(name, ""))
                or plain == plain_name(self.header[taken])
            ):
                return name
        return None

    def _account(self) -> None:
        unknown = []
        for place, title in enumerate(self.header):
            if place in self._read or all(row[place].casefold() in _NOTHING for row in self.rows):
                continue
            rival = self._rival_of(place)
            if rival in self.chosen or (
                rival and self._values(place) == self._values(self.places[rival])
            ):
                continue
            if self._harmless.fullmatch(plain_name(title)):
                continue
            if rival is None:
                unknown.append(title)
                continue
            remedy = f"pass columns={{{rival!r}: {title!r}}}" if self._can_choose else "remove that"
            ledger().left(
                self.path,
                title,
                f"{self.title(rival)} was taken as {rival}; to use this one, {remedy}",
            )
        if unknown:
            names = ", ".join(name for name in self.aliases if name not in ("link", "tail", "head"))
            remedy = (
                "to use one, name it in columns=" if self._can_choose else f"it may have {names}"
            )
            what = "column" if len(unknown) == 1 else "columns"
            ledger().left(self.path, f"{what} {listing(unknown, len(unknown), 12)}", remedy)


def _fills(cells: Sequence[str], keys: list[int], width: int) -> bool:
    """Whether a row has every key, and if a `width` is given, a number after its first cell."""
    complete = all(key < len(cells) and cells[key] for key in keys)
    return complete and (width < 2 or any(re.fullmatch(r"[-+.,\deE]+", cell) for cell in cells[1:]))
