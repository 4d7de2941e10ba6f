"""A lower bound for capacity design: the best design under system-optimal routing.

That time is convex in the capacities, so its tangent at any design lies below it. The bound is the
least of a tangent plus the investment, and is valid however far the descent has come.
"""

from __future__ import annotations

import contextlib
import math

import torch
from torch import Tensor

from ..layer.assignment import PlannerLayer
from ..network.routes import first_routes
from ..optim import Box, Budget, Problem, methods
from ..optim.loop import OutOfIterations

_MOST_EVALUATIONS = 40
_CLOSE_ENOUGH = 1e-5


def _least(slope: Tensor, price: Tensor, exponent: int, low: Tensor, high: Tensor) -> float:
    """Of slope · y + price · y^exponent, within the bounds."""
    if exponent == 1:
        slope, price = slope + price, 0 * price
    y = torch.where(price > 0, -slope / (2 * price), torch.where(slope < 0, math.inf, -math.inf))
    y = torch.where(slope == 0, 0.0, y).clamp(low, high)
    return float((slope * y).sum() + (price * y**2)[price > 0].sum())


def _least_within(
    feasible: Box | Budget, slope: Tensor, price: Tensor, exponent: int, most: float
) -> float:
    """A budget enters by a multiplier. No design that could be best invests more than `most`."""
    box = feasible if isinstance(feasible, Box) else feasible.box
    spare = most - float((price * box.lower.clamp_max(0.0) ** exponent).clamp_max(0.0).sum())
    high = torch.minimum(
        box.upper, torch.where(price > 0, (spare / price) ** (1 / exponent), math.inf)
    )
    if isinstance(feasible, Box):
        return _least(slope, price, exponent, box.lower, high)
    high = torch.minimum(
        high, (feasible.limit / feasible.price).nan_to_num(math.inf, math.inf) ** (1 / exponent)
    )

    def dual(logarithm: float) -> float:
        rate = math.exp(logarithm)
        return (
            _least(slope, price + rate * feasible.price, exponent, box.lower, high)
            - rate * feasible.limit
        )

    left, right = -60.0, 60.0
    for _ in range(70):  # it is concave in the rate
        first, second = (2 * left + right) / 3, (left + 2 * right) / 3
        left, right = (first, right) if dual(first) <= dual(second) else (left, second)
    return dual(left)


def planners_bound(
    problem: Problem, index: Tensor, feasible: Box | Budget, price: Tensor, exponent: int
) -> float | None:
    """The investment is price · y^exponent. A preload is left out, which only lowers the bound."""
    network, bound, values = problem.network, -math.inf, list[float]()
    layer = PlannerLayer(
        first_routes(network), eta=0.0, solver="exact", tol=1e-9, grow_routes=True, warm_start=True
    )
    given = {"demand": problem.demand} | (
        {"preload": 0 * network.preload} if network.preload.any() else {}
    )
    unit: list[float] = []

    @torch.enable_grad()
    def evaluate(y: Tensor) -> tuple[float, Tensor]:
        nonlocal bound
        y = y.detach().requires_grad_()
        found = layer(capacity=network.capacity.index_add(0, index, y * problem.scale), **given)
        time = problem.scenario_sum(found.total_travel_time + found.total_turn_time)
        value = time + price @ y**exponent
        (slope,), (gradient,) = (
            torch.autograd.grad(own, y, retain_graph=True) for own in (time, value)
        )
        values.append(value.item())
        error = problem.scenario_sum(
            found.residual * (found.link_flow * found.link_cost.nan_to_num(posinf=0.0)).sum(-1)
        )
        at_zero = (time - 2 * error - slope @ y).item()
        bound = max(bound, at_zero + _least_within(feasible, slope, price, exponent, min(values)))
        if len(values) == _MOST_EVALUATIONS or min(values) - bound <= _CLOSE_ENOUGH * abs(
            min(values)
        ):
            raise OutOfIterations
        unit[:] = unit or [float(feasible.tangent(y, -gradient).abs().max()) / 0.3 or 1.0]
        return values[-1] / unit[0], gradient / unit[0]

    with contextlib.suppress(OutOfIterations):
        (methods.lbfgsb if isinstance(feasible, Box) else methods.spectral)(
            evaluate, problem.y.detach(), feasible
        )
    return bound if math.isfinite(bound) else None
