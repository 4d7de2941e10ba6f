"""The logit equilibrium while it is solved: its routes, shares, and steps that improve them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels import bpr
from ...kernels.incidence import Incidence, dot, gather, scatter, union
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ..fold import Sharing
from ..route_sets import Search, below, carry, excess_cost, least_of_pairs, relative
from . import logit_kernels
from .costs import Costs, Steps
from .logit_response import Response, centred

_NEW_LOGIT = -40.0
_MOST_RETREATS = 60


def logit_excess(where: Simplices, scale: Array, logits: Array, utility: Array) -> float:
    """Σ ξ h (G − min G), for G = C + (η / w) ln h. `scale` is ξ η / w, and `utility` w C / η."""
    pair_start = where.incidence.pair_start
    return excess_cost(pair_start, scale, np.exp(logits), utility + logits)


class BprModel(NamedTuple):
    table: Array
    preload: Array | float

    def links(self, flow: Array) -> logit_kernels.Links:
        cost, slope, anchor = np.full((3, len(flow)), np.nan)
        mark = np.zeros(len(flow), np.int8)
        links = logit_kernels.Links(self.table, flow + self.preload, cost, slope, anchor, mark)
        logit_kernels.refresh(links)
        return links

    def potential(self, flow: Array) -> float:
        """Beckmann's objective."""
        return float(bpr.integral(self.table, flow + self.preload).sum())


class LinearModel(NamedTuple):
    flow: Array
    cost: Array
    slope: Array

    def links(self, flow: Array) -> logit_kernels.Links:
        cost, mark = self.cost + self.slope * (flow - self.flow), np.zeros(len(flow), np.int8)
        return logit_kernels.Links(np.empty((5, 0)), flow.copy(), cost, self.slope, self.flow, mark)

    def potential(self, flow: Array) -> float:
        change = flow - self.flow
        return dot(change, self.cost + 0.5 * self.slope * change)


Model = BprModel | LinearModel


class Logit:
    """One problem at η > 0: levelling pair by pair, and Newton steps for what that finds slowly.

    As η falls, levelling barely moves flow between pairs that could swap routes and change no
    link flow. Newton's step does, and levelling repairs what its linearisation gets wrong.
    """

    def __init__(
        self,
        where: Simplices,
        demand: Array,
        logits: Array,
        search: Search | None,
        sharing: Sharing,
        eta: float,
        weighted: bool,
        model: BprModel | None,
        noise: float,
    ) -> None:
        """`model` is the cost, if that is BPR. `noise` is the costs' relative rounding."""
        self.model, self.noise = model, noise
        self.demand, self.search, self.sharing = demand, search, sharing
        self._choose_among(where)
        self.sharpness = (demand if weighted else np.ones_like(demand)) / eta
        self.entropy_scale = eta * (np.ones_like(demand) if weighted else demand)
        self.logits = np.where(logits == -np.inf, _NEW_LOGIT, logits)
        self.found: Incidence | None = None
        self.load()

    def _choose_among(self, where: Simplices) -> None:
        """`routes` has the resources in which a pair's routes differ; `offset`, their own costs."""
        self.where, self.routes, (fold, own) = where, where.stripped, self.sharing
        self.offset = np.zeros(where.num_routes) if own is None else gather(self.routes, own)
        if fold.resource is not None:
            self.routes = Incidence(*self.routes[:2], fold.resource[self.routes.links], fold.size)

    def load(self) -> None:
        pair, first = self.where.pair, self.where.incidence.pair_start[:-1]
        self.logits = self.logits - np.maximum.reduceat(self.logits, first)[pair]
        weights = np.exp(self.logits)
        sums = np.bincount(pair, weights)
        self.shares, self.logits = weights / sums[pair], self.logits - np.log(sums)[pair]
        self.link_flow = scatter(self.where.incidence, self.demand[pair] * self.shares)
        self.flow = self.sharing.fold.add(self.link_flow)

    def _utility(self, cost: Array) -> Array:
        return self.sharpness[self.where.pair] * (gather(self.routes, cost) + self.offset)

    def measure(self, cost: Array, look: bool) -> float:
        link_cost = self.sharing.cost(cost)
        if look and self.search is not None:
            routes = self.where.incidence
            least = least_of_pairs(routes, gather(routes, link_cost))
            found = self.search(link_cost, below(least))[1].pack_by_pair(routes.num_links)
            self.found = found if len(found.links) else None
        excess = logit_excess(self.where, self.entropy_scale, self.logits, self._utility(cost))
        return relative(excess, self.link_flow, link_cost)

    def is_complete(self) -> bool:
        return self.found is None

    def admit(self) -> None:
        if self.found is not None:
            keep = np.ones(len(self.logits), bool)
            routes, place, _ = union(self.where.incidence, keep, self.found)
            self.found = None
            self._choose_among(Simplices(routes))
            self.logits = carry(self.logits, place, self.where.num_routes, _NEW_LOGIT)
            self.load()

    def entropy(self) -> float:
        return dot(self.entropy_scale[self.where.pair], self.shares * self.logits)

    def _level(self, model: Model, passes: int) -> tuple[float, float]:
        """Returns the objective and the residual after it."""
        links = model.links(self.flow)
        self.logits = self.logits.copy()
        choosing = self.routes, self.offset, self.demand, self.sharpness
        logit_kernels.level_logit(*choosing, self.logits, links, passes)
        self.load()
        residual = self.measure(model.links(self.flow).cost, look=False)
        own = dot(self.demand[self.where.pair] * self.shares, self.offset)
        return model.potential(self.flow) + own + self.entropy(), residual

    def _newton_direction(self, model: Model) -> Array:
        where, links = self.where, model.links(self.flow)
        error = centred(where, self.shares, self._utility(links.cost) + self.logits)
        push = -scatter(self.routes, self.demand[where.pair] * self.shares * error)
        response = Response(where, self.shares, self.demand * self.sharpness, self.sharing.fold)
        moved = response.settle(links.slope, push, 0.01, 2000).solution
        dearer = gather(self.routes, np.sqrt(links.slope) * moved)
        return -error - centred(where, self.shares, self.sharpness[where.pair] * dearer)

    def _improve_on(self, model: Model, goal: float) -> None:
        objective, residual = self._level(model, 2)
        if residual <= goal or residual > 0.03:
            return
        start, direction = self.logits, self._newton_direction(model)
        for length in (1.0, 0.5, 0.2, 0.05, 0.01):
            # Linear in the shares, as Newton means it, until a share would run out.
            change = length * direction
            self.logits = start + np.log1p(change.clip(-0.9)) + (change + 0.9).clip(None, 0.0)
            self.load()
            value, left = self._level(model, 3)
            if value < objective or (left < residual and value < objective + 1e-12 * abs(value)):
                return
        self.logits = start
        self.load()

    def improve(self, at: Costs, goal: float) -> Steps[None]:
        """BPR is solved as it is. Any other cost is a line, with a step back if too hopeful."""
        if self.model is not None:
            self._improve_on(self.model, goal)
            return
        flow, logits, shares, entropy = self.flow, self.logits, self.shares, self.entropy()
        self._improve_on(LinearModel(flow, at.cost, at.slope), goal)
        where, change = self.where, self.flow - flow
        dearer = centred(where, shares, gather(self.routes, at.cost) + self.offset)
        gain = (
            entropy - self.entropy() - dot(self.demand[where.pair] * (self.shares - shares), dearer)
        )
        noise = self.noise * dot(np.abs(at.cost), np.abs(change))
        gain = max(gain, 0.5 * dot(change, at.slope * change) + noise)
        for _ in range(_MOST_RETREATS):
            there = yield self.flow, False
            # By the trapezoid rule, this much of the gain is lost to costs that rose on the way.
            if -np.inf < 0.5 * dot(there.cost - at.cost, self.flow - flow) <= 0.9 * gain:
                return
            self.logits = np.logaddexp(self.logits, logits)
            self.load()

    def finish(self, cost: Array) -> None:
        idle = self.demand[self.where.pair] == 0
        if idle.any():
            self.logits = np.where(idle, -self._utility(cost), self.logits)
            self.load()
