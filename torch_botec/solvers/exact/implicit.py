"""The equilibrium to a tolerance, differentiated at the fixed point of the Jacobian recursion.

A first derivative is one linear solve. Further ones come from Newton steps in torch, which start at
the solution and keep its linearisation: they move nothing, and each makes one more order right.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import by_direction, change, to_array
from ..lower_level import LowerLevel, Solution
from ..table_time import link_time
from .fixed_point import FixedPoint, cheapest_routes
from .iterations import Outcome
from .proportional import ProportionalFlows


class _Implicit(torch.autograd.Function):
    """(c at the equilibrium, ξ) -> (x, h). Autograd takes c̄ on to the cost's parameters."""

    @staticmethod
    def forward(ctx: Any, point: FixedPoint, cost: Tensor, demand: Tensor) -> Any:
        ctx.point = point
        ctx.set_materialize_grads(False)
        return point.flow.clone(), point.flow.new_tensor(point.outcome.shares)

    @staticmethod
    @by_direction
    def backward(ctx: Any, flow_bar: Tensor | None, share_bar: Tensor | None) -> Any:
        like, shares = ctx.point.flow, None if share_bar is None else to_array(share_bar)
        if flow_bar is None:
            flow_bar = like.new_zeros(len(shares if shares is not None else ()), *like.shape)
        bars = ctx.point.adjoints(to_array(flow_bar), shares, ctx.needs_input_grad[2])
        return None, *(bar if bar is None else torch.from_numpy(bar).to(like) for bar in bars)


def _first_order(point: FixedPoint, problem: LowerLevel) -> tuple[Tensor, Tensor, Tensor]:
    cost = problem.cost_at(link_time(problem, point.flow))
    if problem.dispersion is not None and problem.dispersion.requires_grad:
        cost = cost * (problem.dispersion.detach() / problem.dispersion)  # only c / η matters
    flow, shares = _Implicit.apply(point, cost, problem.demand)
    return flow, link_time(problem, flow), shares


def twin(point: FixedPoint, problem: LowerLevel, order: int) -> tuple[Tensor, Tensor, Tensor]:
    """x, its times and h, with derivatives that are right up to `order`."""
    where, flow = point.outcome.where, point.flow
    demand, shares = where.spread(problem.demand), flow.new_tensor(point.outcome.shares)
    flat = np.array([own.fold.spread(own.slope) == 0 for own in point.points])
    idle = (flow == 0) & torch.as_tensor(flat, device=flow.device)

    def time_at(flow: Tensor) -> Tensor:
        # A curve like √x has no slope at 0, and a link without flow has none to shift.
        return problem.link_time(torch.where(idle, flow.detach(), flow))

    if problem.eta == 0:
        flow, shift = flow + change(where.link_sum(demand * shares)), point.shift(quiet=order > 1)
        for _ in range(order):
            flow = flow + shift(change(problem.cost_at(time_at(flow))))
        return flow, time_at(flow), shares
    sharpness = (demand if problem.weighted else 1.0) / problem.eta_column()

    def choose(time: Tensor) -> Tensor:
        utility = change(sharpness * where.route_sum(problem.cost_at(time)))
        weights = shares * (where.spread(where.pair_sum(shares * utility)) - utility).exp()
        return weights / where.spread(where.pair_sum(weights))

    for _ in range(order):
        flow = flow + point.settle()(change(where.link_sum(demand * choose(time_at(flow))) - flow))
    time = time_at(flow)
    return flow, time, choose(time)


def _itself(tensor: Tensor) -> Tensor:
    return tensor


def packed(
    problem: LowerLevel, outcome: Outcome, point: FixedPoint | None, found: tuple[Tensor, ...]
) -> Solution:
    """`found` are x, its times and h. With a `point` they carry gradients."""
    flow, time, shares = found
    cheapest = cheapest_routes(problem, outcome) if point is None else point.cheapest
    solved = cheapest and outcome.converged.any()
    return Solution(
        outcome.where,
        flow,
        time,
        problem.demand,
        partial(_itself, shares.detach() if cheapest else shares),
        partial(_itself, torch.from_numpy(outcome.logits).to(flow.device)),
        len(outcome.residuals) - 1,
        residuals=outcome.residuals,
        backward=None if point is None else point.report,
        proportional=ProportionalFlows(cheapest, outcome.converged) if solved else None,
        converged=None if outcome.converged.all() else outcome.converged,
    )


def solution(problem: LowerLevel, outcome: Outcome, backward_tol: float) -> Solution:
    """What was solved for `problem.demand`, as tensors that carry the gradient."""
    device = problem.demand.device
    flow = torch.from_numpy(outcome.flow.copy()).to(device)
    if torch.is_grad_enabled() and problem.requires_grad(flow):
        point = FixedPoint(problem, outcome, backward_tol)
        found = problem.with_twin(_first_order(point, problem), partial(twin, point))
        return packed(problem, outcome, point, found)
    time = problem.link_time(flow) if problem.bpr is None else torch.from_numpy(outcome.time)
    shares = torch.from_numpy(outcome.shares)
    return packed(problem, outcome, None, (flow, time.to(device), shares.to(device)))
