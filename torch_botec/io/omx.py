"""Demand in Open Matrix files, which are HDF5: matrices under /data, and zone ids under /lookup."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..kernels.jit import Array
from ..network.checks import check_size
from .frames import needed
from .ledger import ledger
from .records import Options, Trips
from .text import Source, as_id, fault, plain_name

_ROWS_AT_ONCE = 256
_SIDES = (
    re.compile(r"0|rows?|origins?|o|from"),
    re.compile(r"1|col(umn)?s?|dest(ination)?s?|d|to"),
)


def is_omx(source: Source) -> bool:
    return source.head(4) == b"\x89HDF" or (
        source.name.endswith(".omx") and source.path is not None and source.path.is_file()
    )


def _plain(value: Any) -> str:
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def _attribute(data: Any, name: str) -> Any:
    found = [np.ravel(data.attrs[key]) for key in data.attrs if key.casefold() == name]
    return found[0][0] if found and len(found[0]) else None


def _choose(source: Source, option: str, wanted: str | None, names: list[str]) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    has = f"has no {option} {wanted!r}" if wanted else f"has {len(names)} to choose from"
    raise fault(source, None, f"{has}. Pass {option}= one of: {', '.join(names)}.")


def _serves(name: str, lookup: Any, side: int, size: int) -> bool:
    """A lookup may be for the rows or the columns alone, by its DIM attribute or by its name."""
    dim = _attribute(lookup, "dim")
    said = plain_name(_plain(dim).removesuffix(".0")) if dim is not None else ""
    said = said if any(own.fullmatch(said) for own in _SIDES) else plain_name(name)
    return lookup.shape == (size,) and not _SIDES[1 - side].fullmatch(
        re.sub("(zones?|ids?)$", "", said)
    )


def _zones(
    source: Source, lookups: Any, wanted: str | None, side: int, size: int
) -> list[Hashable]:
    what = ("origins", "destinations")[side]
    if wanted is not None:
        _choose(source, "lookup", wanted, list(lookups))
    if not len(lookups):
        ledger().took("demand", f"{what} numbered from 1, since there is no lookup")
        return list(range(1, size + 1))
    fitting = [name for name, own in lookups.items() if _serves(name, own, side, size)]
    entries = {name: [_plain(entry) for entry in lookups[name][:].tolist()] for name in fitting}
    # One that repeats an entry gives districts, not zones.
    distinct = [name for name in fitting if len(set(entries[name])) == size]
    if not distinct or (wanted in fitting and wanted not in distinct):
        raise fault(source, None, f"its lookup does not name each of its {size} {what} once.")
    if all(entries[name] == entries[distinct[0]] for name in distinct):
        distinct = distinct[:1]
    name = _choose(source, "lookup", wanted if wanted in distinct else None, distinct)
    ledger().took("demand", f"{what} from the lookup {name}")
    return [as_id(entry) for entry in entries[name]]


def _cells(source: Source, matrix: Any, same: Array) -> tuple[Array, Array, Array]:
    """The rows, columns and values of those that are not 0. `same` is each row's own column."""
    missing, parts, count, blanks = _attribute(matrix, "na"), [], 0, 0
    for first in range(0, matrix.shape[0], _ROWS_AT_ONCE):
        block = matrix[first : first + _ROWS_AT_ONCE]
        blank = np.isnan(block)
        if missing is not None and (code := float(_plain(missing))) != 0:
            blank |= block == np.array(code).astype(block.dtype)
        rows, columns = blank.nonzero()
        blanks += int((same[first + rows] != columns).sum())
        rows, columns = ((block != 0) & ~blank).nonzero()
        parts.append((first + rows, columns, block[rows, columns].astype(float)))
        check_size("OD pairs", count := count + len(rows), str(source))
    if blanks:
        warn(
            f"{source}: {blanks:,} cell(s) off the diagonal are marked as missing (NA), and are "
            "read as no trips."
        )
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def read_trips(source: Source, options: Options, name: Hashable) -> Trips:
    """`name` is that of the class whose trips they are, if any."""
    library = needed("h5py", "omx", source)
    try:
        with library.File(source.path, "r") as file:
            names = list(file["data"])
            own = [title for title in names if plain_name(title) == plain_name(str(name))]
            title = _choose(source, "matrix", options.matrix or (own[0] if own else None), names)
            matrix, lookups = file["data"][title], file.get("lookup", {})
            if len(matrix.shape) != 2:
                raise fault(
                    source, None, f"the matrix has shape {matrix.shape}. It must have two sides."
                )
            check_size("zones", max(matrix.shape), str(source))
            ledger().took("demand", f"{source}: the matrix {title}")
            origins, destinations = (
                _zones(source, lookups, options.lookup, *own) for own in enumerate(matrix.shape)
            )
            column = {zone: i for i, zone in enumerate(destinations)}
            rows, columns, trips = _cells(
                source, matrix, np.array([column.get(z, -1) for z in origins])
            )
            if not len(lookups):
                warn(
                    f"{source} has no lookup, so its zones are taken to be 1 to "
                    f"{max(matrix.shape):,}."
                )
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise fault(source, None, f"is truncated, or not an OMX file: {error}") from None
    return Trips(
        source,
        np.zeros(len(rows), np.int64),
        origins + destinations,
        rows,
        len(origins) + columns,
        trips,
    )
