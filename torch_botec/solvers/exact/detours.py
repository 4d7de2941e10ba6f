"""The ways in which flow can shift: the link differences between used routes of a pair.

Many pairs choose between the same two stretches of road, so each difference is stored once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.incidence import Incidence, links_of, total, with_room
from ...kernels.jit import Array, inline, kernel


class Shifts(NamedTuple):
    """Entry j says: route[j] − base[j] = sign[j] · (row[j] of Z), where base is a pair's largest.

    Row k of Z is route 2k of `rows` less route 2k + 1. A pair's entries are adjacent.
    """

    rows: Incidence
    route: Array
    base: Array
    row: Array
    sign: Array


@inline
def _key(links: Array) -> np.uint64:
    """A sum of 64-bit link hashes, so that the key of a difference is a difference of keys."""
    result = np.uint64(0)
    for j in range(len(links)):
        mixed = np.uint64(links[j] + 1) * np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's constants
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        result += mixed ^ (mixed >> np.uint64(31))
    return result


@kernel
def find(routes: Incidence, shares: Array, least: float) -> Shifts:
    """The shifts among the routes with a share above `least`."""
    most = len(shares) - (len(routes.pair_start) - 1)
    route, base, row = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    sign, keys = np.empty(most), np.empty(most, np.int64)
    start, links = np.zeros(2 * most + 1, np.int64), np.empty(1024, np.uint32)
    slots = 4
    while slots < 2 * most:
        slots *= 2
    table, inside = np.full(slots, -1), np.zeros(routes.num_links, np.bool_)
    count = rows = 0
    for pair in range(len(routes.pair_start) - 1):
        first, last = routes.pair_start[pair], routes.pair_start[pair + 1]
        largest = first
        for r in range(first + 1, last):
            if shares[r] > shares[largest]:
                largest = r
        for r in range(first, last):
            if r == largest or shares[r] <= least:
                continue
            key = np.int64(_key(links_of(routes, r)) - _key(links_of(routes, largest)))
            slot = abs(key) & (slots - 1)
            while table[slot] >= 0 and keys[table[slot]] != abs(key):
                slot = (slot + 1) & (slots - 1)
            if table[slot] < 0:
                table[slot], keys[rows] = rows, abs(key)
                for side in range(2):
                    this, that = (r, largest) if (key > 0) == (side == 0) else (largest, r)
                    end = start[2 * rows + side]
                    links = with_room(links, end + len(links_of(routes, this)))
                    for link in links_of(routes, that):
                        inside[link] = True
                    for link in links_of(routes, this):
                        links[end] = link
                        end += not inside[link]
                    for link in links_of(routes, that):
                        inside[link] = False
                    start[2 * rows + side + 1] = end
                rows += 1
            route[count], base[count], row[count] = r, largest, table[slot]
            sign[count] = 1.0 if key > 0 else -1.0
            count += 1
    sides = Incidence(
        2 * np.arange(rows + 1), start[: 2 * rows + 1], links[: start[2 * rows]], routes.num_links
    )
    return Shifts(sides, route[:count], base[:count], row[:count], sign[:count])


@kernel
def differences(rows: Incidence, link_values: Array) -> Array:
    """Z v: (links,) -> (rows,)."""
    result = np.empty(len(rows.pair_start) - 1)
    for k in range(len(result)):
        plus, minus = links_of(rows, 2 * k), links_of(rows, 2 * k + 1)
        result[k] = total(link_values, plus) - total(link_values, minus)
    return result


@kernel
def combine(rows: Incidence, amounts: Array) -> Array:
    """Zᵀq: (rows,) -> (links,)."""
    result = np.zeros(rows.num_links)
    for side in range(2 * len(amounts)):
        links, amount = links_of(rows, side), amounts[side // 2] * (1 - 2 * (side % 2))
        for j in range(len(links)):
            result[links[j]] += amount
    return result


@kernel
def respond(shifts: Shifts, share: Array, scale: Array, link_values: Array) -> Array:
    """S v = Σ scale · PᵀBP v. `share` and `scale` are by entry."""
    values = differences(shifts.rows, link_values)
    amounts = np.zeros(len(values))
    first = 0
    while first < len(share):
        last, mean = first, 0.0
        while last < len(share) and shifts.base[last] == shifts.base[first]:
            mean += share[last] * shifts.sign[last] * values[shifts.row[last]]
            last += 1
        for j in range(first, last):
            row = shifts.row[j]
            amounts[row] += scale[j] * share[j] * (values[row] - shifts.sign[j] * mean)
        first = last
    return combine(shifts.rows, amounts)
