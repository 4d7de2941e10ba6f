"""The two loops of `recursion`, compiled together with the BPR cost.

Each of `size` threads loads its own shards, and meets the others once a step to add up the flows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ...kernels import bpr
from ...kernels.jit import Array, inline, inner, loop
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
    eta: Any  # a number, or one for each problem of a batch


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


@inner
def advance(table: Array, time: Array, alpha: float, eta: float, state: Array) -> None:
    toll = table[bpr.TOLL]
    for link in range(len(state)):
        state[link] = (1.0 - alpha * eta) * state[link] + alpha * (time[link] + toll[link])


@inner
def turn_round(
    table: Array, flow: Array, out_bar: Array, wanted: Array, vectors: Array, table_bar: Array
) -> None:
    """Start the backward loop. The `vectors` are Σ x̄_t, x̄, c̄ and μ."""
    flow_bar_sum, flow_bar, mu = vectors[0], vectors[1], vectors[3]
    if len(wanted):
        bpr.pull_back(table, False, flow, out_bar[1], flow_bar, table_bar, wanted)
    for link in range(len(mu)):
        flow_bar[link] += out_bar[0, link]
        flow_bar_sum[link], mu[link] = flow_bar[link], -out_bar[2, link]


@inner
def retreat(
    table: Array,
    quartic: bool,
    t: int,
    flow: Array,
    alpha: float,
    eta: float,
    wanted: Array,
    vectors: Array,
    table_bar: Array,
) -> None:
    """Go back through step t, from a μ that has the response of step t + 1."""
    flow_bar_sum, flow_bar, cost_bar, mu = vectors[0], vectors[1], vectors[2], vectors[3]
    total = table_bar[bpr.TOLL if len(wanted) else t]
    for link in range(len(mu)):
        cost_bar[link] = -alpha * mu[link]
        total[link] += cost_bar[link]
        mu[link] *= 1.0 - alpha * eta
    if len(wanted):
        bpr.pull_back(table, quartic, flow, cost_bar, flow_bar, table_bar, wanted)
    else:
        for link in range(len(mu)):
            flow_bar[link] = table[t, link] * cost_bar[link]
    for link in range(len(mu)):
        flow_bar_sum[link] += flow_bar[link]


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
    work, quartic = team.work[rank], bpr.is_quartic(table)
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
            advance(table, time, steps.alpha[t], steps.eta, state)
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
    last, work, vectors = len(tape.states) - 1, team.work[rank], team.vectors[rank]
    quartic = len(wanted) > 0 and bpr.is_quartic(table)
    turn_round(table, tape.flows[last], out_bar, wanted, vectors, table_bar)
    for t in range(last, -1 if pair_bar.size else 0, -1):
        state, kept, part = tape.states[t], tape.shares[t], team.parts[t % 2, rank]
        decay = steps.decay[t]
        respond(tiles, rank, team.size, who, decay, state, work, kept, vectors[1], part, pair_bar)
        if t > 0:
            _add_parts(team, t, vectors[3])
            flow, alpha = tape.flows[t - 1], steps.alpha[t - 1]
            retreat(table, quartic, t - 1, flow, alpha, steps.eta, wanted, vectors, table_bar)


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
