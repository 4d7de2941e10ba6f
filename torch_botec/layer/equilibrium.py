"""The result of a solve."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.incidence import gather
from ..kernels.jit import Array
from ..kernels.simplices import to_array
from ..network.routes import Routes
from ..solvers.exact.logit import logit_excess
from ..solvers.lower_level import BackwardReport, LowerLevel, Solution
from ..solvers.route_sets import excess_cost, relative
from .eager import eager


class Equilibrium:
    """Where travellers settle. Every tensor starts with the batch dimensions of the call.

    Attributes:
        routes: The `Routes` that `route_share` and `route_flow` refer to.
        network: The layer's.
        iterations: Mirror-descent steps, or iterations of the exact solver.
        backward_report: For the exact solver, the `iterations` and `residual` of the last
            backward solve. None where there can be none.
    """

    def __init__(
        self,
        routes: Routes,
        problem: LowerLevel,
        solution: Solution,
        dtype: torch.dtype,
        closed: Tensor | None,
        grown: bool,
    ) -> None:
        self.network, self.iterations = routes.network, solution.iterations
        self.routes = self.solver_routes = routes
        if solution.proportional is not None and grown:
            self.routes = Routes.of(routes.network, solution.proportional.routes)
        self.backward_report: BackwardReport | None = solution.backward
        self._solution, self._dtype, self._closed = solution, dtype, closed
        self._eta, self._weighted, self._batch = problem.eta, problem.weighted, problem.batch
        self._demand, self._surcharge = problem.demand, problem.surcharge
        self._grad, self._cache = torch.is_grad_enabled(), dict[str, Tensor]()

    def __repr__(self) -> str:
        return f"Equilibrium(batch={self._batch}, {self.network}, iterations={self.iterations})"

    def _as_in_the_call(self, compute: Callable[[], Tensor]) -> Tensor:
        """Work a result out with a graph, or without one, as the call itself would have."""
        inference = self._solution.flow.is_inference()
        if (inference, self._grad) == (torch.is_inference_mode_enabled(), torch.is_grad_enabled()):
            return compute()
        # Leaving inference mode turns gradients on, so that comes first.
        with torch.inference_mode(inference), torch.set_grad_enabled(self._grad):
            return compute()

    @eager
    def _once(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        if name not in self._cache:
            self._cache[name] = self._as_in_the_call(compute)
        return self._cache[name]

    def _shaped(self, flat: Tensor) -> Tensor:
        shaped = flat.reshape(self._batch + flat.shape[1:])
        return shaped if shaped.dtype == self._dtype else shaped.to(self._dtype)

    def _result(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        return self._once(name, lambda: self._shaped(compute()))

    def _shares(self) -> Tensor:
        """On `routes`. At Wardrop's equilibrium they are the proportional ones."""
        proportional, flow = self._solution.proportional, self._solution.flow
        if proportional is None:
            return self._once("shares", self._solution.shares)
        return self._once("shares", lambda: proportional.shares(flow, self._demand))

    def _costs(self) -> Tensor:
        time = self._solution.time
        return time + self._surcharge.expand(*self._batch, -1).reshape(time.shape)

    def _with_closed(self, values: Tensor) -> Tensor:
        return values if self._closed is None else values.masked_fill(self._closed, torch.inf)

    @property
    def link_flow(self) -> Tensor:
        """x: (..., links)."""
        return self._result("link_flow", lambda: self._solution.flow)

    @property
    def link_time(self) -> Tensor:
        """Travel time; infinite on a closed link: (..., links)."""
        return self._result("link_time", lambda: self._with_closed(self._solution.time))

    @property
    def link_cost(self) -> Tensor:
        """What travellers feel, time plus tolls and fixed costs: (..., links)."""
        return self._result("link_cost", lambda: self._with_closed(self._costs()))

    @property
    def route_share(self) -> Tensor:
        """h, which adds up to 1 over each pair: (..., routes)."""
        return self._result("route_share", self._shares)

    @property
    def route_flow(self) -> Tensor:
        """ξ ∘ h: (..., routes)."""
        where = self.routes.simplices
        return self._result("route_flow", lambda: where.spread(self._demand) * self._shares())

    @property
    def od_flow(self) -> Tensor:
        """The trips that each pair makes: (..., pairs)."""
        return self._result("od_flow", self._demand.clone)

    @property
    def od_cost(self) -> Tensor:
        """The mean cost of a pair's travellers: (..., pairs)."""

        def compute() -> Tensor:
            # At Wardrop's equilibrium used routes cost the same, so the solver's own shares do.
            where = self._solution.simplices
            shares = (
                self._shares() if self._solution.proportional is None else self._solution.shares()
            )
            return where.pair_sum(shares * where.route_sum(self._costs()))

        return self._result("od_cost", compute)

    @eager
    def select_link(self, links: Iterable[Hashable] | Hashable) -> Tensor:
        """Each OD pair's trips that use any of the links with these ids: (..., pairs).

        At Wardrop's equilibrium they are those of the proportional route flows.
        """
        chosen = np.zeros(self.network.num_links, bool)
        chosen[self.network.link_indices(links)] = True
        solution, where = self._solution, self._solution.simplices

        def compute() -> Tensor:
            if solution.proportional is not None:
                return self._demand * solution.proportional.part_using(
                    solution.flow, self._demand, chosen
                )
            using = torch.from_numpy(gather(where.incidence, 1.0 * chosen) > 0)
            return self._demand * where.pair_sum(self._shares() * using.to(self._demand.device))

        return self._as_in_the_call(lambda: self._shaped(compute()))

    @property
    def total_travel_time(self) -> Tensor:
        """Σ flow · time, without tolls and fixed costs: (...)."""
        solution = self._solution
        return self._result("total_travel_time", lambda: (solution.flow * solution.time).sum(1))

    def _by_problem(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values)).reshape(self._batch)

    @property
    def step_sizes(self) -> Tensor | None:
        """The α of each mirror-descent step: (..., steps). None for the exact solver."""
        alpha = self._solution.step_sizes
        return None if alpha is None else torch.tensor(alpha).reshape(*self._batch, self.iterations)

    @property
    def residual_history(self) -> Tensor | None:
        """The exact solver's residual at each iteration: (iterations + 1, ...). Else None."""
        rows = self._solution.residuals
        return None if rows is None else torch.tensor(rows).reshape(-1, *self._batch)

    @property
    def residual(self) -> Tensor:
        """How far the lower level is from its optimum, in any units: (...).

        It is Σ f (G − min G) / Σ x c, for route flows f and G = C + (η / w) ln h. At η = 0 it is
        the relative gap on `routes`, or over all routes if the exact solver grew them.
        """
        if self._solution.residuals is not None:
            return self._by_problem(self._solution.residuals[-1])
        return self._once("residual", self._residual)

    def _arrays(self) -> list[tuple[Array, ...]]:
        """Each problem's demand, flow, cost and logits."""
        with torch.no_grad():
            tensors = (self._demand, self._solution.flow, self._costs(), self._solution.logits())
        return list(zip(*map(to_array, tensors), strict=True))

    def _residual(self) -> Tensor:
        where, values = self._solution.simplices, []
        for demand, flow, cost, logits in self._arrays():
            routes, route_cost = where.incidence, gather(where.incidence, cost)
            if self._eta == 0:
                excess = excess_cost(routes.pair_start, demand, np.exp(logits), route_cost)
            else:
                ones = np.ones_like(demand)
                weight, scale = (demand, ones) if self._weighted else (ones, demand)
                utility = weight[where.pair] * route_cost / self._eta
                excess = logit_excess(where, self._eta * scale, logits, utility)
            values.append(relative(excess, flow, cost))
        return self._by_problem(values)

    @eager
    def relative_gap(self) -> Tensor:
        """1 − (cost if all took a shortest route in the whole network) / (actual cost): (...)."""
        where, search, values = self._solution.simplices, self.network.route_search, []
        for demand, flow, cost, logits in self._arrays():
            dearer = gather(where.incidence, cost) - search.least_costs(cost)[where.pair]
            values.append(
                relative((demand[where.pair] * np.exp(logits) * dearer).sum(), flow, cost)
            )
        return self._by_problem(values)
