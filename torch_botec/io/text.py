"""The one place where bytes become text, and text becomes numbers and ids."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, warn
from ..storage import plain_cell

PathLike = str | os.PathLike[str]

BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "(null)", "none", "-", "\\n"})
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MOST_BYTES = 2**31
_BINARY = {
    b"PK\x03\x04": "a zip file or a workbook",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\x89HDF": "HDF5",
    b"SQLite format 3": "a database",
}
_TIDY = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,99})([.,]0{1,2}|\.0{4,})?")
_SCIENTIFIC = re.compile(r"(\d)(?:[.,](\d{1,99}))?[eE]\+(\d{1,3})")


class Source(NamedTuple):
    """A file, or a table that `make` turns into CSV text. Its `name` may show its role."""

    label: str
    name: str
    path: Path | None = None
    make: Callable[[], str] | None = None

    def __str__(self) -> str:
        return self.label

    @classmethod
    def of(cls, path: PathLike | Source, label: str | None = None) -> Source:
        if isinstance(path, Source):
            return path
        file = Path(path).expanduser()
        return cls(label or str(path), file.name.casefold().removesuffix(".gz"), file)

    def head(self, count: int) -> bytes:
        """The file's first bytes, if it has any."""
        if self.path is None or not self.path.is_file():
            return b""
        with contextlib.suppress(OSError), open(self.path, "rb") as file:
            return file.read(count)
        return b""


def fault(path: object, line: int | None, message: str) -> InputError:
    """An error that names the file and the line."""
    return InputError(f"{path}{f', line {line}' if line else ''}: {message}")


def check_bytes(path: object, count: int) -> None:
    if count > MOST_BYTES:
        limit = f"{MOST_BYTES / 2**30:g} GB"
        raise fault(path, None, f"holds more than the limit of {limit}. Give demand as OMX.")


def read_bytes(source: Source) -> bytes:
    assert source.path is not None
    try:
        check_bytes(source, source.path.stat().st_size)
        if source.head(2) != b"\x1f\x8b":
            return source.path.read_bytes()
        with gzip.open(source.path) as file:
            # Counted before anything is kept: a small file can unpack to any size.
            while file.read(2**24):
                check_bytes(source, file.tell())
            file.rewind()
            return file.read()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise fault(source, None, f"is truncated, or damaged: {error}.") from None
    except OSError as error:
        raise fault(source, None, f"cannot be read: {error.strerror}. Check the path.") from None


def read_text(path: PathLike | Source, encoding: str | None = None) -> str:
    """A file's text, with plain spaces and line ends, however it was saved."""
    path = Source.of(path)
    data, encoding = (path.make().encode(), None) if path.make else (read_bytes(path), encoding)
    for signature, kind in _BINARY.items():
        if data.startswith(signature):
            raise fault(path, None, f"is {kind}, which cannot be read here. Save it as CSV.")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:200].rstrip(b"\0")
    if not marked and start.count(0) > len(start) / 20:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}, which Python does not know.") from None
    except UnicodeError as error:
        if marked or encoding:
            raise fault(path, None, f"is damaged, or not text: {error}.") from None
        warn(f"{path} is not UTF-8, and is read as Windows-1252. Pass encoding= if that is wrong.")
        text = data.decode("cp1252", errors="replace")
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_TIDY))
    text = re.sub(r"\r*\n|\r", "\n", text.rstrip("\0")) if "\r" in text else text.rstrip("\0")
    if (nul := text.find("\0")) >= 0:
        line = text.count("\n", 0, nul) + 1
        raise fault(path, line, "there is a NUL byte. The file is damaged, or not text.")
    if not text.strip():
        raise fault(path, None, "is empty.")
    return text


def plain_name(text: str) -> str:
    """A column name without case, punctuation, or units in brackets."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", text.casefold())


def _shown_mark(cell: str) -> str | None:
    """The decimal mark that a number proves; 1,234 and 1.234 prove none."""
    marks = [c for c in cell if c in ".,"]
    if len(set(marks)) == 2:
        return marks[-1]
    if not marks:
        return None
    if _GROUPED[marks[0]].fullmatch(cell):
        return {",": ".", ".": ","}[marks[0]] if len(marks) > 1 else None
    return marks[0] if len(marks) == 1 else None


class Numbers:
    """Reads the numbers of one file, whose `cells` show whether it has decimal commas.

    Where they do not, the `delimiter` suggests it. A `decimal` mark goes before both.
    """

    def __init__(
        self, cells: Iterable[str] = (), delimiter: str = "", decimal: str | None = None
    ) -> None:
        shown: set[str | None] = {decimal}
        if decimal is None:
            marked = {cell for cell in cells if "," in cell or "." in cell}
            shown, commas = set(), any("," in cell and _NUMERIC.fullmatch(cell) for cell in marked)
            for cell in filter(_NUMERIC.fullmatch, marked):
                shown |= {_shown_mark(cell)} - {None}
                if len(shown) > commas:  # nothing that follows could change the verdict
                    break
        self.mark = next(iter(shown)) if len(shown) == 1 else None
        self.delimiter = delimiter
        self.comma_is_decimal = self.mark == "," or (delimiter == ";" and not shown)

    def doubt(self, cells: Iterable[str]) -> str | None:
        """What is unsure about one column's or one matrix's numbers, if anything."""
        if self.mark is not None:
            return None
        numeric = [cell for cell in cells if _NUMERIC.fullmatch(cell)]
        if self.delimiter in (",", ";") and (
            commas := [c for c in numeric if _GROUPED[","].fullmatch(c)]
        ):
            other = "thousands" if self.comma_is_decimal else "decimals"
            return f"{commas[0]} is read as {self(commas[0]):g}, but its comma may mark {other}"
        points = [cell for cell in numeric if "." in cell]
        if not points or not all(_GROUPED["."].fullmatch(cell) for cell in points):
            return None
        # Decimals to three places would be written for the whole numbers too.
        mixed = len(points) < len(numeric) and any(cell.endswith("0") for cell in points)
        if self.delimiter == ";" or mixed:
            return f"{points[0]} is read as {self(points[0]):g}, but its point may mark thousands"
        return None

    def __call__(self, cell: str) -> float:
        """NaN for a blank. Raises ValueError with the cause."""
        if self.mark != "," and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        cell = cell.strip().removeprefix("'")
        if cell.casefold() in BLANKS:
            return float("nan")
        text = re.sub("[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell
        mark = (
            _shown_mark(text)
            or self.mark
            or ("," if self.comma_is_decimal and "," in text else None)
        )
        if mark is None and self.delimiter != "," and _GROUPED[","].fullmatch(text):
            raise ValueError(f"{cell!r}, where the comma may mark decimals or thousands")
        group = "." if mark == "," else ","
        if _GROUPED[group].fullmatch(text):
            text = text.replace(group, "")
        try:
            return float(text.replace(",", "." if mark == "," else "?").replace("_", "?"))
        except ValueError:
            raise ValueError(f"{cell!r}, which is not a number") from None


def as_id(cell: str) -> Hashable:
    """A whole number where the text is one, else the text. Raises ValueError with the cause."""
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    if not cell:
        raise ValueError("blank")
    if number := _SCIENTIFIC.fullmatch(cell):
        digits, length = number[1] + (number[2] or ""), 1 + int(number[3])
        if len(digits) < length:
            raise ValueError(f"{cell!r}, an id that a spreadsheet has rounded")
        if not digits[length:].strip("0"):
            return int(digits[:length])
    return plain_cell(cell)


def loose_id(value: Hashable) -> str:
    """What two spellings of an id have in common: 007 and 7, North and NORTH."""
    return str(value).casefold().lstrip("0")
