"""`optimize`: descents from good and random starts, with continuation in η."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..layer import TrafficEquilibriumLayer
from ..network.routes import shortest_routes
from . import checkpoint as checkpoints
from . import subsets
from .constraints.at_most import AtMost
from .constraints.box import Box
from .loop import (
    Descent,
    Loop,
    OutOfIterations,
    PerIteration,
    Record,
    Settings,
    default_torch_method,
)
from .problem import Problem

_LEVELS = (0.05, 0.01)
_SMOOTHED_EVALUATIONS = 25
_LONGEST_TAPE = 200  # a line search then starts again, which bounds a checkpoint's size


class Result(NamedTuple):
    """What `optimize` found. The problem's `y` is left at that decision.

    `status` says why the best descent ended: "stationary", "optimal" (at a known lower bound),
    "stalled" (no more gain, as at a kink) or "iterations". `history` has a record an iteration.
    """

    objective: float
    initial_objective: float
    parts: dict[str, float]
    status: str
    history: list[Record]
    seconds: float


def default_iterations(problem: Problem) -> int:
    """More for small problems, where many starts are cheap."""
    if problem.iterations is not None:
        return problem.iterations
    size = len(problem.weights) * (problem.network.num_pairs + problem.network.num_links)
    if problem.layer.solver != "exact":
        return 200
    if isinstance(problem.constraint, AtMost):
        return min(max(10 * (600_000 // (size + 1000)), 400), 3000)
    return min(max(10 * (300_000 // (size + 1000)), 100), 1500)


def _smoothed(problem: Problem, level: float) -> TrafficEquilibriumLayer:
    """A logit layer whose η is a share of the mean trip's cost, so unused routes have a say."""
    own, network = problem.layer, problem.network
    found = problem.wardrop().equilibrium
    cost = found.link_cost.nan_to_num(posinf=0.0)
    trips = found.od_flow.sum(-1).clamp_min(1e-300)
    eta = level * float(problem.scenario_mean((found.link_flow * cost).sum(-1) / trips).abs())
    routes = own.routes
    if own.grow_routes:
        count = 5 if network.num_pairs < 20_000 else 2
        routes = shortest_routes(network, count, link_cost=problem.scenario_mean(cost).clamp_min(0))
    return TrafficEquilibriumLayer(
        routes,
        eta=max(
            eta,
            float(torch.as_tensor(own.eta, dtype=torch.float64).detach().max())
            if own.entropy == "traveller"
            else 0.0,
        ),
        entropy="traveller",
        solver="exact",
        tol=max(own.tol, 1e-7),
        grow_routes=own.grow_routes,
        warm_start=True,
    )


def _best(descents: Sequence[Descent]) -> Descent:
    return min(reversed([d for d in descents if d.counts]), key=lambda d: d.objective)


def _keep_minima(problem: Problem, descents: Sequence[Descent]) -> None:
    ended = [own for own in descents if own.counts and own.evaluations > 1]
    problem.minima[:] = [own.y for own in sorted(ended, key=lambda own: own.objective)]


def _search(
    loop: Loop, good: list[Tensor], starts: int, levels: Sequence[float] | None, seed: int
) -> None:
    problem, settings, done = loop.problem, loop.settings, []
    searches_lines = isinstance(settings.method, str)
    share = math.inf if starts == 1 else max(settings.iterations // starts, 1)
    random = torch.Generator().manual_seed(seed)
    if good or levels:
        done = [loop.descend(y, 1) for y in (loop.start, *good)]
    known = [d.y for d in sorted(done, key=lambda d: d.objective)] or [loop.start]
    if levels is None:
        known.append(known[0])  # the best again, this time through the smoothed layers
    for index in range(starts):
        if done and _best(done).status == "optimal":
            return
        _keep_minima(loop.problem, done)
        y = known[index] if index < len(known) else problem.random_start(random)
        if index >= len(known) and index % 4 < 2:  # look near the best so far as well as far off
            y = torch.lerp(_best(done).y, y, 0.3 * torch.rand((), generator=random).item())
        smooth = index % 2 == 1 if index >= len(known) else index == len(known) - 1
        usual = _LEVELS if smooth else ()
        for level in usual if levels is None else levels:
            most = min(_SMOOTHED_EVALUATIONS, math.inf if searches_lines else share / 4)
            y = loop.descend(y, most, partial(_smoothed, problem, level)).y
        done.append(loop.descend(y, _LONGEST_TAPE if searches_lines else share))
        while searches_lines and done[-1].status == "iterations":
            done.append(loop.descend(done[-1].y, _LONGEST_TAPE))


def _check(iterations: Any, starts: Any, tol: float, **series: Any) -> None:
    for name, count in (("iterations", iterations), ("starts", starts)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} is {count!r}. It must be a whole number, 1 or more.")
    if not 0 <= tol < 1:
        raise InputError(f"tol is {tol!r}. It must be at least 0, and below 1.")
    for name, values in series.items():
        if values is None or callable(values):
            continue
        if not all(0 < v < math.inf for v in values) or not (len(values) or name == "continuation"):
            raise InputError(f"{name} is {values!r}. It must be a list of positive numbers.")


def _require_feasible(path: checkpoints.PathLike, problem: Problem, points: list[Tensor]) -> None:
    """An early checkpoint knows too little of its problem to notice every change of the bounds."""
    constraint = problem.constraint
    kept, constraint.multipliers = constraint.multipliers, None
    moved = [float((constraint.project(y) - y).abs().max() / (1 + y.abs().max())) for y in points]
    constraint.multipliers = kept
    if max(moved, default=0.0) > 1e-6:
        raise InputError(
            f"{path} cannot be resumed: its decisions break the problem's present bounds. "
            "Restore those, or start afresh."
        )


def optimize(
    problem: Problem,
    method: str | Callable[..., torch.optim.Optimizer] = "auto",
    *,
    iterations: int | None = None,
    tol: float = 1e-7,
    starts: int | None = None,
    good_starts: bool = True,
    continuation: Sequence[float] | None = None,
    seed: int = 0,
    keep_best: bool | None = None,
    scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
    alpha: PerIteration | None = None,
    beta: PerIteration | None = None,
    callback: Callable[[Record], Any] | None = None,
    probe: Callable[[int], Record] | None = None,
    checkpoint: checkpoints.PathLike | None = None,
    resume: checkpoints.PathLike | None = None,
    tags: Mapping[str, str] | None = None,
) -> Result:
    """Minimise a problem's objective over its feasible set.

    Args:
        method: "lbfgsb" (boxes only), "spectral" (any set), or a function from parameters to a
            torch optimizer, such as `partial(torch.optim.Adam, lr=0.05)`. "auto" is the first of
            the two that fits for the exact solver, and Adam for mirror descent.
        iterations: K, the most evaluations in all. By default 100 to 1,500, by size.
        tol: A descent ends when it gains less than this share of the objective, or its projected
            gradient falls below ten times that. At 0 it goes on.
        starts: The most descents. By default many for a line search, and one otherwise.
        good_starts: Try the problem's own promising decisions first.
        continuation: Values of η, as shares of the mean trip's cost, through which every start
            passes first. By default every second start passes through 0.05 and 0.01.
        seed: Of the random starts.
        keep_best: End at the best iterate, not the last. By default unless the layer is mirror
            descent with a warm start, whose objective also depends on the iterates before.
        scheduler: A function from the torch optimizer to its learning-rate scheduler.
        alpha, beta: The layer's step size α_k and the learning rate β_k, as functions of k or as
            lists whose last value holds from then on.
        callback: Gets each iteration's record, after those of a resumed run.
        probe: Gets k before each evaluation, and returns more entries for its record.
        checkpoint: A file to keep up to date, at a cost of at most 3% of the time.
        resume: A checkpoint to go on from. Only `iterations` may differ from its run's.
        tags: Further settings that a resumed run must share.
    """
    if own_search := getattr(problem, "own_search", None):
        if method != "auto" or any(
            own is not None for own in (starts, continuation, scheduler, alpha, beta, probe)
        ):
            raise InputError(
                f"{type(problem).__name__} has a search of its own. Set it up with its solve()."
            )
        return own_search(
            iterations=iterations,
            callback=callback,
            checkpoint=checkpoint,
            resume=resume,
            tags=tags,
        )
    limit = problem.constraint if isinstance(problem.constraint, AtMost) else None
    layer, boxed = problem.layer, isinstance(limit.whole if limit else problem.constraint, Box)
    iterations = default_iterations(problem) if iterations is None else iterations
    if method == "auto" and layer.solver != "exact":
        method, falling = default_torch_method(iterations)
        scheduler = scheduler or falling
    elif method == "auto":
        method = "lbfgsb" if boxed else "spectral"
    if isinstance(method, str):
        if not (method == "spectral" or (method == "lbfgsb" and boxed)):
            raise InputError(
                f"method is {method!r}. It must be 'auto', 'spectral', a function that makes a "
                "torch optimizer, or, where there are only bounds, 'lbfgsb'."
            )
        if scheduler is not None or beta is not None:
            raise InputError(f"{method} has no learning rate to schedule. Use a torch optimizer.")
    if continuation is None:
        continuation = problem.continuation
    if limit and (starts is not None or continuation):
        raise InputError(
            "starts and continuation have no effect where only a few links may be chosen."
        )
    if starts is None:
        starts = problem.most_starts if isinstance(method, str) else 1
    _check(iterations, starts, tol, alpha=alpha, beta=beta, continuation=continuation)
    if keep_best is None:
        keep_best = layer.solver == "exact" or not layer.warm_start
    kind = method if isinstance(method, str) else type(method([problem.y])).__name__
    chosen = {"method": kind, "tol": tol, "starts": starts, "good_starts": good_starts}
    chosen |= {"continuation": continuation, "seed": seed, "keep_best": keep_best}
    own = problem.checkpoint_identity()
    identity = {"the network": own["the network"], **(tags or {}), **own}
    identity |= {name: str(value) for name, value in chosen.items()}
    stored = None if resume is None else checkpoints.load(resume)
    if resume is not None and stored is not None:
        checkpoints.require_same(resume, stored["identity"], identity)
        _require_feasible(resume, problem, [descent["y"] for descent in stored["descents"]])
    hooks = (alpha, beta, callback, probe, checkpoint, identity)
    settings = Settings(method, scheduler, iterations, tol, keep_best, *hooks)
    good, step_size = problem.good_starts() if good_starts else [], layer.step_size
    loop = Loop(problem, settings, stored)
    try:
        with contextlib.suppress(OutOfIterations):
            if limit:
                subsets.search(loop, limit, good, seed)
            else:
                _search(loop, good, starts, continuation, seed)
        loop.save()
    finally:
        layer.step_size, problem.y.grad = step_size, None
    # Without keep_best, trial starts say too little: their single evaluations share a warm start.
    descents = [d for d in loop.descents if keep_best or d.evaluations > 1]
    best = _best(descents if any(d.counts for d in descents) else loop.descents)
    loop.place(best.y)
    _keep_minima(problem, loop.descents)
    problem.finish()
    parts = {k.removeprefix("parts/"): v for k, v in best.record.items() if k.startswith("parts/")}
    first, seconds = loop.history[0]["objective"], time.perf_counter() - loop.began
    return Result(best.objective, first, parts, best.status or "iterations", loop.history, seconds)
