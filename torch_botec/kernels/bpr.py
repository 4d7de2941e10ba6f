"""The BPR link time t₀ (1 + b v^power) at v = x / capacity, its slope and its adjoint.

A table has one row for each parameter and one column for each link. With a sixth row, m, it is the
hyperbola t₀ + b (v − 1 + √((v − 1)² + power · v + m)), as Spiess's and Akçelik's curves both are.
"""

from __future__ import annotations

import numpy as np

from .jit import Array, inline, inner, loop

CAPACITY, FREE_FLOW_TIME, B, POWER, TOLL, ROUNDING = range(6)


@inline
def _hyperbola(table: Array, link: int, flow: float) -> tuple[float, float, float]:
    """v, the root, and the slope in x."""
    ratio, linear = flow / table[CAPACITY, link], table[POWER, link]
    root = np.sqrt((ratio - 1.0) ** 2 + linear * ratio + table[ROUNDING, link])
    rise = 1.0 + (ratio - 1.0 + 0.5 * linear) / root
    return ratio, root, table[B, link] * rise / table[CAPACITY, link]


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
    if len(table) > ROUNDING:
        ratio, root, slope = _hyperbola(table, link, flow)
        return table[FREE_FLOW_TIME, link] + table[B, link] * (ratio - 1.0 + root), slope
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


def integral(table: Array, flow: Array) -> Array:
    """Each link's term of Beckmann's objective, toll included, up to a constant."""
    capacity, free, b, power, toll = table[:ROUNDING]
    if len(table) == ROUNDING:
        return flow * (free + toll + (evaluate(table, flow)[0] - free) / (power + 1))
    over = flow / capacity - 1
    s, q = over + power / 2, table[ROUNDING] + power - power**2 / 4  # the root is √(s² + q)
    root = np.sqrt(s**2 + q)
    total = np.where(s < 0, q / (root + np.abs(s)), root + s)
    return flow * (free + toll) + b * capacity / 2 * (over**2 + s * root + q * np.log(total))


def is_constant(table: Array) -> Array:
    """Which links cost no more with more flow. A slope cannot say: BPR's is 0 on an empty link."""
    if len(table) > ROUNDING:
        return table[B] == 0
    return table[FREE_FLOW_TIME] * table[B] * table[POWER] == 0


@inline
def is_quartic(table: Array) -> bool:
    """Whether every link has the usual power and a capacity, so that loops need no branch."""
    odd = int(len(table) > ROUNDING)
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
    if len(table) > ROUNDING:
        for link in range(len(flow)):
            (ratio, root, slope), bar = _hyperbola(table, link, flow[link]), time_bar[link]
            flow_bar[link], under = bar * slope, 0.5 * bar * table[B, link] / root
            table_bar[CAPACITY, link] -= flow_bar[link] * ratio
            table_bar[FREE_FLOW_TIME, link] += bar
            table_bar[B, link] += bar * (ratio - 1.0 + root)
            table_bar[POWER, link] += under * ratio
            table_bar[ROUNDING, link] += under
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


@loop
def pull_back_all(
    tables: Array,
    flows: Array,
    time_bars: Array,
    flow_bars: Array,
    table_bars: Array,
    wanted: Array,
) -> None:
    """`pull_back` for a batch. The adjoints have the directions before the batch."""
    for k in range(len(time_bars)):
        for b in range(len(tables)):
            bars = time_bars[k, b], flow_bars[k, b], table_bars[k, b]
            pull_back(tables[b], False, flows[b], bars[0], bars[1], bars[2], wanted)
