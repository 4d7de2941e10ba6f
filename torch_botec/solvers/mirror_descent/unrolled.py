"""Mirror descent as torch operations, which autograd goes through.

It serves what the recursion's kernels do not: higher derivatives, a gradient for η, and a demand
that moves towards its curve, ξ ← ξ + β (D(m) − ξ), where m is each pair's mean cost.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...autodiff.derivatives import recomputed
from ..lower_level import LowerLevel
from .portable_choice import shares_at
from .step_size import WINDOW, Schedule

_NUDGE = 0.05
_LARGEST_STEP = 0.25
_MOST_KEPT = 5_000_000  # shares of all steps; with more, each derivative works them out again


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


class Unrolled(NamedTuple):
    flow: Tensor
    state: Tensor
    demand: Tensor
    decay: Tensor
    visited: Tensor  # the last steps' flows


def _choose(
    problem: LowerLevel, start: Tensor | None, state: Tensor, demand: Tensor, decay: Tensor
) -> tuple[Tensor, Tensor]:
    where = problem.simplices
    shares = shares_at(where, start, decay, demand if problem.weighted else None, state)
    return where.link_sum(where.spread(demand) * shares), shares


def run(
    problem: LowerLevel,
    start: Tensor | None,
    schedule: Schedule,
    review: Callable[[Tensor], None] | None,
) -> Unrolled:
    """`review` tells the schedule of a new demand. Without it, the steps are planned already."""
    where, demand, curve, planned = problem.simplices, problem.demand, problem.curve, 0
    state, decay = demand.new_zeros(len(demand), where.num_links), demand.new_ones(len(demand))
    visited, care = deque[Tensor](maxlen=WINDOW + 1), demand.new_tensor(schedule.care)[:, None]
    large = curve is None and schedule.steps * len(demand) * where.num_routes > _MOST_KEPT
    for t in range(schedule.steps + 1):
        if large:
            (flow,) = recomputed(
                lambda own, _: _choose(problem, start, *own)[:1], state, demand, decay
            )
        else:
            flow, shares = _choose(problem, start, state, demand, decay)
        visited.append(flow.detach())
        if t == schedule.steps:
            break
        cost = problem.link_cost(flow)
        if t == planned and review is not None:
            if curve is not None:
                curve.check(_mean_cost(problem, shares, cost).detach())
            review(demand.detach())
            planned = schedule.plan(t, state.detach())
        if curve is not None:
            wanted = curve(_mean_cost(problem, shares, cost))
            demand = demand + care * _step(problem, shares, flow, demand, wanted) * (
                wanted - demand
            )
        alpha = state.new_tensor(schedule.alpha[:, t, None])
        rho = 1 - alpha * problem.eta_column()
        state, decay = rho * state + alpha * cost, rho[:, 0] * decay
    return Unrolled(flow, state, demand, decay, torch.stack(list(visited)))
