"""One equilibrium problem while it is solved: its routes, shares, and steps that improve them."""

from __future__ import annotations

import numpy as np

from ...kernels.incidence import Incidence, gather, scatter, union
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ..route_sets import Search, below, carry, least_of_pairs
from . import levelling
from .cost_models import BprModel, LinearModel
from .krylov import dot
from .logit_response import Response, centred

Model = BprModel | LinearModel

_NEW_LOGIT = -40.0
_PASSES = 40
_RELAX = 1.5


def relative(excess: float, flow: Array, cost: Array) -> float:
    """An excess cost as a share of the total cost."""
    return max(excess, 0.0) / max(dot(flow, np.abs(cost)), 1e-300)


def logit_excess(where: Simplices, scale: Array, logits: Array, utility: Array) -> float:
    """Σ ξ h (G − min G), for G = C + (η / w) ln h. `scale` is ξ η / w, and `utility` w C / η."""
    pair_start = where.incidence.pair_start
    return levelling.excess_cost(pair_start, scale, np.exp(logits), utility + logits)[0]


class Wardrop:
    """η = 0: gradient projection, pair by pair, with new routes from `search` if there is one."""

    def __init__(self, where: Simplices, demand: Array, logits: Array, search: Search | None):
        self.where, self.demand, self.search = where, demand, search
        self.shares = np.exp(logits)
        self.shares /= np.bincount(where.pair, self.shares)[where.pair]
        self.found: Incidence | None = None
        self.close = np.zeros(0, bool)  # routes that were nearly the cheapest at the last search
        self.load()

    @property
    def logits(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.shares)

    def load(self) -> None:
        self.flow = scatter(self.where.incidence, self.demand[self.where.pair] * self.shares)

    def measure(self, cost: Array, look: bool) -> float:
        """The residual; if `look`, and routes may grow, against all routes of the network."""
        routes = self.where.incidence
        route_cost = gather(routes, cost)
        excess, least = levelling.excess_cost(
            routes.pair_start, self.demand, self.shares, route_cost
        )
        if not look or self.search is None:
            return relative(excess, self.flow, cost)
        shortest, self.found = self.search(cost, below(least))
        residual = relative(excess + dot(self.demand, least - shortest), self.flow, cost)
        # Costs can still move by about the root of the gap. An unused route within that is kept,
        # because finding it again would take a whole iteration.
        reach = shortest + np.sqrt(residual) * np.abs(shortest)
        self.close = route_cost <= reach[self.where.pair]
        return residual

    def is_complete(self) -> bool:
        """Whether a small residual is enough, or routes that were found must enter first."""
        return True

    def admit(self) -> None:
        """Let in the routes that were found, and drop the unused ones that are too dear."""
        if self.found is not None:
            keep = (self.shares > 0) | self.close
            routes, place, _ = union(self.where.incidence, keep, self.found)
            self.where, self.found = Simplices(routes), None
            self.shares = carry(self.shares, place, self.where.num_routes, 0.0)

    def improve(self, model: Model, goal: float) -> None:
        """Bring the residual on the present routes towards `goal`."""
        links = model.links(self.flow)
        goal *= dot(self.flow, np.abs(links.cost))
        levelling.level(self.where.stripped, self.demand, self.shares, links, goal, _PASSES, _RELAX)
        self.load()

    def entropy(self) -> float:
        return 0.0

    def snapshot(self) -> Array:
        return self.shares.copy()

    def retreat(self, snapshot: Array) -> None:
        """Go half of the way back to a snapshot."""
        self.shares = 0.5 * (self.shares + snapshot)
        self.load()

    def finish(self, cost: Array) -> None:
        """Route the pairs without trips, which no residual can see."""
        if (self.demand == 0).any():
            self.admit()
            where, route_cost = self.where, gather(self.where.incidence, cost)
            best = route_cost == least_of_pairs(where.incidence, route_cost)[where.pair]
            even = best / np.bincount(where.pair, best)[where.pair]
            self.shares = np.where(self.demand[where.pair] == 0, even, self.shares)


class Logit:
    """η > 0: the same sweeps, and Newton steps for what they find slowly.

    As η falls, sweeps barely move flow between pairs that could swap routes without changing any
    link flow. Newton's step does, and the sweeps repair what its linearisation gets wrong.
    """

    def __init__(
        self,
        where: Simplices,
        demand: Array,
        logits: Array,
        search: Search | None,
        eta: float,
        weighted: bool,
    ) -> None:
        self.where, self.demand, self.search = where, demand, search
        self.sharpness = (demand if weighted else np.ones_like(demand)) / eta
        self.entropy_scale = eta * (np.ones_like(demand) if weighted else demand)
        self.logits = np.where(logits == -np.inf, _NEW_LOGIT, logits)
        self.found: Incidence | None = None
        self.load()

    def load(self) -> None:
        pair, first = self.where.pair, self.where.incidence.pair_start[:-1]
        self.logits = self.logits - np.maximum.reduceat(self.logits, first)[pair]
        weights = np.exp(self.logits)
        sums = np.bincount(pair, weights)
        self.shares, self.logits = weights / sums[pair], self.logits - np.log(sums)[pair]
        self.flow = scatter(self.where.incidence, self.demand[pair] * self.shares)

    def _utility(self, cost: Array) -> Array:
        return self.sharpness[self.where.pair] * gather(self.where.stripped, cost)

    def measure(self, cost: Array, look: bool) -> float:
        if look and self.search is not None:
            routes = self.where.incidence
            least = least_of_pairs(routes, gather(routes, cost))
            found = self.search(cost, below(least))[1]
            self.found = found if len(found.links) else None
        excess = logit_excess(self.where, self.entropy_scale, self.logits, self._utility(cost))
        return relative(excess, self.flow, cost)

    def is_complete(self) -> bool:
        return self.found is None

    def admit(self) -> None:
        if self.found is not None:
            keep = np.ones(len(self.logits), bool)
            routes, place, _ = union(self.where.incidence, keep, self.found)
            self.where, self.found = Simplices(routes), None
            self.logits = carry(self.logits, place, self.where.num_routes, _NEW_LOGIT)
            self.load()

    def entropy(self) -> float:
        return dot(self.entropy_scale[self.where.pair], self.shares * self.logits)

    def _sweep(self, model: Model, passes: int) -> tuple[float, float]:
        """Returns the objective and the residual after it."""
        links = model.links(self.flow)
        self.logits = self.logits.copy()
        routes = self.where.stripped
        levelling.level_logit(routes, self.demand, self.sharpness, self.logits, links, passes)
        self.load()
        residual = self.measure(model.links(self.flow).cost, look=False)
        return model.potential(self.flow) + self.entropy(), residual

    def _newton_direction(self, model: Model) -> Array:
        where, links = self.where, model.links(self.flow)
        error = centred(where, self.shares, self._utility(links.cost) + self.logits)
        push = -scatter(where.stripped, self.demand[where.pair] * self.shares * error)
        response = Response(where, self.shares, self.demand * self.sharpness)
        moved = response.settle(links.slope, push, 0.01, 2000).solution
        return -error - centred(where, self.shares, self._utility(np.sqrt(links.slope) * moved))

    def improve(self, model: Model, goal: float) -> None:
        objective, residual = self._sweep(model, 2)
        if residual <= goal or residual > 0.03:
            return
        start, direction = self.logits, self._newton_direction(model)
        for length in (1.0, 0.5, 0.2, 0.05, 0.01):
            # Linear in the shares, as Newton means it, until a share would run out.
            change = length * direction
            self.logits = start + np.log1p(change.clip(-0.9)) + (change + 0.9).clip(None, 0.0)
            self.load()
            value, left = self._sweep(model, 3)
            if value < objective or (left < residual and value < objective + 1e-12 * abs(value)):
                return
        self.logits = start
        self.load()

    def snapshot(self) -> Array:
        return self.logits

    def retreat(self, snapshot: Array) -> None:
        self.logits = np.logaddexp(self.logits, snapshot)
        self.load()

    def finish(self, cost: Array) -> None:
        idle = self.demand[self.where.pair] == 0
        if idle.any():
            self.logits = np.where(idle, -self._utility(cost), self.logits)
            self.load()
