"""Webster's timings for any groups and overlaps, and their alternation with re-assignment."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceWarning, warn
from ...kernels.jit import Array
from .layout import Layout

_LEAST_RATIO = 1e-4
_AGREEMENT = 1e-4  # of the saturation flow
_MOST_ROUNDS = 400


def _saturation(layout: Layout) -> Array:
    return np.array([own.saturation for own in layout.lanes])


def timings(layout: Layout, flow: Array, cycle: float | None = None) -> Tensor:
    """(ς, θ, φ) for the lane groups' flows, with each junction's first green starting at 0.

    The cycle is the longest (1.5 L + 5) / (1 − Y) of any chain of conflicting groups, within its
    bounds. Each junction's critical groups are equally saturated, and the others fill the rest.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    size, count = layout.size, len(layout.signals.junctions)
    group = np.array([own.group for own in layout.lanes])
    ratio, walks = np.full(size, _LEAST_RATIO), np.bincount(group, None, size) == 0
    np.maximum.at(ratio, group, flow / _saturation(layout))
    if cycle is None:
        lost = 1.5 * walks * layout.min_green, 1.5 * layout.clearance
        cycle = layout.cycles_needed(*lost, ratio * ~walks, spare=5.0).max()
    cycle = min(max(cycle, layout.shortest_cycle), layout.signals.cycle[1])
    reserve = sparse.identity(count, format="csr")[layout.junction].multiply(ratio[:, None])
    rows = sparse.bmat([[None, *layout.conflict_rows()], [reserve, None, -sparse.identity(size)]])
    sides = np.r_[layout.wraps - layout.clearance / cycle, np.zeros(size)]
    first = np.diff(layout.junction, prepend=-1) > 0
    low = np.r_[np.zeros(count + size), layout.min_green / cycle]
    high = np.r_[np.full(count, np.inf), np.where(first, 0.0, 1.0), np.ones(size)]
    goal = np.r_[-np.ones(count), np.zeros(2 * size)]
    low[:count] = linprog(goal, rows, sides, bounds=np.c_[low, high]).x[:count] * (1 - 1e-7)
    goal = np.r_[np.zeros(count), np.full(size, 1e-5), -ratio]
    found = linprog(goal, rows, sides, bounds=np.c_[low, high]).x
    return torch.from_numpy(np.r_[1 / cycle, found[count:]])


def alternate(layout: Layout, flows_under: Callable[[Tensor], Array]) -> Tensor:
    """Timings that are Webster's for the flows which they cause. Swings are damped."""
    flow = flows_under(timings(layout, 0.2 * _saturation(layout)))
    share, last = 1.0, np.zeros_like(flow)
    for _ in range(_MOST_ROUNDS):
        decision = timings(layout, flow)
        change = flows_under(decision) - flow
        apart = np.abs(change / _saturation(layout)).max()
        if apart <= _AGREEMENT:
            return decision
        share = 0.5 * share if change @ last < 0 else min(1.2 * share, 1.0)
        flow, last = flow + share * change, change
    warn(
        f"Webster's timings and the flows still differ by {apart:.2g} of a saturation flow after "
        f"{_MOST_ROUNDS} rounds. The last timings stand for them.",
        ConvergenceWarning,
    )
    return decision
