"""The BPR link time t₀ (1 + b (x / capacity)^power), its slope and its adjoint.

A table has one row for each parameter and one column for each link.
"""

from __future__ import annotations

import numpy as np

from .jit import Array, inline, inner, loop

CAPACITY, FREE_FLOW_TIME, B, POWER, TOLL = range(5)


@inline
def _load(table: Array, link: int, flow: float) -> tuple[float, float, float]:
    """v = x / capacity, v^power, and its slope in x. An infinite slope at x = 0 counts as 0."""
    capacity, power = table[CAPACITY, link], table[POWER, link]
    inverse = 1.0 / capacity if capacity > 0.0 else 0.0
    ratio = flow * inverse
    if power == 4.0:
        lower = ratio * ratio * ratio
    elif power == 1.0:
        lower = 1.0
    elif power == 0.0:
        return ratio, 1.0, 0.0
    elif ratio > 1e-290:
        lower = ratio ** (power - 1.0)
    else:
        lower = 0.0
    return ratio, lower * ratio, power * lower * inverse


@inline
def time_and_slope(table: Array, link: int, flow: float) -> tuple[float, float]:
    _, load, slope = _load(table, link, flow)
    free, b = table[FREE_FLOW_TIME, link], table[B, link]
    return free * (1.0 + b * load), free * b * slope


@loop
def _evaluate(table: Array, flow: Array, time: Array, slope: Array) -> None:
    for link in range(len(flow)):
        time[link], slope[link] = time_and_slope(table, link, flow[link])


def evaluate(table: Array, flow: Array) -> tuple[Array, Array]:
    """Every link's time and slope."""
    time, slope = np.empty(len(flow)), np.empty(len(flow))
    _evaluate(table, flow, time, slope)
    return time, slope


@inline
def is_quartic(table: Array) -> bool:
    """Whether every link has the usual power and a capacity, so that loops need no branch."""
    odd = 0
    for link in range(table.shape[1]):
        odd += (table[POWER, link] != 4.0) + (table[CAPACITY, link] <= 0.0)
    return odd == 0


@inner
def times(table: Array, quartic: bool, flow: Array, time: Array) -> None:
    capacity, free, b = table[CAPACITY], table[FREE_FLOW_TIME], table[B]
    if quartic:
        for link in range(len(flow)):
            square = (flow[link] / capacity[link]) ** 2
            time[link] = free[link] * (1.0 + b[link] * square * square)
    else:
        for link in range(len(flow)):
            time[link] = time_and_slope(table, link, flow[link])[0]


@inner
def pull_back(
    table: Array,
    quartic: bool,
    flow: Array,
    time_bar: Array,
    flow_bar: Array,
    table_bar: Array,
    wanted: Array,
) -> None:
    """Set x̄ = (∂t/∂x) t̄, and add (∂t/∂table)ᵀ t̄ to at least the `wanted` rows of `table_bar`."""
    if quartic and not (wanted[FREE_FLOW_TIME] or wanted[B] or wanted[POWER]):
        capacity, frees, bs, out = table[CAPACITY], table[FREE_FLOW_TIME], table[B], table_bar[0]
        for link in range(len(flow)):
            inverse = 1.0 / capacity[link]
            ratio = flow[link] * inverse
            flow_bar[link] = time_bar[link] * frees[link] * bs[link] * 4.0 * ratio**3 * inverse
            out[link] -= flow_bar[link] * ratio
        return
    for link in range(len(flow)):
        ratio, load, slope = _load(table, link, flow[link])
        free, b, bar = table[FREE_FLOW_TIME, link], table[B, link], time_bar[link]
        flow_bar[link] = bar * free * b * slope
        table_bar[CAPACITY, link] -= flow_bar[link] * ratio
        table_bar[FREE_FLOW_TIME, link] += bar * (1.0 + b * load)
        table_bar[B, link] += bar * free * load
        if wanted[POWER] and ratio > 0.0:
            table_bar[POWER, link] += bar * free * b * load * np.log(ratio)
