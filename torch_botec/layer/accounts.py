"""A solution by link, turn, class and pair. Every tensor here has the flat batch first."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import InputError
from ..kernels.incidence import gather
from ..kernels.jit import Array
from ..network.network import Network
from ..solvers.lower_level import Solution
from . import model


def _added_up(values: Tensor, index: Array, size: int) -> Tensor:
    """The sums by `index`, less the values at which it is −1."""
    zeros = values.new_zeros(*values.shape[:-1], size + 1)
    return zeros.index_add(-1, torch.as_tensor(index + 1, device=values.device), values)[..., 1:]


class Accounts:
    """Flows are in car units unless they are called vehicles or trips."""

    def __init__(self, network: Network, call: model.Call, solution: Solution) -> None:
        self.network, self.call, self.solution = network, call, solution
        self.arcs, self.problem, self.figures = network.access.arcs, call.problem, call.figures

    def figure(self, name: str) -> Tensor:
        return self.problem.flat(self.figures[name])

    def _flat_by_class(self, values: Tensor) -> Tensor:
        flat = values.expand(*self.problem.batch, self.arcs.classes, -1)
        return flat.reshape(-1, *flat.shape[-2:])

    @cached_property
    def link_flow(self) -> Tensor:
        if self.arcs.are_links:
            return self.solution.flow
        return self.problem.fold.add_tensor(self.solution.flow)[:, : self.arcs.num_links]

    @property
    def link_time(self) -> Tensor:
        return self.solution.time[:, : self.arcs.num_links]

    @property
    def link_cost(self) -> Tensor:
        if self.arcs.classes == 1 or self.call.marginal_toll is not None:
            return self.class_cost[:, 0]
        return self.link_time + self.problem.flat(model.shared_cost(self.figures))

    @property
    def class_cost(self) -> Tensor:
        if self.call.marginal_toll is not None:
            felt = self.call.marginal_toll[..., None, :]
        elif self.arcs.are_links:
            felt = self.problem.surcharge[..., None, :]
        else:
            felt = model.class_cost(self.network, self.figures)
        return self.link_time[:, None] + self._flat_by_class(felt)

    @property
    def money(self) -> Tensor:
        """What each class pays on each link."""
        return self._flat_by_class(model.money(self.figures))

    @property
    def turn_time(self) -> Tensor:
        delayed = np.flatnonzero(self.network.access.turns.delayed)
        time = self.solution.time[:, self.arcs.num_links :]
        index = torch.as_tensor(delayed, device=time.device)
        return self.figure("turn_penalty").index_copy(1, index, time)

    @property
    def arc_cost(self) -> Tensor:
        return self.problem.cost_at(self.solution.time)

    @cached_property
    def shares(self) -> Tensor:
        """At Wardrop's equilibrium they are the proportional ones."""
        solution = self.solution
        if solution.proportional is None:
            return solution.shares()
        return solution.proportional.shares(solution.flow, solution.demand)

    @cached_property
    def _arc_vehicles(self) -> Tensor:
        """(batch, classes, arcs)."""
        solution, flow = self.solution, self.solution.flow
        if solution.proportional is not None and not self.arcs.are_links:
            flow = solution.proportional.link_flow(flow, solution.demand)
        return flow.unflatten(1, (self.arcs.classes, -1)) / self.figure("pce")[..., None]

    @property
    def class_flow(self) -> Tensor:
        if self.arcs.classes == 1:
            return (self.link_flow / self.figure("pce"))[:, None]
        return _added_up(self._arc_vehicles, self.arcs.link, self.arcs.num_links)

    @property
    def turn_flow(self) -> Tensor:
        if not self.network.turns:
            return self.link_flow[:, :0]
        return _added_up(self._arc_vehicles.sum(1), self.arcs.turn, len(self.network.turns))

    @property
    def total_turn_time(self) -> Tensor:
        """All equilibria have the same total, so the solver's own flows do."""
        flow = self.solution.flow.unflatten(1, (self.arcs.classes, -1)).sum(1)
        return (flow * pad(self.turn_time, (0, 1))[:, self.arcs.turn]).sum(1)

    @property
    def vehicle_time(self) -> Tensor:
        on_links = (self.class_flow * self.link_time[:, None]).sum(2)
        if self.arcs.classes == 1:
            return on_links + self.total_turn_time[:, None] / self.figure("pce")
        turning = pad(self.turn_time, (0, 1))[:, None, self.arcs.turn]
        return on_links + (self._arc_vehicles * turning).sum(2)

    @cached_property
    def trips(self) -> Tensor:
        return self.solution.demand / self.figure("pce")[:, self.network.pair_class]

    @cached_property
    def od_cost(self) -> Tensor:
        # At Wardrop's equilibrium used routes cost the same, so the solver's own shares do.
        solution, where = self.solution, self.solution.simplices
        shares = self.shares if solution.proportional is None else solution.shares()
        return where.pair_sum(shares * where.route_sum(self.arc_cost))

    def pair_mean(self, arc_values: Tensor) -> Tensor:
        """Each pair's mean sum along its routes."""
        solution, where = self.solution, self.solution.simplices
        if solution.proportional is None:
            return where.pair_sum(self.shares * where.route_sum(arc_values))
        return solution.proportional.pair_mean(solution.flow, solution.demand, arc_values)

    @property
    def od_time(self) -> Tensor:
        return self.pair_mean(model.on_arcs(self.arcs, self.link_time[:, None], self.turn_time))

    def trips_using(self, links: Array) -> Tensor:
        """Each pair's trips that take any of the marked links."""
        solution, where = self.solution, self.solution.simplices
        no_turns = np.zeros(len(self.network.turns), bool)
        chosen = np.tile(self.arcs.marked(links, no_turns), self.arcs.classes)
        if solution.proportional is not None:
            return self.trips * solution.proportional.part_using(
                solution.flow, solution.demand, chosen
            )
        using = torch.from_numpy(gather(where.incidence, 1.0 * chosen) > 0)
        return self.trips * where.pair_sum(self.shares * using.to(self.trips.device))

    @property
    def transfers(self) -> Tensor:
        """What each class pays in tolls and prices, in its own time: (batch, classes)."""
        network, length = self.network, self.figures["length"]
        real = self.figures["fixed_cost"] - length.new_tensor(network.worth_in_fixed_cost())
        real = real + self.figure("distance_factor")[..., None] * length
        if self.call.marginal_toll is not None:
            real = torch.zeros_like(real)
        spent = self.vehicle_time + (self.class_flow * real).sum(2)
        return network.by_class(self.trips * self.od_cost) - spent

    @property
    def worth(self) -> Tensor:
        """The money that a unit of each class's time is worth."""
        factor = self.figure("toll_factor")
        if not factor.all():
            names, k = self.network.class_names, int((factor == 0).nonzero()[0, 1])
            raise InputError(
                f"{f'Class {names[k]}' if names else 'The network'} has toll_factor 0, so its time "
                "has no worth in money. Give it one, or measure in time."
            )
        return 1 / factor
