"""The backward loop for nearly as many directions as links: each S_t is formed, once for all."""

from __future__ import annotations

import numpy as np
import torch

from ...kernels import bpr
from ...kernels.abreast import Abreast
from ...kernels.jit import Array
from ...kernels.vectors import WIDTH
from .step_kernels import Steps, Tape


def _partials(table: Array, flows: Array, wanted: Array) -> tuple[Array, Array]:
    """At each step's flows: the slopes, and the times' derivatives by the table."""
    slopes, partials = np.empty((1, *flows.shape)), np.zeros((1, len(flows), *table.shape))
    tables = np.repeat(table[None], len(flows), 0)
    bpr.pull_back_all(tables, flows, np.ones_like(slopes), slopes, partials, wanted)
    return slopes[0], partials[0]


def backward(
    choice: Abreast, b: int, tables: Array, steps: Steps, tape: Tape, out_bar: Array, wanted: Array
) -> Array:
    """As `step_kernels.backward`, for problem b, which fills all slots of group b."""
    last, slopes = tape.states.shape[1] - 1, tables[b]
    flow_bar, mu = out_bar[:, 0], -out_bar[:, 2]
    if len(wanted):
        slopes, partials = _partials(tables[b], tape.flows[b], wanted)
        flow_bar = flow_bar + slopes[last] * out_bar[:, 1]
    cost_bars = np.empty((last, *mu.shape))
    for first in range(last, 0, -WIDTH):
        eight = np.arange(first, first - WIDTH, -1).clip(0)
        matrices = torch.from_numpy(
            choice.matrices(b, tape.states[b, eight], steps.decay[b, eight])
        )
        for t, matrix in zip(eight[eight > 0] - 1, matrices, strict=False):
            mu += (torch.from_numpy(flow_bar) @ matrix).numpy()
            cost_bars[t] = -steps.alpha[b, t] * mu
            flow_bar = slopes[t] * cost_bars[t]
            mu *= 1 - steps.alpha[b, t] * steps.eta[b]
    if not len(wanted):
        return cost_bars.swapaxes(0, 1)
    table_bar = out_bar[:, 1, None] * partials[last]
    partials[:, bpr.TOLL] = 1.0
    for row in np.flatnonzero(wanted):
        table_bar[:, row] += np.einsum("tkl,tl->kl", cost_bars, partials[:last, row])
    return table_bar
