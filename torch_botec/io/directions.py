"""Which ways each row of a link table runs, and the ids of the links that it gives."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..errors import warn
from ..kernels.jit import Array
from .table import Table


def _flagged(table: Table, gmns: bool, has_twin: Array) -> Array:
    if "direction" in table and not gmns:
        flag = table.flags("direction")
        unknown = ~np.isin(flag, (-1, 0, 1))
        if unknown.any():
            row = int(unknown.argmax())
            raise table.error(row, "the direction must be 1 (as listed), -1 (reverse) or 0 (both).")
        return np.stack([flag >= 0, flag <= 0], 1)
    directed, two_way = table.flags("directed"), table.flags("two_way")
    forward, back = directed != -1, (directed <= 0) | (two_way == 1)
    unsaid = np.isnan(directed) & np.isnan(two_way)
    sided = [[k for k in table.places if k.endswith(way)] for way in ("_ab", "_ba")]
    if sided[1]:
        ab, ba = (np.any([table.numbers(k) > 0 for k in side or ["tail_ab"]], 0) for side in sided)
        forward = np.where(unsaid, ab | ~ba | (not sided[0]), forward)
        back = np.where(unsaid, ba, back)
    elif gmns and (flagged := unsaid & (table.flags("dir_flag") == 0) & ~has_twin).any():
        warn(
            f"{table.path}: {flagged.sum():,} link(s) with dir_flag 0 and no `directed` "
            "are read as two-way."
        )
        back |= flagged
    return np.stack([forward, back], 1)


def directions(
    table: Table, tail: list[Hashable], head: list[Hashable], gmns: bool
) -> tuple[Array, Array]:
    """For each row, whether it has a link from tail to head and one back, (rows, 2); and whether it
    is one direction of a two-way street whose other has a row of its own.
    """
    ends = list(zip(tail, head, strict=True))

    def has_twin(among: Array) -> Array:
        listed = {ends[row] for row in np.flatnonzero(among)}
        return np.array([(b, a) in listed and a != b for a, b in ends])

    ways = _flagged(table, gmns, has_twin(np.ones(len(ends), bool)))
    both = ways[:, 0] & ways[:, 1]
    doubled = both & has_twin(both)
    # Where only a few rows have such a twin, they are parallel streets, as in a crescent.
    loops = np.array([a == b for a, b in ends])
    if "reversed" in table or (doubled.any() and (doubled | loops)[both].all()):
        ways[doubled | (both & loops), 1] = False
        if "reversed" not in table:
            warn(
                f"{table.path}: each of its {doubled.sum():,} two-way rows has the other direction "
                "in a row of its own, so each is read as one link."
            )
    else:
        doubled[:] = False
    table.record("direction", "direction", "directed", "two_way")
    return ways, doubled


def link_ids(
    table: Table, rows: Array, tail: list[Hashable], head: list[Hashable]
) -> list[Hashable]:
    """The id of each link, which comes from one of the `rows`. A second direction's ends in _r."""
    if "link" not in table:
        return list(range(1, len(rows) + 1))
    given, first, found = table.ids("link"), dict[Hashable, tuple[Hashable, Hashable]](), []
    for row, start, end in zip(rows.tolist(), tail, head, strict=True):
        is_reverse = first.get(given[row]) == (end, start)
        first.setdefault(given[row], (start, end))
        found.append(f"{given[row]}_r" if is_reverse else given[row])
    table.record("link")
    return found
