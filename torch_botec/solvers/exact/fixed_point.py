"""A batch's equilibria, linearised: the linear systems that all their derivatives solve."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import Linear, to_array
from ...errors import ConvergenceError, ConvergenceWarning, warn
from ...kernels import bpr
from ...kernels.jit import Array
from ..lower_level import BackwardReport, Linearisation, LowerLevel
from . import dense
from .adjoint import Adjoint, Point, demand_adjoint, logit_adjoint, logit_settled, wardrop_adjoint
from .cheapest import Cheapest
from .costs import slopes
from .detours import DetourSet
from .iterations import Outcome
from .logit_response import Response
from .tangent import logit_tangent, wardrop_tangent

_UNDETERMINED = 1e-3


def cheapest_routes(problem: LowerLevel, outcome: Outcome) -> list[Cheapest]:
    """Of each problem, at η = 0."""
    if problem.eta > 0:
        return []
    columns = to_array(problem.demand), outcome.shares, outcome.flow, outcome.cost
    rows = zip(*columns, outcome.residuals[-1], strict=True)
    return [Cheapest(outcome.where, *row, problem.search, problem.fold) for row in rows]


class FixedPoint:
    def __init__(self, problem: LowerLevel, outcome: Outcome, tol: float) -> None:
        self.outcome, self.cheapest = outcome, cheapest_routes(problem, outcome)
        self.etas, self.weighted, self.report = problem.etas(), problem.weighted, BackwardReport()
        self.tol = max(tol, 100 * torch.finfo(problem.dtype).eps if problem.bpr is None else 0.0)
        self.flow = torch.tensor(outcome.flow, device=problem.demand.device)
        folded, flow, separable = problem.folded(), problem.fold.add_tensor(self.flow), True
        if problem.bpr is None:
            costs = Linearisation(folded, flow)
            slope, separable = slopes(costs)
            self._constant = _constant_links(folded, flow) if self.cheapest else None
        else:
            loaded = flow if problem.preload is None else flow + problem.flat(problem.preload)
            tables = folded.table()
            slope = np.stack(
                [bpr.evaluate(*row)[1] for row in zip(tables, to_array(loaded), strict=True)]
            )
            self._constant = np.array([bpr.is_constant(table) for table in tables])
        self.points = [
            Point(
                outcome.where,
                demand,
                outcome.shares[b],
                problem.fold,
                slope[b],
                None if separable else partial(_one_row, costs.pull, flow, b),
                None if separable else partial(_one_row, costs.push, flow, b),
            )
            for b, demand in enumerate(to_array(problem.demand))
        ]
        self._spans, self._responses = dict[int, DetourSet](), dict[int, Response]()

    def _span(self, b: int) -> DetourSet:
        assert self._constant is not None
        if b not in self._spans:
            self._spans[b] = self.cheapest[b].shifts(self._constant[b])
        return self._spans[b]

    def _sharpness(self, b: int) -> Array:
        demand = self.points[b].demand
        return (demand if self.weighted else np.ones_like(demand)) / self.etas[b]

    def _response(self, b: int) -> Response:
        if b not in self._responses:
            where, demand, shares, fold, *_ = self.points[b]
            self._responses[b] = Response(where, shares, demand * self._sharpness(b), fold)
        return self._responses[b]

    def cost_tangent(self, b: int, change: Array) -> Array:
        """The change in each pair's mean cost, for a change in problem b's demand."""
        point, cost = self.points[b], self.outcome.cost[b]
        if self.cheapest:
            return wardrop_tangent(point, self._span(b), change, self.tol)
        choice = self._response(b), self.etas[b], self.weighted
        return logit_tangent(point, *choice, cost, change, self.tol)

    def _accepted(self, found: Adjoint, quiet: bool) -> Array:
        self.report.iterations = max(self.report.iterations, found.iterations)
        self.report.residual = max(self.report.residual, found.residual)
        if not found.finished:
            raise ConvergenceError(
                f"The backward solve stopped at residual {found.residual:.2g} after "
                f"{found.iterations:,} iterations, short of backward_tol={self.tol:g}. "
                "Raise backward_tol, or use a larger eta."
            )
        if found.undetermined > _UNDETERMINED and not quiet:
            warn(
                "The loss depends on flows that the equilibrium does not determine: those on "
                "links with constant time. The gradient leaves that part out. "
                "Use eta > 0, where all flows are unique.",
                ConvergenceWarning,
            )
        return found.cost_bar

    def _cost_bar(
        self, b: int, point: Point, flow_bar: Array, share_bar: Array | None, quiet: bool
    ) -> Array:
        if not np.isfinite(flow_bar.sum() + (0.0 if share_bar is None else share_bar.sum())):
            return np.full_like(flow_bar, np.nan)  # the loss's own NaN, passed on as torch does
        if self.cheapest:
            return self._accepted(wardrop_adjoint(point, self._span(b), flow_bar, self.tol), quiet)
        choice = self._response(b), self._sharpness(b)
        return self._accepted(logit_adjoint(point, *choice, flow_bar, share_bar, self.tol), quiet)

    def _cost_bars(
        self, b: int, point: Point, flow_bars: Array, share_bars: Array | None, quiet: bool
    ) -> Array:
        """Of one problem: (directions, links)."""
        if share_bars is None and dense.pays(point, flow_bars):
            if not self.cheapest:
                return dense.logit_adjoints(point, self._response(b), flow_bars)
            if (found := dense.wardrop_adjoints(point, self._span(b), flow_bars)) is not None:
                return found
        rows = zip(
            flow_bars, [None] * len(flow_bars) if share_bars is None else share_bars, strict=True
        )
        return np.stack([self._cost_bar(b, point, *row, quiet) for row in rows])

    def adjoints(
        self, flow_bar: Array, share_bar: Array | None, demand: bool
    ) -> tuple[Array, Array | None]:
        """c̄, and the adjoint of the demand if that is wanted. All are (directions, batch, n)."""
        self.report.iterations, self.report.residual = 0, 0.0
        cost_bar = np.empty_like(flow_bar)
        demand_bar = np.empty((*flow_bar.shape[:2], len(self.points[0].demand))) if demand else None
        for b, point in enumerate(self.points):
            own = None if share_bar is None else share_bar[:, b]
            cost_bar[:, b] = self._cost_bars(b, point, flow_bar[:, b], own, quiet=False)
            for k in range(0 if demand_bar is None else len(flow_bar)):
                assert demand_bar is not None
                total = flow_bar[k, b] + point.pull_back(cost_bar[k, b])
                at = point, self.etas[b], self.weighted, self.outcome.cost[b]
                demand_bar[k, b] = demand_adjoint(*at, total, None if own is None else own[k])
        return cost_bar, demand_bar

    def _by_problem(self, solve: Callable[[int, Point, Array], Array], values: Array) -> Array:
        return np.stack([solve(b, point, values[:, b]) for b, point in enumerate(self.points)], 1)

    def shift(self, quiet: bool) -> Linear:
        """At η = 0: how the flows answer a change in the costs, (batch, links) -> the same."""

        def forward(b: int, point: Point, cost_dots: Array) -> Array:
            return self._cost_bars(b, point.transpose(), cost_dots, None, quiet=True)

        def backward(b: int, point: Point, flow_bars: Array) -> Array:
            return self._cost_bars(b, point, flow_bars, None, quiet)

        return Linear(partial(self._by_problem, forward), partial(self._by_problem, backward), 2)

    def settle(self) -> Linear:
        """At η > 0: (I + S J)⁻¹, what is left of a change in the flows once travellers respond."""

        def forward(b: int, point: Point, pushes: Array) -> Array:
            at = point.transpose(), self._response(b)
            return np.stack(
                [self._accepted(logit_settled(*at, own, self.tol), True) for own in pushes]
            )

        def backward(b: int, point: Point, flow_bars: Array) -> Array:
            cost_bars = self._cost_bars(b, point, flow_bars, None, quiet=True)
            return flow_bars + np.stack([point.pull_back(own) for own in cost_bars])

        return Linear(partial(self._by_problem, forward), partial(self._by_problem, backward), 2)


@torch.no_grad()
def _constant_links(problem: LowerLevel, flow: Tensor) -> Array:
    """Which links cost no more with more flow."""
    if flow.all():
        return np.zeros(flow.shape, bool)  # only empty links are asked about
    more = flow + 0.1 * flow.amax(1, keepdim=True)
    return to_array(problem.link_cost(more, check=False) == problem.link_cost(flow)) > 0


def _one_row(product: Callable[[Tensor], Tensor], like: Tensor, row: int, values: Array) -> Array:
    whole = torch.zeros_like(like)
    whole[row] = torch.from_numpy(values)
    return to_array(product(whole)[row])
