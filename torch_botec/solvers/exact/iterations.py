"""The exact solver's forward pass: search and improve, until each problem meets `tol`."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import torch

from ... import progress
from ...autodiff.linear import to_array
from ...kernels.incidence import union
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ...kernels.threads import thread_count
from ..fold import Sharing
from ..lower_level import LowerLevel
from ..route_sets import DEAD_SHARE, carry, merge, no_routes
from . import together
from .costs import Steps, serve
from .logit import BprModel, Logit
from .wardrop import Wardrop

Iterate = Wardrop | Logit

_ROUTES_PER_THREAD = 20_000
_PATIENCE = 100  # iterations without a new least residual


class Outcome(NamedTuple):
    where: Simplices
    flow: Array  # (batch, links)
    cost: Array
    time: Array  # of the resources, and only of BPR
    shares: Array  # (batch, routes)
    logits: Array
    residuals: Array  # (iterations + 1, batch)
    converged: Array  # (batch,)


def _begin(problem: LowerLevel, start: Array | None) -> list[Iterate]:
    """Each problem's first iterate."""
    search, fold, count = problem.search, problem.fold, len(problem.demand)
    own = [None] * count if fold.resource is None else to_array(problem.flat(problem.surcharge))
    models: list[BprModel | None] = [None] * count
    if problem.eta > 0 and problem.bpr is not None:
        rows = zip(problem.folded().table(), problem.preloads(), strict=True)
        models = [BprModel(table, 0.0 if more is None else more) for table, more in rows]
    noise = 1e-14 if problem.dtype == torch.float64 else 1e-7
    found: list[Iterate] = []
    etas = problem.etas()
    for b, demand in enumerate(to_array(problem.demand)):
        where, sharing = problem.simplices, Sharing(fold, own[b])
        logits = np.zeros(where.num_routes) if start is None else start[b]
        if problem.eta == 0:
            found.append(Wardrop(where, demand, logits, search, sharing))
            continue
        if search is not None and start is not None:
            routes, place, _ = union(where.incidence, logits > np.log(DEAD_SHARE), no_routes(where))
            where, logits = Simplices(routes), logits[place >= 0]
        settings = float(etas[b]), problem.weighted, models[b], noise
        found.append(Logit(where, demand, logits, search, sharing, *settings))
    return found


def _goal(residual: float, tol: float) -> float:
    """What an iteration aims for. The smaller the residual, the fewer routes are still missing,
    and the further it pays to level those at hand before the next search.
    """
    return max(residual * min(0.1, residual**0.5), 0.3 * tol)


class _Run:
    """One problem's iterations, and what they leave: `residuals`, the `last` costs, and `done`."""

    def __init__(self, iterate: Iterate, tol: float) -> None:
        self.iterate, self.tol, self.done = iterate, tol, False
        self.residuals: list[float] = []
        self._damping, self._damped_at = 1.0, 0

    def _damp(self) -> None:
        """Steps on a cost that couples links converge once its lines are steep enough."""
        seen = self.residuals
        due = len(seen) - self._damped_at > 12 and self._damping < 1000
        if due and min(seen[-6:]) > 0.97 * min(seen[-12:-6]):
            self._damping, self._damped_at = 2 * self._damping, len(seen)

    def _damped(self, steps: Steps[None]) -> Steps[None]:
        with contextlib.suppress(StopIteration):
            request = next(steps)
            while True:
                at = yield request
                request = steps.send(at._replace(slope=self._damping * at.slope))

    def steps(self, warm: bool, most: int) -> Steps[None]:
        iterate, best, best_at = self.iterate, np.inf, 0
        for iteration in range(most + 1):
            at = yield iterate.flow, True
            # A warm start already has nearly the right routes: level them before any search.
            look = iteration > 0 or not warm
            residual = iterate.measure(at.cost, look)
            if residual <= self.tol and not look:
                residual = iterate.measure(at.cost, look=True)
            self.residuals.append(residual)
            progress.gap(iteration, residual)
            self.done = residual <= self.tol and iterate.is_complete()
            if residual < best or not iterate.is_complete():
                best, best_at = residual, iteration
            if self.done or iteration == most or iteration - best_at > _PATIENCE:
                break
            iterate.admit()
            # A small warm problem seldom lacks a route, so its first iteration may be its last.
            direct = warm and isinstance(iterate, Wardrop) and iterate.is_small()
            goal = 0.3 * self.tol if direct else _goal(residual, self.tol)
            if at.separable:
                yield from iterate.improve(at, goal)
            else:
                self._damp()
                at = at._replace(slope=self._damping * at.slope)
                yield from self._damped(iterate.improve(at, goal))
        self.last = at
        iterate.finish(at.cost)


def equilibrate(problem: LowerLevel, start: Array | None, tol: float, most: int) -> Outcome:
    """Solve for `problem.demand`, from the logits `start` or from uniform shares."""
    if start is None and together.suits(problem):
        start = together.logits(problem, tol, most)
    iterates = _begin(problem, start)
    runs = [_Run(iterate, tol) for iterate in iterates]
    threads = thread_count(len(runs) * problem.simplices.num_routes, _ROUTES_PER_THREAD)
    serve(problem.folded(), [run.steps(start is not None, most) for run in runs], threads)
    where, places = merge([iterate.where for iterate in iterates])
    both = list(zip(iterates, places, strict=True))
    longest = max(len(run.residuals) for run in runs)
    residuals = [
        run.residuals + run.residuals[-1:] * (longest - len(run.residuals)) for run in runs
    ]
    return Outcome(
        where,
        np.array([iterate.link_flow for iterate in iterates]),
        np.array([run.iterate.sharing.cost(run.last.cost) for run in runs]),
        np.array([run.last.time for run in runs]),
        np.array([carry(iterate.shares, place, where.num_routes, 0.0) for iterate, place in both]),
        np.array(
            [carry(iterate.logits, place, where.num_routes, -np.inf) for iterate, place in both]
        ),
        np.array(residuals).T,
        np.array([run.done for run in runs]),
    )
