"""The signal control problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...layer import Equilibrium, TrafficEquilibriumLayer
from ...network import checks
from ...network.costs import BPR
from ...network.network import Network
from ...network.routes import shortest_routes
from ...optim import Evaluation, Problem, optimize
from ...optim.problem import wardrop_layer
from ...optim.search import default_iterations
from . import spillback, webster
from .area import Area
from .blocking import Queued
from .delay import Approaches, Queues
from .fixed_flows import FixedFlows
from .junctions import Signals
from .layout import Layout, Plan, decision_of, plan_of
from .platoons import Platoons

Model = Callable[[Tensor], tuple[Tensor, Tensor]]
Turning = tuple[Tensor, Tensor]
_TURNING_ETA = 3.0  # seconds
_TURNING_ROUTES = 100_000
_BLOCKING_ITERATIONS = 700
_TIE_BREAK = 1e-5  # the rise of a constant time at capacity


class SignalControl(Problem):
    """Minimise Σ (W_D · delay + W_S · stops) over the cycle, the starts and the greens.

    The objective is in vehicle-hours an hour. A signalised link takes its free-flow time plus the
    signal's delay; any other keeps its BPR time, whose rise counts as delay. The decision is
    (ς, θ, φ), and it starts at the existing plan, or else at Webster's timings.

    Args:
        delay_weight: W_D, for all links or for each.
        stop_weight: W_S, as the seconds of delay that a stop is worth.
        running_weight: The weight of free-flow time. At 0, a detour costs the planner nothing.
        spillback_weight: The weight of a vehicle that queues beyond the start of its street.
        period: The hours for which the demand lasts, which sets the overflow delay.
        delay: In place of the built-in model: delay(flow, green share, cycle) gives each
            approach's seconds of delay and stops a vehicle, from vehicles an hour.
        blocking: Measure the signals' delay by the model in which queues block. Travellers still
            choose by the static one. By default only where there are movements, which need it.
        options: Those of `Problem`.
    """

    title = "Signal timings"

    def __init__(
        self,
        network: Network,
        signals: Signals,
        *,
        delay_weight: Any = 1.0,
        stop_weight: Any = 20.0,
        running_weight: Any = 0.0,
        spillback_weight: Any = 0.0,
        period: float = 1.0,
        delay: Callable[..., tuple[Tensor, Tensor]] | None = None,
        blocking: bool | None = None,
        **options: Any,
    ) -> None:
        self.layout = layout = Layout(network, signals)
        super().__init__(network, **options)
        if self.is_elastic:
            raise InputError(
                "Signal control needs a fixed demand: fewer trips always have less delay."
            )
        if not 0 < period < math.inf:
            raise InputError(f"period is {period!r}. It must be a positive number of hours.")
        self.signals, self.period, self._delay = signals, float(period), delay
        self.blocking = layout.has_movements if blocking is None else bool(blocking)
        self._check_model()
        self._area = Area(layout, self.period)
        self.delay_weight = self._weights("delay_weight", delay_weight)
        self.stop_weight = self._weights("stop_weight", stop_weight)
        self.running_weight = self._weights("running_weight", running_weight)
        self.spillback_weight = self._weights("spillback_weight", spillback_weight)
        self._room = spillback.storage(layout)
        self.index, self.saturation = map(torch.from_numpy, (layout.link, layout.saturation))
        self._running = self._running_times()
        # With ς in units of a middling cycle, all three kinds of variable are of size 1.
        unit = math.sqrt(math.prod(signals.cycle))
        scale = torch.cat(
            [torch.tensor([1 / unit], dtype=torch.float64), torch.ones(2 * layout.size)]
        )
        self._platoons: Platoons | None = None
        self._made: tuple[Tensor, Model] | None = None
        decision = self._alternate(self._model)
        if delay is None:
            self._prepare_turning(decision)
            decision = self._alternate(self._predicted)
        self.declare(decision / scale, layout.polyhedron(unit), scale)
        self._webster, self._webster_turning = self.y.detach().clone(), self._turning(decision)
        self.before = self._webster_flows = self._assign(**self.inputs(decision))
        if self.blocking:
            self.iterations, self.continuation = (
                min(default_iterations(self), _BLOCKING_ITERATIONS),
                (),
            )
        if layout.existing is not None:
            self._start_at(layout.existing)

    def _check_model(self) -> None:
        if self.layout.has_movements and not self.blocking:
            raise InputError(
                "Movements need the model in which queues block. Leave out blocking=False."
            )
        if self.blocking and self._delay is not None:
            raise InputError(
                "delay replaces the static model, and cannot go with blocking or movements."
            )
        if self.blocking and self.network.preload.any():
            raise InputError(
                "Queues that block need a route for every vehicle, and a preload has none."
            )

    def _running_times(self) -> BPR:
        """Blocking depends on every link's flow, so ties between constant times are broken."""
        network = self.network
        b, power = network.b, network.power
        if self.blocking:
            constant = (b == 0) & (network.free_flow_time > 0) & (network.capacity > 0)
            b, power = b.masked_fill(constant, _TIE_BREAK), power.masked_fill(constant, 1.0)
        b = b.index_fill(0, self.index, 0.0)
        return BPR(network.free_flow_time, network.capacity, b, power)

    def _start_at(self, existing: Plan) -> None:
        if (miss := self.layout.violation(existing)) > 1e-6:
            warn(
                "The existing plan misses a cycle bound, minimum green or clearance by "
                f"{miss:g} s. "
                "It is the baseline as it is, and the search starts at the nearest feasible plan."
            )
        self.before = self.evaluate(existing).equilibrium
        with torch.no_grad():
            self.y.copy_(self.constraint.project(decision_of(existing) / self.scale))

    @property
    def area(self) -> Area:
        """The streets and lanes. It is not public."""
        return self._area

    @torch.no_grad()
    def evaluate(self, plan: Plan) -> Evaluation:
        """Any plan at Wardrop's equilibrium, feasible or not. `y` stays as it is."""
        present = self.y.clone()
        try:
            self.y.copy_(decision_of(plan) / self.scale)
            return self.wardrop()
        finally:
            self.y.copy_(present)

    def checkpoint_identity(self) -> dict[str, Any]:
        blocking = {"the problem": "SignalControl with blocking"} if self.blocking else {}
        return super().checkpoint_identity() | blocking

    def _weights(self, name: str, values: Any) -> Tensor:
        column = checks.as_column(name, values, self.network.num_links, "link")
        checks.check_column(name, column, "links", self.network.describe_link)
        return torch.from_numpy(column)

    def _model(self, decision: Tensor, turning: Turning | None = None) -> Model:
        """Without `turning`, vehicles arrive evenly."""
        cycle, green = 1 / decision[0], decision[1 + self.layout.size :][self.layout.group]
        if (delay := self._delay) is not None:
            return lambda flow: delay(flow, green, cycle)
        harmonics = torch.zeros(len(green), 0, dtype=torch.complex128)
        if self._platoons is not None and turning is not None:
            harmonics = self._platoons.harmonics(decision, turning[1])
        return Queues(Approaches(cycle, green, self.saturation, harmonics, self.period))

    def _time(self, model: Model, flow: Tensor) -> Tensor:
        delay = model(flow[..., self.index] * self.signals.flow_unit)[0]
        return self._running(flow).index_add(
            -1, self.index, delay / self.signals.seconds_per_time_unit
        )

    def _approach_flows(self, equilibrium: Equilibrium) -> Array:
        """By lane group."""
        if self.layout.has_movements:
            return self.scenario_mean(self._area.lane_flows(equilibrium)).numpy()
        return (
            self.scenario_mean(equilibrium.link_flow)[self.index].numpy() * self.signals.flow_unit
        )

    def _alternate(self, model: Callable[[Tensor], Model]) -> Tensor:
        layer, demand = wardrop_layer(self.network), self._own_demand()

        def flows(decision: Tensor) -> Array:
            cost = partial(self._time, model(decision))
            return self._approach_flows(layer(cost=cost, demand=demand))

        return webster.alternate(self.layout, flows)

    def _prepare_turning(self, decision: Tensor) -> None:
        """Set up the logit equilibrium that predicts who turns where, from a first plan."""
        network, cost = self.network, partial(self._time, self._model(decision))
        link_cost = self.scenario_mean(self._assign(cost=cost).link_cost.nan_to_num(posinf=0.0))
        count = min(max(_TURNING_ROUTES // network.num_pairs, 2), 16)
        routes = shortest_routes(network, count, link_cost=link_cost)
        eta = _TURNING_ETA / self.signals.seconds_per_time_unit
        self._turns = TrafficEquilibriumLayer(
            routes, eta=eta, entropy="traveller", solver="exact", tol=1e-9, warm_start=True
        )
        weights = self.weights / self.weights.sum()
        self._mean_demand = None if self.demand is None else weights @ self.demand
        flow = self._cars_by_route(cost)
        self._platoons = Platoons(self.layout, routes.on_links.incidence, flow.numpy())
        self._first_turning = self._platoons.turning(flow)

    def _turning(self, decision: Tensor) -> Turning | None:
        """Who turns where under a plan.

        Fixed shares would let the optimiser draw turning traffic onto a green wave as if it had
        come along it. Shares from the equilibrium's own flows would couple the links, and
        Wardrop's route flows are not unique. A prediction from the plan has neither fault.
        """
        if self._platoons is None:
            return None
        cost = partial(self._time, self._model(decision, self._first_turning))
        return self._platoons.turning(self._cars_by_route(cost))

    def _cars_by_route(self, cost: Callable[[Tensor], Tensor]) -> Tensor:
        found, network = self._turns(cost=cost, demand=self._mean_demand), self.network
        return found.route_flow * network.pce[network.pair_class][found.routes.pair_index]

    def _predicted(self, decision: Tensor) -> Model:
        if self._made is not None and self._made[0] is decision:
            return self._made[1]
        return self._model(decision, self._turning(decision))

    def forward(self, layer: Callable[..., Equilibrium] | None = None) -> Evaluation:
        decision = self.decision
        shared = self.scenario_ranks.share(decision)
        self._made = shared, self._predicted(shared)  # for both the travellers and the planner
        try:
            return self.evaluation_at(
                (layer or self.layer)(**self.layer_inputs(shared)), shared, decision
            )
        finally:
            self._made = None

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        return {"cost": partial(self._time, self._predicted(decision))}

    def _rates(self, flow: Tensor, model: Model, cycle: Tensor) -> dict[str, Tensor]:
        seconds, hourly = self.signals.seconds_per_time_unit, flow * self.signals.flow_unit
        free = self._running(torch.zeros_like(flow)) * seconds
        delay, stops = model(hourly[..., self.index])
        delay = (self._running(flow) * seconds - free).index_add(-1, self.index, delay)
        stopping = hourly[..., self.index] * stops
        rates = {
            "delay": (hourly * delay) @ self.delay_weight,
            "stops": stopping @ self.stop_weight[self.index],
        }
        if self.running_weight.any():
            rates["running"] = (hourly * free) @ self.running_weight
        if self.spillback_weight.any():
            beyond = spillback.excess(spillback.longest_queue(stopping, cycle), self._room)
            rates["spillback"] = 3600 * beyond @ self.spillback_weight[self.index]
        return {name: rate / 3600 for name, rate in rates.items()}

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        flow, cycle = equilibrium.link_flow, 1 / decision[0]
        if not self.blocking:
            return self._rates(flow, self._predicted(decision), cycle)
        rates = self._rates(flow, lambda hourly: (0 * hourly, 0 * hourly), cycle)  # of the links
        street, found = (
            self._area.model.layout.street,
            self._area.queues(equilibrium, plan_of(decision)),
        )
        delay = [
            own.waiting @ self.delay_weight[street] + own.outside @ self.delay_weight
            for own in found
        ]
        stops = [own.stops @ self.stop_weight[street] for own in found]
        for name, values in (("delay", delay), ("stops", stops)):
            rates[name] = rates[name] + torch.stack(values).view_as(rates[name])
        if self.spillback_weight.any():
            stopping = 3600 * torch.stack([own.stops for own in found])
            by_link = stopping.new_zeros(len(found), self.network.num_links).index_add(
                1, torch.from_numpy(street), stopping
            )
            beyond = spillback.excess(
                spillback.longest_queue(by_link[:, self.index], cycle), self._room
            )
            rates["spillback"] = (beyond @ self.spillback_weight[self.index]).view_as(
                rates["delay"]
            )
        return rates

    @torch.no_grad()
    def approaches(self, plan: Plan, equilibrium: Equilibrium) -> dict[str, list[Any]]:
        """For each approach, by the blocking model and over the scenarios: vehicles an hour, the
        degree of saturation, seconds of delay a vehicle, and the longest queue and its room.
        """
        found, links = self._area.queues(equilibrium, plan), self.index.tolist()
        batch = equilibrium.link_flow.shape[:-1]
        mean = Queued(
            *(
                self.scenario_mean(torch.stack(own).view(*batch, -1))
                for own in zip(*found, strict=True)
            )
        )
        names = {
            "signal": [self.network.head[k] for k in links],
            "link": [self.network.link_ids[k] for k in links],
        }
        return names | self._area.model.table(mean, links)

    def spilling_links(self, equilibrium: Equilibrium) -> list[Hashable]:
        """The approaches whose queue outgrows their street, in any scenario of the present plan."""
        hourly = equilibrium.link_flow[..., self.index] * self.signals.flow_unit
        with torch.no_grad():
            stops = self._predicted(self.decision)(hourly)[1]
        longest = spillback.longest_queue(hourly * stops, self.plan.cycle)
        spills = (longest > self._room).reshape(-1, len(self.index)).any(0)
        return [self.network.link_ids[link] for link in self.index[spills].tolist()]

    @property
    def plan(self) -> Plan:
        """The present timings. Assigning a feasible plan moves `y` to it."""
        return plan_of(self.decision.detach())

    @plan.setter
    def plan(self, plan: Plan) -> None:
        if not len(plan.start) == len(plan.green) == self.layout.size:
            raise InputError(f"A plan needs a start and a green for all {self.layout.size} groups.")
        if not (miss := self.layout.violation(plan)) <= 1e-6:
            raise InputError(
                f"The plan misses a cycle bound, minimum green or clearance by {miss:g} s."
            )
        with torch.no_grad():
            self.y.copy_(decision_of(plan) / self.scale)

    def rounded_plan(self) -> Plan:
        """The present timings in whole seconds, checked against every constraint."""
        return self.layout.rounded(self.plan)

    def webster_plan(self, coordinated: bool = False) -> Plan:
        """Webster's timings, alternated with re-assignment until they agree.

        Offsets are 0, or if `coordinated`, such that platoons meet greens.
        """
        decision = self._webster * self.scale
        if coordinated and self._platoons is not None and self._webster_turning is not None:
            generator, turns = torch.Generator().manual_seed(0), self._webster_turning[0].numpy()
            decision = self._platoons.coordinate(decision, turns, generator)
        return plan_of(decision)

    def fixed_flow_plan(self) -> Plan:
        """All timings optimised as if the flows stayed those of `webster_plan`."""
        return plan_of(self._fixed_flow * self.scale)

    def _at_webster_flows(self, decision: Tensor) -> Evaluation:
        held, decision = self._webster_flows, self.scenario_ranks.share(decision)
        model = self._model(decision, self._webster_turning)
        rates = self._rates(held.link_flow, model, 1 / decision[0])
        return Evaluation(self.scenario_sum(torch.stack(list(rates.values())).sum(0)), {}, held)

    @cached_property
    def _fixed_flow(self) -> Tensor:
        cycles = (*self.signals.cycle, self.webster_plan().cycle.item())
        held = FixedFlows(self, self._webster, self._at_webster_flows, self._coordinated, cycles)
        optimize(held, "spectral", iterations=1000, tol=1e-6, continuation=())
        return held.y.detach()

    def _coordinated(self, cycle: float, generator: torch.Generator) -> Tensor:
        flow = self._approach_flows(self._webster_flows)
        decision = webster.timings(self.layout, flow, cycle)
        if self._platoons is not None and self._webster_turning is not None:
            turns = self._webster_turning[0].numpy()
            decision = self._platoons.coordinate(decision, turns, generator)
        return decision / self.scale

    def good_starts(self) -> list[Tensor]:
        if not self.blocking:
            return [self._fixed_flow]
        generator, cycles = torch.Generator().manual_seed(0), np.geomspace(*self.signals.cycle, 6)
        return [
            self._fixed_flow,
            *(self._coordinated(cycle, generator) for cycle in np.unique(cycles)),
        ]

    def random_start(self, generator: torch.Generator) -> Tensor:
        """Webster's splits and coordinated offsets, at a cycle near that of a good plan."""
        factor = math.exp(0.2 * torch.randn((), generator=generator).item())
        good = self.minima[0] if self.blocking and self.minima else self._fixed_flow
        return self._coordinated(factor * plan_of(good * self.scale).cycle.item(), generator)

    def watched(self) -> dict[str, float]:
        return {"cycle": self.plan.cycle.item()}
