"""Congestion pricing."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..layer import Equilibrium, system_optimum
from ..network.network import Network
from ..optim import Box, Problem
from ..optim.problem import WARDROP_GAP
from .links import BOUNDS, ChosenLinks, Links, first_few, spread


class TollSetting(Problem):
    """Minimise total travel time, or maximise welfare, with tolls in time units or in money.

    Args:
        links: The tollable links' ids, or a CSV file with the columns link (or tail and head) and
            any of lower and upper. By default every link.
        lower, upper: One for all tollable links, or one each. By default 0, and no limit.
        money: The tolls are prices, which each class feels through its `toll_factor`.
        objective: "time", or "welfare", which is in the tolls' unit. By default it is welfare if
            the demand is elastic, since least time would price everyone off the road.
        options: Those of `Problem`.

    Attributes:
        user_equilibrium, system_optimum: The time on links and turns without tolls, and its least
            value for the same trips.
    """

    title = "Tolls"

    def __init__(
        self,
        network: Network,
        links: Links | None = None,
        *,
        lower: Any = 0.0,
        upper: Any = None,
        money: bool = False,
        objective: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        given = {"lower": lower, "upper": upper}
        chosen = ChosenLinks(network, network.link_ids if links is None else links, BOUNDS, given)
        self.index, (low, high) = chosen.index, chosen.bounds(math.inf)
        objective = objective or ("welfare" if self.is_elastic else "time")
        if objective not in ("time", "welfare"):
            raise InputError(f"objective is {objective!r}. It must be 'time' or 'welfare'.")
        self.money, self.objective, trips = money, objective, self.before.od_flow
        # The time that a unit of toll is worth to the mean traveller.
        worth = float(
            self.scenario_mean(network.by_class(trips) @ network.toll_factor / trips.sum(-1))
        )
        if not money:
            worth = 1.0
        elif not worth > 0:
            raise InputError(
                "Tolls in money need a toll_factor above 0, the time that money is worth."
            )
        with torch.no_grad():
            best = system_optimum(network, gap=WARDROP_GAP, progress=False, demand=trips)
        self.system_optimum, self.user_equilibrium = self._total(best), self._total(self.before)
        if self.loss is None and objective == "time" and not self.is_elastic:
            self.floor = self.system_optimum
        marginal = self.scenario_mean((best.link_cost - best.link_time).nan_to_num(0.0))
        typical = self.scenario_mean(
            best.total_travel_time / best.link_flow.sum(-1).clamp_min(1e-300)
        )
        scale = (float(typical) or 1.0) / worth
        self.declare(torch.zeros_like(low), Box(low / scale, high / scale), scale)
        self._marginal = (marginal - network.fixed_cost)[self.index] / (worth * scale)
        self._reach = torch.minimum(high / scale, 1 + 2 * self._marginal.clamp_min(0))

    def _total(self, equilibrium: Equilibrium) -> float:
        parts = self._time_spent(equilibrium).values()
        return float(self.scenario_sum(torch.stack(list(parts)).sum(0).detach()))

    @property
    def toll(self) -> Tensor:
        """The toll of every link: (links,)."""
        return spread(self.network, self.index, self.decision.detach())

    def decided(self) -> Network:
        name = "fixed_price" if self.money else "fixed_cost"
        return self.network.replace(**{name: getattr(self.network, name) + self.toll})

    def link_decision(self) -> dict[str, Tensor]:
        return {"toll": self.toll}

    def revenue(self, equilibrium: Equilibrium) -> float:
        """Σ vehicles · toll, in the tolls' unit."""
        return float(self.scenario_sum((equilibrium.class_flow.detach() @ self.toll).sum(-1)))

    def gap_closed(self, equilibrium: Equilibrium) -> float:
        """How much of the way from `user_equilibrium` to `system_optimum` the time has gone."""
        distance = self.user_equilibrium - self.system_optimum
        if distance <= 1e-8 * self.user_equilibrium:
            return 1.0
        return (self.user_equilibrium - self._total(equilibrium)) / distance

    @torch.no_grad()
    def by_class(self, equilibrium: Equilibrium) -> dict[str, Tensor]:
        """Who gains and who pays. Each entry is (classes,).

        `paid` is in the tolls' unit. So is `gain`, the consumer surplus after paying, except for a
        class whose time has no worth in money, for which it is NaN.
        """
        network, before = self.network, self.before
        gain = network.by_class(equilibrium.consumer_surplus(before))
        factor = network.toll_factor if self.money else torch.ones(network.num_classes)
        found = {
            "trips_before": network.by_class(before.od_flow),
            "trips": network.by_class(equilibrium.od_flow),
            "vehicle_time_before": before.vehicle_time,
            "vehicle_time": equilibrium.vehicle_time,
            "paid": equilibrium.class_flow @ self.toll,
            "gain": gain / factor.masked_fill(factor == 0, math.nan),
        }
        return {name: self.scenario_sum(values.detach()) for name, values in found.items()}

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        return {"price" if self.money else "toll": spread(self.network, self.index, decision)}

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        if self.objective == "time":
            return self._time_spent(equilibrium)
        return self._welfare(equilibrium, self.money)

    def checkpoint_identity(self) -> dict[str, Any]:
        own = {
            "the tolls' unit": "money" if self.money else "time",
            "the objective": self.objective,
        }
        return super().checkpoint_identity() | own

    def good_starts(self) -> list[Tensor]:
        """Marginal-cost tolls: optimal on all links, and usually too high on a few."""
        return [self._marginal, 0.3 * self._marginal]

    def random_start(self, generator: torch.Generator) -> Tensor:
        return super().random_start(generator) ** 2 * self._reach

    def watched(self) -> dict[str, float]:
        return first_few(self.network, "toll", self.index, self.decision)
