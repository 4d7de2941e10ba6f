"""How much flow to shift on each detour: a convex quadratic programme with bounds.

With shifts t and link costs c + slope ∘ Zᵀt, a detour is level if its two sides cost the same, or
if all who can have left the dearer one. Its excess is the difference in cost times the flow that
could still leave. One detour at a time removes most of that cheaply. Conjugate gradients remove
what detours keep handing to each other, as on steep shared links or beside constant times.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.incidence import dot, total
from ...kernels.jit import Array, loop
from .detours import ROWS_PER_THREAD, Detours, differences, gather_costs, sides
from .gradients import level_together

_RELAX = 1.5
_REPEATS = 4  # of the worst detours, after each look at all
_PASSES = 8  # between two judgements of the progress
_SLOW = 0.4  # of the excess is left after them: the gradients take over
_LOOKS = 6000  # at a detour: about what a return to Python costs
_MANY = 2000  # detours, of which it pays to leave some out
_MOST_TURNS = 6
_WORST = 3.0  # times the mean excess makes a detour one of the worst


class Shifts(NamedTuple):
    """By detour: low ≤ amount ≤ high, and `dearer`, what its first side costs more.

    `offset` is the part of that which no flow changes, and which the links' costs leave out.
    """

    low: Array
    high: Array
    amount: Array
    dearer: Array
    offset: Array


@loop
def excess_of(shifts: Shifts) -> float:
    low, high, amount, dearer, _ = shifts
    excess = 0.0
    for k in range(len(amount)):
        excess += dearer[k] * (amount[k] - (low[k] if dearer[k] > 0 else high[k]))
    return excess


@loop
def _level_worst(
    rows: Detours,
    shifts: Shifts,
    cost: Array,
    slope: Array,
    goal: float,
    passes: int,
    curvature: Array,
    worst: Array,
) -> float:
    """Newton steps on the detours with most excess, one after the other.

    Returns the last excess that it saw. If that is above `goal`, `dearer` is left out of date.
    """
    low, high, amount, dearer, offset = shifts
    excess = 0.0
    for done in range(passes):
        if done:
            gather_costs(rows, cost, offset, dearer)
        excess, largest, count = 0.0, 0.0, 0
        for k in range(len(amount)):
            own = dearer[k] * (amount[k] - (low[k] if dearer[k] > 0 else high[k]))
            excess, largest = excess + own, own if own > largest else largest
        if excess <= goal:
            break
        bar = _WORST * excess / len(amount)
        bar = bar if bar < 0.1 * largest else 0.1 * largest
        for k in range(len(amount)):
            worst[count] = k
            count += dearer[k] * (amount[k] - (low[k] if dearer[k] > 0 else high[k])) > bar
        for _ in range(_REPEATS):
            for i in range(count):
                k = worst[i]
                plus, minus = sides(rows, k)
                relax = _RELAX
                if curvature[k] == 0:
                    curvature[k], relax = total(slope, plus) + total(slope, minus) + 1e-300, 1.0
                now = total(cost, plus) - total(cost, minus) + offset[k]
                new = amount[k] - relax * now / curvature[k]
                new = low[k] if new < low[k] else new
                new = high[k] if new > high[k] else new
                change, amount[k] = new - amount[k], new
                if change != 0:
                    for j in range(len(plus)):
                        cost[plus[j]] += slope[plus[j]] * change
                    for j in range(len(minus)):
                        cost[minus[j]] -= slope[minus[j]] * change
    return excess


def _level_all(rows: Detours, start: Shifts, cost: Array, slope: Array, goal: float) -> Array:
    shifts = start._replace(amount=start.amount.copy(), dearer=start.dearer.copy())
    count, before = len(start.low), np.inf
    cost, curvature, worst = cost.copy(), np.zeros(count), np.empty(count, np.int64)
    # A few detours stay in the kernel for many passes, which cost less than a return to Python.
    # With many, looking at them all is the work, and Python shares that among threads.
    passes = max(_PASSES, _LOOKS // (count + 50))
    calls = passes if count >= 2 * ROWS_PER_THREAD else 1
    for _ in range(_MOST_TURNS):
        for _ in range(calls):
            excess = _level_worst(
                rows, shifts, cost, slope, goal, passes // calls, curvature, worst
            )
            if excess <= goal:
                return shifts.amount
            shifts.dearer[:] = differences(rows, cost) + shifts.offset
        if excess > _SLOW * before:
            level_together(rows, *shifts[:3], shifts.offset, cost, slope, 0.5 * goal)
            shifts.dearer[:] = differences(rows, cost) + shifts.offset
        before = excess
    return shifts.amount


def level(rows: Detours, start: Shifts, cost: Array, slope: Array, goal: float) -> Array:
    """The amounts at which the excess is near `goal`. `cost` is that of the links at `start`."""
    if len(start.low) < _MANY:
        return _level_all(rows, start, cost, slope, goal)
    # Most detours have few travellers, or are too dear to come into play. They can wait.
    low, high, amount, dearer, _ = start
    leaving = np.where(dearer > 0, amount - low, high - amount)
    size = np.abs(dearer)
    usual = dot(size, leaving) / max(leaving.sum(), 1e-300)
    at_stake = size * leaving + (high - low) * (usual - size).clip(0.0)
    chosen = np.flatnonzero(at_stake > 0.5 * goal / len(low))
    own, result = Shifts(*(column[chosen] for column in start)), amount.copy()
    result[chosen] = _level_all(rows.select(chosen), own, cost, slope, goal)
    return result
