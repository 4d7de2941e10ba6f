"""The one outer loop: evaluates, records, keeps the best iterate, and checkpoints.

A run is a series of descents. A resumed run skips the finished ones. A torch optimizer then takes
up its stored state; a line search, whose state SciPy hides, is led through its stored evaluations.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ..errors import ConvergenceError, ConvergenceWarning, InputError, warn
from ..layer import TrafficEquilibriumLayer
from . import checkpoint, methods
from .constraints.constraint import project_after_step
from .problem import Evaluation, Problem

Record = dict[str, float]
PerIteration = Sequence[float] | Callable[[int], float]
_PATIENCE = {"lbfgsb": 12, "spectral": 25}  # evaluations without a gain, as at a kink
_CATCH_UP = 10  # such spans, at the pace of the last, are granted to reach the best descent
_FIRST_MOVE = 0.3  # a line search's first trial moves no entry of y further
CHECKPOINT_SHARE = 0.03  # of the running time, at most


@dataclass
class Settings:
    """The arguments of `optimize` that a descent needs."""

    method: Any
    scheduler: Any
    iterations: int
    tol: float
    keep_best: bool
    alpha: PerIteration | None
    beta: PerIteration | None
    callback: Callable[[Record], Any] | None
    probe: Callable[[int], Record] | None
    checkpoint: checkpoint.PathLike | None
    identity: dict[str, Any]


@dataclass
class Descent:
    """A descent so far. `status` says why it ended: stationary, stalled, optimal or iterations."""

    y: Tensor
    counts: bool  # is it on the problem's own layer, not a smoothed one?
    objective: float = math.inf
    record: Record = field(default_factory=dict)
    evaluations: int = 0
    idle: int = 0
    unit: float = 1.0  # what the method sees is divided by this
    status: str = ""
    tape: list[tuple[float, Tensor]] = field(default_factory=list)


class _Ended(Exception):
    pass


class OutOfIterations(Exception):
    pass


def _at(values: PerIteration, k: int) -> float:
    return float(values(k) if callable(values) else values[min(k, len(values) - 1)])


class Loop:
    def __init__(self, problem: Problem, settings: Settings, stored: dict[str, Any] | None) -> None:
        self.problem, self.settings, self.stored = problem, settings, stored
        self.history: list[Record] = []
        self.descents: list[Descent] = []
        self.start, self.began = problem.y.detach().clone(), time.perf_counter()
        self._next, self._due, self._layer = 0, 0.0, problem.layer
        self._stateful: dict[str, Any] = {}
        if stored is not None:
            self.history, self.start = stored["history"], stored["start"]
            self.descents = [Descent(**fields) for fields in stored["descents"]]
            self.began -= stored["seconds"]
        if settings.callback:
            for record in self.history:
                settings.callback(record)

    def place(self, y: Tensor) -> None:
        with torch.no_grad():
            self.problem.y.copy_(y)

    def descend(
        self,
        start: Tensor,
        most: float,
        smoothed: Callable[[], TrafficEquilibriumLayer] | None = None,
    ) -> Descent:
        """Descend from `start` for at most `most` evaluations, or return what a past run found."""
        self._next += 1
        if self._next < len(self.descents):
            return self.descents[self._next - 1]
        resumed = self.stored if self._next == len(self.descents) else None
        problem, constraint = self.problem, self.problem.constraint
        constraint.multipliers, self._stateful = None, {"problem": problem}
        start = constraint.project(start)
        self.place(start)
        if resumed is None:
            self.descents.append(Descent(start, counts=smoothed is None))
        descent, self._layer = self.descents[-1], problem.layer
        if smoothed is not None:
            self._layer = self._stateful["smoothed"] = smoothed()
        with contextlib.suppress(_Ended):
            if isinstance(self.settings.method, str):
                self._restore(resumed)
                self._search_lines(descent, start, most)
            else:
                self._step(descent, most, resumed)
        descent.status, descent.tape = descent.status or "stalled", []
        return descent

    def _search_lines(self, descent: Descent, start: Tensor, most: float) -> None:
        replay = iter(list(descent.tape))

        def evaluate(y: Tensor) -> tuple[float, Tensor]:
            if known := next(replay, None):
                return known
            self.place(y)
            self._pause(descent, most)
            descent.tape.append(self._evaluate(descent))
            return descent.tape[-1]

        method = methods.lbfgsb if self.settings.method == "lbfgsb" else methods.spectral
        method(evaluate, start, self.problem.constraint)

    def _step(self, descent: Descent, most: float, resumed: dict[str, Any] | None) -> None:
        """Algorithm 1, with any torch optimizer in place of the gradient step."""
        problem, settings = self.problem, self.settings
        optimizer = self._stateful["optimizer"] = settings.method([problem.y])
        project_after_step(optimizer, problem.y, problem.constraint)
        scheduler = settings.scheduler and settings.scheduler(optimizer)
        if scheduler:
            self._stateful["scheduler"] = scheduler
        self._restore(resumed)
        if resumed is not None:
            problem.constraint.multipliers = resumed["projection"]

        def closure() -> Tensor:
            self.place(problem.constraint.project(problem.y))  # L-BFGS looks around within a step
            value, problem.y.grad = self._evaluate(descent)
            return torch.tensor(value, dtype=torch.float64)

        while True:
            self._pause(descent, most)
            if settings.beta is not None:
                optimizer.param_groups[0]["lr"] = _at(settings.beta, len(self.history))
            value = optimizer.step(closure)
            if isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step(value)
            elif scheduler:
                scheduler.step()
            if not settings.keep_best and most > 1:
                descent.y = problem.y.detach().clone()

    def _restore(self, resumed: dict[str, Any] | None) -> None:
        if resumed is not None:
            own = resumed["ranks"][self.problem.scenario_ranks.rank]
            for name, part in self._stateful.items():
                part.load_state_dict(own[name])
            torch.set_rng_state(own["random"])

    def _pause(self, descent: Descent, most: float) -> None:
        """Between evaluations: end the descent or the run, or write a checkpoint that is due."""
        if not descent.status and descent.evaluations >= most:
            descent.status = "iterations"
        if descent.status:
            raise _Ended
        if len(self.history) >= self.settings.iterations:
            raise OutOfIterations
        due = self.settings.checkpoint is not None and time.perf_counter() >= self._due
        if self.problem.scenario_ranks.gather(due)[0]:
            self.save()

    def save(self) -> None:
        problem, began = self.problem, time.perf_counter()
        if self.settings.checkpoint is None:
            return
        own = {name: part.state_dict() for name, part in self._stateful.items()}
        own["random"] = torch.get_rng_state()
        state = {
            "identity": self.settings.identity,
            "start": self.start,
            "history": self.history,
            "descents": [vars(descent) for descent in self.descents],
            "ranks": problem.scenario_ranks.gather(own),
            "projection": problem.constraint.multipliers,
            "seconds": began - self.began,
        }
        if problem.scenario_ranks.rank == 0:
            checkpoint.save(self.settings.checkpoint, state)
        self._due = began + (time.perf_counter() - began) / CHECKPOINT_SHARE

    @torch.enable_grad()
    def _differentiate(self) -> tuple[Evaluation, Tensor]:
        try:
            found = self.problem(self._layer)
            if found.objective.requires_grad:
                return found, torch.autograd.grad(found.objective, self.problem.y)[0]
        except ConvergenceError as error:
            # One wild trial should not cost a search what it has found so far.
            found_any = any(descent.counts and descent.record for descent in self.descents)
            if not found_any or self.problem.scenario_ranks.size > 1:
                raise
            warn(
                f"A descent ends early at iteration {len(self.history)}: {error}",
                ConvergenceWarning,
            )
            raise _Ended from None
        raise InputError("The objective has no gradient. Build the loss from torch operations.")

    def _evaluate(self, descent: Descent) -> tuple[float, Tensor]:
        """The objective at `y` and its gradient, both over the descent's unit."""
        problem, settings, k = self.problem, self.settings, len(self.history)
        if settings.alpha is not None:
            self._layer.step_size = _at(settings.alpha, k)
        probed = settings.probe(k) if settings.probe and descent.counts else {}
        began = time.perf_counter()
        found, gradient = self._differentiate()
        value = found.objective.item()
        if not (math.isfinite(value) and gradient.isfinite().all()):
            what = "gradient" if math.isfinite(value) else "objective"
            raise ConvergenceError(
                f"The {what} is not finite at iteration {k}. Check the loss, or bound the decision."
            )
        seconds = time.perf_counter() - began
        free = problem.constraint.tangent(problem.y, -gradient)
        record = {
            "iteration": k,
            "descent": len(self.descents) - 1,
            "objective" if descent.counts else "smoothed_objective": value,
            **{f"parts/{n}": v.item() for n, v in found.parts.items() if descent.counts},
            "projected_gradient_norm": float(free.norm()),
            "residual": float(found.equilibrium.residual.max()),
            "seconds": seconds,
        }
        record |= {name: float(own) for name, own in (problem.watched() | probed).items()}
        self.history.append(record)
        if problem.scaled and descent.evaluations == 0:
            reach = _FIRST_MOVE if isinstance(settings.method, str) else 1.0
            descent.unit = float(free.abs().max()) / reach or 1.0
        self._judge(descent, value, record)
        if settings.callback:
            settings.callback(record)
        return value / descent.unit, gradient / descent.unit

    def _judge(self, descent: Descent, value: float, record: Record) -> None:
        settings = self.settings
        small = settings.tol * max(abs(value), 1e-6 * abs(self.history[0]["objective"]))
        descent.evaluations += 1
        descent.idle = 0 if value < descent.objective - small else descent.idle + 1
        if value < descent.objective or not settings.keep_best:
            descent.y = self.problem.y.detach().clone()
            descent.objective, descent.record = value, record
        if settings.tol == 0:
            return
        if descent.counts and settings.keep_best and value <= self.problem.floor + 10 * small:
            descent.status = "optimal"
        elif record["projected_gradient_norm"] <= 10 * small and value <= descent.objective + small:
            descent.status = "stationary"  # unlike a trial on some high plateau
        elif descent.idle >= _PATIENCE.get(settings.method, math.inf) or self._trails(descent):
            descent.status = "stalled"

    def _trails(self, descent: Descent) -> bool:
        """Whether a line search gains too slowly to catch up with an earlier descent."""
        earlier = descent.tape[: -_PATIENCE.get(self.settings.method, 1)]
        if not (earlier and descent.counts):
            return False
        gain = descent.unit * min(value for value, _ in earlier) - descent.objective
        lead = descent.objective - min(d.objective for d in self.descents if d.counts)
        return lead > _CATCH_UP * max(gain, 0.0)


def default_torch_method(iterations: int) -> tuple[Any, Any]:
    """Adam with a falling rate, for a biased gradient, with which a line search would fail."""
    schedule = partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=iterations)
    return partial(torch.optim.Adam, lr=0.05), schedule
