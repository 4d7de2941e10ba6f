"""Mirror descent in which the demand also moves, towards its curve: ξ ← ξ + β (D(m) − ξ).

m is each pair's mean cost. Autograd goes through these steps, so each keeps a few route vectors.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from ..lower_level import LowerLevel
from .portable_choice import shares_at
from .step_size import WINDOW, Schedule

_NUDGE = 0.05
_LARGEST_STEP = 0.25


def _mean_cost(problem: LowerLevel, shares: Tensor, cost: Tensor) -> Tensor:
    return problem.simplices.pair_sum(shares * problem.simplices.route_sum(cost))


@torch.no_grad()
def _step(
    problem: LowerLevel, shares: Tensor, flow: Tensor, demand: Tensor, wanted: Tensor
) -> Tensor:
    """β: (batch, 1). Like α, it is rounded, so that small changes of the inputs leave it alone.

    A step is stable below 2 / (1 + g), where the gain g is the most that any pair's trips fall, in
    proportion, when all flows rise.
    """
    assert problem.curve is not None
    fewer = problem.curve(_mean_cost(problem, shares, problem.link_cost((1 + _NUDGE) * flow)))
    size = torch.maximum(demand, wanted).clamp_min(torch.finfo(demand.dtype).tiny)
    gain = ((wanted - fewer) / size).amax(1, keepdim=True).clamp_min(0.0) / _NUDGE
    return (2 ** (0.7 / (1 + gain)).log2().floor()).clamp_max(_LARGEST_STEP)


def run(
    problem: LowerLevel, start: Tensor | None, schedule: Schedule, review: Callable[[Tensor], None]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x_D, u_D, ξ_D and the last steps' flows. `review` tells the schedule of a new demand."""
    assert problem.curve is not None
    where, demand, planned = problem.simplices, problem.demand, 0
    state = demand.new_zeros(len(demand), where.num_links)
    visited, care = deque[Tensor](maxlen=WINDOW + 1), demand.new_tensor(schedule.care)[:, None]
    for t in range(schedule.steps + 1):
        weight = demand if problem.weighted else None
        shares = shares_at(where, start, schedule.decay[:, t], weight, state)
        flow = where.link_sum(where.spread(demand) * shares)
        visited.append(flow.detach())
        if t == schedule.steps:
            break
        cost = problem.link_cost(flow)
        mean = _mean_cost(problem, shares, cost)
        if t == planned:
            problem.curve.check(mean.detach())
            review(demand.detach())
            planned = schedule.plan(t, state.detach())
        wanted, alpha = problem.curve(mean), state.new_tensor(schedule.alpha[:, t, None])
        demand = demand + care * _step(problem, shares, flow, demand, wanted) * (wanted - demand)
        state = (1 - alpha * problem.eta) * state + alpha * cost
    return flow, state, demand, torch.stack(list(visited))
