"""The Jacobian recursion as the paper states it: R₀ = 0, R_{t+1} = M_t R_t + U_t, for R = ∂h/∂y.

It is run on Z = ∂z/∂y, one column of y at a time, with R_t = B_t Z_t. No matrix is formed:

    Z_{t+1} = (1 − αη) Z_t − α ∂(w ∘ P c)/∂y,    ∂x/∂y = Pᵀ(ξ ∘ R_t + h_t ∘ ∂ξ/∂y).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor

from ...errors import InputError
from ..lower_level import Linearisation, LowerLevel
from .recursion import solve


def tangents(output: Tensor, inputs: Sequence[Tensor], directions: Sequence[Tensor]) -> Tensor:
    """Σ (∂output/∂input) · direction, for directions stacked along a first dimension.

    The pull-back is linear in its argument, so differentiating it again pushes forward.
    """
    zeros = output.new_zeros(len(directions[0]), *output.shape)
    if not output.requires_grad:
        return zeros
    with torch.enable_grad():
        dummy = torch.zeros_like(output, requires_grad=True)
        pulled = torch.autograd.grad(output, inputs, dummy, create_graph=True, allow_unused=True)
    used = [(p, d) for p, d in zip(pulled, directions, strict=True) if p is not None]
    used = [(p, d.to(p)) for p, d in used if p.requires_grad]
    if not used:
        return zeros
    outputs, seeds = zip(*used, strict=True)
    return torch.autograd.grad(outputs, dummy, seeds, retain_graph=True, is_grads_batched=True)[0]


def iterates(
    problem: LowerLevel, start: Tensor | None, alphas: Tensor, y: Tensor, directions: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the logits (batch, routes) and R_t · directions (n, batch, routes) for t = 0 to D.

    `alphas` is (batch, D).
    """
    where = problem.simplices
    demand = where.spread(problem.demand.detach()).to(alphas)
    demand_dot = where.spread(tangents(problem.demand, [y], [directions])).to(alphas)
    weight = demand if problem.weighted else torch.ones_like(demand)
    logits = torch.zeros_like(demand) if start is None else start.to(alphas)
    logits_dot = torch.zeros_like(demand_dot)
    for t in range(alphas.shape[1] + 1):
        logits = where.log_softmax(logits)
        shares = logits.exp()
        shares_dot = where.softmax_product(shares, logits_dot)
        yield logits, shares_dot
        if t == alphas.shape[1]:
            return
        alpha = alphas[:, t, None]
        rho = 1 - alpha * alphas.new_tensor(problem.etas())[:, None]
        costs = Linearisation(problem, where.link_sum(demand * shares))
        flow_dot = where.link_sum(demand * shares_dot + demand_dot * shares)
        cost_dot = tangents(costs.cost, [costs.flow, y], [flow_dot, directions])
        route_cost = where.route_sum(costs.cost.detach())
        gradient_dot = weight * where.route_sum(cost_dot)
        if problem.weighted:
            gradient_dot += demand_dot * route_cost
        logits = rho * logits - alpha * weight * route_cost
        logits_dot = rho * logits_dot - alpha * gradient_dot


def _one_by_one(output: Tensor, y: Tensor, directions: Tensor) -> Tensor:
    """As `tangents`, through the route kernels, which take no stack of directions."""
    dummy = torch.zeros_like(output, requires_grad=True)
    (pulled,) = torch.autograd.grad(output, y, dummy, create_graph=True)
    rows = [torch.autograd.grad(pulled, dummy, own, retain_graph=True)[0] for own in directions]
    return torch.stack(rows)


def basis(y: Tensor) -> Tensor:
    """Every unit direction of y: (y.numel(), *y.shape)."""
    if not isinstance(y, Tensor) or not y.requires_grad:
        raise InputError("y must be a tensor with requires_grad=True that the inputs depend on.")
    return torch.eye(y.numel(), dtype=y.dtype, device=y.device).reshape(-1, *y.shape)


def step_sizes(
    problem: LowerLevel, start: Tensor | None, steps: int, step_size: float | None
) -> Tensor:
    """The α that a call would use: (batch, steps)."""
    with torch.no_grad():
        return problem.demand.new_tensor(solve(problem, start, steps, step_size).step_sizes)


def jacobian(
    problem: LowerLevel, start: Tensor | None, steps: int, step_size: float | None, y: Tensor
) -> Tensor:
    """R_D: (*batch, routes, *y.shape)."""
    if problem.curve is None and not (
        problem.dispersion is not None and problem.dispersion.requires_grad
    ):
        run = iterates(problem, start, step_sizes(problem, start, steps, step_size), y, basis(y))
        _, columns = next(islice(run, steps, None))
    else:
        columns = _one_by_one(solve(problem, start, steps, step_size).shares(), y, basis(y))
    return columns.movedim(0, -1).reshape(*problem.batch, -1, *y.shape)
