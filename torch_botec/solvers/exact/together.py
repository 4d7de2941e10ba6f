"""A start for a batch of logit equilibria: Newton's method on all rows abreast.

The unknown is the cost u by which travellers choose, and it must equal c(x(u)). A step solves
(I + J S) δ = c − u by conjugate gradients. That is quick at a moderate η and stalls at a tiny one,
so a row that does not get there is handed on as it came.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...autodiff.linear import to_array
from ...kernels import abreast, bpr
from ...kernels.incidence import gather
from ...kernels.jit import Array
from ...kernels.vectors import WIDTH
from ..lower_level import LowerLevel

_MOST_STEPS = 40
_MOST_GRADIENT_STEPS = 60
_MOST_RETREATS = 12
_NEAR = 1e-3  # the error up to which a row's result is a good start


def suits(problem: LowerLevel) -> bool:
    plain = problem.bpr is not None and problem.fold.resource is None and problem.search is None
    return plain and problem.eta > 0 and len(problem.demand) >= WIDTH


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)[:, None]


def _conjugate_gradients(apply: Callable[[Array], Array], right: Array, allowed: Array) -> Array:
    """Each row is a system of its own. `allowed` is the square of its residual."""
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = _dot(right, right)
    for _ in range(_MOST_GRADIENT_STEPS):
        if (size <= allowed).all():
            break
        image = apply(direction)
        step = size / (_dot(direction, image) + 1e-300)
        solution += step * direction
        residual -= step * image
        before, size = size, _dot(residual, residual)
        direction = residual + size / (before + 1e-300) * direction
    return solution


class _Batch:
    def __init__(self, problem: LowerLevel) -> None:
        self.demand, self.etas = to_array(problem.demand), problem.etas()[:, None]
        rows = abreast.slots(len(self.demand))
        self.choice = abreast.Abreast(problem.simplices, self.demand, problem.weighted, None, rows)
        self.table = np.hstack(list(problem.table()))
        self.preload = 0.0 if problem.preload is None else to_array(problem.flat(problem.preload))

    def at(self, felt: Array) -> tuple[Array, Array, Array]:
        """The flows, how far their costs are above those `felt`, and their slopes."""
        flow = self.choice.load(felt / self.etas, self.etas[:, 0])
        time, slope = bpr.evaluate(self.table, (flow + self.preload).ravel())
        return (
            flow,
            (time + self.table[bpr.TOLL]).reshape(felt.shape) - felt,
            slope.reshape(felt.shape),
        )

    def step(self, felt: Array, miss: Array, slope: Array, accuracy: Array) -> Array:
        state, root = felt / self.etas, np.sqrt(slope)

        def pressed(values: Array) -> Array:
            return root / self.etas * self.choice.respond(state, self.etas[:, 0], values, None)

        # What is left of the cost's miss is root times the residual.
        allowed = accuracy**2 * _dot(miss, miss) / (slope.max(1, keepdims=True) + 1e-300)
        found = _conjugate_gradients(lambda v: v + pressed(root * v), pressed(miss), allowed)
        return miss - root * found


@np.errstate(all="ignore")
def logits(problem: LowerLevel, tol: float, most: int) -> Array:
    """(batch, routes)."""
    batch, where = _Batch(problem), problem.simplices
    felt = np.zeros((len(batch.demand), where.num_links))
    flow, miss, slope = batch.at(felt)
    stuck = np.zeros((len(felt), 1), bool)
    for taken in range(min(most, _MOST_STEPS) + 1):
        error = _dot(flow, np.abs(miss)) / _dot(flow, np.abs(felt + miss))
        idle = stuck | ~(error > 0.01 * tol)
        if idle.all() or taken == min(most, _MOST_STEPS):
            break
        accuracy = np.where(idle, np.inf, np.maximum(error, 0.003 * tol / error).clip(None, 0.1))
        step = np.where(idle, 0.0, batch.step(felt, miss, slope, accuracy))
        for _ in range(_MOST_RETREATS):
            there = batch.at(felt + step)
            # The objective is convex in the shares, and its gradient there is P (c − u).
            moved = there[0] - flow
            worse = ~(_dot(0.8 * miss + there[1], moved) <= 0) & ~idle
            worse &= ~(_dot(there[1], there[1]) < 0.25 * _dot(miss, miss))
            if not worse.any():
                break
            step = np.where(worse, 0.4 * step, step)
        stuck |= worse
        felt, (flow, miss, slope) = felt + step, there
    felt = np.where(error < _NEAR, felt / batch.etas, 0.0)
    found = np.array([-gather(where.stripped, own) for own in felt])
    return found * batch.demand[:, where.pair] if problem.weighted else found
