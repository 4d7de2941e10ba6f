"""The link costs of all mirror-descent steps, evaluated again with a graph."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..lower_level import Linearisation, LowerLevel


class StepCosts:
    """`cost` is (steps, flat batch, links). `slopes` has that shape if the cost is separable.

    One call on all the flows serves a separable cost. One that couples links, or that cannot take
    a further leading dimension, gets a graph for each step.
    """

    def __init__(self, problem: LowerLevel, flows: Tensor, seen: Sequence[Tensor]) -> None:
        """`seen` are the costs that the steps were taken with."""
        self.slopes: Tensor | None = None
        self.cost = flows
        if not seen:
            return
        if whole := _all_at_once(problem, flows, torch.stack(list(seen))):
            slopes, separable = whole.diagonal()
            if separable:
                self.cost, self.slopes = whole.cost, slopes
                return
        self._steps = [Linearisation(problem, flow) for flow in flows]
        self.cost = torch.stack([step.cost for step in self._steps])

    def pull(self, t: int, cost_bar: Tensor) -> Tensor:
        """J_tᵀc̄."""
        return self._steps[t].pull(cost_bar) if self.slopes is None else self.slopes[t] * cost_bar


def _all_at_once(problem: LowerLevel, flows: Tensor, seen: Tensor) -> Linearisation | None:
    try:
        whole = Linearisation(problem, flows)
    except Exception:  # it worked step by step, so only the shape can be at fault
        return None
    rounding = 100 * torch.finfo(problem.dtype).eps
    return whole if torch.allclose(whole.cost, seen, rtol=rounding, atol=0) else None
