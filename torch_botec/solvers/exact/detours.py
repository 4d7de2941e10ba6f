"""Detours: the differences between two routes of a pair.

Many pairs choose between the same two stretches of road, so each difference is stored once. A
route's key is a sum of random numbers, one for each link. The key of a difference is then a
difference of keys, and a known detour is recognised without a look at either route.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from ...kernels.incidence import total
from ...kernels.jit import Array, inline, inner, loop, signed
from ...kernels.link_lists import (
    LINK_BYTES,
    LISTS_PER_THREAD,
    LinkLists,
    address_of,
    links_at,
    look_ahead,
    prefetch,
)
from ...kernels.simplices import Simplices
from ...kernels.threads import in_parts
from ..fold import Sharing

ROWS_PER_THREAD = 4000
_MOST_DEAD = 100_000_000  # links
_NONE_KNOWN = np.empty((4, 0), np.int64)


class Detours(NamedTuple):
    """The rows of Z. Row k is +1 on its first `plus[k]` links, and −1 on the `minus[k]` after."""

    address: Array
    plus: Array
    minus: Array

    def select(self, index: Array | slice) -> Detours:
        return Detours(self.address[index], self.plus[index], self.minus[index])


@inline
def sides(detours: Detours, k: int) -> tuple[Array, Array]:
    address, plus = detours.address[k], detours.plus[k]
    return links_at(address, plus), links_at(address + LINK_BYTES * plus, detours.minus[k])


@loop
def gather_rows(detours: Detours, link_values: Array, sign: float, result: Array) -> None:
    """Set each row's sum over its first side, plus `sign` times that over its second."""
    for k in range(len(result)):
        look_ahead(detours.address, k)
        plus, minus = sides(detours, k)
        result[k] = total(link_values, plus) + sign * total(link_values, minus)


@inner
def gather_costs(detours: Detours, cost: Array, offset: Array, result: Array) -> None:
    """Z c + offset."""
    gather_rows(detours, cost, -1.0, result)
    for k in range(len(result)):
        result[k] += offset[k]


@loop
def scatter_rows(detours: Detours, amounts: Array, sign: float, result: Array) -> None:
    for k in range(len(amounts)):
        amount = amounts[k]
        if amount != 0.0:
            plus, minus = sides(detours, k)
            for j in range(len(plus)):
                result[plus[j]] += amount
            for j in range(len(minus)):
                result[minus[j]] += sign * amount


@lru_cache(8)
def link_keys(num_links: int) -> Array:
    return np.random.default_rng(0).integers(-(2**63), 2**63, num_links)


@loop
def _add_keys(address: Array, length: Array, by_link: Array, result: Array) -> None:
    for i in range(len(result)):
        links, key = links_at(address[i], length[i]), 0
        for j in range(len(links)):
            key += by_link[links[j]]
        result[i] = key


def shared_keys(sharing: Sharing) -> Array:
    """Links of one resource and one cost get one key, so classes share a detour where they can."""
    assert sharing.own is not None
    cost = np.unique(sharing.own, return_inverse=True)[1]
    factor = 2 * np.random.default_rng(1).integers(-(2**62), 2**62, cost.max() + 1) + 1
    return sharing.fold.spread(link_keys(sharing.fold.size)) * factor[cost]


def keys_of(routes: LinkLists, by_link: Array) -> Array:
    """Each route's key. Two of a million detours share one in fewer than one solve in 10⁷."""
    result = np.empty(len(routes.address), np.int64)

    def job(first: int, last: int) -> None:
        own = slice(first, last)
        _add_keys(routes.address[own], routes.length[own], by_link, result[own])

    in_parts(len(result), LISTS_PER_THREAD, job)
    return result


def route_keys(where: Simplices) -> Array:
    return keys_of(LinkLists.of(where.incidence), link_keys(where.num_links))


@loop
def _number(
    keys: Array, entries: Array, sign: Array, known: Array, table: Array, found: Array, new: Array
) -> tuple[int, int]:
    """Give the distinct differences their rows. Returns how many there are, and how many are new.

    `entries` has the rows route, base and row; `found` and `known` have key, address, plus and
    minus. A difference that is not known is listed in `new`, as its row and its two routes.
    `table` is a hash table of zeros. Two cells have a key, and its row or −1 − its known place.
    """
    mask, count, unknown = len(table) // 2 - 1, 0, 0
    for entry in range(-known.shape[1], len(sign)):
        if 0 <= entry + 8 < len(sign):
            soon = abs(keys[entries[0, entry + 8]] - keys[entries[1, entry + 8]])
            prefetch(signed(table.ctypes.data) + 16 * (soon & mask))
        if entry < 0:
            key = known[0, -1 - entry]
        else:
            key = keys[entries[0, entry]] - keys[entries[1, entry]]
            sign[entry], key = (1.0, key) if key > 0 else (-1.0, -key)
        slot = 2 * (key & mask)
        while table[slot] != 0 and table[slot] != key:
            slot = (slot + 2) & (2 * mask)
        if entry < 0:
            table[slot], table[slot + 1] = key, entry
            continue
        if table[slot] == 0:
            first = 0 if sign[entry] > 0 else 1
            new[unknown, 0] = count
            new[unknown, 1], new[unknown, 2] = entries[first, entry], entries[1 - first, entry]
            found[0, count], table[slot], table[slot + 1] = key, key, count
            count, unknown = count + 1, unknown + 1
        elif table[slot + 1] < 0:
            for column in range(4):
                found[column, count] = known[column, -1 - table[slot + 1]]
            table[slot + 1] = count
            count += 1
        entries[2, entry] = table[slot + 1]
    return count, unknown


@loop
def _write(
    address: Array,
    length: Array,
    new: Array,
    at: int,
    mark: Array,
    found: Array,
    fold: Array | None,
) -> int:
    """Write the `new` differences from the address `at` on, and return where they end.

    With a `fold`, they are written as the links' resources.
    """
    for i in range(len(new)):
        if i + 3 < len(new):
            for line in range(3):
                prefetch(address[new[i + 3, 1]] + 64 * line)
                prefetch(address[new[i + 3, 2]] + 64 * line)
        row, one = new[i, 0], links_at(address[new[i, 1]], length[new[i, 1]])
        other = links_at(address[new[i, 2]], length[new[i, 2]])
        first, last, other_last = 0, len(one), len(other)
        while first < last and first < other_last and one[first] == other[first]:
            first += 1
        while first < last and first < other_last and one[last - 1] == other[other_last - 1]:
            last, other_last = last - 1, other_last - 1
        out, end = links_at(at, len(one) + len(other)), 0
        for j in range(first, other_last):
            mark[other[j] if fold is None else fold[other[j]]] = 1
        for j in range(first, last):
            out[end] = link = one[j] if fold is None else fold[one[j]]
            end += 1 - mark[link]
            mark[link] = 0
        plus = end
        for j in range(first, other_last):
            out[end] = link = other[j] if fold is None else fold[other[j]]
            end += mark[link]
            mark[link] = 0
        found[1, row], found[2, row], found[3, row] = at, plus, end - plus
        at += LINK_BYTES * end
    return at


class DetourSet:
    """The distinct differences of some routes: route[j] − base[j] = sign[j] · Z[row[j]].

    Those that an `earlier` set has are taken over from it. A `fold` makes them of resources.
    """

    def __init__(
        self,
        routes: LinkLists,
        keys: Array,
        route: Array,
        base: Array,
        num_links: int,
        earlier: DetourSet | None = None,
        fold: Array | None = None,
    ) -> None:
        self.num_links, self.buffers, known = num_links, list[Array](), _NONE_KNOWN
        if earlier is not None:
            self.buffers, known = list(earlier.buffers), earlier.columns
        entries = np.array([route, base, base])
        self.route, self.base, self.row = entries[0], entries[1], entries[2]
        self.sign, found = np.empty(len(route)), np.empty((4, len(route)), np.int64)
        table = np.zeros(2 << (3 * (len(route) + known.shape[1]) // 2).bit_length(), np.int64)
        new = np.empty((len(route), 3), np.int64)
        count, unknown = _number(keys, entries, self.sign, known, table, found, new)
        found = found[:, :count].copy()
        self.columns: Array = found
        self.rows = Detours(found[1], found[2], found[3])

        def write(first: int, last: int) -> Array:
            own = new[first:last]
            buffer = np.empty(routes.length[own[:, 1:]].sum() + 1, np.uint32)
            at, mark = address_of(buffer), np.zeros(num_links, np.int8)
            return buffer[: (_write(*routes[:2], own, at, mark, found, fold) - at) // LINK_BYTES]

        if unknown:
            self.buffers += in_parts(unknown, ROWS_PER_THREAD, write)

    def __len__(self) -> int:
        return self.columns.shape[1]

    def is_wasteful(self) -> bool:
        """Whether the buffers hold far more than these detours."""
        stored = sum(map(len, self.buffers))
        if stored < 100_000:
            return False
        live = self.rows.plus.sum() + self.rows.minus.sum()
        return stored > min(3 * live, live + _MOST_DEAD)


def _parts(rows: Detours, job: Callable[[Detours, slice], Any]) -> list[Any]:
    """Run job(some rows, their places) on as many threads as pay."""

    def part(first: int, last: int) -> Any:
        own = slice(first, last)
        return job(rows.select(own), own)

    return in_parts(len(rows.address), ROWS_PER_THREAD, part)


def differences(rows: Detours, link_values: Array, sign: float = -1.0) -> Array:
    """Z v: (links,) -> (rows,). With `sign` 1 it is |Z| v."""
    result = np.empty(len(rows.address))
    if len(result) < 2 * ROWS_PER_THREAD:
        gather_rows(rows, link_values, sign, result)
    else:
        _parts(rows, lambda some, own: gather_rows(some, link_values, sign, result[own]))
    return result


def combine(rows: Detours, amounts: Array, num_links: int, sign: float = -1.0) -> Array:
    """Zᵀq: (rows,) -> (links,). With `sign` 1 it is |Z|ᵀq."""

    def job(some: Detours, own: slice) -> Array:
        result = np.zeros(num_links)
        scatter_rows(some, amounts[own], sign, result)
        return result

    if len(amounts) < 2 * ROWS_PER_THREAD:
        return job(rows, slice(None))
    return reduce(np.add, _parts(rows, job))


@loop
def _list_alternatives(
    pair_start: Array, weight: Array, least: float, route: Array, base: Array
) -> int:
    count = 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        largest = first
        for other in range(first + 1, last):
            if weight[other] > weight[largest]:
                largest = other
        for other in range(first, last):
            if other != largest and weight[other] > least:
                route[count], base[count] = other, largest
                count += 1
    return count


def alternatives(pair_start: Array, weight: Array, least: float) -> tuple[Array, Array]:
    """The routes with a weight above `least`, each with its pair's heaviest as its base."""
    most = len(weight) - (len(pair_start) - 1)
    route, base = np.empty(most, np.int64), np.empty(most, np.int64)
    count = _list_alternatives(pair_start, weight, least, route, base)
    return route[:count], base[:count]
