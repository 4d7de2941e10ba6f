"""The steps of `blocking`, a second each, and their adjoint.

In a step, for each lane group g, movement m and street e:

    arrivals   A = κ M, of the vehicles M that entered a lag ago and are still on their way
    release    u = min(Q + (1 − σ) A, s · Σ β gate · Π (1 − (w / places)²))
    demand     d = min(w + β u, s_m (protected + permitted · following · exp(−gap · foes)))
    supply     R = (Σ (α / room)⁴)^(−1/4), a soft minimum over the street's lane groups
    flow       F = d · min(1, R / Σ d)

Q is the queue, and w are the vehicles that have left it and wait to make their movement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, inline, loop

GATE, PROTECTED, PERMITTED = range(3)  # the kinds of green
WAITING, GROWTH, STOPS, LONGEST = range(4)  # what is added up for each lane group
_LEAST_ROOM = 1e-3


class Layout(NamedTuple):
    street: Array  # by lane group
    lag: Array
    back: Array  # the steps until room that is freed reaches the entrance
    kappa: Array
    storage: Array
    group: Array  # by movement
    target: Array
    head: Array
    saturation: Array
    places: Array
    foe_start: Array
    foes: Array
    entry: Array  # by street: the most that can set out in a step
    gap: Array  # by movement, in seconds
    following: float  # the flow through an endless gap, over the saturation flow


class Horizon(NamedTuple):
    weights: Array  # (steps, 2): of a queue in WAITING, and in GROWTH
    profile: Array  # (steps, streets): a source's flow over its mean


class Inputs(NamedTuple):
    """Also the form of their adjoints."""

    green: Array  # (steps, heads, kinds); the last head stands for no signal
    source: Array  # by street
    alpha: Array  # by lane group: its part of its street's traffic
    sigma: Array  # the part of that which ends its trip there
    service: Array  # its saturation flow
    beta: Array  # by movement: its part of its lane group's traffic


class Totals(NamedTuple):
    """Sums over the steps, by their weights. Also the form of their adjoints."""

    group: Array  # (4, lane groups)
    origin: Array  # (2, streets): WAITING and GROWTH of those who cannot set out
    capacity: Array  # by movement


class Tape(NamedTuple):
    """Row t + 1 is step t's. Also the form of the adjoints that cross steps."""

    group: Array  # (steps + 1, lane groups, 8)
    movement: Array  # (steps + 1, movements, 4)
    street: Array  # (steps + 1, streets, 4)


_A, _QUEUE, _U, _ROOM, _OPEN, _FREE, _IN, _OUT = range(8)
_W, _F, _PHI, _D = range(4)
_ORIGIN, _DEMAND, _SUPPLY, _RATIO = range(4)


@inline
def _opposing(own: Layout, m: int, flows: Array) -> float:
    total = 0.0
    for k in range(own.foe_start[m], own.foe_start[m + 1]):
        total += flows[own.foes[k], _F]
    return total


@loop
def forward(
    own: Layout, given: Inputs, horizon: Horizon, tape: Tape, moving: Array, totals: Totals
) -> None:
    """The tape's first row, `moving` and the totals start at 0."""
    groups, movements, streets = len(own.street), len(own.group), len(own.entry)
    weights, profile = horizon
    for g in range(groups):
        tape.group[0, g, _ROOM] = own.storage[g]
    for t in range(1, len(tape.group)):
        now, last, green = tape.group[t], tape.group[t - 1], given.green[t - 1]
        turn, turned, road = tape.movement[t], tape.movement[t - 1], tape.street[t]
        mean, trend = weights[t - 1, 0], weights[t - 1, 1]
        for e in range(streets):
            road[e, _DEMAND], road[e, _SUPPLY] = 0.0, 1e-300
        for g in range(groups):
            moving[g] += tape.group[max(t - own.lag[g], 0), g, _IN]
            now[g, _A] = own.kappa[g] * moving[g]
            moving[g] -= now[g, _A]
            room = last[g, _ROOM] - last[g, _IN] + tape.group[max(t - own.back[g], 0), g, _OUT]
            now[g, _ROOM], now[g, _OPEN], now[g, _FREE] = room, 0.0, 1.0
            road[own.street[g], _SUPPLY] += ((given.alpha[g] / max(room, _LEAST_ROOM)) ** 2) ** 2
        for m in range(movements):
            g = own.group[m]
            now[g, _OPEN] += given.beta[m] * green[own.head[m], GATE]
            now[g, _FREE] *= max(1.0 - (turned[m, _W] / own.places[m]) ** 2, 1e-9)
        for g in range(groups):
            joining = (1.0 - given.sigma[g]) * now[g, _A]
            stock = last[g, _QUEUE] + joining
            u = min(stock, given.service[g] * now[g, _OPEN] * now[g, _FREE])
            queue = stock - u
            now[g, _U], now[g, _QUEUE], now[g, _OUT] = u, queue, u + now[g, _A] - joining
            totals.group[WAITING, g] += mean * queue
            totals.group[GROWTH, g] += trend * queue
            totals.group[STOPS, g] += mean * joining * (1.0 - now[g, _OPEN] / (1.0 + queue))
            totals.group[LONGEST, g] = max(totals.group[LONGEST, g], queue)
        for m in range(movements):
            phi, permitted = 1.0, green[own.head[m], PERMITTED]
            if permitted > 0.0 and own.foe_start[m + 1] > own.foe_start[m]:
                phi = own.following * np.exp(-own.gap[m] * _opposing(own, m, turned))
            capacity = own.saturation[m] * (green[own.head[m], PROTECTED] + permitted * phi)
            turn[m, _W] = turned[m, _W] + given.beta[m] * now[own.group[m], _U]
            turn[m, _PHI], turn[m, _D] = phi, min(turn[m, _W], capacity)
            road[own.target[m], _DEMAND] += turn[m, _D]
            totals.capacity[m] += mean * capacity
        for e in range(streets):
            stock = tape.street[t - 1, e, _ORIGIN] + given.source[e] * profile[t - 1, e]
            leaving = min(stock, own.entry[e])
            road[e, _DEMAND] += leaving
            ratio = 1.0
            if road[e, _DEMAND] ** 4 * road[e, _SUPPLY] > 1.0:
                ratio = 1.0 / (np.sqrt(np.sqrt(road[e, _SUPPLY])) * road[e, _DEMAND])
            road[e, _RATIO], road[e, _ORIGIN] = ratio, stock - leaving * ratio
            totals.origin[WAITING, e] += mean * road[e, _ORIGIN]
            totals.origin[GROWTH, e] += trend * road[e, _ORIGIN]
        for m in range(movements):
            turn[m, _F] = turn[m, _D] * road[own.target[m], _RATIO]
            turn[m, _W] -= turn[m, _F]
            totals.group[WAITING, own.group[m]] += mean * turn[m, _W]
        for g in range(groups):
            e = own.street[g]
            now[g, _IN] = given.alpha[g] * road[e, _DEMAND] * road[e, _RATIO]


@loop
def backward(
    own: Layout,
    given: Inputs,
    horizon: Horizon,
    tape: Tape,
    seed: Totals,
    lagged: Array,
    bars: Tape,
    out: Inputs,
) -> None:
    """Add the inputs' adjoints to `out`. All but `seed` start at 0.

    `lagged` is (steps + 1, lane groups, 2), for inflows and outflows. `bars` has no steps.
    """
    groups, movements, streets = len(own.street), len(own.group), len(own.entry)
    weights, profile = horizon
    lane, move, way = bars
    for t in range(len(tape.group) - 1, 0, -1):
        now, green, green_bar = tape.group[t], given.green[t - 1], out.green[t - 1]
        turn, turned, road = tape.movement[t], tape.movement[t - 1], tape.street[t]
        mean, trend = weights[t - 1, 0], weights[t - 1, 1]
        for e in range(streets):
            way[e, _DEMAND] = way[e, _RATIO] = way[e, _SUPPLY] = 0.0
        for g in range(groups):
            e, bar = own.street[g], lagged[t, g, 0] - lane[g, _ROOM]
            out.alpha[g] += bar * road[e, _DEMAND] * road[e, _RATIO]
            way[e, _DEMAND] += bar * given.alpha[g] * road[e, _RATIO]
            way[e, _RATIO] += bar * given.alpha[g] * road[e, _DEMAND]
            lane[g, _U] = 0.0
        for m in range(movements):
            e = own.target[m]
            move[m, _W] += mean * seed.group[WAITING, own.group[m]]
            bar = move[m, _F] - move[m, _W]
            move[m, _D], move[m, _F] = bar * road[e, _RATIO], 0.0
            way[e, _RATIO] += bar * turn[m, _D]
        for e in range(streets):
            stock, ratio = (
                tape.street[t - 1, e, _ORIGIN] + given.source[e] * profile[t - 1, e],
                road[e, _RATIO],
            )
            way[e, _ORIGIN] += mean * seed.origin[WAITING, e] + trend * seed.origin[GROWTH, e]
            if ratio < 1.0:
                bar = (way[e, _RATIO] - way[e, _ORIGIN] * min(stock, own.entry[e])) * ratio
                way[e, _DEMAND] -= bar / road[e, _DEMAND]
                way[e, _SUPPLY] = -0.25 * bar / road[e, _SUPPLY]
            if stock < own.entry[e]:
                way[e, _ORIGIN] += way[e, _DEMAND] - way[e, _ORIGIN] * ratio
            out.source[e] += way[e, _ORIGIN] * profile[t - 1, e]
        for m in range(movements):
            g, head, phi = own.group[m], own.head[m], turn[m, _PHI]
            bar, capacity_bar = move[m, _D] + way[own.target[m], _DEMAND], mean * seed.capacity[m]
            if turned[m, _W] + given.beta[m] * now[g, _U] - turn[m, _D] > 1e-12:
                capacity_bar += bar
            else:
                move[m, _W] += bar
            out.beta[m] += move[m, _W] * now[g, _U]
            lane[g, _U] += move[m, _W] * given.beta[m]
            capacity_bar *= own.saturation[m]
            green_bar[head, PROTECTED] += capacity_bar
            green_bar[head, PERMITTED] += capacity_bar * phi
            if phi < 1.0:
                for k in range(own.foe_start[m], own.foe_start[m + 1]):
                    move[own.foes[k], _F] -= (
                        capacity_bar * green[head, PERMITTED] * phi * own.gap[m]
                    )
        for g in range(groups):
            joining, queue = (1.0 - given.sigma[g]) * now[g, _A], now[g, _QUEUE]
            stop_bar, out_bar = mean * seed.group[STOPS, g], lagged[t, g, 1]
            lane[g, _QUEUE] += mean * seed.group[WAITING, g] + trend * seed.group[GROWTH, g]
            lane[g, _QUEUE] += stop_bar * joining * now[g, _OPEN] / (1.0 + queue) ** 2
            lane[g, _OPEN], lane[g, _FREE] = -stop_bar * joining / (1.0 + queue), 0.0
            bar = lane[g, _U] + out_bar - lane[g, _QUEUE]
            if queue > 0.0:
                out.service[g] += bar * now[g, _OPEN] * now[g, _FREE]
                lane[g, _OPEN] += bar * given.service[g] * now[g, _FREE]
                lane[g, _FREE] = bar * now[g, _U]  # times the product itself
            else:
                lane[g, _QUEUE] += bar
            bar = lane[g, _QUEUE] - out_bar + stop_bar * (1.0 - now[g, _OPEN] / (1.0 + queue))
            out.sigma[g] -= bar * now[g, _A]
            arrival_bar = out_bar + bar * (1.0 - given.sigma[g])
            lane[g, _A] += own.kappa[g] * (arrival_bar - lane[g, _A])  # that of the moving
            lagged[max(t - own.lag[g], 0), g, 0] += lane[g, _A]
            supply_bar = way[own.street[g], _SUPPLY]
            if supply_bar:
                room = max(now[g, _ROOM], _LEAST_ROOM)
                bar = 4.0 * supply_bar * (given.alpha[g] / room) ** 3 / room
                out.alpha[g] += bar
                lane[g, _ROOM] -= bar * given.alpha[g] / room if room > _LEAST_ROOM else 0.0
            lagged[max(t - own.back[g], 0), g, 1] += lane[g, _ROOM]
        for m in range(movements):
            g, full = own.group[m], turned[m, _W] / own.places[m]
            out.beta[m] += lane[g, _OPEN] * green[own.head[m], GATE]
            green_bar[own.head[m], GATE] += lane[g, _OPEN] * given.beta[m]
            if 1.0 - full**2 > 1e-9:
                move[m, _W] -= lane[g, _FREE] * 2.0 * full / (own.places[m] * (1.0 - full**2))


@loop
def paint(head: Array, kind: Array, windows: Array, green: Array, bars: Array) -> None:
    """Add to each step the part of it that lies in a window: rows of start, end and cycle.

    Unless `bars` is empty, `green` is an adjoint, and that of the windows is added to `bars`.
    """
    steps = len(green)
    for k in range(len(head)):
        start, end, cycle, column = (
            windows[k, 0],
            windows[k, 1],
            windows[k, 2],
            green[:, head[k], kind[k]],
        )
        for turn in range(
            int(np.floor(-end / cycle)) + 1, int(np.floor((steps - start) / cycle)) + 1
        ):
            first, last = start + turn * cycle, end + turn * cycle
            if len(bars):
                opening = column[int(first)] if 0.0 <= first < steps else 0.0
                closing = column[int(last)] if 0.0 <= last < steps else 0.0
                bars[k, 0] -= opening
                bars[k, 1] += closing
                bars[k, 2] += turn * (closing - opening)
            else:
                for t in range(max(int(first), 0), min(int(last) + 1, steps)):
                    column[t] += max(min(last, t + 1.0) - max(first, float(t)), 0.0)
