"""The two loops of `step_kernels` for eight problems, or eight directions, abreast.

Only route choice sees them side by side. Link vectors stay with their own problem.
"""

from __future__ import annotations

from ...kernels import abreast, bpr
from ...kernels.jit import Array, inline, loop
from ...kernels.stems import Stems
from ...kernels.vectors import WIDTH
from .step_kernels import Steps, Tape, advance, retreat, turn_round


@inline
def _into(values: Array, slot: int, vectors: Array) -> None:
    for link in range(len(values)):
        vectors[WIDTH * link + slot] = values[link]


@loop
def forward(
    tree: Stems,
    who: abreast.Group,
    work: Array,
    rows: Array,
    spare: Array,
    tables: Array,
    steps: Steps,
    first: int,
    last: int,
    tape: Tape,
    out: Array,
) -> None:
    """Take the problems `rows` from step `first` to `last`. `spare` has three link vectors."""
    states, flows, decay = spare[0], spare[1], spare[2]
    for t in range(first, last + 1):
        for slot in range(WIDTH):
            _into(out[rows[slot], 2], slot, states)
            decay[slot] = steps.decay[rows[slot], t]
        abreast.load(tree, who, decay, states, work, flows)
        for slot in range(WIDTH):
            b = rows[slot]
            if slot and b == rows[slot - 1]:
                break
            flow, time, state, row = out[b, 0], out[b, 1], out[b, 2], t % tape.flows.shape[1]
            kept_flow, kept_state = tape.flows[b, row], tape.states[b, row]
            for link in range(len(flow)):
                flow[link] = kept_flow[link] = flows[WIDTH * link + slot]
                kept_state[link] = state[link]
            bpr.times(tables[b], bpr.is_quartic(tables[b]), flow, time)
            if t < last:
                advance(tables[b], time, steps.alpha[b, t], steps.eta[b], state)


@loop
def backward(
    tree: Stems,
    who: abreast.Group,
    work: Array,
    rows: Array,
    jobs: Array,
    spare: Array,
    tables: Array,
    steps: Steps,
    tape: Tape,
    out_bar: Array,
    wanted: Array,
    vectors: Array,
    table_bar: Array,
    demand_bars: Array,
    weighted: bool,
) -> None:
    """Slot s of each row of `jobs` names a direction of problem rows[s], or is −1.

    `out_bar`, `vectors` and `table_bar` are by job. `spare` is (3, rows of jobs + 1, link vector).
    """
    last, count = tape.states.shape[1] - 1, len(jobs)
    flow_bars, responses = spare[0, :count], spare[1, :count]
    states, decay = spare[2, 0], spare[2, 1]
    for t in range(last, -1, -1):
        for slot in range(WIDTH):
            b = rows[slot]
            table, flow = tables[b], tape.flows[b, t]
            quartic = len(wanted) > 0 and bpr.is_quartic(table)
            _into(tape.states[b, t], slot, states)
            decay[slot] = steps.decay[b, t]
            for k in range(count):
                job = jobs[k, slot]
                if job < 0:
                    continue
                own, bar = vectors[job], table_bar[job]
                if t == last:
                    turn_round(table, flow, out_bar[job], wanted, own, bar)
                else:
                    mu, response = own[3], responses[k]
                    for link in range(len(mu)):
                        mu[link] += response[WIDTH * link + slot]
                    alpha, eta = steps.alpha[b, t], steps.eta[b]
                    retreat(table, quartic, t, flow, alpha, eta, wanted, own, bar)
                _into(own[1], slot, flow_bars[k])
        if t > 0 or demand_bars.size:
            abreast.respond(
                tree, who, decay, states, work, flow_bars, responses, demand_bars, weighted
            )
