"""The equilibrium to a tolerance, differentiated at the fixed point of the Jacobian recursion."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceError, ConvergenceWarning, warn
from ...kernels import bpr
from ...kernels.jit import Array
from ...kernels.simplices import to_array
from ..lower_level import BackwardReport, Linearisation, LowerLevel, Solution, once_differentiable
from .adjoint import Point, demand_adjoint, logit_adjoint, wardrop_adjoint
from .cheapest import Cheapest
from .costs import slopes
from .detours import DetourSet
from .iterations import Outcome
from .logit_response import Response
from .proportional import ProportionalFlows
from .tangent import logit_tangent, wardrop_tangent

_UNDETERMINED = 1e-3


class FixedPoint:
    """A batch's equilibria, linearised: maps the adjoints of flows and shares to the inputs."""

    def __init__(
        self, problem: LowerLevel, outcome: Outcome, cheapest: list[Cheapest], tol: float
    ) -> None:
        flow = torch.tensor(outcome.flow, device=problem.demand.device)
        self.eta, self.weighted, self.report = problem.eta, problem.weighted, BackwardReport()
        self.tol = max(tol, 100 * torch.finfo(problem.dtype).eps if problem.bpr is None else 0.0)
        self.costs, folded = Linearisation(problem, flow), problem.folded()
        flow, separable = problem.fold.add_tensor(flow), True
        if problem.bpr is None:
            shared = self.costs if folded is problem else Linearisation(folded, flow)
            slope, separable = slopes(shared)
        else:
            loaded = flow if problem.preload is None else flow + problem.flat(problem.preload)
            rows = zip(folded.table(), to_array(loaded), strict=True)
            slope = np.stack([bpr.evaluate(*row)[1] for row in rows])
        self.points = [
            Point(
                outcome.where,
                demand,
                outcome.shares[b],
                problem.fold,
                slope[b],
                None if separable else partial(_pull, shared, b),
            )
            for b, demand in enumerate(to_array(problem.demand))
        ]
        self._cheapest, self._cost = cheapest, outcome.cost
        self._spans, self._responses = dict[int, DetourSet](), dict[int, Response]()
        if self.eta == 0:
            self._constant = _constant_links(folded, flow)

    def _span(self, b: int) -> DetourSet:
        if b not in self._spans:
            self._spans[b] = self._cheapest[b].shifts(self._constant[b])
        return self._spans[b]

    def _sharpness(self, b: int) -> Array:
        demand = self.points[b].demand
        return (demand if self.weighted else np.ones_like(demand)) / self.eta

    def _response(self, b: int) -> Response:
        if b not in self._responses:
            where, demand, shares, fold, *_ = self.points[b]
            self._responses[b] = Response(where, shares, demand * self._sharpness(b), fold)
        return self._responses[b]

    def cost_tangent(self, b: int, change: Array) -> Array:
        """The change in each pair's mean cost, for a change in problem b's demand."""
        point, cost = self.points[b], self._cost[b]
        if self.eta == 0:
            return wardrop_tangent(point, self._span(b), change, self.tol)
        return logit_tangent(
            point, self._response(b), self.eta, self.weighted, cost, change, self.tol
        )

    def _cost_bar(self, b: int, flow_bar: Array, share_bar: Array | None) -> Array:
        point = self.points[b]
        if not np.isfinite(flow_bar.sum() + (0.0 if share_bar is None else share_bar.sum())):
            return np.full_like(flow_bar, np.nan)  # the loss's own NaN, passed on as torch does
        if self.eta == 0:
            found = wardrop_adjoint(point, self._span(b), flow_bar, self.tol)
        else:
            choice = self._response(b), self._sharpness(b)
            found = logit_adjoint(point, *choice, flow_bar, share_bar, self.tol)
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
                "The loss depends on flows that the equilibrium does not determine: those on "
                "links with constant time. The gradient leaves that part out. "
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
            bar = self._cost_bar(b, flow_bar[b], own)
            cost_bars.append(bar)
            if demand:
                total = flow_bar[b] + point.pull_back(bar)
                demand_bars.append(
                    demand_adjoint(point, self.eta, self.weighted, cost[b], total, own)
                )
        return np.stack(cost_bars), np.stack(demand_bars) if demand else None


@torch.no_grad()
def _constant_links(problem: LowerLevel, flow: Tensor) -> Array:
    """Which links cost no more with more flow. A slope cannot say: BPR's is 0 on an empty link."""
    if flow.all():
        return np.zeros(flow.shape, bool)  # only empty links are asked about
    if problem.bpr is not None:
        _, free, b, power, _ = problem.table().swapaxes(0, 1)
        return free * b * power == 0
    more = flow + 0.1 * flow.amax(1, keepdim=True)
    return to_array(problem.link_cost(more, check=False) == problem.link_cost(flow)) > 0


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


def cheapest_routes(problem: LowerLevel, outcome: Outcome) -> list[Cheapest]:
    """Of each problem, at η = 0."""
    if problem.eta > 0:
        return []
    columns = to_array(problem.demand), outcome.shares, outcome.flow, outcome.cost
    rows = zip(*columns, outcome.residuals[-1], strict=True)
    return [Cheapest(outcome.where, *row, problem.search, problem.fold) for row in rows]


def solution(problem: LowerLevel, outcome: Outcome, backward_tol: float) -> Solution:
    """What was solved for `problem.demand`, as tensors that carry the gradient."""
    device = problem.demand.device
    flow = torch.from_numpy(outcome.flow.copy()).to(device)
    shares = torch.from_numpy(outcome.shares).to(device)
    cheapest, report = cheapest_routes(problem, outcome), None
    recording = torch.is_grad_enabled() and problem.requires_grad(flow)
    if recording:
        fixed_point = FixedPoint(problem, outcome, cheapest, backward_tol)
        report, solved = fixed_point.report, (fixed_point, flow, shares)
        flow, shares = _Implicit.apply(solved, fixed_point.costs.cost, problem.demand)
    if recording or problem.bpr is None:
        time = problem.link_time(flow)
    else:
        time = torch.from_numpy(outcome.time).to(device)
    return Solution(
        outcome.where,
        flow,
        time,
        problem.demand,
        partial(_itself, shares.detach() if cheapest else shares),
        partial(_itself, torch.from_numpy(outcome.logits).to(device)),
        len(outcome.residuals) - 1,
        residuals=outcome.residuals,
        backward=report,
        proportional=ProportionalFlows(cheapest) if cheapest and outcome.converged else None,
    )
