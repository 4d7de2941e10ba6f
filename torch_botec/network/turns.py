"""The turns that a network lists: from one link into the next, with a penalty or a delay."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, RowError
from ..kernels.jit import Array
from . import checks

TURN_COLUMNS = {"turn_penalty": 0.0, "turn_capacity": math.inf, "turn_b": 0.15, "turn_power": 4.0}


class Turns(NamedTuple):
    """By link position. A turn with a capacity is `delayed` by its own flow."""

    before: Array
    after: Array
    delayed: Array
    u_turns: bool  # whether one that is not listed may be taken


def turn_rows(turns: Any) -> list[tuple[Any, ...]]:
    try:
        if isinstance(turns, Mapping):
            rows = [(*links, penalty) for links, penalty in turns.items()]
        else:
            rows = [checks.as_ids(row) for row in turns]
    except TypeError:
        rows = [()]
    if isinstance(turns, str) or not all(2 <= len(row) <= 6 for row in rows):
        raise InputError(
            "turns must be rows of (from link, to link, penalty), which may go on with capacity, "
            "b and power. read_network also takes a file."
        )
    return rows


def _check_figures(columns: dict[str, Array], describe: Callable[[int], str]) -> None:
    penalty, capacity = columns["turn_penalty"], columns["turn_capacity"]
    faults = {
        "has no penalty. Give it a number, or inf for a ban.": ~(penalty > -np.inf),
        "needs a capacity above 0, or none. A penalty of inf bans it.": ~(capacity > 0),
        "has a capacity, so its penalty may not be negative.": (capacity < np.inf) & (penalty < 0),
    }
    for message, bad in faults.items():
        if bad.any():
            raise RowError(f"{describe(int(bad.argmax()))} {message}", "turns", int(bad.argmax()))
    for name in ("b", "power"):
        checks.check_column(name, columns[f"turn_{name}"], "turns", describe)


def gather_turns(
    turns: Any,
    u_turns: bool,
    position: Callable[[Hashable], int],
    ends: Callable[[int], tuple[Hashable, Hashable]],
) -> tuple[Turns, dict[str, Array]]:
    """The turns and their figures. `position` finds a link, and `ends` gives its two nodes."""
    rows, seen = turn_rows(turns), dict[tuple[int, int], None]()

    def describe(row: int) -> str:
        return f"the turn from link {rows[row][0]} to link {rows[row][1]}"

    for row, (first, second, *_) in enumerate(rows):
        try:
            links = position(first), position(second)
        except InputError as error:
            raise RowError(f"{describe(row)} cannot be made. {error}", "turns", row) from None
        end, start = ends(links[0])[1], ends(links[1])[0]
        if end != start:
            message = (
                f"{describe(row)} cannot be made: the links do not meet. The first ends at node "
                f"{end}, and the second starts at node {start}."
            )
            raise RowError(message, "turns", row)
        if links in seen:
            raise RowError(f"{describe(row)} is listed twice. Keep one.", "turns", row)
        seen[links] = None
    columns = {}
    for place, (name, default) in enumerate(TURN_COLUMNS.items(), 2):
        values = [row[place] if place < len(row) else default for row in rows]
        columns[name] = checks.as_column(name, values, len(rows), "turn")
    _check_figures(columns, describe)
    before, after = np.array(list(seen), np.int64).reshape(-1, 2).T
    return Turns(before, after, columns["turn_capacity"] < np.inf, bool(u_turns)), columns
