"""Route growth for mirror descent, done before the steps that are differentiated."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import to_array
from ...kernels.incidence import gather, union
from ...kernels.simplices import Simplices
from ..lower_level import LowerLevel
from ..route_sets import DEAD_SHARE, below, carry, least_of_pairs
from . import recursion

_NEW_SHARE = 0.01  # small enough to keep the warm start, large enough to grow in a few steps
_COLD_ROUNDS = 10


def _extend(problem: LowerLevel, logits: Tensor, demand: Tensor) -> tuple[LowerLevel, Tensor, bool]:
    """Add each problem's shortest routes at these logits, and drop the routes dead in all."""
    where, search = problem.simplices, problem.search
    assert search is not None
    costs = to_array(problem.link_cost(where.link_sum(where.spread(demand) * logits.exp())))
    routes, values, grew = where.incidence, to_array(logits), False
    keep = (values > np.log(DEAD_SHARE)).any(0)
    for cost in costs:
        alive = np.where(keep, gather(routes, cost), np.inf)
        found = search(cost, below(least_of_pairs(routes, alive)))[1].pack_by_pair(where.num_links)
        routes, place, _ = union(routes, keep, found)
        values = carry(values, place, len(routes.start) - 1, np.log(_NEW_SHARE))
        keep, grew = np.ones(values.shape[1], bool), grew or len(found.links) > 0
    if not grew and values.shape[1] == where.num_routes:
        return problem, logits, False
    where = Simplices(routes)
    logits = where.log_softmax(torch.from_numpy(values).to(logits))
    return problem._replace(simplices=where), logits, grew


@torch.no_grad()
def grow(
    problem: LowerLevel,
    start: Tensor | None,
    steps: int,
    step_size: float | None,
) -> tuple[LowerLevel, Tensor]:
    """The problem on its new routes, and the logits to start from.

    A warm start is extended once. A cold one alternates steps and searches for a few rounds.
    """
    if start is not None:
        demand = problem.demand
        if problem.curve is not None:  # the warm start has shares only
            demand = recursion.solve(problem, start, steps, step_size).demand
        return _extend(problem, start, demand)[:2]
    for _ in range(_COLD_ROUNDS):
        found = recursion.solve(problem, start, steps, step_size)
        problem, start, grew = _extend(problem, found.logits(), found.demand)
        if not grew:
            break
    assert start is not None
    return problem, start
