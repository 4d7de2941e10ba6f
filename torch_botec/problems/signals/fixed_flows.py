"""The baseline that optimises signals as if nobody re-routed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...optim import Evaluation, Problem


class FixedFlows(Problem):
    """The same objective without any re-routing, from Webster's timings.

    `coordinated(cycle, generator)` gives a start. `cycles` are the shortest, the longest and
    Webster's.
    """

    def __init__(
        self,
        control: Problem,
        webster: Tensor,
        evaluate: Callable[[Tensor], Evaluation],
        coordinated: Callable[[float, torch.Generator], Tensor],
        cycles: tuple[float, ...],
    ) -> None:
        super().__init__(control.network, layer=control.layer)
        self.evaluate, self.coordinated = evaluate, coordinated
        self.cycles, self.webster_cycle = cycles[:2], cycles[2]
        self.declare(webster, control.constraint, control.scale)

    def forward(self, layer: Any = None) -> Evaluation:
        return self.evaluate(self.decision)

    def good_starts(self) -> list[Tensor]:
        generator = torch.Generator().manual_seed(0)
        cycles = np.unique(np.geomspace(self.cycles[0], self.cycles[1], 12))
        return [self.coordinated(cycle, generator) for cycle in cycles]

    def random_start(self, generator: torch.Generator) -> Tensor:
        return self.coordinated(self.webster_cycle, generator)
