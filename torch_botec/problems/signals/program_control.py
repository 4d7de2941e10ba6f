"""The programs of a SUMO scenario, retimed under a model in which queues block."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...io.sumo import Scenario
from ...layer import Equilibrium, TrafficEquilibriumLayer
from ...network.costs import Akcelik
from ...network.streets import Program
from ...optim import Evaluation, Problem
from ...optim.problem import Loss
from .blocking import Blocking, Queued, varying
from .journeys import Journeys, routes_of
from .offsets import coordinated
from .stages import COMMON, TWICE, Stages, Timing

Programs = Mapping[str, Program]
_ETA = 4.0  # seconds
_STEPS_IN_ALL = 1.5e9  # of lane groups and movements, in a search
_CYCLES = 9


class ProgramControl(Problem):
    """Minimise delay over the greens, the cycles and the offsets of a scenario's programs.

    Each keeps its stages, its ambers and all-reds, and its minimum greens. The objective is in
    vehicle-hours an hour, and the search starts at the programs that run today.

    Args:
        scenario: From `read_scenario`.
        cycle: The shortest and the longest. By default from what the programs need, to 120 s or
            today's longest.
        reroute: "trips" lets only the vehicles without a route choose one, as SUMO does. "all"
            lets all, and "none" holds the flows at those of today's programs.
        delay_weight, running_weight: The weights of delay, and of free-flow time.
        stop_weight: The seconds of delay that a stop is worth, beyond the time that it costs.
        loss: As for `Problem`.
    """

    title = "Signal programs"
    continuation = ()

    def __init__(
        self,
        scenario: Scenario,
        *,
        cycle: tuple[float, float] | None = None,
        reroute: str = "trips",
        delay_weight: float = 1.0,
        stop_weight: float = 0.0,
        running_weight: float = 0.0,
        loss: Loss | None = None,
    ) -> None:
        if not scenario.retimed:
            raise InputError(
                f"{scenario.configuration.path} has no signal program that can be retimed."
            )
        if reroute not in ("trips", "all", "none"):
            raise InputError(f"reroute is {reroute!r}. It must be 'trips', 'all' or 'none'.")
        routes = routes_of(scenario, keep_routes=reroute != "all")
        options: dict[str, Any] = {
            "entropy": "traveller",
            "solver": "exact",
            "tol": 1e-7,
            "warm_start": True,
        }
        super().__init__(
            routes.network, layer=TrafficEquilibriumLayer(routes, eta=_ETA, **options), loss=loss
        )
        weights = {
            "delay_weight": delay_weight,
            "stop_weight": stop_weight,
            "running_weight": running_weight,
        }
        for name, value in weights.items():
            if not 0 <= value < math.inf:
                raise InputError(f"{name} is {value!r}. It must be finite, and 0 or more.")
        self.delay_weight, self.stop_weight, self.running_weight = map(float, weights.values())
        self._scenario, self.reroute, roads = scenario, reroute, scenario.roads
        met = [scenario.programs[name] for name in dict.fromkeys(name for name, _ in roads.heads)]
        self.stages = stages = Stages(
            met, scenario.retimed, roads.heads, scenario.configuration.begin, cycle
        )
        head = np.append(stages.head, stages.heads)[roads.streets.of_movements("head")]
        street = roads.streets.of_groups("street")[roads.streets.of_movements("group")]
        self._street, self._head = torch.from_numpy(street), torch.from_numpy(head)
        with torch.no_grad():
            self.before = self.layer(**self._travellers(stages.today))
        self._journeys = Journeys(scenario, routes, self.before.route_flow.numpy(), stages.head)
        self._movement_flow = self._journeys.traffic(self.before.route_flow).movement  # today's
        self._model = Blocking(self._journeys.streets, stages.heads, scenario.vehicles.seconds)
        start, profile = self._journeys.profile()
        self._horizon, self._start_time = varying(profile), start - stages.begin
        size = len(self._journeys.streets.groups) + len(self._journeys.streets.movements)
        self.iterations = int(min(max(_STEPS_IN_ALL / (size * len(profile)), 150), 2500))
        self.declare(stages.decision(stages.today), stages.box())

    @property
    def scenario(self) -> Scenario:
        return self._scenario

    def _green_shares(self, timing: Timing) -> tuple[Tensor, Tensor]:
        """Each head's share of green, and a lone vehicle's mean wait. The last is no signal."""
        head, _, length, cycle = self.stages.gates(timing)
        index, zeros = torch.from_numpy(head), length.new_zeros(self.stages.heads + 1)
        share = zeros.index_add(0, index, length / cycle).clamp(0.01, 1.0)
        share = torch.cat([share[:-1], share.new_ones(1)])
        between = zeros.index_add(0, index, 1 / cycle).clamp_min(1e-3)
        return share, (1 - share) ** 2 / (2 * between)

    def _travellers(self, timing: Timing) -> dict[str, Any]:
        """Travellers know each street's time, and not each turn's, as in SUMO's routing.

        It has a lone vehicle's wait at the signal, and the overflow delay of all the street's
        lanes.
        """
        timing = self.stages.today if self.reroute == "none" else timing
        share, wait = (own[self._head] for own in self._green_shares(timing))
        free, hours = self.network.free_flow_time, self._scenario.vehicles.seconds / 3600
        count = torch.zeros_like(free).index_add(0, self._street, torch.ones_like(share))
        red, waited = (
            torch.zeros_like(free).index_add(0, self._street, own) / count.clamp_min(1)
            for own in (1 - share, wait)
        )
        return {
            "cost": Akcelik(free + waited, (1 - red) * self.network.capacity, 0.5, hours, 3600.0)
        }

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        return self._travellers(self.stages.timing(decision))

    def _queues(self, route_flow: Tensor, timing: Timing) -> Queued:
        greens = self.stages.greens(timing._replace(offset=timing.offset - self._start_time))
        return self._model(self._journeys.traffic(route_flow), greens, self._horizon)

    def _rates(self, found: Equilibrium, queues: Queued) -> dict[str, Tensor]:
        rates = {"delay": self.delay_weight * queues.delay}
        if self.stop_weight:
            rates["stops"] = self.stop_weight * queues.stops.sum()
        if self.running_weight:
            rates["running"] = (
                self.running_weight * found.link_flow @ self.network.free_flow_time / 3600
            )
        return rates

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        return self._rates(
            equilibrium, self._queues(equilibrium.route_flow, self.stages.timing(decision))
        )

    @torch.no_grad()
    def wardrop(self) -> Evaluation:
        """By the problem's own layer, since vehicles with a route keep it."""
        return self()

    @torch.no_grad()
    def assess(self, timing: Timing) -> tuple[float, Equilibrium, Queued]:
        """Any timing's objective. It is not public."""
        found = self.layer(**self._travellers(timing))
        queues = self._queues(found.route_flow, timing)
        if self.loss is not None:
            return float(self.loss(found, self.stages.decision(timing))), found, queues
        return float(sum(self._rates(found, queues).values())), found, queues

    def score(self, programs: Programs) -> dict[str, float]:
        """Any programs' `objective`, `delay` and `travel_time`, in vehicle-hours an hour."""
        objective, found, queues = self.assess(self.stages.timing_of(programs))
        running = float(found.link_flow @ self.network.free_flow_time) / 3600
        return {
            "objective": objective,
            "delay": float(queues.delay),
            "travel_time": running + float(queues.delay),
        }

    def approaches(self, programs: Programs) -> dict[str, list[Any]]:
        """For each edge with a signal: vehicles an hour, the highest degree of saturation of its
        lanes, seconds of delay a vehicle, and the longest queue and the room of a lane, in
        vehicles.
        """
        queues, journeys = self.assess(self.stages.timing_of(programs))[2], self._journeys
        streets, roads = journeys.streets, self._scenario.roads
        signal = {
            streets.groups[own.group].street: roads.heads[roads.streets.movements[m].head][0]
            for own, m in zip(streets.movements, journeys.kept, strict=True)
            if own.head >= 0
        }
        names = [roads.edges[journeys.street_numbers[e]].getID() for e in signal]
        return {"signal": list(signal.values()), "link": names} | self._model.table(
            queues, list(signal)
        )

    @property
    def existing_programs(self) -> dict[str, Program]:
        """Those that run today, of the signals that may be retimed."""
        return {name: self._scenario.programs[name] for name in self._scenario.retimed}

    @property
    def programs(self) -> dict[str, Program]:
        """The present decision, in whole seconds. Assigning programs moves `y` to them."""
        return self.stages.programs_of(self.stages.whole(self.y))

    @programs.setter
    def programs(self, programs: Programs) -> None:
        with torch.no_grad():
            self.y.copy_(
                self.constraint.project(self.stages.decision(self.stages.timing_of(programs)))
            )

    def webster_programs(self) -> dict[str, Program]:
        """Equally saturated stages on Webster's longest cycle, with offsets for the platoons."""
        stages, generator = self.stages, torch.Generator().manual_seed(0)
        cycle = float(stages.cycle[1])
        for _ in range(4):
            timing = stages.timing(self._start(cycle, torch.zeros(stages.count), generator))
            lost = stages.by_program(timing.duration * ~stages.free)
            worst = lost.new_zeros(stages.count).scatter_reduce(
                0, stages.program, self._degrees(timing), "amax"
            )
            load = (worst * (1 - lost / cycle)).clamp_max(0.95)
            cycle = float(
                ((1.5 * lost + 5) / (1 - load))[stages.retimed].max().clamp(*stages.cycle)
            )
        return stages.programs_of(
            stages.whole(self._start(cycle, torch.zeros(stages.count), generator))
        )

    def _degrees(self, timing: Timing) -> Tensor:
        """For each phase, the highest degree of saturation of the lanes that it serves."""
        streets = self._journeys.streets
        head, group = streets.of_movements("head"), torch.from_numpy(streets.of_movements("group"))
        own = (
            self._movement_flow
            / torch.from_numpy(streets.of_movements("saturation"))
            / self._green_shares(timing)[0][head]
        )
        degree = own.new_zeros(len(streets.groups)).index_add(0, group, own)[group]
        return (self.stages.lit[:, head] * degree * own / (own + 0.2 * degree + 1e-12) * 1.2).amax(
            1
        )

    def _start(self, cycle: float, twice: Tensor, generator: torch.Generator) -> Tensor:
        stages, count = self.stages, self.stages.count
        y = stages.decision(stages.today)
        y[0], y[1 : 1 + count], y[1 + 3 * count :] = math.log(cycle), 0.0, 0.5
        y[1 + count : 1 + 2 * count] = torch.where(twice > 0, TWICE, COMMON)
        y, program = self.constraint.project(y), stages.program[stages.free]
        for _ in range(25):
            weight = y[1 + 3 * count :] * (self._degrees(stages.timing(y))[stages.free] + 1e-3) ** 2
            most = weight.new_zeros(count).scatter_reduce(0, program, weight, "amax")
            y[1 + 3 * count :] = (0.7 * weight / most[program]).clamp_min(1e-3)
        timing = stages.timing(y)
        shift = self._offsets(timing, float(y[0].exp()), generator)
        y[1 : 1 + count] = shift * y[0].exp() / stages.by_program(timing.duration)
        return y

    def _offsets(self, timing: Timing, cycle: float, generator: torch.Generator) -> Tensor:
        head, start, length, own = (np.asarray(part) for part in self.stages.gates(timing))
        waves = np.exp(2j * np.pi * (start + length / 2) / cycle) * np.sin(np.pi * length / cycle)
        phasor = np.zeros(self.stages.heads, complex)
        np.add.at(phasor, head, waves * (np.abs(own - cycle) < 1e-6))
        first, second, route, lag = self._journeys.between_signals(self.stages.head)
        pull = self.before.route_flow.numpy()[route] * phasor[first] * phasor[second].conj()
        ends = (self.stages.head_program[own] for own in (first, second))
        pull = pull * np.exp(2j * np.pi * lag / cycle)
        return torch.from_numpy(
            coordinated(next(ends), next(ends), pull, self.stages.count, generator)
        )

    def good_starts(self) -> list[Tensor]:
        generator, count = torch.Generator().manual_seed(0), self.stages.count
        cycles = np.unique(np.geomspace(*self.stages.cycle, _CYCLES))
        return [self._start(cycle, torch.zeros(count), generator) for cycle in cycles]

    def random_start(self, generator: torch.Generator) -> Tensor:
        """Near the best cycle so far, with other offsets, and some programs run twice."""
        count, noise = self.stages.count, torch.randn((), generator=generator).item()
        twice = torch.rand(count, generator=generator) < torch.rand((), generator=generator) * 0.6
        y = self._start(math.exp(self._best_cycle() + 0.2 * noise), twice.double(), generator)
        y[1 : 1 + count] += 0.15 * torch.randn(count, generator=generator)
        return y

    def _best_cycle(self) -> float:
        return float(self.minima[0][0]) if self.minima else float(self.y[0].detach())

    def watched(self) -> dict[str, float]:
        return {"cycle": self.y[0].exp().item()}
