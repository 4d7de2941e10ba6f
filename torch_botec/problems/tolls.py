"""Congestion pricing."""

from __future__ import annotations

import math
import zlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..layer import Equilibrium, system_optimum
from ..network.checks import one_or_more
from ..network.demand_curves import BinaryLogit, ConstantElasticity
from ..network.network import Network
from ..optim import Box, Problem
from ..optim.constraints.at_most import AtMost
from ..optim.problem import WARDROP_GAP
from .least_revenue import cheapest_change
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
        groups: Link ids under names. The links of a group, such as a cordon, have one toll, within
            the bounds of them all. A file gives them in a column group. With groups and no `links`,
            only their links are tollable.
        count: The most tolls that may differ from 0. A group's counts once.
        least_revenue: `optimize` ends with `minimise_revenue`.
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
        groups: Mapping[Hashable, Iterable[Hashable]] | None = None,
        count: int | None = None,
        least_revenue: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        given = {"lower": lower, "upper": upper}
        if links is None:
            links = (
                list(dict.fromkeys(link for own in groups.values() for link in one_or_more(own)))
                if groups
                else network.link_ids
            )
        chosen = ChosenLinks(network, links, BOUNDS | {"group": "cordon"}, given)
        self.index, self._toll_of = chosen.index, chosen.grouped(groups or {})
        low, high = (
            self._by_toll(own, how)
            for own, how in zip(chosen.bounds(math.inf), ("amax", "amin"), strict=True)
        )
        chosen.refuse(
            (low > high)[self._toll_of],
            "is in a group whose bounds no one toll meets. Correct them.",
        )
        self._least_revenue = bool(least_revenue)
        if least_revenue and (self.loss is not None or self.scenario_ranks.size > 1):
            raise InputError(
                "least_revenue cannot go with a loss of your own, or with several ranks."
            )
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
        self._box = box = Box(low / scale, high / scale)
        self.declare(
            torch.zeros_like(low), box if count is None else AtMost(box, count, "count"), scale
        )
        self._marginal = self._by_toll((marginal - network.fixed_cost)[self.index], "mean") / (
            worth * scale
        )
        self._reach = torch.minimum(high / scale, 1 + 2 * self._marginal.clamp_min(0))

    def _by_toll(self, values: Tensor, how: str) -> Tensor:
        """From the tollable links to the entries of the decision."""
        zeros = values.new_zeros(int(self._toll_of.max()) + 1)
        return zeros.scatter_reduce(0, self._toll_of, values, how, include_self=False)

    def _on_links(self, decision: Tensor) -> Tensor:
        return spread(self.network, self.index, decision[self._toll_of])

    def minimise_revenue(self) -> None:
        """Move to the least revenue that gives the same flows. With `count`, on the same links."""
        from scipy import sparse

        found, network, y = self.wardrop().equilibrium, self.network, self.y.detach()
        limit = self.constraint
        box: Any = limit.face(limit.chosen(y)) if isinstance(limit, AtMost) else self._box
        member = sparse.csr_matrix(
            (np.ones(len(self.index)), (self.index, self._toll_of)), (network.num_links, len(y))
        )
        vehicles = self.scenario_sum(found.class_flow.sum(-2)).numpy()
        factor = network.toll_factor.numpy() if self.money else np.ones(network.num_classes)
        low, high = (((bound - y) * self.scale).numpy() for bound in (box.lower, box.upper))
        change = cheapest_change(
            found, member, factor, member.T @ vehicles, low, high, self.is_elastic
        )
        moved = box.project(y + torch.from_numpy(change) / self.scale)
        self.y.data.copy_(box.project(moved.masked_fill(moved.abs() < 1e-10, 0.0)))

    def finish(self) -> None:
        if self._least_revenue:
            self.minimise_revenue()

    @torch.no_grad()
    def lower_bound(self) -> float | None:
        """The system optimum; for welfare, that of marginal-cost tolls on every link."""
        network = self.network
        if self.objective == "time" or self.loss is not None:
            return self.floor if math.isfinite(self.floor) else None
        plain = not (
            network.classes
            or network.preload.any()
            or network.fixed_price.any()
            or network.access.turns.delayed.any()
        )
        if not plain or not isinstance(self._curve, ConstantElasticity | BinaryLogit | None):
            return None
        best = self._assign(b=network.b * (1 + network.power))
        extra = (
            network.free_flow_time
            * network.b
            * network.power
            * (best.link_flow / network.capacity) ** network.power
        )
        found = self._assign(toll=extra.nan_to_num(0.0, 0.0))
        return float(self.evaluation_at(found, self.decision, self.decision).objective)

    def _total(self, equilibrium: Equilibrium) -> float:
        parts = self._time_spent(equilibrium).values()
        return float(self.scenario_sum(torch.stack(list(parts)).sum(0).detach()))

    @property
    def toll(self) -> Tensor:
        """The toll of every link: (links,)."""
        return self._on_links(self.decision.detach())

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
        return {"price" if self.money else "toll": self._on_links(decision)}

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        if self.objective == "time":
            return self._time_spent(equilibrium)
        return self._welfare(equilibrium, self.money)

    def checkpoint_identity(self) -> dict[str, Any]:
        own = {
            "the tolls' unit": "money" if self.money else "time",
            "the objective": self.objective,
        }
        if len(self.y) < len(self.index):
            own["the groups"] = str(zlib.crc32(self._toll_of.numpy().tobytes()))
        return super().checkpoint_identity() | own

    def good_starts(self) -> list[Tensor]:
        """Marginal-cost tolls: optimal on all links, and usually too high on a few."""
        return [self._marginal, 0.3 * self._marginal]

    def random_start(self, generator: torch.Generator) -> Tensor:
        return super().random_start(generator) ** 2 * self._reach

    def watched(self) -> dict[str, float]:
        return first_few(self.network, "toll", self.index, self.decision[self._toll_of])
