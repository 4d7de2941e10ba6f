"""Demand as a matrix in a table, with zone ids along its top and down its side."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable

import numpy as np

from ..errors import listing, warn
from ..kernels.jit import Array
from ..network.checks import check_size
from .header import DELIMITERS, Row, first_rows, is_comment, is_total, split
from .ledger import ledger
from .records import Options, Trips
from .table import is_note, numbers_of, report_doubt
from .text import Numbers, Source, as_id, fault, loose_id, plain_name

IsZone = Callable[[Hashable], bool]
_CORNER = re.compile(
    r"|rowlabels|zones?(id)?|taz|o|from|origins?(zone)?|(o|from|orig\w*)(d|to|dest\w*)"
)
_SIDE_COLUMNS = 3  # the zones' ids stand in one of the first few


def _label(cell: str) -> str:
    """An id however it is spelt; empty for a blank, a comment or a total."""
    try:
        return (
            ""
            if cell.startswith("#") or is_total(cell)
            else loose_id(as_id(cell.strip(' "'))) or "0"
        )
    except ValueError:
        return ""


def _id(cell: str) -> Hashable:
    try:
        return as_id(cell)
    except ValueError:
        return None


def find_matrix(source: Source, text: str, is_zone: IsZone) -> tuple[str, int, int] | None:
    """The delimiter, the line of the row that names the zones, and the column that does."""
    for delimiter in DELIMITERS:
        top = [row for row in first_rows(source, text, delimiter) if not is_comment(row[1])]
        if max((len(cells) for _, cells in top), default=0) < 2:
            continue
        starts = [row.split(delimiter, _SIDE_COLUMNS) for row in text.split("\n")]
        for line, cells in top[:10]:
            best, most = None, 0.0
            for side in range(min(_SIDE_COLUMNS, len(cells) - 1)):
                labels = list(filter(None, map(_label, cells[side + 1 :])))
                below = [
                    own
                    for row in starts[line:]
                    if len(row) > side + 1 and (own := _label(row[side]))
                ]
                # A long table's first column repeats itself, and a matrix's cannot.
                if len(set(labels)) < len(labels) or len(set(below)) < len(below) or not below:
                    continue
                if side and is_zone(_id(cells[side])):
                    break
                score = len(set(below) & set(labels)) / max(min(len(below), len(labels)), 1)
                zones = [is_zone(_id(cell)) for cell in cells[side + 1 :] if _label(cell)]
                if _CORNER.fullmatch(plain_name(cells[side])) and sum(zones) > len(zones) / 2:
                    score += 0.51
                if score > max(most, 0.5) or (score == most > 0 and cells[side] and not cells[0]):
                    best, most = side, score
            if best is not None:
                return delimiter, line, best
            if len(cells) > 2 and _label(cells[0]).isdigit():
                break  # data, not a title
    return None


def _values(source: Source, rows: list[Row], places: list[int], number: Numbers) -> Array:
    known: dict[str, float] = {}
    for line, cells in rows:
        try:
            known |= {cell: number(cell) for cell in {cells[i] for i in places} - known.keys()}
        except ValueError as cause:
            raise fault(source, line, f"a cell is {cause}. Correct it.") from None
    report_doubt(str(source), number, list(known), True)
    return np.array([[known[cells[i]] for i in places] for _, cells in rows]).reshape(len(rows), -1)


def _is_text(cells: list[str], number: Numbers) -> bool:
    try:
        for cell in cells:
            number(cell)
    except ValueError:
        return True
    return False


def _inner(source: Source, labels: list[str], values: Array, is_zone: IsZone, what: str) -> Array:
    """Which columns are zones'. One of another name may be a margin, or say something else.

    One whose name is like the zones' own stays, so that an unknown zone is refused.
    """
    zone = np.array([is_zone(_id(label)) for label in labels])
    numbered = all(
        isinstance(_id(label), int) for label, own in zip(labels, zone, strict=True) if own
    )
    sums, keep, left = np.nansum(values[:, zone], 1), np.ones(len(labels), bool), []
    for i in np.flatnonzero(~zone) if zone.any() else ():
        given = ~np.isnan(values[:, i])
        if not isinstance(_id(labels[i]), int) and np.allclose(
            values[given, i], sums[given], rtol=1e-3, atol=0.5
        ):
            keep[i] = False
        elif is_total(labels[i]) or (numbered and not isinstance(_id(labels[i]), int)):
            keep[i] = False
            left.append(labels[i])
    if left:
        ledger().left(
            source, f"{what} {listing(left, len(left))}", "no zone, nor the sum of the others"
        )
    return keep


def read_matrix(
    source: Source, text: str, found: tuple[str, int, int], options: Options, is_zone: IsZone
) -> Trips:
    delimiter, top, side = found
    (_, header), *rows = (
        r for r in split(source, text, delimiter) if r[0] >= top and not is_comment(r[1])
    )
    while len(rows) > 1 and is_note(rows[-1][1], 0) and not is_zone(_id(rows[-1][1][0])):
        rows.pop()
    if rows and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in rows):
        header = ["", *header]  # R writes no corner cell
    places = [i for i, cell in enumerate(header) if i > side and cell]
    check_size("zones", len(places) - 1, f"{source}, line {top}: the matrix")
    for line, cells in rows:
        if is_total(cells[side] if len(cells) > side else ""):
            cells += [""] * (len(header) - len(cells))
        if len(cells) <= places[-1] or any(cells[len(header) :]):
            cut = " The file is truncated." if line == rows[-1][0] else " Correct it."
            raise fault(
                source, line, f"the row has {len(cells)} cells, and the header {len(header)}.{cut}"
            )
    number = numbers_of(source, delimiter, rows, options)
    places = [
        i
        for i in places
        if is_zone(_id(header[i])) or not _is_text([r[i] for _, r in rows], number)
    ]
    values = _values(source, rows, places, number)
    names = [cells[side] or "total" for _, cells in rows], [header[i] for i in places]
    columns = _inner(source, names[1], values, is_zone, "column")
    kept = _inner(source, names[0], values[:, columns].T, is_zone, "row")
    values, lines = values[kept][:, columns], np.array([line for line, _ in rows])[kept]
    try:
        origins, destinations = (
            [as_id(own) for own in np.array(labels, object)[mask]]
            for labels, mask in zip(names, (kept, columns), strict=True)
        )
    except ValueError as cause:
        raise fault(source, None, f"a zone is {cause}. Correct it.") from None
    row, column = (np.nan_to_num(values, posinf=np.inf) != 0).nonzero()
    zones = [*origins, *destinations]
    trips = Trips(source, lines[row], zones, row, len(origins) + column, values[row, column])
    if len(origins) < len(destinations) and kept[-1] and trips.looks_cut():
        message = (
            f"the matrix ends after {len(origins)} of {len(destinations)} rows. It is truncated"
        )
        raise fault(source, rows[-1][0], f"{message}; if not, add rows of zeros.")
    blanks = sum(
        origins[i] != destinations[j] for i, j in zip(*np.isnan(values).nonzero(), strict=True)
    )
    if blanks and columns.all():  # a margin vouches for the blanks
        warn(f"{source}: {blanks:,} blank cell(s) off the diagonal are read as no trips.")
    ledger().took(
        "demand",
        f"{source}: a matrix of {len(origins):,} origins by {len(destinations):,} destinations",
    )
    return trips
