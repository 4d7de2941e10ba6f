"""Between the pairs' routes and the detours that they share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, loop
from .shifts import Shifts

# How a base route's travellers are offered to its alternatives.
_CHEAPEST, _LIKELY, _UNLIKELY = 3.0, 1.0, 0.1


class RouteColumns(NamedTuple):
    """One entry a route. `trips` are those of its whole pair."""

    address: Array
    length: Array
    key: Array
    share: Array
    trips: Array


class Entries(NamedTuple):
    """One entry an alternative, a pair's side by side: route − base = sign · Z[row].

    `offered` is the share of the pair's trips that may move to it from the base.
    """

    route: Array
    base: Array
    row: Array
    sign: Array
    offered: Array


@loop
def survey(pair_start: Array, routes: RouteColumns, route_cost: Array, least: Array) -> float:
    """Write each pair's least cost, and return Σ ξ h (C − min C)."""
    excess = 0.0
    for pair in range(len(least)):
        lowest = np.inf
        for route in range(pair_start[pair], pair_start[pair + 1]):
            lowest = route_cost[route] if route_cost[route] < lowest else lowest
        for route in range(pair_start[pair], pair_start[pair + 1]):
            excess += routes.trips[route] * routes.share[route] * (route_cost[route] - lowest)
        least[pair] = lowest
    return excess


@loop
def renew(
    pair_start: Array,
    old: RouteColumns,
    route_cost: Array,
    reach: Array,
    found: RouteColumns,
    new_start: Array,
    new: RouteColumns,
) -> int:
    """Keep the routes that are used or within `reach`, and add each pair's `found` one, if any."""
    count = 0
    for pair in range(len(reach)):
        wanted = found.length[pair] > 0
        for route in range(pair_start[pair], pair_start[pair + 1]):
            again = wanted and old.key[route] == found.key[pair]
            if again or old.share[route] > 0 or route_cost[route] <= reach[pair]:
                new.address[count], new.length[count] = old.address[route], old.length[route]
                new.key[count], new.share[count] = old.key[route], old.share[route]
                new.trips[count], wanted = found.trips[pair], wanted and not again
                count += 1
        if wanted:
            new.address[count], new.length[count] = found.address[pair], found.length[pair]
            new.key[count], new.share[count] = found.key[pair], 0.0
            new.trips[count] = found.trips[pair]
            count += 1
        new_start[pair + 1] = count
    return count


@loop
def take_stock(entries: Entries, routes: RouteColumns, shifts: Shifts) -> float:
    """Add up how far each detour can shift either way, and return Σ ξ h (C − min C).

    A base's travellers are divided among its alternatives, so the bounds hold one by one.
    """
    route, base, row, sign, offered = entries
    first, excess = 0, 0.0
    while first < len(route):
        last, least, mean, weights = first, 0.0, 0.0, 0.0
        while last < len(route) and base[last] == base[first]:
            dearer = sign[last] * shifts.dearer[row[last]]
            least = dearer if dearer < least else least
            mean += routes.share[route[last]] * dearer
            last += 1
        trips = routes.trips[base[first]]
        excess += trips * (mean - least)
        for j in range(first, last):
            dearer = sign[j] * shifts.dearer[row[j]]
            offered[j] = _LIKELY if routes.share[route[j]] > 0 or dearer < 0 else _UNLIKELY
            if dearer == least < 0:
                offered[j] = _CHEAPEST
            weights += offered[j]
        for j in range(first, last):
            offered[j] *= routes.share[base[j]] / weights
            onto, off = trips * offered[j], trips * routes.share[route[j]]
            shifts.high[row[j]] += onto if sign[j] > 0 else off
            shifts.low[row[j]] -= off if sign[j] > 0 else onto
        first = last
    return excess


@loop
def distribute(entries: Entries, shifts: Shifts, routes: RouteColumns, left: Array) -> float:
    """Carry out the shifts, and return Σ ξ h (C − min C) after them.

    All pairs on a detour move the same part of what they can. But if `left` has each detour's
    amount, they move all that they can, in turn, until it is used up.
    """
    route, base, row, sign, offered = entries
    share, excess, staying, least, mean = routes.share, 0.0, 0.0, 0.0, 0.0
    for j in range(len(route)):
        amount, part, own = shifts.amount[row[j]], 0.0, share[route[j]]
        if amount != 0:
            part = amount / (shifts.high[row[j]] if amount > 0 else shifts.low[row[j]])
            part = part if part < 1 else 1.0
            if len(left) and part < 1:
                can = routes.trips[base[j]] * (offered[j] if sign[j] * amount > 0 else own)
                part = 1.0 if can <= left[row[j]] else left[row[j]] / can
                left[row[j]] = left[row[j]] - can if part == 1 else 0.0
        if sign[j] * amount > 0:
            own, staying = own + part * offered[j], staying + (1 - part) * offered[j]
        else:
            own, staying = (1 - part) * own, staying + offered[j] + part * own
        share[route[j]], dearer = own, sign[j] * shifts.dearer[row[j]]
        least, mean = dearer if dearer < least else least, mean + own * dearer
        if j + 1 == len(route) or base[j + 1] != base[j]:
            share[base[j]] = staying
            excess += routes.trips[base[j]] * (mean - least)
            staying = least = mean = 0.0
    return excess
