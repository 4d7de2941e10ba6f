"""The equilibrium to a tolerance, differentiated at the fixed point of the Jacobian recursion."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceError, ConvergenceWarning, warn
from ...kernels import bpr
from ...kernels.jit import Array
from ...kernels.simplices import Simplices, to_array
from ..lower_level import BackwardReport, Linearisation, LowerLevel, Solution, once_differentiable
from ..route_sets import Search
from .adjoint import Point, demand_adjoint, logit_adjoint, wardrop_adjoint
from .cost_models import slopes
from .iterations import equilibrate

_UNDETERMINED = 1e-3


class FixedPoint:
    """A batch's equilibria, linearised: maps the adjoints of flows and shares to the inputs."""

    def __init__(
        self, problem: LowerLevel, where: Simplices, flow: Tensor, shares: Array, tol: float
    ) -> None:
        self.eta, self.weighted, self.report = problem.eta, problem.weighted, BackwardReport()
        self.tol = max(tol, 100 * torch.finfo(problem.dtype).eps if problem.bpr is None else 0.0)
        self.costs = Linearisation(problem, flow)
        if problem.bpr is None:
            slope, separable = slopes(self.costs)
        else:
            rows = zip(problem.table(), to_array(flow), strict=True)
            slope, separable = np.stack([bpr.evaluate(*row)[1] for row in rows]), True
        self.points = [
            Point(
                where,
                demand,
                shares[b],
                slope[b],
                None if separable else partial(_pull, self.costs, b),
            )
            for b, demand in enumerate(to_array(problem.demand))
        ]

    def _cost_bar(self, point: Point, flow_bar: Array, share_bar: Array | None) -> Array:
        if not np.isfinite(flow_bar.sum() + (0.0 if share_bar is None else share_bar.sum())):
            return np.full_like(flow_bar, np.nan)  # the loss's own NaN, passed on as torch does
        if self.eta == 0:
            found = wardrop_adjoint(point, flow_bar, share_bar, self.tol)
        else:
            sharpness = (point.demand if self.weighted else np.ones_like(point.demand)) / self.eta
            found = logit_adjoint(point, sharpness, flow_bar, share_bar, self.tol)
        self.report.iterations = max(self.report.iterations, found.iterations)
        self.report.residual = max(self.report.residual, found.residual)
        if not found.finished:
            raise ConvergenceError(
                f"The backward solve stopped at residual {found.residual:.2g} after "
                f"{found.iterations:,} iterations, short of backward_tol={self.tol:g}. "
                "Raise backward_tol, or use a larger eta."
            )
        if found.undetermined > _UNDETERMINED:
            warn(
                "The loss depends on flows that the equilibrium does not determine: route flows, "
                "or flows on links with constant time. The gradient leaves that part out. "
                "Use eta > 0, where all flows are unique.",
                ConvergenceWarning,
            )
        return found.cost_bar

    def adjoints(
        self, flow_bar: Array, share_bar: Array | None, demand: bool
    ) -> tuple[Array, Array | None]:
        """c̄, (batch, links), and the adjoint of the demand, (batch, pairs), if that is wanted."""
        self.report.iterations, self.report.residual = 0, 0.0
        cost, cost_bars, demand_bars = to_array(self.costs.cost), [], []
        for b, point in enumerate(self.points):
            own = None if share_bar is None else share_bar[b]
            bar = self._cost_bar(point, flow_bar[b], own)
            cost_bars.append(bar)
            if demand:
                total = flow_bar[b] + (point.pull(bar) if point.pull else point.slope * bar)
                demand_bars.append(
                    demand_adjoint(point, self.eta, self.weighted, cost[b], total, own)
                )
        return np.stack(cost_bars), np.stack(demand_bars) if demand else None


def _pull(costs: Linearisation, row: int, cost_bar: Array) -> Array:
    whole = torch.zeros_like(costs.cost)
    whole[row] = torch.from_numpy(cost_bar)
    return to_array(costs.pull(whole)[row])


class _Implicit(torch.autograd.Function):
    """(c at the equilibrium, ξ) -> (x, h). Autograd takes c̄ on to the cost's parameters."""

    @staticmethod
    def forward(ctx: Any, solved: tuple[Any, ...], cost: Tensor, demand: Tensor) -> Any:
        ctx.fixed_point, flow, shares = solved
        flow = flow.clone()
        ctx.save_for_backward(flow)
        ctx.set_materialize_grads(False)
        return flow, shares.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, flow_bar: Tensor | None, share_bar: Tensor | None) -> Any:
        bars = ctx.fixed_point.adjoints(
            to_array(torch.zeros_like(saved[0]) if flow_bar is None else flow_bar),
            None if share_bar is None else to_array(share_bar),
            ctx.needs_input_grad[2],
        )
        return None, *(bar if bar is None else torch.from_numpy(bar).to(saved[0]) for bar in bars)


def _itself(tensor: Tensor) -> Tensor:
    return tensor


def solve(
    problem: LowerLevel,
    start: Tensor | None,
    searches: Callable[[], Search] | None,
    tol: float,
    backward_tol: float,
    max_iterations: int,
) -> tuple[Solution, bool]:
    """The last iterate, and whether it meets `tol`. The solve itself always runs on the CPU."""
    logits = None if start is None else to_array(start)
    outcome = equilibrate(problem, logits, searches, tol, max_iterations)
    flow, shares, final = (
        torch.from_numpy(array).to(problem.demand.device)
        for array in (outcome.flow, outcome.shares, outcome.logits)
    )
    report = None
    if torch.is_grad_enabled() and (
        problem.demand.requires_grad or problem.link_cost(flow).requires_grad
    ):
        fixed_point = FixedPoint(problem, outcome.where, flow, outcome.shares, backward_tol)
        report, solved = fixed_point.report, (fixed_point, flow, shares)
        flow, shares = _Implicit.apply(solved, fixed_point.costs.cost, problem.demand)
    solution = Solution(
        outcome.where,
        flow,
        problem.link_time(flow),
        partial(_itself, shares),
        partial(_itself, final),
        len(outcome.residuals) - 1,
        residuals=outcome.residuals,
        backward=report,
    )
    return solution, outcome.converged
