"""Pair by pair, move travellers between two routes until their shares are the logit's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import bpr
from ...kernels.incidence import Incidence, links_of
from ...kernels.jit import Array, inline, loop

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
    routes: Incidence,
    offset: Array,
    demand: Array,
    sharpness: Array,
    logits: Array,
    links: Links,
    passes: int,
) -> None:
    """The logit equilibrium h ∝ exp(−sharpness · C): level each route with its pair's largest.

    C is a route's `offset` plus the costs of its links.
    """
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
                saving += offset[base] - offset[route]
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
