"""The incidence compiled for many products: eight pairs side by side in a vector.

Links that all routes of a pair use cannot sway its choice, so they are set aside, and pairs with
one route drop out. Eight pairs with equally many routes, and with many links in common, form a
tile. A row of a tile has one route of each. An entry says, in one byte, which of a row's routes use
a link. P c and Pᵀf then take one masked vector addition an entry, and no gather or scatter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.incidence import Incidence, links_of, offsets
from ...kernels.jit import Array, inner, loop
from ...kernels.vectors import WIDTH, aligned

_SHARD_ROWS = 2048  # a shard's vectors should stay in the second-level cache
_SEARCH = 3_000_000  # entries that may be compared in looking for pairs that are alike


class Runs(NamedTuple):
    """Sums of masked terms: run i adds up the entries start[i]:start[i + 1] into target[i].

    A shard's runs are sorted by length, so that the processor can predict where each ends.
    """

    first: Array  # (shards + 1,) into `target`
    target: Array
    start: Array
    source: Array
    mask: Array


class Tiles(NamedTuple):
    """Rows are numbered within their shard in the runs, and throughout in `row_start`."""

    tile_start: Array  # (shards + 1,)
    row_start: Array  # (tiles + 1,)
    by_row: Runs  # from links to rows
    by_link: Runs  # from rows to links
    most_rows: int  # in one shard


class Placing(NamedTuple):
    """Where the pairs and routes stand. A spare slot repeats its tile's first pair, unmasked."""

    tiles: Tiles
    pair: Array  # (tiles · 8,)
    real: Array  # (tiles · 8,): is it no spare slot?
    route: Array  # (rows · 8,)


def placed(values: Array, places: Array) -> Array:
    """values[:, places], laid out for vector loads."""
    return values.take(places, 1, aligned(len(values), len(places)), "clip")


@inner
def _fit(routes: Incidence, pair: int, rows_of: Array, row: Array) -> int:
    """Give each of a pair's routes the free row that has most of its links. Returns a score.

    Byte j of rows_of[link] is 1 if row j has the link, so one sum counts for eight rows at once.
    """
    first, count = routes.pair_start[pair], len(row) if len(row) < 8 else 8
    taken = score = 0
    for j in range(count):
        links, shared = links_of(routes, first + j), 0
        for i in range(len(links) if len(links) < 127 else 127):
            shared += rows_of[links[i]]
        most = -1
        for other in range(count):
            if not taken >> other & 1 and shared >> 8 * other & 255 > most:
                most, row[j] = shared >> 8 * other & 255, other
        taken |= 1 << row[j]
        score += 5 * most - 3 * len(links)
    return score


@loop
def _fill_tiles(
    routes: Incidence, order: Array, window: int, route: Array, rows_of: Array, row: Array
) -> None:
    for at in range(len(order)):
        tile, slot = at // WIDTH, at % WIDTH
        best, most = at, -(2**62)
        last = at + window if at + window < len(order) else len(order)
        for other in range(at, last if slot else at):
            score = _fit(routes, order[other], rows_of, row)
            if score > most:
                best, most = other, score
        pair = order[best]
        for other in range(best, at, -1):
            order[other] = order[other - 1]
        order[at] = pair
        _fit(routes, pair, rows_of, row)
        for j in range(len(row)):
            own = routes.pair_start[pair] + j
            route[tile * len(row) + row[j], slot] = own
            for entry in range(routes.start[own], routes.start[own + 1]):
                rows_of[routes.links[entry]] |= (row[j] < 8) << 8 * (row[j] & 7)
        if slot == WIDTH - 1:
            for other in range(at - slot, at + 1):
                first = routes.pair_start[order[other]]
                for entry in range(routes.start[first], routes.start[first + len(row)]):
                    rows_of[routes.links[entry]] = 0


def _group(routes: Incidence, order: Array, window: int) -> tuple[Array, Array]:
    """Tiles of pairs with equally many routes: each takes the best of the next `window` in turn."""
    count = routes.pair_start[order[0] + 1] - routes.pair_start[order[0]]
    route = np.full(((len(order) + WIDTH - 1) // WIDTH * count, WIDTH), -1)
    _fill_tiles(routes, order, window, route, np.zeros(routes.num_links, int), np.arange(count))
    return order, route


@loop
def _write_entries(
    routes: Incidence, route: Array, place: Array, row: Array, link: Array, mask: Array
) -> int:
    end = 0
    for r in range(len(route)):
        first = end
        for slot in range(WIDTH):
            own = route[r, slot]
            if own >= 0:
                for entry in range(routes.start[own], routes.start[own + 1]):
                    step = routes.links[entry]
                    if place[step] < first:
                        place[step], row[end], link[end] = end, r, step
                        end += 1
                    mask[place[step]] |= 1 << slot
    return end


def _entries(routes: Incidence, route: Array) -> tuple[Array, Array, Array]:
    """The row, link and mask of each entry of some rows."""
    real = route[route >= 0]
    size = (routes.start[real + 1] - routes.start[real]).sum()
    (row, link), mask = np.empty((2, size), np.uint32), np.zeros(size, np.uint8)
    end = _write_entries(routes, route, np.full(routes.num_links, -1), row, link, mask)
    return row[:end], link[:end], mask[:end]


def _runs(target: Array, source: Array, mask: Array, least: int) -> tuple[Array, ...]:
    """One shard's targets, lengths, sources and masks. All targets below `least` get a run."""
    lengths = np.bincount(target, minlength=least)
    targets = np.argsort(lengths, kind="stable")
    targets = targets if least else targets[lengths[targets] > 0]
    rank = np.zeros(len(lengths), np.uint16 if len(targets) < 2**16 else np.uint32)
    rank[targets] = np.arange(len(targets))
    order = np.argsort(rank[target], kind="stable")
    return targets.astype(np.uint32), lengths[targets], source[order], mask[order]


def _joined(shards: list[tuple[Array, ...]]) -> Runs:
    target, lengths, source, mask = map(np.concatenate, zip(*shards, strict=True))
    first = offsets(np.array([len(shard[0]) for shard in shards]))
    return Runs(first, target, offsets(lengths).astype(np.uint64), source, mask)


def _alike(routes: Incidence, pairs: Array) -> Array:
    """Pairs in an order that puts those with links in common together (by minimum hashes)."""
    random, first = np.random.default_rng(0), routes.start[routes.pair_start[pairs]]
    if len(pairs) == 0:
        return pairs
    hashes = (
        random.permutation(routes.num_links).astype(np.uint32)[routes.links] for _ in range(3)
    )
    keys = [np.minimum.reduceat(values, first) for values in hashes]
    return pairs[np.lexsort((np.diff(first, append=len(routes.links)), *keys))]


def lay(stripped: Incidence, threads: int) -> Placing:
    """Compile stripped routes into shards of equal work, as many for each thread."""
    counts = np.diff(stripped.pair_start)
    order = _alike(stripped, np.flatnonzero(counts > 1))
    window = min(_SEARCH // (len(stripped.links) + 1), 256)
    pairs, routes, rows = (
        [np.zeros(0, np.int64)],
        [np.zeros((0, WIDTH), np.int64)],
        [np.zeros(0, np.int64)],
    )
    for count in np.unique(counts[order]):
        own, route = _group(stripped, order[counts[order] == count], window)
        pairs.append(np.pad(own, (0, -len(own) % WIDTH), constant_values=-1))
        routes.append(route)
        rows.append(np.full(len(route) // count, count))
    pair, route, row_start = (
        np.concatenate(pairs).reshape(-1, WIDTH),
        np.concatenate(routes),
        offsets(np.concatenate(rows)),
    )
    work = offsets(np.diff(stripped.start)[route].sum(1) + 4 * WIDTH)[row_start]
    shards = threads * (1 + len(route) // (threads * _SHARD_ROWS))
    tile_start = np.searchsorted(work, work[-1] * np.arange(shards + 1) / shards)
    by_row, by_link = [], []
    for own in np.split(route, row_start[tile_start[1:-1]]):
        row, link, mask = _entries(stripped, own)
        by_row.append(_runs(row, link, mask, len(own)))
        by_link.append(_runs(link, row, mask, 0))
    most_rows = int(np.diff(row_start[tile_start]).max())
    tiles = Tiles(tile_start, row_start, _joined(by_row), _joined(by_link), most_rows)
    filled = (np.where(places < 0, places[:, :1], places).ravel() for places in (pair, route))
    return Placing(tiles, next(filled), (pair >= 0).ravel(), next(filled))
