"""The link costs that the problems of a batch ask for while they are solved.

Each problem is a generator. It yields flows, with whether their costs must be finite, and is
sent those costs. BPR is answered at once. A cost in Python takes a whole batch, so there the
problems advance side by side, and one call answers all.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ...autodiff.linear import to_array
from ...kernels import bpr
from ...kernels.jit import Array
from ...kernels.threads import for_each
from ..lower_level import Linearisation, LowerLevel, require_finite

T = TypeVar("T")
_PROBES = 3
_TRUSTED_CALLS = 10  # for which a cost that was separable is not tested again


class Costs(NamedTuple):
    """Unless the cost is `separable`, a link's slope stands for its whole column of J."""

    cost: Array
    slope: Array
    separable: bool = True
    time: Array | None = None


Request = tuple[Array, bool]
Steps = Generator[Request, Costs, T]


def slopes(costs: Linearisation) -> tuple[Array, bool]:
    """Each link's slope, and whether the cost is separable and does not fall.

    For any other, the slope returned stands for the link's whole column of J, so that steps taken
    with it err on the short side.
    """
    diagonal, separable = costs.diagonal()
    slope, ones, random = to_array(diagonal), torch.ones_like(diagonal), np.random.default_rng(0)
    if separable and slope.min() >= -torch.finfo(costs.problem.dtype).eps * np.abs(slope).max():
        return slope.clip(0.0), True
    bound = np.abs(slope)
    for signs in random.choice([-1.0, 1.0], (_PROBES, slope.shape[1])):
        bound = np.maximum(bound, np.abs(to_array(costs.pull(ones * ones.new_tensor(signs)))))
    return bound, False


def _advance(steps: Steps[None], answer: Costs | None) -> Request | None:
    try:
        return next(steps) if answer is None else steps.send(answer)
    except StopIteration:
        return None


def _advance_all(
    problems: Sequence[Steps[None]], answers: dict[int, Costs], threads: int
) -> dict[int, Request | None]:
    rows = list(answers)
    found = for_each(len(rows), threads, lambda i: _advance(problems[rows[i]], answers[rows[i]]))
    return dict(zip(rows, found, strict=True))


def _serve_bpr(
    problem: LowerLevel, table: Array, preload: Array | None, steps: Steps[None]
) -> None:
    request, toll = _advance(steps, None), table[bpr.TOLL]
    while request is not None:
        flow, check = request
        time, slope = bpr.evaluate(table, flow if preload is None else flow + preload)
        if check and not math.isfinite(time.sum()):
            require_finite(
                "time", torch.tensor(time[None]), torch.tensor(flow[None]), problem.describe
            )
        request = _advance(steps, Costs(time + toll, slope, True, time))


def _evaluate(
    problem: LowerLevel, flow: Array, check: Array, trust: bool
) -> tuple[Array, Array, bool]:
    """The costs and slopes of a batch. A row that need not be finite, and is not, gets NaNs."""
    at = Linearisation(problem, torch.from_numpy(flow).to(problem.demand.device), check=False)
    cost = to_array(at.cost)
    broken = ~np.isfinite(cost).all(1)
    if (broken & check).any():
        require_finite("time", at.cost[check], at.flow[check], problem.describe)
    if broken.any():
        at.strict = False
    if trust:
        slope = to_array(at.pull(torch.ones_like(at.cost)))
        if slope.min() >= 0:
            return cost, slope, True
    return cost, *slopes(at)


def serve(problem: LowerLevel, problems: Sequence[Steps[None]], threads: int) -> None:
    """Run every problem to its end. `problem` is folded."""
    if problem.bpr is not None:
        rows = list(zip(problem.table(), problem.preloads(), problems, strict=True))
        for_each(len(rows), threads, lambda b: _serve_bpr(problem, *rows[b]))
        return
    flow = np.zeros((len(problems), problem.surcharge.shape[-1]))
    check = np.zeros(len(problems), bool)
    requests, trusted = {b: _advance(steps, None) for b, steps in enumerate(problems)}, 0
    while waiting := [b for b, request in requests.items() if request is not None]:
        for b, request in requests.items():
            if request is not None:
                flow[b], check[b] = request
        cost, slope, separable = _evaluate(problem, flow, check, trusted > 0)
        trusted = (trusted or _TRUSTED_CALLS) - 1 if separable else 0
        answers = {b: Costs(cost[b], slope[b], separable) for b in waiting}
        requests = _advance_all(problems, answers, threads)
