"""Passes over `Forks`, whose junctions stand in order. Junction 0 is the origins."""

from __future__ import annotations

import numpy as np

from ...kernels.jit import Array, loop
from ...kernels.link_lists import LINK_BYTES, links_at


@loop
def choose(start: Array, before: Array, cost: Array, inclusive: Array, log_share: Array) -> None:
    """Logit choice among all routes. `cost` is what a way costs more than its junction's first.

    Writes ln Σ exp(−cost) over the routes to each junction, and each way's log share of those who
    arrive at its junction.
    """
    inclusive[0] = 0.0
    for junction in range(1, len(start)):
        first, last, top, weights = start[junction - 1], start[junction], -np.inf, 0.0
        for way in range(first, last):
            log_share[way] = inclusive[before[way]] - cost[way]
            top = log_share[way] if log_share[way] > top else top
        for way in range(first, last):
            weights += np.exp(log_share[way] - top)
        inclusive[junction] = top + np.log(weights)
        for way in range(first, last):
            log_share[way] -= inclusive[junction]


@loop
def average(
    start: Array, before: Array, share: Array, kept: Array, own: Array, mean: Array
) -> None:
    """From the origins on: each junction's mean of `own` + `kept` · the mean before."""
    for junction in range(1, len(start)):
        value = 0.0
        for way in range(start[junction - 1], start[junction]):
            value += share[way] * (own[way] + kept[way] * mean[before[way]])
        mean[junction] = value


@loop
def gather(start: Array, before: Array, weight: Array, total: Array) -> None:
    """From the origins on: add to each junction's `total` the weighted totals before it."""
    for junction in range(1, len(start)):
        for way in range(start[junction - 1], start[junction]):
            total[junction] += weight[way] * total[before[way]]


@loop
def spread(start: Array, before: Array, share: Array, arriving: Array, flow: Array) -> None:
    """Towards the origins: add each way's share of the `arriving` to its `flow`, and pass it on."""
    for junction in range(len(start) - 1, 0, -1):
        for way in range(start[junction - 1], start[junction]):
            flow[way] += share[way] * arriving[junction]
            arriving[before[way]] += flow[way]


@loop
def join_stretches(
    address: Array, length: Array, start: Array, stretches: Array, ends: Array, target: int
) -> None:
    """Write route r, which ends at link ends[r] of the target, from its stretches, last first."""
    for route in range(len(ends)):
        end = ends[route]
        for i in range(start[route], start[route + 1]):
            links = links_at(address[stretches[i]], length[stretches[i]])
            end -= len(links)
            copy = links_at(target + LINK_BYTES * end, len(links))
            for j in range(len(links)):
                copy[j] = links[j]


@loop
def list_routes(
    start: Array, before: Array, counts: Array, last: Array, route_start: Array, taken: Array
) -> None:
    """Each pair's routes as the ways that they take, after the pair's own last stretch.

    `counts` has the number of routes through each way, and `last` each pair's last junction. Pairs
    are numbered on from the ways.
    """
    route = end = 0
    for pair in range(len(last)):
        routes = 1
        if last[pair]:
            routes = 0
            for way in range(start[last[pair] - 1], start[last[pair]]):
                routes += counts[way]
        for number in range(routes):
            taken[end], junction, left = len(before) + pair, last[pair], number
            end += 1
            while junction:
                way = start[junction - 1]
                while left >= counts[way]:
                    left -= counts[way]
                    way += 1
                taken[end], junction = way, before[way]
                end += 1
            route += 1
            route_start[route] = end
