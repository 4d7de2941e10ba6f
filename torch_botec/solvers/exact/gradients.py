"""Conjugate gradients on the shifts of the detours that are off their bounds.

One that meets a bound stays there, and the others keep their direction. Starting afresh at each
bound takes forty times as many steps where links have constant times.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, inner, loop
from ...kernels.link_lists import links_at
from .detours import Detours, differences, gather_costs, scatter_rows

_MOST_STEPS = 300
_STEPS_A_CALL = 50  # so that Ctrl-C is heard
# Most detours are sums of others. Of those on a link, only this many take part, the roomiest.
_COVER = 12


class _Free(NamedTuple):
    """By detour. The `weight` is 1 over the curvature, or 0 once it is stopped."""

    low: Array
    high: Array
    amount: Array
    offset: Array
    weight: Array
    dearer: Array
    before: Array  # `dearer` at the last step
    direction: Array
    cut: Array


@loop
def _thin_out(rows: Detours, chosen: Array, wanted: Array) -> int:
    """Keep, in their order, the `chosen` rows that have a link which is still `wanted` in some."""
    count = 0
    for i in range(len(chosen)):
        k = chosen[i]
        links, needed = links_at(rows.address[k], rows.plus[k] + rows.minus[k]), False
        for j in range(len(links)):
            needed |= wanted[links[j]] > 0
        if needed:
            for j in range(len(links)):
                wanted[links[j]] -= 1
            chosen[count] = k
            count += 1
    return count


@inner
def _bounded_step(
    rows: Detours, free: _Free, cost: Array, slope: Array, moved: Array, change: Array
) -> None:
    """Take the step that is best without bounds, with each detour stopped at its own.

    If that gains less than going to the first bound, it is cut back.
    """
    low, high, amount, _offset, weight, dearer, _, direction, cut = free
    fall, curvature, first = 0.0, 1e-300, np.inf
    for k in range(len(amount)):
        if direction[k] != 0:
            fall += dearer[k] * direction[k]
            reach = ((high[k] if direction[k] > 0 else low[k]) - amount[k]) / direction[k]
            first = reach if reach < first else first
    for link in range(len(cost)):
        moved[link] = 0.0
    scatter_rows(rows, direction, -1.0, moved)
    for link in range(len(cost)):
        curvature += slope[link] * moved[link] * moved[link]
    length = -fall / curvature if -fall / curvature < 1e6 * first else 1e6 * first
    while True:
        value = length * fall
        for k in range(len(amount)):
            new = amount[k] + length * direction[k]
            cut[k] = low[k] - new if new < low[k] else 0.0
            cut[k] = high[k] - new if new > high[k] else cut[k]
            value += dearer[k] * cut[k]
        for link in range(len(cost)):
            change[link] = length * moved[link]
        if length <= first:
            break
        scatter_rows(rows, cut, -1.0, change)
        for link in range(len(cost)):
            value += 0.5 * slope[link] * change[link] * change[link]
        if value <= first * (fall + 0.5 * first * curvature):
            break
        length = 0.3 * length if 0.3 * length > first else first
    for link in range(len(cost)):
        cost[link] += slope[link] * change[link]
    for k in range(len(amount)):
        if direction[k] != 0:
            bound = high[k] if direction[k] > 0 else low[k]
            if (bound - amount[k]) / direction[k] <= length:
                amount[k], weight[k], direction[k] = bound, 0.0, 0.0
            amount[k] += length * direction[k]


@loop
def _descend(
    rows: Detours, free: _Free, cost: Array, slope: Array, goal: float, previous: float, work: Array
) -> float:
    """Take some steps. Returns the `previous` for going on, or 0 at the goal."""
    low, high, amount, offset, weight, dearer, before, direction, _cut = free
    for _ in range(_STEPS_A_CALL):
        gather_costs(rows, cost, offset, dearer)
        excess = size = overlap = along = 0.0
        for k in range(len(amount)):
            if weight[k]:
                excess += dearer[k] * (amount[k] - (low[k] if dearer[k] > 0 else high[k]))
                size += weight[k] * dearer[k] * dearer[k]
                overlap += weight[k] * dearer[k] * before[k]
                along += dearer[k] * direction[k]
        if excess <= goal or size < 1e-300:
            return 0.0
        kept = (size - overlap) / previous  # Polak and Ribière's rule
        if kept < 0 or kept * along >= size:
            kept = 0.0
        for k in range(len(amount)):
            direction[k], before[k] = kept * direction[k] - weight[k] * dearer[k], dearer[k]
        previous = size
        _bounded_step(rows, free, cost, slope, work[0], work[1])
    return previous


def level_together(
    rows: Detours,
    low: Array,
    high: Array,
    amount: Array,
    offset: Array,
    cost: Array,
    slope: Array,
    goal: float,
) -> None:
    """Move `amount`, and the link costs with it, until the free detours' excess is below `goal`."""
    room = np.minimum(amount - low, high - amount)
    chosen = np.argsort(-room)[: np.count_nonzero(room > 0)]
    chosen = np.sort(chosen[: _thin_out(rows, chosen, np.full(len(cost), _COVER))])
    rows = rows.select(chosen)
    curvature = differences(rows, slope, 1.0)
    # A detour without a slope goes to its bound in one step of its own.
    weight = np.divide(1, curvature, out=np.zeros(len(chosen)), where=curvature > 1e-100)
    own = (column[chosen] for column in (low, high, amount, offset))
    free = _Free._make([*own, weight, *np.zeros((4, len(chosen)))])
    previous, work = np.inf, np.empty((2, len(cost)))
    for _ in range(_MOST_STEPS // _STEPS_A_CALL):
        previous = _descend(rows, free, cost, slope, goal, previous, work)
        if not previous:
            break
    amount[chosen] = free.amount.clip(free.low, free.high)
