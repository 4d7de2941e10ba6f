"""Logit route choice on tiles, and its derivative.

The logits are z = decay · z₀ − w ∘ P u, for a link vector u. `load` gives the link flows
Pᵀ(ξ ∘ softmax z), and `respond` the product with S = Σ ξ w PᵀBP = −∂x/∂u.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, inline, inner, loop
from ...kernels.vectors import WIDTH, across, add_where, exp_negative, get, larger, put, splat
from .tiles import Runs, Tiles


class Travellers(NamedTuple):
    """One problem of a batch, in the tiles' order."""

    demand: Array  # ξ: a vector a tile
    weight: Array  # w: a vector a tile
    start: Array  # z₀: a vector a row, or empty for the uniform start


# A thread's workspace has these rows, each with a vector for every row of a shard.
_STATE, _SHARES, _TERMS = range(3)


@inline
def fill(array: Array, value: float) -> None:
    for i in range(len(array)):
        array[i] = value


@inner
def _along(runs: Runs, shard: int, link_values: Array, rows: Array) -> None:
    """rows = P · link_values."""
    source, mask, one = runs.source, runs.mask, np.uint64(1)
    for run in range(np.uint64(runs.first[shard]), np.uint64(runs.first[shard + 1])):
        at, end, even, odd = runs.start[run], runs.start[run + one], splat(0.0), splat(0.0)
        while at + one < end:
            even = add_where(even, link_values[source[at]], mask[at])
            odd = add_where(odd, link_values[source[at + one]], mask[at + one])
            at += one + one
        if at < end:
            even = add_where(even, link_values[source[at]], mask[at])
        put(rows, runs.target[run], even + odd)


@inner
def _onto(runs: Runs, shard: int, rows: Array, link_values: Array) -> None:
    """link_values += Pᵀ · rows."""
    source, mask = runs.source, runs.mask
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for run in range(np.uint64(runs.first[shard]), np.uint64(runs.first[shard + 1])):
        at, end = runs.start[run], runs.start[run + one]
        a = b = c = d = splat(0.0)
        while at + three < end:
            a = add_where(a, get(rows, source[at]), mask[at])
            b = add_where(b, get(rows, source[at + one]), mask[at + one])
            c = add_where(c, get(rows, source[at + two]), mask[at + two])
            d = add_where(d, get(rows, source[at + three]), mask[at + three])
            at += two + two
        while at < end:
            a = add_where(a, get(rows, source[at]), mask[at])
            at += one
        link_values[runs.target[run]] += across((a + b) + (c + d))


@inner
def _softmax(
    tiles: Tiles,
    shard: int,
    who: Travellers,
    decay: float,
    costs: Array,
    shares: Array,
    flows: Array,
) -> None:
    """From P u, a shard's shares and route flows. Short loops of their own keep the units busy."""
    own = range(tiles.tile_start[shard], tiles.tile_start[shard + 1])
    base, row_start = tiles.row_start[tiles.tile_start[shard]], tiles.row_start[0:]
    for tile in own:
        first, last = row_start[np.uint64(tile)] - base, row_start[np.uint64(tile + 1)] - base
        weight, top = get(who.weight, tile), splat(-np.inf)
        for row in range(first, last):
            start = decay * get(who.start, base + row) if len(who.start) else splat(0.0)
            logit = start - weight * get(costs, row)
            top = larger(logit, top)
            put(flows, row, logit)
        for row in range(first, last):
            put(flows, row, get(flows, row) - top)
    for row in range(row_start[tiles.tile_start[shard + 1]] - base):
        put(shares, row, exp_negative(get(flows, row)))
    for tile in own:
        first, last = row_start[np.uint64(tile)] - base, row_start[np.uint64(tile + 1)] - base
        demand, total = get(who.demand, tile), splat(0.0)
        for row in range(first, last):
            total = total + get(shares, row)
        scale = 1.0 / total
        for row in range(first, last):
            share = scale * get(shares, row)
            put(shares, row, share)
            put(flows, row, demand * share)


@loop
def load(
    tiles: Tiles,
    rank: int,
    size: int,
    who: Travellers,
    decay: float,
    state: Array,
    work: Array,
    kept: Array,
    flow: Array,
) -> None:
    """Set `flow` to what the shards of thread `rank` load. `kept`, if any, gets the shares."""
    fill(flow, 0.0)
    terms = work[_TERMS]
    for shard in range(rank, len(tiles.tile_start) - 1, size):
        _along(tiles.by_row, shard, state, terms)
        base = tiles.row_start[tiles.tile_start[shard]]
        shares = kept[WIDTH * base :] if len(kept) else work[_SHARES]
        _softmax(tiles, shard, who, decay, terms, shares, terms)
        _onto(tiles.by_link, shard, terms, flow)


@loop
def respond(
    tiles: Tiles,
    rank: int,
    size: int,
    who: Travellers,
    decay: float,
    state: Array,
    work: Array,
    kept: Array,
    flow_bar: Array,
    response: Array,
    pair_bar: Array,
) -> None:
    """Set `response` to S x̄ over the shards of thread `rank`, at the shares that `load` kept.

    With none kept they are worked out again from `state`. The adjoints of ξ and w are added to
    the two rows of `pair_bar`, unless those are empty.
    """
    fill(response, 0.0)
    costs, terms, row_start = work[_STATE], work[_TERMS], tiles.row_start
    for shard in range(rank, len(tiles.tile_start) - 1, size):
        base = row_start[tiles.tile_start[shard]]
        shares = kept[WIDTH * base :] if len(kept) else work[_SHARES]
        if len(kept) == 0 or pair_bar.size:
            _along(tiles.by_row, shard, state, costs)
        if len(kept) == 0:
            _softmax(tiles, shard, who, decay, costs, shares, terms)
        _along(tiles.by_row, shard, flow_bar, terms)
        for tile in range(tiles.tile_start[shard], tiles.tile_start[shard + 1]):
            first, last = row_start[np.uint64(tile)] - base, row_start[np.uint64(tile + 1)] - base
            demand, mean = get(who.demand, tile), splat(0.0)
            for row in range(first, last):
                mean = mean + get(shares, row) * get(terms, row)
            if pair_bar.size:
                put(pair_bar[0], tile, get(pair_bar[0], tile) + mean)
                for row in range(first, last):
                    logit_bar = demand * get(shares, row) * (get(terms, row) - mean)
                    put(pair_bar[1], tile, get(pair_bar[1], tile) - logit_bar * get(costs, row))
            scale = demand * get(who.weight, tile)
            for row in range(first, last):
                put(terms, row, scale * get(shares, row) * (get(terms, row) - mean))
        _onto(tiles.by_link, shard, terms, response)
