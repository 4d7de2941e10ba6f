"""The result of a solve."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..autodiff.linear import to_array
from ..autodiff.modes import beneath_transforms, is_transformed
from ..errors import InputError
from ..kernels.incidence import gather
from ..kernels.jit import Array
from ..network.routes import Routes
from ..solvers.exact.elastic import demand_residual
from ..solvers.exact.logit import logit_excess
from ..solvers.lower_level import BackwardReport, Solution
from ..solvers.route_sets import excess_cost, relative
from .accounts import Accounts
from .eager import eager
from .model import Call
from .skims import Skims, skim

T = TypeVar("T")
_SURPLUS_POINTS = 32


class Equilibrium:
    """Where travellers settle. Every tensor starts with the batch dimensions of the call.

    Attributes:
        routes: The `Routes` that `route_share` and `route_flow` refer to.
        network: The layer's.
        iterations: Mirror-descent steps, or iterations of the exact solver.
        backward_report: For the exact solver, the `iterations` and `residual` of the last
            backward solve. None where there can be none.
    """

    def __init__(self, routes: Routes, call: Call, solution: Solution, dtype: torch.dtype) -> None:
        self.network, self.iterations = routes.network, solution.iterations
        self.routes = self.solver_routes = routes
        if solution.proportional is not None and call.problem.search is not None:
            self.routes = Routes.of(routes.network, solution.proportional.routes)
        self.backward_report: BackwardReport | None = solution.backward
        self._call, self._solution, self._dtype = call, solution, dtype
        self._batch, self._accounts = call.problem.batch, Accounts(self.network, call, solution)
        self._grad, self._cache = torch.is_grad_enabled(), dict[str, Tensor]()

    def __repr__(self) -> str:
        return f"Equilibrium(batch={self._batch}, {self.network}, iterations={self.iterations})"

    def _as_in_the_call(self, compute: Callable[[], T]) -> T:
        """Work a result out with a graph, or without one, as the call itself would have."""
        if is_transformed():
            with beneath_transforms():
                return self._in_the_calls_mode(compute)
        return self._in_the_calls_mode(compute)

    def _in_the_calls_mode(self, compute: Callable[[], T]) -> T:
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
        """A copy, so that an edit in place cannot reach what is read later."""
        return flat.reshape(self._batch + flat.shape[1:]).to(self._dtype, copy=True)

    def _result(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        return self._once(name, lambda: self._shaped(compute()))

    def _account(self, name: str, closed: Any = None) -> Tensor:
        """The account of this name, and infinite where it is `closed`."""

        def compute() -> Tensor:
            values = getattr(self._accounts, name)
            if closed is None:
                return values
            return values.masked_fill(torch.as_tensor(closed, device=values.device), torch.inf)

        return self._result(name, compute)

    @property
    def link_flow(self) -> Tensor:
        """x, in car units and without any preload: (..., links)."""
        return self._account("link_flow")

    @property
    def link_time(self) -> Tensor:
        """Travel time; infinite on a closed link: (..., links)."""
        return self._account("link_time", self._call.closed_links)

    @property
    def link_cost(self) -> Tensor:
        """What all travellers feel, time plus tolls and fixed costs: (..., links).

        With several classes it leaves out prices and lengths, which each feels in its own way.
        """
        return self._account("link_cost", self._call.closed_links)

    @property
    def class_flow(self) -> Tensor:
        """Vehicles: (..., classes, links). At Wardrop's equilibrium, the proportional ones."""
        return self._account("class_flow")

    @property
    def class_cost(self) -> Tensor:
        """All that each class feels; infinite where it may not go: (..., classes, links)."""
        closed, banned = self._call.closed_links, self.network.access.banned_links
        return self._account(
            "class_cost", banned if closed is None else banned | closed.numpy(force=True)
        )

    @property
    def turn_flow(self) -> Tensor:
        """Vehicles on each listed turn: (..., turns)."""
        return self._account("turn_flow")

    @property
    def turn_time(self) -> Tensor:
        """Each listed turn's penalty, with any delay; infinite if it is banned: (..., turns)."""
        return self._account("turn_time", self._call.closed_turns)

    @property
    def route_share(self) -> Tensor:
        """h, which adds up to 1 over each pair: (..., routes)."""
        return self._account("shares")

    @property
    def route_flow(self) -> Tensor:
        """The trips on each route: (..., routes)."""
        where, own = self.routes.simplices, self._accounts
        return self._result("route_flow", lambda: where.spread(own.trips) * own.shares)

    @property
    def od_flow(self) -> Tensor:
        """The trips that each pair makes: (..., pairs)."""
        return self._account("trips")

    @property
    def od_cost(self) -> Tensor:
        """The mean cost of a pair's travellers: (..., pairs)."""
        return self._account("od_cost")

    @property
    def od_time(self) -> Tensor:
        """The part of it that is time on links and turns: (..., pairs)."""
        return self._account("od_time")

    @property
    def total_travel_time(self) -> Tensor:
        """Σ `link_flow` · `link_time`, without turns, tolls and fixed costs: (...)."""
        own = self._accounts
        return self._result("total_travel_time", lambda: (own.link_flow * own.link_time).sum(1))

    @property
    def total_turn_time(self) -> Tensor:
        """The same for the turns, in car units too: (...)."""
        return self._account("total_turn_time")

    @property
    def vehicle_time(self) -> Tensor:
        """The time that each class's vehicles spend on links and turns: (..., classes)."""
        return self._account("vehicle_time")

    @property
    def vehicle_distance(self) -> Tensor:
        """Σ vehicles · length: (..., classes)."""
        own = self._accounts
        return self._result("vehicle_distance", lambda: own.class_flow @ own.figures["length"])

    @property
    def revenue(self) -> Tensor:
        """The money that each class pays: (..., classes)."""
        own = self._accounts
        return self._result("revenue", lambda: (own.class_flow * own.money).sum(2))

    @eager
    def select_link(self, links: Iterable[Hashable] | Hashable) -> Tensor:
        """Each OD pair's trips that use any of the links with these ids: (..., pairs).

        At Wardrop's equilibrium they are those of the proportional route flows.
        """
        chosen = np.zeros(self.network.num_links, bool)
        chosen[self.network.link_indices(links)] = True
        return self._as_in_the_call(lambda: self._shaped(self._accounts.trips_using(chosen)))

    @eager
    def skims(self, zones: Iterable[Hashable] | None = None) -> Skims:
        """Time, length, money and cost between all zones, or between these, by class."""
        names, values = self._as_in_the_call(lambda: skim(self._accounts, zones))
        return Skims(names, *map(self._shaped, values.unbind(1)))

    @eager
    def _precise(self, name: str) -> Tensor:
        """An account with the call's batch dimensions, and all its digits."""
        flat = self._once(f"flat {name}", lambda: getattr(self._accounts, name))
        return self._as_in_the_call(lambda: flat.reshape(*self._batch, -1))

    def _trips_at(self, cost: Tensor) -> Tensor | None:
        """None for a fixed demand."""
        curve = self._call.curve
        return None if curve is None else curve.trips(self._call.problem.flat(cost)).view_as(cost)

    def _surplus(self, before: Equilibrium) -> Tensor:
        """∫ D(u) du from each pair's cost to that `before`, by Gauss and Legendre's rule."""
        if before.network.pairs != self.network.pairs:
            raise InputError(
                "before has other OD pairs than this equilibrium. Solve both on the same."
            )
        if np.broadcast_shapes(before._batch, self._batch) != self._batch:
            raise InputError(f"before has batch {before._batch}, and this result {self._batch}.")
        cost, terms = self._precise("od_cost"), []
        fall = before._precise("od_cost") - cost
        for x, weight in zip(*np.polynomial.legendre.leggauss(_SURPLUS_POINTS), strict=True):
            if (trips := self._trips_at(cost + (1 + x) / 2 * fall)) is None:
                return self._precise("trips") * fall
            terms.append(weight / 2 * trips)
        return fall * torch.stack(terms).sum(0)

    @eager
    def consumer_surplus(self, before: Equilibrium) -> Tensor:
        """What each pair's travellers gain against `before`, in time units: (..., pairs).

        It is the area beside this call's demand curve, between the pair's two costs.
        """
        return self._in_the_calls_mode(lambda: self._surplus(before).to(self._dtype))

    @eager
    def welfare(self, before: Equilibrium, *, money: bool = False) -> Tensor:
        """The gain against `before` in consumer surplus, plus that in tolls and prices: (...).

        It is in time units, so that a minute counts alike for all. With `money`, each class's time
        counts at its own value.
        """

        def compute() -> Tensor:
            gain = self.network.by_class(self._surplus(before)) + self._precise("transfers")
            gain = gain - before._precise("transfers")
            return (gain * self._precise("worth") if money else gain).sum(-1).to(self._dtype)

        return self._in_the_calls_mode(compute)

    @property
    def converged(self) -> Tensor:
        """Which rows met `tol`; in mirror descent, which did not oscillate: (...)."""
        return self._once("converged", lambda: self._solution.mask().reshape(self._batch))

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
        With elastic demand it is at least the share of the trips that are off their curves.
        """
        if self._solution.residuals is not None:
            return self._by_problem(self._solution.residuals[-1])
        return self._once("residual", self._residual)

    def _arrays(self) -> list[tuple[Array, ...]]:
        """Each problem's demand, flow, cost and logits."""
        solution = self._solution
        with torch.no_grad():
            tensors = (solution.demand, solution.flow, self._accounts.arc_cost, solution.logits())
        return list(zip(*map(to_array, tensors), strict=True))

    def solver_state(self) -> list[tuple[Array, Array, Array]]:
        """Each problem's shares on `solver_routes`, demand, and arc costs. It is not public."""
        return [(np.exp(logits), demand, cost) for demand, _, cost, logits in self._arrays()]

    def _residual(self) -> Tensor:
        where, values, problem = self._solution.simplices, [], self._call.problem
        for (demand, flow, cost, logits), eta in zip(self._arrays(), problem.etas(), strict=True):
            routes, route_cost = where.incidence, gather(where.incidence, cost)
            if eta == 0:
                excess = excess_cost(routes.pair_start, demand, np.exp(logits), route_cost)
            else:
                ones = np.ones_like(demand)
                weight, scale = (demand, ones) if problem.weighted else (ones, demand)
                utility = weight[where.pair] * route_cost / eta
                excess = logit_excess(where, eta * scale, logits, utility)
            values.append(relative(excess, flow, cost))
        if problem.curve is not None:
            mean = problem.flat(self._precise("od_cost").detach())
            miss = demand_residual(
                self._solution.demand.detach(), problem.curve(mean).detach(), mean
            )
            return self._by_problem(np.maximum(values, miss))
        return self._by_problem(values)

    @eager
    def relative_gap(self) -> Tensor:
        """1 − (cost if all took a shortest route in the whole network) / (actual cost): (...)."""
        where, search, values = self._solution.simplices, self._call.search, []
        for demand, flow, cost, logits in self._arrays():
            dearer = gather(where.incidence, cost) - search.least_costs(cost)[where.pair]
            values.append(
                relative((demand[where.pair] * np.exp(logits) * dearer).sum(), flow, cost)
            )
        return self._by_problem(values)
