"""The problem of choosing projects."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, NoRouteError
from ...layer import Equilibrium
from ...network.network import Network, quietly_closed
from ...optim import Box, Budget, Problem, Result
from ...optim import checkpoint as checkpoints
from ...optim.loop import OutOfIterations, Record
from .appraisal import Appraisal
from .files import read_projects
from .portfolio import CAPACITY, CLOSE, OPEN, TIME, Portfolio
from .project import Project
from .relaxation import MOST_PAIRS, Relaxation
from .run import Run, Selection
from .search import Search

_GRADIENT_STEPS = 3
_LEAST_PART = 0.03  # of its capacity, that a link has while its project is built in part
_FIRST_NODES = 500_000  # over the OD pairs: a small problem is proved before swaps would pay


class ProjectSelection(Problem):
    """Minimise total travel time + θ Σ price over the sets of projects, within any budget.

    `network` becomes the given one with every new link. Those that are not built are closed.

    Args:
        projects: `Project`s, or a file that `read_projects` reads.
        budget: The most that the prices may add up to.
        theta: θ, the time that a unit of price is worth. By default 1, or 0 under a budget.
        options: Those of `Problem`, but for `layer` and `distributed`.
    """

    title = "Projects"

    def __init__(
        self,
        network: Network,
        projects: Iterable[Project] | str | os.PathLike[str],
        *,
        budget: float | None = None,
        theta: float | None = None,
        **options: Any,
    ) -> None:
        for name, value in (("theta", theta), ("budget", budget)):
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} is {value!r}. It must be a finite number, 0 or more.")
        if options.get("layer") is not None or options.get("distributed"):
            raise InputError(
                "Projects are chosen in one process, at Wardrop's equilibrium. Leave out layer and "
                "distributed."
            )
        if isinstance(projects, str | os.PathLike) or hasattr(projects, "columns"):
            projects = read_projects(network, projects)
        self._portfolio = own = Portfolio(
            network, projects, math.inf if budget is None else float(budget)
        )
        self.budget, self.theta = budget, float((budget is None) if theta is None else theta)
        super().__init__(own.network, **options)
        self.declare(torch.zeros(own.count), Box(0.0, 1.0))
        self._values: dict[int, float] = {}

    @property
    def projects(self) -> list[Project]:
        return list(self._portfolio.projects)

    @property
    def _mask(self) -> int:
        return sum(1 << j for j in (self.y > 0.5).nonzero()[:, 0].tolist())

    @property
    def built(self) -> list[Hashable]:
        """The ids of the present set. Assigning ids moves `y` to them."""
        return self._portfolio.ids(self._mask)

    @built.setter
    def built(self, ids: Iterable[Hashable]) -> None:
        self._place(sum({1 << self._portfolio.number(name) for name in ids}))

    def _place(self, mask: int) -> None:
        self.y.data.copy_(torch.from_numpy(self._portfolio.flags(mask)))

    @cached_property
    def before(self) -> Equilibrium:
        """With nothing built."""
        return self._assign(**self.inputs(torch.zeros(self._portfolio.count, dtype=torch.float64)))

    @cached_property
    def _by_kind(self) -> dict[int, tuple[Tensor, ...]]:
        project, link, kind, value = map(torch.from_numpy, self._portfolio.changes)
        return {
            k: (project[kind == k], link[kind == k], value[kind == k])
            for k in (OPEN, CAPACITY, TIME, CLOSE)
        }

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        """Between 0 and 1, a project is built in part. It then closes nothing."""
        network, found = self.network, dict[str, Any]()
        project, link, _ = self._by_kind[OPEN]
        part = torch.from_numpy(1.0 - self._portfolio.candidate).scatter_reduce(
            0, link, decision[project], "amax"
        )
        project, link, _ = self._by_kind[CLOSE]
        found["closed"] = (part == 0).index_fill(0, link[decision[project] == 1], True)
        project, link, added = self._by_kind[CAPACITY]
        if len(link) or decision.requires_grad:
            capacity = network.capacity.index_add(0, link, added * decision[project])
            finite = capacity.nan_to_num(posinf=1.0) * part.clamp_min(_LEAST_PART).masked_fill(
                part == 0, 1.0
            )
            found["capacity"] = torch.where(capacity.isinf(), capacity.detach(), finite)
        project, link, seconds = self._by_kind[TIME]
        if len(link):
            free, own = network.free_flow_time, decision[project]
            times = torch.lerp(free[link], seconds, own)[own > 0]
            found["free_flow_time"] = free.scatter_reduce(
                0, link[own > 0], times, "amin", include_self=False
            )
        return found

    def penalty(self, decision: Tensor) -> dict[str, Tensor]:
        return {"investment": self.theta * (torch.from_numpy(self._portfolio.price) @ decision)}

    def decided(self) -> Network:
        given = self.inputs(self.y.detach().round())
        free = given.get("free_flow_time", self.network.free_flow_time).masked_fill(
            given["closed"], math.inf
        )
        with quietly_closed():
            return self.network.replace(
                free_flow_time=free, capacity=given.get("capacity", self.network.capacity)
            )

    def link_decision(self) -> dict[str, Tensor]:
        own = self._portfolio.changes
        changed = torch.from_numpy(own.link[self._portfolio.flags(self._mask)[own.project]])
        return {"changed": torch.zeros_like(self.network.capacity).index_fill(0, changed, 1.0)}

    @torch.no_grad()
    def _value(self, mask: int) -> float:
        """Infinite for a set that cuts some trips off."""
        if mask not in self._values:
            decision = torch.from_numpy(self._portfolio.flags(mask)).double()
            try:
                found = self.layer(**self.layer_inputs(decision))
                self._values[mask] = float(self.evaluation_at(found, decision, decision).objective)
            except NoRouteError:
                if not mask:
                    raise
                self._values[mask] = math.inf
            if math.isnan(self._values[mask]):
                raise InputError(
                    f"The loss is NaN with projects {self._portfolio.ids(mask)}. Check it."
                )
        return self._values[mask]

    @torch.enable_grad()
    def _by_gradient(self, pause: Callable[[], None]) -> int:
        """Build all projects in part, follow the gradient, and take those that grow most."""
        own = self._portfolio
        limit = min(own.budget, own.price.sum())
        feasible = Budget(own.price, max(limit, 1e-300), 0.0, 0.99)
        y = torch.full((own.count,), 0.9 * limit / (own.price.sum() or 1.0), dtype=torch.float64)
        for step in range(_GRADIENT_STEPS):
            pause()
            decision = y.clamp_min(_LEAST_PART).requires_grad_()
            found = self.evaluation_at(
                self.layer(**self.layer_inputs(decision)), decision, decision
            )
            (slope,) = torch.autograd.grad(found.objective, decision, materialize_grads=True)
            free = feasible.tangent(y, -slope.nan_to_num(0.0, 0.0, 0.0))
            y = feasible.project(
                y
                + 0.5
                / (1 + step)
                * (-slope if limit else free)
                / free.abs().max().clamp_min(1e-300)
            )
        return own.filled(
            j for j in y.argsort(descending=True).tolist() if y[j] > 0.25 * float(y.max())
        )

    def why_no_bound(self) -> str | None:
        if self.loss is not None:
            return "the loss is your own"
        if self.is_elastic:
            return "the demand is elastic"
        if (self.network.turn_penalty < 0).any():
            return "a turn's penalty is negative"
        if len(self.weights) * self.network.num_pairs > MOST_PAIRS:
            return f"the scenarios have over {MOST_PAIRS:,} OD pairs in all"
        return None

    def checkpoint_identity(self) -> dict[str, Any]:
        own = self._portfolio
        stated = repr(
            [
                [project.id for project in own.projects],
                own.needs,
                own.bars,
                own.price.tolist(),
                *(v.tolist() for v in own.changes),
            ]
        )
        found = {
            "the projects": hashlib.sha256(stated.encode()).hexdigest()[:12],
            "the budget": str(own.budget),
        }
        return super().checkpoint_identity() | found

    def solve(
        self,
        *,
        time_limit: float = 600.0,
        gap: float = 1e-6,
        iterations: int | None = None,
        callback: Callable[[Record], Any] | None = None,
        checkpoint: checkpoints.PathLike | None = None,
        resume: checkpoints.PathLike | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> Selection:
        """Find the best set, and leave the problem at it.

        Args:
            time_limit: Seconds, those of a resumed run included.
            gap: The search ends when no set can be better by this share of the objective.
            iterations: The most equilibria to solve.
            callback: Gets a record whenever the best set changes, and every so often.
            checkpoint, resume, tags: As for `optimize`. The limits may differ from the first run's.
        """
        if not (time_limit > 0 and 0 <= gap < 1):
            raise InputError(
                f"time_limit is {time_limit!r}, and gap {gap!r}. Give seconds above 0, and a share "
                "below 1."
            )
        own, relaxation = self._portfolio, None
        if self.why_no_bound() is None:
            demand = self.network.demand[None] if self.demand is None else self.demand
            relaxation = Relaxation(own, demand.numpy(), self.weights.numpy(), self.theta)
        search, identity = Search(own, self._value, relaxation, gap), {}
        if checkpoint is not None or resume is not None:
            identity = {**(tags or {}), **self.checkpoint_identity(), "gap": str(gap)}
        run = Run(search, identity, checkpoint, callback, time_limit, iterations or math.inf)
        if resume is not None:
            run.restore(resume)
            self._values |= search.values
        search.value(0)
        search.branch(1 if relaxation else 0)  # so that there is a bound, however short the time
        search.pause = run.pause
        with contextlib.suppress(OutOfIterations):
            if not search.is_proved:
                search.value(self._by_gradient(run.pause))
                search.branch(max(_FIRST_NODES // self.network.num_pairs, 1) if relaxation else 0)
            if not search.is_proved:
                search.swap(search.best)
                search.swap(0)
                search.branch()
        run.record()
        run.save()
        self._place(search.best)
        return run.result(self.why_no_bound())

    def own_search(self, **options: Any) -> Result:
        found = self.solve(**options)
        parts = {name: float(value) for name, value in self.wardrop().parts.items()}
        status = "optimal" if found.status == "optimal" else "iterations"
        return Result(
            found.objective, found.initial_objective, parts, status, found.history, found.seconds
        )

    def _appraisal(self) -> Appraisal:
        return Appraisal(self._portfolio, self._value, self._values, self.theta, self._mask)

    def worths(self) -> dict[str, list[Any]]:
        """What each project saves, before its price: `alone`, and `within` the present set.

        The second is what the set would lose without it, or gain with it, and None beside one that
        it excludes. A project comes with all that it requires, and leaves with all that require it.
        """
        return self._appraisal().worths()

    def runners_up(self, count: int = 10) -> dict[str, list[Any]]:
        """The best allowed sets of those solved so far. One in between may be missing."""
        return self._appraisal().runners_up(count)

    def frontier(self) -> dict[str, list[Any]]:
        """Benefit against spending: the sets solved so far that no cheaper one beats."""
        return self._appraisal().frontier()
