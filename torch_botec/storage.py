"""What every stored file shares: a format version, an atomic write, and ids that stay text."""

from __future__ import annotations

import contextlib
import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .errors import InputError

FORMATS = {"routes": 2, "state_dict": 1, "checkpoint": 1, "result": 1, "signals": 2}

# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA = re.compile(r"(?![-+]?[\d.]+(e[-+]?\d+)?$)'*[-+=@\t\r]")


def check_version(kind: str, version: object, place: object) -> None:
    """Refuse a file from a later release."""
    if version not in range(1, FORMATS[kind] + 1):
        raise InputError(
            f"{place} has {kind} format version {version}, and this release reads up to "
            f"{FORMATS[kind]}. Upgrade torch_botec."
        )


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a draft file to write, which takes the place of `path` whole or not at all."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def text_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def plain_cell(text: str) -> str:
    """Undo `text_cell`."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text, 1) else text


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any] | Any]) -> None:
    """Write columns (sequences, arrays or tensors) as a CSV file."""
    values = [c.tolist() if hasattr(c, "tolist") else c for c in columns.values()]
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(text_cell, columns))
        writer.writerows(map(text_cell, row) for row in zip(*values, strict=True))


def columns_of_rows(names: Iterable[str], rows: Sequence[Sequence[Any]]) -> dict[str, list[Any]]:
    return {name: [row[i] for row in rows] for i, name in enumerate(names)}


def columns_of_records(records: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """A record that lacks a name has None there."""
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}
