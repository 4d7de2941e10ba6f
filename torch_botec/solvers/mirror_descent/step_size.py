"""Mirror-descent steps that are stable in any units, and the signs of ones that are not."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import to_array
from ...kernels import bpr
from ...kernels.jit import Array
from ..lower_level import Linearisation, LowerLevel
from . import step_kernels
from .abreast_choice import AbreastChoice
from .compiled_choice import CompiledChoice
from .portable_choice import PortableChoice

Compiled = CompiledChoice | AbreastChoice
Choice = Compiled | PortableChoice

WINDOW = 32  # the last steps, in which an oscillation is looked for
_REVIEWS = (1, 3, 8, 20, 50)  # the steps at which α is chosen anew, and then every _LATER steps
_LATER = 150


class Schedule:
    """α_t as `alpha`, (batch, steps), and the products of 1 − α_t η as `decay`, (batch, steps + 1).

    Linearised, a step multiplies errors by 1 − α (η + λ), for the eigenvalues λ of S J, so it is
    stable for α < 2 / (η + λ_max). Without a given step, α is about half of that. λ_max can be 50
    times larger at uniform shares than at the equilibrium, so it is estimated again on the way.
    α is rounded to a half-power of two, which makes it constant under small changes of the inputs.
    """

    def __init__(
        self, problem: LowerLevel, choice: Choice, steps: int, step_size: float | None, care: Array
    ) -> None:
        """`care` multiplies the chosen steps: (batch,)."""
        self.problem, self.choice, self.steps = problem, choice, steps
        self.step_size, self.care, self.etas = step_size, care, problem.etas()
        self.alpha, self.decay = np.empty((len(care), steps)), np.ones((len(care), steps + 1))
        self._vector: Array | None = None

    def plan(self, t: int, state: Tensor | Array) -> int:
        """Choose the steps from t on, given u_t. Returns the step up to which they hold."""
        if self.step_size is None and t < self.steps:
            end = min(next((r for r in _REVIEWS if r > t), t + _LATER), self.steps)
            self.alpha[:, t:end] = (self.care * self._stable(torch.as_tensor(state), t))[:, None]
        else:
            end = self.steps
            self.alpha[:, t:] = self.step_size
        rho = 1 - self.etas[:, None] * self.alpha[:, t:end]
        self.decay[:, t + 1 : end + 1] = self.decay[:, t, None] * rho.cumprod(1)
        return end

    def for_kernels(self) -> step_kernels.Steps:
        return step_kernels.Steps(self.alpha, self.decay, self.etas)

    def _linearise(self, flow: Tensor) -> tuple[Array, Callable[[Tensor], Tensor]]:
        """The link costs, and the product with Jᵀ."""
        if not self.problem.is_plain_bpr or isinstance(self.choice, PortableChoice):
            costs = Linearisation(self.problem, flow)
            return to_array(costs.cost), costs.pull
        table = self.problem.table()
        rows = zip(table, flow.numpy(), strict=True)
        time, slope = np.stack([bpr.evaluate(*row) for row in rows], 1)
        if not np.isfinite(time.sum()):
            self.problem.link_time(flow)  # raises, with the link
        return time + table[:, bpr.TOLL], partial(torch.mul, torch.from_numpy(slope))

    @torch.no_grad()
    def _stable(self, state: Tensor, t: int) -> Array:
        """λ_max by power iteration, from the last estimate's vector."""
        problem, choice, decay = self.problem, self.choice, state.new_tensor(self.decay[:, t])
        loaded = choice.load(state, decay)
        flow, (cost, pull) = to_array(loaded), self._linearise(loaded)
        vector, rounds = _unit(cost + to_array(pull(loaded))), 4
        if self._vector is None:
            # The ripple keeps symmetry from hiding an eigenvector. It is too small for the order
            # of the links to matter.
            ripple = np.sin(np.arange(flow.shape[1]) ** 2.0)[None]
            vector, rounds = vector + 1e-4 * _unit(ripple), 16
        else:
            vector = _unit(self._vector) + 0.3 * vector
        no_adjoint = choice.new_pair_bar(False)
        for _ in range(rounds):
            moved = choice.respond(state, decay, state.new_tensor(_unit(vector)), no_adjoint)
            vector = to_array(pull(moved))
        self._vector = vector
        # Where costs barely rise with flow, a step may still not move the logits without bound.
        demand = to_array(problem.demand)
        trips = demand.shape[1] if problem.weighted else demand.sum(1).clip(1e-300)
        reach = 0.05 * (flow * np.abs(cost)).sum(1) / trips
        rate = np.maximum(np.maximum(_length(vector)[:, 0], reach), self.etas) + self.etas
        return 2.0 ** (np.floor(-2 * np.log2(np.where(rate > 0, rate, 1.0)) + 0.5) / 2)


def _length(vectors: Array) -> Array:
    return np.sqrt(np.square(vectors).sum(1, keepdims=True))


def _unit(vectors: Array) -> Array:
    return vectors / _length(vectors).clip(1e-300)


def swings(recent: Array, steps: int, dtype: torch.dtype) -> dict[int, tuple[int, float]]:
    """For each problem whose flows oscillate: the worst link, and the size of its swing."""
    if steps < 3:
        return {}
    noise = 1e-7 if dtype == torch.float64 else 1e-3
    found = [step_kernels.swing(flows, steps, min(steps, WINDOW), noise) for flows in recent]
    return {
        row: (link, amount)
        for row, (link, amount) in enumerate(found)
        if link >= 0 and amount > noise * recent[row, steps % recent.shape[1]].max()
    }
