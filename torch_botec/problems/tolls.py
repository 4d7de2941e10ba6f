"""Congestion pricing."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..layer import Equilibrium
from ..network.network import Network
from ..optim import Box, Problem
from .links import BOUNDS, ChosenLinks, Links, first_few, spread


class TollSetting(Problem):
    """Minimise total travel time with tolls, in time units.

    Args:
        links: The tollable links' ids, or a CSV file with the columns link (or tail and head) and
            any of lower and upper. By default every link.
        lower, upper: One for all tollable links, or one each. By default 0, and no limit.
        options: Those of `Problem`.

    Attributes:
        user_equilibrium, system_optimum: The total travel time without tolls, and its least value.
    """

    def __init__(
        self,
        network: Network,
        links: Links | None = None,
        *,
        lower: Any = 0.0,
        upper: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        given = {"lower": lower, "upper": upper}
        chosen = ChosenLinks(network, network.link_ids if links is None else links, BOUNDS, given)
        self.index, (low, high) = chosen.index, chosen.bounds(math.inf)
        # Travellers who feel the marginal time, and nothing else, reach the system optimum.
        power, free = network.power, network.free_flow_time.nan_to_num(posinf=0.0)
        best = self._assign(b=network.b * (1 + power), toll=-network.fixed_cost)
        flow, delay = best.link_flow, (best.link_time.nan_to_num(posinf=0.0) - free) / (1 + power)
        self.system_optimum = float(self.scenario_sum((flow * (free + delay)).sum(-1)))
        self.user_equilibrium = float(self.scenario_sum(self._assign().total_travel_time))
        if self.loss is None:
            self.floor = self.system_optimum
        marginal = self.scenario_mean(power * delay)
        typical = self.scenario_mean(
            (flow * (free + delay)).sum(-1) / flow.sum(-1).clamp_min(1e-300)
        )
        scale = float(typical) or 1.0
        self.declare(torch.zeros_like(low), Box(low / scale, high / scale), scale)
        self._marginal = (marginal - network.fixed_cost)[self.index] / scale
        self._reach = torch.minimum(high / scale, 1 + 2 * self._marginal.clamp_min(0))

    @property
    def toll(self) -> Tensor:
        """The toll of every link: (links,)."""
        return spread(self.network, self.index, self.decision.detach())

    def revenue(self, equilibrium: Equilibrium) -> float:
        """Σ flow · toll, in time units."""
        return float(self.scenario_sum(equilibrium.link_flow.detach() @ self.toll))

    def gap_closed(self, equilibrium: Equilibrium) -> float:
        """How much of the way from `user_equilibrium` to `system_optimum` the time has gone."""
        time = float(self.scenario_sum(equilibrium.total_travel_time.detach()))
        distance = self.user_equilibrium - self.system_optimum
        if distance <= 1e-8 * self.user_equilibrium:
            return 1.0
        return (self.user_equilibrium - time) / distance

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        return {"toll": spread(self.network, self.index, decision)}

    def good_starts(self) -> list[Tensor]:
        """Marginal-cost tolls: optimal on all links, and usually too high on a few."""
        return [self._marginal, 0.3 * self._marginal]

    def random_start(self, generator: torch.Generator) -> Tensor:
        return super().random_start(generator) ** 2 * self._reach

    def watched(self) -> dict[str, float]:
        return first_few(self.network, "toll", self.index, self.decision)
