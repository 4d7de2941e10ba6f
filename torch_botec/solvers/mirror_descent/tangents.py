"""The recursion forwards, for a separable cost and a fixed demand, in link vectors alone:

u̇₀ = 0,    ẋ_t = −S_t u̇_t,    u̇_{t+1} = ρ u̇_t + α (slope_t ∘ ẋ_t + ċ_t).
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import Linear, change, to_array
from ...kernels import abreast
from ...kernels.jit import Array
from ...kernels.vectors import WIDTH, aligned
from ..lower_level import Linearisation, LowerLevel
from . import unrolled
from .portable_choice import PortableChoice
from .step_kernels import Tape
from .step_size import Schedule


def _push(
    start: Tensor | None, schedule: Schedule, tape: Tape, slopes: Array, dots: Array
) -> Array:
    """Every ċ_t -> ẋ_D and u̇_D: (directions, steps or 2, batch, links)."""
    problem, (count, steps, batch, links) = schedule.problem, dots.shape
    rows, logits = (
        np.arange(batch)[:, None].repeat(WIDTH, 1),
        None if start is None else to_array(start),
    )
    choice = abreast.Abreast(
        problem.simplices, to_array(problem.demand), problem.weighted, logits, rows
    )
    slots, result = abreast.slots(count), np.empty((count, 2, batch, links))

    def job(b: int) -> None:
        state_dot, response = aligned(2, len(slots), WIDTH * links)
        state_dot[:], nothing = 0.0, np.empty((len(slots), 0))
        for t in range(steps + 1):
            at = (
                np.full(WIDTH, schedule.decay[b, t]),
                tape.states[b, t].repeat(WIDTH),
                choice.work[b],
            )
            abreast.respond(choice.tree, choice.groups[b], *at, state_dot, response, nothing, False)
            if t < steps:
                alpha, own = schedule.alpha[b, t], abreast.into_slots(dots[:, t, b], slots)
                state_dot *= 1 - alpha * schedule.etas[b]
                state_dot += alpha * (own - slopes[b, t].repeat(WIDTH) * response)
        for row, values in enumerate((-response, state_dot)):
            result[:, row, b] = abreast.out_of_slots(values).reshape(-1, links)[:count]

    choice.each(steps, job)
    return result


def _pull(schedule: Schedule, tape: Tape, slopes: Array, bars: Array) -> Array:
    assert not isinstance(schedule.choice, PortableChoice)
    out_bar = np.stack([bars[:, 0], np.zeros_like(bars[:, 0]), bars[:, 1]], 2)
    given = slopes, schedule.for_kernels(), tape, out_bar
    return schedule.choice.backward(*given, np.zeros(0, bool), False)[0].swapaxes(1, 2)


def twin(
    start: Tensor | None, schedule: Schedule, tape: Tape | None, problem: LowerLevel, order: int
) -> tuple[Tensor, Tensor, Tensor]:
    """x_D, its times and u_D, by the steps that were taken. Only a separable cost has a `tape`."""
    if order > 1 or tape is None or problem.demand.requires_grad or not schedule.steps:
        found = unrolled.run(problem, start, schedule, None)
        return found.flow, problem.link_time(found.flow), found.state
    flows = torch.from_numpy(tape.flows).transpose(0, 1)
    costs = Linearisation(problem, flows[:-1])
    slopes = to_array(costs.pull(torch.ones_like(costs.cost)).transpose(0, 1))
    through = Linear(
        partial(_push, start, schedule, tape, slopes), partial(_pull, schedule, tape, slopes), 3
    )
    flow, state = through(change(costs.cost))
    flow, state = flow + flows[-1], state + torch.from_numpy(tape.states[:, -1])
    return flow, problem.link_time(flow), state
