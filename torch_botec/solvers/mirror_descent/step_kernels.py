"""The two loops of `recursion`, compiled together with the BPR cost.

Each of `size` threads loads its own shards, and meets the others once a step to add up the flows.
"""

from __future__ import annotations

from typing import NamedTuple

from ...kernels import bpr
from ...kernels.jit import Array, inline, loop
from ...kernels.threads import meet
from .choice_kernels import Travellers, load, respond
from .tiles import Tiles


class Tape(NamedTuple):
    """What the forward loop records. Step t goes to row t modulo the number of rows."""

    flows: Array  # (rows, links)
    states: Array  # (rows, links)
    shares: Array  # (steps + 1, all rows' slots), or no columns: they are then recomputed


class Steps(NamedTuple):
    alpha: Array  # (steps,)
    decay: Array  # (steps + 1,): the products of 1 − αη
    eta: float


class Team(NamedTuple):
    size: int
    barrier: Array
    parts: Array  # (2, size, links): steps take turns, so one meeting a step is enough
    work: Array  # a workspace for each thread
    vectors: Array  # (size, 4, links): each thread's own link vectors, which start as zeros


@inline
def _copy(source: Array, target: Array) -> None:
    for link in range(len(source)):
        target[link] = source[link]


@inline
def _add_parts(team: Team, step: int, result: Array) -> None:
    meet(team.barrier, team.size)
    for rank in range(team.size):
        part = team.parts[step % 2, rank]
        for link in range(len(result)):
            result[link] += part[link]


@loop
def forward(
    tiles: Tiles,
    rank: int,
    team: Team,
    who: Travellers,
    common_flow: Array,
    table: Array,
    steps: Steps,
    first: int,
    last: int,
    tape: Tape,
    out: Array,
) -> None:
    """Go from step `first` to `last`. The rows of `out` are x, its link times and u."""
    links = len(common_flow)
    work, toll, quartic = team.work[rank], table[bpr.TOLL], bpr.is_quartic(table)
    state, flow, time = team.vectors[rank, 0], team.vectors[rank, 1], team.vectors[rank, 2]
    _copy(out[2], state)
    for t in range(first, last + 1):
        part = team.parts[t % 2, rank]
        load(tiles, rank, team.size, who, steps.decay[t], state, work, tape.shares[t], part)
        _copy(common_flow, flow)
        _add_parts(team, t, flow)
        if rank == 0:
            _copy(flow, tape.flows[t % len(tape.flows)])
            _copy(state, tape.states[t % len(tape.states)])
        bpr.times(table, quartic, flow, time)
        if t < last:
            alpha = steps.alpha[t]
            for link in range(links):
                state[link] = (1.0 - alpha * steps.eta) * state[link] + alpha * (
                    time[link] + toll[link]
                )
    if rank == 0:
        _copy(flow, out[0])
        _copy(time, out[1])
        _copy(state, out[2])


@loop
def backward(
    tiles: Tiles,
    rank: int,
    team: Team,
    who: Travellers,
    table: Array,
    steps: Steps,
    tape: Tape,
    out_bar: Array,
    wanted: Array,
    pair_bar: Array,
    table_bar: Array,
) -> None:
    """From the adjoint of `forward`'s `out`, add up that of the table, and Σ x̄_t in a first vector.

    If `wanted` is empty, the cost is any separable one: the table has a row of slopes for each
    step, and what is added up in its place is each step's c̄.
    """
    last, links, is_bpr = len(tape.states) - 1, table.shape[1], len(wanted) > 0
    work, quartic = team.work[rank], is_bpr and bpr.is_quartic(table)
    flow_bar_sum, flow_bar = team.vectors[rank, 0], team.vectors[rank, 1]
    cost_bar, mu = team.vectors[rank, 2], team.vectors[rank, 3]
    if is_bpr:
        bpr.pull_back(table, quartic, tape.flows[last], out_bar[1], flow_bar, table_bar, wanted)
    for link in range(links):
        flow_bar[link] += out_bar[0, link]
        mu[link] = -out_bar[2, link]
    for t in range(last, -1, -1):
        for link in range(links):
            flow_bar_sum[link] += flow_bar[link]
        if t == 0 and pair_bar.size == 0:
            break
        state, kept, part = tape.states[t], tape.shares[t], team.parts[t % 2, rank]
        decay = steps.decay[t]
        respond(tiles, rank, team.size, who, decay, state, work, kept, flow_bar, part, pair_bar)
        if t == 0:
            break
        _add_parts(team, t, mu)
        alpha, total = steps.alpha[t - 1], table_bar[bpr.TOLL if is_bpr else t - 1]
        for link in range(links):
            cost_bar[link] = -alpha * mu[link]
            total[link] += cost_bar[link]
            mu[link] *= 1.0 - alpha * steps.eta
        if is_bpr:
            bpr.pull_back(table, quartic, tape.flows[t - 1], cost_bar, flow_bar, table_bar, wanted)
        else:
            for link in range(links):
                flow_bar[link] = table[t - 1, link] * cost_bar[link]


@loop
def swing(flows: Array, last: int, window: int, noise: float) -> tuple[int, float]:
    """The link that swings most over the `window` steps up to `last`, and by how much.

    A flow swings if it keeps turning round and its moves do not die down. -1 if none does.
    """
    rows, first, half = len(flows), last - window, window // 2
    worst, largest = -1, 0.0
    for link in range(flows.shape[1]):
        floor = noise * flows[last % rows, link]
        row = first % rows
        turns, early, late, heading, previous = 0, 0.0, 0.0, 0.0, flows[row, link]
        for t in range(window):
            row = row + 1 if row + 1 < rows else 0
            move = flows[row, link] - previous
            previous = flows[row, link]
            if abs(move) > floor:
                turns += move * heading < 0.0
                heading = move
            if t < half:
                early = abs(move) if abs(move) > early else early
            elif t >= window - half:
                late = abs(move) if abs(move) > late else late
        turning = turns >= 3 or turns >= window - 1
        if turning and late > 0.7 * early and late > floor and late > largest:
            worst, largest = link, late
    return worst, largest
