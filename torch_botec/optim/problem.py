"""The upper level: a decision, its feasible set, and a loss measured at the equilibrium."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..layer import Equilibrium, TrafficEquilibriumLayer, assign
from ..network.demand_curves import ConstantElasticity
from ..network.network import Network
from ..network.routes import first_routes
from .constraints.at_most import AtMost
from .constraints.box import Box
from .constraints.constraint import Constraint
from .identity import parts_of
from .ranks import Ranks

Loss = Callable[[Equilibrium, Tensor], Tensor]
Curve = Callable[[Tensor], Tensor]
WARDROP_GAP = 1e-10


class Evaluation(NamedTuple):
    """The objective is the sum of the parts."""

    objective: Tensor
    parts: dict[str, Tensor]
    equilibrium: Equilibrium


def wardrop_layer(network: Network) -> TrafficEquilibriumLayer:
    """Wardrop's equilibrium over all routes, each call started from the last."""
    routes = first_routes(network)
    return TrafficEquilibriumLayer(
        routes, eta=0.0, solver="exact", tol=1e-9, grow_routes=True, warm_start=True
    )


class Problem(nn.Module):
    """The base of all upper levels. Calling one gives its `Evaluation` at the parameter `y`.

    A subclass gives `inputs`, and calls `declare` in its constructor. The optimiser moves `y`,
    whose entries should be of size 1; the decision, in the user's units, is `y` times `scale`.

    Args:
        network: The network before any decision.
        layer: By default exact, at Wardrop's equilibrium over all routes, with a warm start.
        loss: loss(equilibrium, decision), one value a scenario, in place of the problem's own
            measure of the traffic. An investment or a prior is still added.
        demand: Scenarios, (scenarios, pairs), which are solved as one batch; or a demand curve.
        elastic: Makes the demand elastic about its equilibrium before any decision: an
            elasticity, or a function from the trips and costs there to a demand curve. With any
            curve, the measure of the traffic is the loss of welfare, in place of travel time.
        weights: One for each scenario's loss. By default they are averaged.
        distributed: Split the scenarios over the ranks of `torch.distributed`.

    The outer loop, the diagnostics and the command also use `layer_inputs`, `evaluation_at`,
    `checkpoint_identity`, `before`, `is_elastic` and the `scenario_` members. Those are not public.
    """

    y: nn.Parameter
    scale: Tensor
    constraint: Constraint
    scaled = True  # if not, optimisers see the gradient as it is, as in the paper
    floor = -math.inf  # no decision does better, so the search may stop there
    most_starts = 40
    iterations: int | None = None  # of a search, unless its size is to decide
    continuation: tuple[float, ...] | None = None  # if it must differ from the search's own
    title = "Optimisation"  # of its report

    def __init__(
        self,
        network: Network,
        *,
        layer: TrafficEquilibriumLayer | None = None,
        loss: Loss | None = None,
        demand: Tensor | Curve | None = None,
        elastic: float | Callable[[Tensor, Tensor], Curve] | None = None,
        weights: Any = None,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        layer = wardrop_layer(network) if layer is None else layer
        if layer.routes.network.digest() != network.digest():
            raise InputError("layer is built on another network. Build it on the problem's.")
        self.network, self.layer, self.loss = network, layer, loss
        self.scenario_ranks = Ranks(distributed)
        self._minima: list[Tensor] = []
        scenarios = None if callable(demand) else demand
        self._curve: Curve | None = demand if callable(demand) else None
        self.demand, self.weights = checked_scenarios(
            network, scenarios, weights, self.scenario_ranks.size
        )
        if elastic is not None and self.is_elastic:
            raise InputError("elastic has no effect beside a demand curve. Give one of them.")
        if elastic is not None:
            make = elastic if callable(elastic) else partial(ConstantElasticity, elasticity=elastic)
            self._curve = make(self.before.od_flow, self.before.od_cost)

    @property
    def is_elastic(self) -> bool:
        return self._curve is not None

    @property
    def minima(self) -> list[Tensor]:
        """Where each descent of the last search has ended, best first."""
        return self._minima

    @cached_property
    def before(self) -> Equilibrium:
        """Wardrop's equilibrium of this rank's scenarios, without any decision."""
        return self._assign()

    def declare(self, y: Tensor, constraint: Constraint | None = None, scale: Any = 1.0) -> None:
        """Set the first value of `y`, a vector, and its feasible set."""
        self.constraint = constraint or Box()
        self.y = nn.Parameter(self.constraint.project(y.double()))
        self.scale = torch.as_tensor(scale, dtype=torch.float64)

    @property
    def decision(self) -> Tensor:
        """`y` in the user's units."""
        return self.y * self.scale

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        """The arguments of the layer's call."""
        raise NotImplementedError

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        """The named parts of the objective that measure the traffic; one value a scenario."""
        return self._welfare(equilibrium) if self.is_elastic else self._time_spent(equilibrium)

    def _time_spent(self, equilibrium: Equilibrium) -> dict[str, Tensor]:
        turns = {"turn_time": equilibrium.total_turn_time} if self.network.turns else {}
        return {"travel_time": equilibrium.total_travel_time} | turns

    def _welfare(self, equilibrium: Equilibrium, money: bool = False) -> dict[str, Tensor]:
        """The constant gives the search's relative tolerances a size to refer to."""
        lost, before = -equilibrium.welfare(self.before, money=money), self.before
        cost = self.network.by_class(before.od_flow * before.od_cost)
        cost = cost / self.network.toll_factor if money else cost
        return {"cost_before": cost.sum(-1), "welfare_lost": lost}

    def penalty(self, decision: Tensor) -> dict[str, Tensor]:
        """The named parts of the objective that depend on the decision alone."""
        return {}

    def good_starts(self) -> list[Tensor]:
        """Promising values of `y`, other than the present one."""
        return []

    def random_start(self, generator: torch.Generator) -> Tensor:
        """A value of `y`, which need not be feasible."""
        return torch.rand(self.y.shape, dtype=torch.float64, generator=generator)

    def watched(self) -> dict[str, float]:
        """A few named entries of the decision, for the history."""
        return {}

    def finish(self) -> None:
        """After a search: a last change of `y`, which keeps the objective."""

    def lower_bound(self) -> float | None:
        """No feasible decision has a lower objective. None where no valid bound is known."""
        return None

    def decided(self) -> Network:
        """The network after the present decision, as far as a `Network` can hold that."""
        return self.network

    def link_decision(self) -> dict[str, Tensor]:
        """The present decision by link, under names for a report's columns."""
        return {}

    def layer_inputs(self, decision: Tensor) -> dict[str, Any]:
        """`inputs`, with the demand of this rank's scenarios."""
        return {"demand": self._demand_input()} | self.inputs(decision)

    def _demand_input(self) -> Tensor | Curve | None:
        return self._own_demand() if self._curve is None else self._curve

    def _own_demand(self) -> Tensor | None:
        return None if self.demand is None else self.demand[self.scenario_ranks.own]

    def scenario_sum(self, values: Tensor) -> Tensor:
        """The weighted sum over all scenarios, from the values of this rank's own."""
        if self.demand is None:
            return values
        return self.scenario_ranks.total(
            torch.tensordot(self.weights[self.scenario_ranks.own], values.double(), 1)
        )

    def scenario_mean(self, values: Tensor) -> Tensor:
        return self.scenario_sum(values) / self.weights.sum()

    def _assign(self, **given: Any) -> Equilibrium:
        given["demand"] = self._demand_input()
        with torch.no_grad():
            return assign(self.network, gap=WARDROP_GAP, progress=False, **given)

    def evaluation_at(
        self, equilibrium: Equilibrium, shared: Tensor, decision: Tensor
    ) -> Evaluation:
        """`shared` is the decision as the ranks share it, whose gradient they add up."""
        if self.loss is None:
            outcome = self.outcome(equilibrium, shared)
        else:
            value, shape = self.loss(equilibrium, shared), equilibrium.total_travel_time.shape
            if not isinstance(value, Tensor) or value.shape != shape:
                got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
                raise InputError(
                    f"loss returned {got}. It must return a tensor of shape {tuple(shape)}, "
                    "like total_travel_time: one value a scenario."
                )
            outcome = {"loss": value}
        totals = self.scenario_sum(torch.stack(list(outcome.values()), -1)).unbind()
        parts = dict(zip(outcome, totals, strict=True)) | self.penalty(decision)
        return Evaluation(torch.stack(list(parts.values())).sum(), parts, equilibrium)

    def forward(self, layer: Callable[..., Equilibrium] | None = None) -> Evaluation:
        """Evaluate `y` with the problem's own layer, or with another."""
        decision = self.decision
        shared = self.scenario_ranks.share(decision)
        return self.evaluation_at(
            (layer or self.layer)(**self.layer_inputs(shared)), shared, decision
        )

    @torch.no_grad()
    def wardrop(self) -> Evaluation:
        """Evaluate `y` afresh at Wardrop's equilibrium over all routes, whatever the layer is."""
        return self(lambda **given: assign(self.network, gap=WARDROP_GAP, progress=False, **given))

    def checkpoint_identity(self) -> dict[str, Any]:
        """What a checkpoint must agree in. Figures that a solver gave may differ by rounding."""
        found: dict[str, Any] = {
            "the network": self.network.digest(),
            "the problem": type(self).__name__,
        }
        for name in ("eta", "entropy", "solver", "steps", "step_size", "tol", "grow_routes"):
            found[f"the layer's {name}"] = str(getattr(self.layer, name))
        found |= {
            "the demand": "elastic" if self.is_elastic else "fixed",
            "the size of y": str(len(self.y)),
            "the number of ranks": str(self.scenario_ranks.size),
        }
        if isinstance(self.constraint, AtMost):
            found["the problem"] += f" on at most {self.constraint.count} links"
        figures = [*vars(self).items(), *vars(self.constraint).items()]
        if self._curve is not None:
            with torch.no_grad():
                figures.append(("demand curve", self._curve(1.1 * self.before.od_cost)))
        for name, value in figures:
            if isinstance(value, Tensor | float) and not name.startswith("_"):
                flat = torch.as_tensor(value).flatten().double().nan_to_num(0.0, 0.0, 0.0)
                found[f"the problem's {name}"] = float(
                    flat @ (2 + torch.arange(len(flat)).sin()).double()
                )
        # The sums above are all that earlier checkpoints have. They miss small and nested changes.
        found |= dict(parts_of("problem", self))
        if not self.layer.grow_routes:
            routes = self.layer.routes.on_links.incidence
            found["the routes"] = float(zlib.crc32(routes.links.tobytes() + routes.start.tobytes()))
        names = ("toll_factor", "distance_factor", "fixed_price")
        return found | dict(parts_of("network", {k: getattr(self.network, k) for k in names}))


def checked_scenarios(
    network: Network, demand: Tensor | None, weights: Any, ranks: int
) -> tuple[Tensor | None, Tensor]:
    if demand is not None:
        demand = torch.as_tensor(demand, dtype=torch.float64).detach()
        if demand.ndim != 2 or demand.shape[1] != network.num_pairs or not len(demand):
            raise InputError(
                f"demand has shape {tuple(demand.shape)}. "
                f"Give it shape (scenarios, {network.num_pairs})."
            )
    count = 1 if demand is None else len(demand)
    if count < ranks:
        raise InputError(f"{ranks} ranks cannot share {count} scenario(s). Start fewer ranks.")
    if weights is not None and demand is None:
        raise InputError("weights are given without demand scenarios. Give both, or neither.")
    given = torch.as_tensor(
        [1 / count] * count if weights is None else weights, dtype=torch.float64
    )
    if given.shape != (count,) or not ((given >= 0).all() and 0 < given.sum() < math.inf):
        raise InputError(
            f"weights is {given.tolist()}. Give {count} numbers of 0 or more, one a scenario."
        )
    return demand, given
