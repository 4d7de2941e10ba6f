"""The exact solver's forward pass: improve a batch of assignments until each meets `tol`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...kernels import bpr
from ...kernels.incidence import gather, union
from ...kernels.jit import Array
from ...kernels.simplices import Simplices, to_array
from ...kernels.threads import for_each, thread_count
from ..lower_level import Linearisation, LowerLevel
from ..route_sets import DEAD_SHARE, Search, carry, no_routes
from .cost_models import BprModel, LinearModel, slopes
from .iterates import Logit, Wardrop
from .krylov import dot
from .logit_response import centred

Assignment = Wardrop | Logit

_ROUTES_PER_THREAD = 20_000
_PATIENCE = 100  # iterations without a new least residual


class Outcome(NamedTuple):
    where: Simplices
    flow: Array  # (batch, links)
    shares: Array  # (batch, routes)
    logits: Array
    residuals: Array  # (iterations + 1, batch)
    converged: bool


def _begin(
    problem: LowerLevel, start: Array | None, demand: Array, search: Search | None
) -> Assignment:
    where = problem.simplices
    logits = np.zeros(where.num_routes) if start is None else start
    if search is not None and start is not None and problem.eta > 0:
        routes, place, _ = union(where.incidence, start > np.log(DEAD_SHARE), no_routes(where))
        where, logits = Simplices(routes), start[place >= 0]
    if problem.eta == 0:
        return Wardrop(where, demand, logits, search)
    return Logit(where, demand, logits, search, problem.eta, problem.weighted)


def _merge(states: Sequence[Assignment]) -> tuple[Simplices, Array, Array]:
    """Shares and logits on the union of the route sets; 0 on a route that is not one's own."""
    where = states[0].where
    if all(state.where is where for state in states):
        return where, np.stack([s.shares for s in states]), np.stack([s.logits for s in states])
    routes, places = where.incidence, [np.arange(where.num_routes)]
    for state in states[1:]:
        routes, moved, own = union(
            routes, np.ones(len(routes.start) - 1, bool), state.where.incidence
        )
        places = [*(moved[place] for place in places), own]
    size, both = len(routes.start) - 1, list(zip(states, places, strict=True))
    shares = np.stack([carry(s.shares, place, size, 0.0) for s, place in both])
    logits = np.stack([carry(s.logits, place, size, -np.inf) for s, place in both])
    return Simplices(routes), shares, logits


class _BprSteps:
    """The sweeps evaluate BPR themselves."""

    def __init__(self, problem: LowerLevel, states: list[Assignment], threads: int) -> None:
        self.problem, self.states, self.threads = problem, states, threads
        self.table = problem.table()

    def costs(self) -> Array:
        times = [bpr.evaluate(t, s.flow)[0] for t, s in zip(self.table, self.states, strict=True)]
        if not np.isfinite(times).all():
            flow = torch.from_numpy(np.stack([state.flow for state in self.states]))
            self.problem.require_finite("time", torch.from_numpy(np.stack(times)), flow)
        return np.stack(times) + self.table[:, bpr.TOLL]

    def step(self, active: Array, goals: Array, residuals: list[Array]) -> None:
        def job(i: int) -> None:
            self.states[active[i]].improve(BprModel(self.table[active[i]]), goals[active[i]])

        for_each(len(active), self.threads, job)


class _LinearisedSteps:
    """Any other cost: solve for a line through it, and step back where the line was too hopeful.

    For a cost that couples links this is diagonalisation. It converges for any strongly monotone
    cost once the lines are steep enough, so they are made steeper when progress stops.
    """

    def __init__(self, problem: LowerLevel, states: list[Assignment], threads: int) -> None:
        self.problem, self.states, self.threads = problem, states, threads
        self.damping, self.last_change = np.ones(len(states)), np.zeros(len(states), int)
        self.at = self._linearise(check=True)

    def _linearise(self, check: bool) -> Linearisation:
        flow = torch.from_numpy(np.stack([state.flow for state in self.states]))
        return Linearisation(self.problem, flow.to(self.problem.demand.device), check)

    def costs(self) -> Array:
        return to_array(self.at.cost)

    def _damp(self, residuals: list[Array]) -> None:
        if len(residuals) > 12:
            stuck = np.min(residuals[-6:], 0) > 0.97 * np.min(residuals[-12:-6], 0)
            stuck &= (len(residuals) - self.last_change >= 12) & (self.damping < 1000)
            self.damping[stuck] *= 2
            self.last_change[stuck] = len(residuals)

    def step(self, active: Array, goals: Array, residuals: list[Array]) -> None:
        flow, cost = to_array(self.at.flow), self.costs()
        slope, separable = slopes(self.at)
        if not separable:
            self._damp(residuals)
            slope = slope * self.damping[:, None]

        def job(i: int) -> tuple[Array, float]:
            b = active[i]
            state = self.states[b]
            before, shares, entropy = state.snapshot(), state.shares.copy(), state.entropy()
            state.improve(LinearModel(flow[b], cost[b], slope[b]), goals[b])
            where, change = state.where, state.flow - flow[b]
            dearer = centred(where, shares, gather(where.stripped, cost[b]))
            gain = -dot(state.demand[where.pair] * (state.shares - shares), dearer)
            gain += entropy - state.entropy()
            noise = (1e-14 if self.problem.dtype == torch.float64 else 1e-7) * np.abs(cost[b])
            least = 0.5 * dot(change, slope[b] * change) + dot(noise, np.abs(change))
            return before, max(gain, least)

        pending = dict(zip(active.tolist(), for_each(len(active), self.threads, job), strict=True))
        for _ in range(60):
            self.at = self._linearise(check=False)
            rise = self.costs() - cost
            # By the trapezoid rule, this much of the gain is lost to costs that rose on the way.
            lost = {b: 0.5 * dot(rise[b], self.states[b].flow - flow[b]) for b in pending}
            accepted = [b for b, (_, gain) in pending.items() if -np.inf < lost[b] <= 0.9 * gain]
            for b in accepted:
                del pending[b]
            if not pending:
                return
            for b, (before, _) in pending.items():
                self.states[b].retreat(before)
        self.at = self._linearise(check=True)


def _goal(residual: Array, tol: float) -> Array:
    """What an iteration aims for. The smaller the residual, the fewer routes are still missing,
    and the further it pays to level those at hand before the next search.
    """
    return np.maximum(residual * np.minimum(0.02, 0.2 * np.sqrt(residual)), 0.3 * tol)


def equilibrate(
    problem: LowerLevel,
    start: Array | None,
    searches: Callable[[], Search] | None,
    tol: float,
    most: int,
) -> Outcome:
    """Solve from the logits `start`, or from uniform shares. With `searches`, routes may grow."""
    states = [
        _begin(problem, None if start is None else start[b], demand, searches and searches())
        for b, demand in enumerate(to_array(problem.demand))
    ]
    threads = thread_count(len(states) * problem.simplices.num_routes, _ROUTES_PER_THREAD)
    steps = (_LinearisedSteps if problem.bpr is None else _BprSteps)(problem, states, threads)
    residual, done = np.full(len(states), np.inf), np.zeros(len(states), bool)
    residuals: list[Array] = []
    best, best_at = np.inf, 0
    for iteration in range(most + 1):
        cost = steps.costs()
        for b in np.flatnonzero(~done):
            state = states[b]
            # A warm start already has nearly the right routes: level them before any search.
            look = iteration > 0 or start is None or most == 0
            residual[b] = state.measure(cost[b], look)
            if residual[b] <= tol and not look:
                residual[b] = state.measure(cost[b], look=True)
            done[b] = residual[b] <= tol and state.is_complete()
        residuals.append(residual.copy())
        if residual.max() < best or not all(state.is_complete() for state in states):
            best, best_at = residual.max(), iteration
        if done.all() or iteration == most or iteration - best_at > _PATIENCE:
            break
        active = np.flatnonzero(~done)
        for b in active:
            states[b].admit()
        steps.step(active, _goal(residual, tol), residuals)
    for state, own in zip(states, cost, strict=True):
        state.finish(own)
    where, shares, logits = _merge(states)
    flow = np.stack([state.flow for state in states])
    return Outcome(where, flow, shares, logits, np.array(residuals), bool(done.all()))
