"""A planner's cost that differs from the travellers'."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..layer import Equilibrium


@dataclass(frozen=True)
class SocialCost:
    """A `loss`: Σ flow · (time_weight · time + length_cost · length + link_cost).

    Each figure is one number, or a tensor with one for each link. Flows are in car units, and time
    on turns counts with the mean `time_weight`.
    """

    time_weight: Tensor | float = 1.0
    length_cost: Tensor | float = 0.0
    link_cost: Tensor | float = 0.0

    def __call__(self, equilibrium: Equilibrium, decision: Tensor) -> Tensor:
        time = equilibrium.link_time.nan_to_num(posinf=0.0)
        fixed = self.length_cost * equilibrium.network.length + self.link_cost
        on_links = (equilibrium.link_flow * (self.time_weight * time + fixed)).sum(-1)
        if not equilibrium.network.turns:
            return on_links
        weight = torch.as_tensor(self.time_weight, dtype=on_links.dtype).mean()
        return on_links + weight * equilibrium.total_turn_time
