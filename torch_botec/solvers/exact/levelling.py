"""Gauss-Seidel sweeps: pair by pair, move travellers between two routes until they are level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import bpr
from ...kernels.incidence import Incidence, links_of, total
from ...kernels.jit import Array, inline, kernel, loop

_DRIFT = 0.02  # a link is evaluated again once its flow has moved by this share


class Links(NamedTuple):
    """Link flows with their costs and slopes, kept in step as travellers move."""

    table: Array  # BPR parameters; with no columns, costs are linear in the flows
    flow: Array
    cost: Array
    slope: Array
    anchor: Array  # the flow at which the cost was last evaluated
    mark: Array  # int8 scratch, all 0 between uses


@inline
def _evaluate(links: Links, link: int) -> None:
    flow = max(links.flow[link], 0.0)
    time, slope = bpr.time_and_slope(links.table, link, flow)
    if flow == 0.0 and links.table[bpr.POWER, link] < 1.0:  # the slope is infinite, or 0
        slope = bpr.time_and_slope(links.table, link, 1e-12 * links.table[bpr.CAPACITY, link])[1]
    links.cost[link], links.slope[link] = time + links.table[bpr.TOLL, link], slope
    links.anchor[link] = flow


@loop
def refresh(links: Links) -> None:
    """Evaluate the links whose flows have moved."""
    for link in range(links.table.shape[1]):
        if links.flow[link] != links.anchor[link]:
            _evaluate(links, link)


@inline
def _compare(links: Links, source: Array, target: Array) -> tuple[float, float]:
    """What a traveller saves by moving, and how fast that falls. Marks the links for `_move`."""
    for j in range(len(target)):
        links.mark[target[j]] = 1
    saving = curvature = 0.0
    for j in range(len(source)):
        link = source[j]
        own = 1 - links.mark[link]
        links.mark[link] = -own
        saving += own * links.cost[link]
        curvature += own * links.slope[link]
    for j in range(len(target)):
        link = target[j]
        saving -= links.mark[link] * links.cost[link]
        curvature += links.mark[link] * links.slope[link]
    return saving, curvature


@inline
def _move(links: Links, route: Array, amount: float) -> None:
    for j in range(len(route)):
        link = route[j]
        change = links.mark[link] * amount
        links.mark[link] = 0
        links.flow[link] += change
        links.cost[link] += links.slope[link] * change
        drift = abs(links.flow[link] - links.anchor[link])
        if drift > _DRIFT * links.anchor[link] and links.table.shape[1]:
            _evaluate(links, link)


@inline
def _cheapest(routes: Incidence, pair: int, shares: Array, links: Links) -> tuple[int, float]:
    """A pair's cheapest route, and how much more its mean traveller pays."""
    first, last = routes.pair_start[pair], routes.pair_start[pair + 1]
    best, least, mean, mass = first, np.inf, 0.0, 0.0
    for route in range(first, last):
        cost = total(links.cost, links_of(routes, route))
        mean, mass = mean + shares[route] * cost, mass + shares[route]
        if cost < least:
            best, least = route, cost
    return best, mean - mass * least


@loop
def _level_pair(
    routes: Incidence, pair: int, demand: float, shares: Array, links: Links, relax: float
) -> float:
    """Newton steps towards the cheapest route. Returns the excess cost before them."""
    best, excess = _cheapest(routes, pair, shares, links)
    target = links_of(routes, best)
    for route in range(routes.pair_start[pair], routes.pair_start[pair + 1]):
        if route != best and shares[route] > 0.0:
            source = links_of(routes, route)
            saving, curvature = _compare(links, source, target)
            moved = 0.0
            if saving > 0.0:
                moved = min(shares[route], relax * saving / (demand * curvature + 1e-300))
            shares[route] -= moved
            shares[best] += moved
            _move(links, source, demand * moved)
            _move(links, target, demand * moved)
    return demand * excess


@kernel
def level(
    routes: Incidence,
    demand: Array,
    shares: Array,
    links: Links,
    goal: float,
    passes: int,
    relax: float,
) -> float:
    """Wardrop's equilibrium on stripped routes, until the total excess cost is below `goal`.

    After each pass over all pairs, the few that hold most of the excess are swept again.
    """
    choosing, count = np.empty(len(demand), np.int64), 0
    for pair in range(len(demand)):
        choosing[count] = pair
        count += routes.pair_start[pair + 1] - routes.pair_start[pair] > 1
    excess, worst, result = np.zeros(count), np.empty(count, np.int64), 0.0
    for done in range(passes):
        result, step = 0.0, relax if done else 1.0
        for i in range(count):
            pair = choosing[i]
            excess[i] = _level_pair(routes, pair, demand[pair], shares, links, step)
            result += excess[i]
        refresh(links)
        if result <= goal:
            # Pairs can undo each other's moves, so the excess met on the way may be far too low.
            result = 0.0
            for i in range(count):
                excess[i] = demand[choosing[i]] * _cheapest(routes, choosing[i], shares, links)[1]
                result += excess[i]
            if result <= goal:
                break
        size = 0
        for i in range(count):
            worst[size] = choosing[i]
            size += excess[i] * count > 0.5 * result
        for _ in range(4):
            for pair in worst[:size]:
                _level_pair(routes, pair, demand[pair], shares, links, step)
    return result


@inline
def _log_odds(stiffness: float, right: float, guess: float) -> float:
    """Solve s + stiffness · sigmoid(s) = right. It is convex for s ≤ 0, and symmetric."""
    flip = right > 0.5 * stiffness
    if flip:
        right, guess = stiffness - right, -guess
    upper = min(0.0, right)
    s = min(guess, upper)
    for _ in range(60):
        odds = np.exp(s)
        share = odds / (1.0 + odds)
        step = (s + stiffness * share - right) / (1.0 + stiffness * share * (1.0 - share))
        s = min(s - step, upper)
        if abs(step) < 1e-7:  # the error left is the square of this
            break
    return -s if flip else s


@loop
def level_logit(
    routes: Incidence, demand: Array, sharpness: Array, logits: Array, links: Links, passes: int
) -> None:
    """The logit equilibrium h ∝ exp(−sharpness · C): level each route with its pair's largest."""
    for _ in range(passes):
        for pair in range(len(demand)):
            first, last = routes.pair_start[pair], routes.pair_start[pair + 1]
            base = first
            for route in range(first + 1, last):
                if logits[route] > logits[base]:
                    base = route
            for route in range(first, last):
                if route == base:
                    continue
                source, target = links_of(routes, base), links_of(routes, route)
                saving, curvature = _compare(links, source, target)
                before, other = np.exp(logits[route]), np.exp(logits[base])
                rate = sharpness[pair] * demand[pair] * curvature
                right = sharpness[pair] * saving + rate * before
                s = _log_odds(rate * (before + other), right, logits[route] - logits[base])
                smaller = np.exp(-abs(s))
                larger = np.log((before + other) / (1.0 + smaller))
                logits[route], logits[base] = larger + min(s, 0.0), larger - max(s, 0.0)
                moved = (before + other) * (1.0 if s > 0.0 else smaller) / (1.0 + smaller) - before
                _move(links, source, demand[pair] * moved)
                _move(links, target, demand[pair] * moved)
                if s > 0.0:
                    base = route
        refresh(links)


@kernel
def excess_cost(
    pair_start: Array, demand: Array, shares: Array, route_cost: Array
) -> tuple[float, Array]:
    """Σ ξ h (C − min C), and each pair's min C."""
    least, result = np.empty(len(demand)), 0.0
    for pair in range(len(demand)):
        lowest = np.inf
        for route in range(pair_start[pair], pair_start[pair + 1]):
            lowest = min(lowest, route_cost[route])
        for route in range(pair_start[pair], pair_start[pair + 1]):
            result += demand[pair] * shares[route] * (route_cost[route] - lowest)
        least[pair] = lowest
    return result, least
