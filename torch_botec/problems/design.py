"""Continuous network design: how much capacity to add, and where."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..datasets.classics import SIOUX_FALLS_PRICES, sioux_falls_design
from ..errors import InputError, listing, warn
from ..network.network import Network
from ..optim import Box, Budget, Problem
from ..optim.constraints.at_most import AtMost
from .design_bound import planners_bound
from .links import BOUNDS, ChosenLinks, Links, first_few, spread

_ALIASES = BOUNDS | {"price": "cost unitcost unitprice costperunit priceperunit d"}
_EXPONENTS = {"linear": 1, "quadratic": 2}


class CapacityDesign(Problem):
    """Minimise total travel time + θ Σ price · expansion^(1 or 2), or that time within a budget.

    Args:
        links: The candidates' ids, or a CSV file with the columns link (or tail and head) and any
            of lower, upper and price. By default the `count` most congested links.
        lower, upper, price: One for all candidates, or one each. By default an expansion has no
            upper bound if it has a price, and may double the capacity if not. Without prices,
            they are 1 under a budget; otherwise in proportion to the free-flow times, and such
            that doubling all candidates costs as much as their present delay.
        investment: "linear" or "quadratic".
        theta: θ. By default 1, or 0 under a budget.
        budget: The most that Σ price · expansion^(1 or 2) may be.
        scaled: Whether `y` is the expansion over the capacity, or, as in the paper, the expansion.
        most_links: The most candidates that may be widened.
        options: Those of `Problem`.
    """

    title = "Capacity design"

    def __init__(
        self,
        network: Network,
        links: Links | None = None,
        *,
        lower: Any = 0.0,
        upper: Any = None,
        price: Any = None,
        investment: str = "linear",
        theta: float | None = None,
        budget: float | None = None,
        count: int = 10,
        scaled: bool = True,
        most_links: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        if investment not in _EXPONENTS:
            raise InputError(f"investment is {investment!r}. It must be 'linear' or 'quadratic'.")
        for name, value in (("theta", theta), ("budget", budget)):
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} is {value!r}. It must be a finite number, 0 or more.")
        if theta is None:
            theta = 1.0 if budget is None else 0.0
        self.theta = float(theta)
        self.exponent, self.scaled = _EXPONENTS[investment], scaled
        given = {"lower": lower, "upper": upper, "price": price}
        chosen = ChosenLinks(
            network, self._congested(count) if links is None else links, _ALIASES, given
        )
        self.index, capacity = chosen.index, network.capacity[chosen.index]
        fault = "has capacity {}, which cannot be widened. Remove it."
        chosen.refuse((capacity == 0) | capacity.isinf(), fault, capacity)
        priced = chosen.column("price")
        low, high = chosen.bounds(
            torch.where(priced.isnan(), capacity + chosen.column("lower", 0.0), math.inf)
        )
        # A narrowing would earn money at a linear price, and has no place under a budget.
        least = torch.zeros_like(low) if budget is not None else -0.999999 * capacity
        fault = "has lower bound {}, and needs one of at least {}."
        chosen.refuse(low < least, fault, low, least)
        if priced.isnan().all():
            priced = torch.ones_like(low) if budget is not None else self._usual_prices()
        chosen.refuse(priced.isnan(), "has no price, although others have. Give it one.")
        chosen.refuse((priced < 0) | priced.isinf(), "has price {}. Make it 0 or more.", priced)
        self.price, useless = priced, ~self._congestible()[self.index]
        if useless.any():
            ids = [network.link_ids[link] for link in self.index[useless].tolist()]
            warn(f"Capacity changes nothing on closed or constant links: {listing(ids, len(ids))}.")
            high = torch.where(useless, low, high)
        scale = capacity if scaled else torch.ones_like(capacity)
        constraint: Box | Budget = Box(low / scale, high / scale)
        if budget is not None:
            spent = (priced * low**self.exponent).cumsum(0)
            fault = f"brings the cost of the lower bounds to {{}}, above the budget of {budget:g}."
            chosen.refuse(spent > budget * (1 + 1e-12), fault + " Lower some, or raise it.", spent)
            prices = priced * scale**self.exponent
            constraint = Budget(prices, budget, low / scale, high / scale, self.exponent)
        self._convex = constraint
        feasible = (
            constraint if most_links is None else AtMost(constraint, most_links, "most_links")
        )
        self.declare(torch.zeros_like(scale), feasible, scale)
        self._reach = torch.minimum(high, low.clamp_min(0) + 3 * capacity) / scale

    @classmethod
    def sioux_falls(cls, **changes: Any) -> CapacityDesign:
        """The instance of Suwansirikul, Friesz and Tobin, with any arguments changed."""
        instance: dict[str, Any] = {
            "links": list(SIOUX_FALLS_PRICES),
            "price": list(SIOUX_FALLS_PRICES.values()),
            "upper": 25.0,
            "investment": "quadratic",
            "theta": 0.001 if changes.get("budget") is None else 0.0,
        }
        return cls(changes.pop("network", None) or sioux_falls_design(), **instance | changes)

    def _congestible(self) -> Tensor:
        network = self.network
        rise = network.free_flow_time * network.b * network.power * network.capacity
        return (rise > 0) & rise.isfinite()

    @cached_property
    def _present_delay(self) -> tuple[Tensor, Tensor]:
        """Each link's delay before any expansion: as a share of its free-flow time, and in all."""
        found, free = self.before, self.network.free_flow_time
        delay = torch.where(self._congestible(), found.link_time - free, 0.0)
        return self.scenario_mean(delay / free.clamp_min(1e-300)), self.scenario_sum(
            found.link_flow * delay
        )

    def _congested(self, count: int) -> list[Any]:
        if count < 1:
            raise InputError(f"count is {count!r}. It must be 1 or more.")
        relative = self._present_delay[0]
        order = relative.argsort(descending=True, stable=True)[:count]
        ids = [
            self.network.link_ids[link] for link in order[relative[order] > 0].sort()[0].tolist()
        ]
        if not ids:
            raise InputError("No link is congested, so capacity would change nothing.")
        warn(
            f"No candidates are named, so they are the {len(ids):,} most congested links, by time "
            f"over free-flow time: {listing(ids, len(ids))}."
        )
        return ids

    def _usual_prices(self) -> Tensor:
        network, index = self.network, self.index
        free, capacity = (
            network.free_flow_time[index].nan_to_num(posinf=0.0),
            network.capacity[index],
        )
        delay = self._present_delay[1][index].sum()
        warn(
            "No prices are given, so they follow the free-flow times, and doubling all candidates "
            f"costs as much as their present delay, {delay:,.6g}."
        )
        return delay * free * capacity ** (1 - self.exponent) / (free @ capacity).clamp_min(1e-300)

    @property
    def expansion(self) -> Tensor:
        """The added capacity of every link: (links,)."""
        return spread(self.network, self.index, self.decision.detach())

    def decided(self) -> Network:
        return self.network.replace(capacity=self.network.capacity + self.expansion)

    def link_decision(self) -> dict[str, Tensor]:
        return {"expansion": self.expansion}

    def spending(self, decision: Tensor) -> Tensor:
        """Σ price · expansion^(1 or 2), before θ."""
        return self.price @ decision**self.exponent

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        return {"capacity": self.network.capacity.index_add(0, self.index, decision)}

    def penalty(self, decision: Tensor) -> dict[str, Tensor]:
        return {"investment": self.theta * self.spending(decision)}

    @property
    def budget(self) -> float | None:
        return self._convex.limit if isinstance(self._convex, Budget) else None

    def lower_bound(self) -> float | None:
        """The least objective if the planner could also choose the routes, which is convex."""
        if self.loss is not None or self.is_elastic or self.scenario_ranks.size > 1:
            return None
        price = self.theta * self.price * self.scale**self.exponent
        return planners_bound(self, self.index, self._convex, price, self.exponent)

    def good_starts(self) -> list[Tensor]:
        """With everything widened, links that are empty today carry flow and give a gradient."""
        return [0.5 * self._reach]

    def random_start(self, generator: torch.Generator) -> Tensor:
        return super().random_start(generator) ** 2 * self._reach

    def watched(self) -> dict[str, float]:
        return first_few(self.network, "expansion", self.index, self.decision)
