"""An ordinary network with its junctions, as the `Streets` of the blocking model and of the export.

A network states no unit for its lengths, so a street is as long as its free-flow time at 50 km/h.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from ...layer import Equilibrium
from ...network.streets import LaneGroup, Movement, Streets
from .blocking import Blocking, Greens, Queued, Traffic, steady
from .blocking_kernels import GATE, PERMITTED, PROTECTED
from .layout import Layout, Plan
from .spillback import LANE_FLOW, SPACING, SPEED

_SHORTEST = 15.0  # metres: a connector must hold a vehicle
_MOST_A_LANE = 2000.0  # vehicles an hour
_PLACES = 1.1  # for each lane
_INSIDE = 1.0  # further places for those who give way
_LAST_TURNS = 2.0  # seconds after their green, in which those leave the junction
_PEAK = 1.1  # of the demand: one random peak can lock a block, and the lock outlasts it
_FILLING, _WINDOW = 240, 480  # seconds


class Area:
    """Street k is link k. A lane group has a `width` in lanes, and the place of its `signal` in
    `layout.lanes`, or −1. That is also the head of its movements.
    """

    def __init__(self, layout: Layout, period: float) -> None:
        self.layout, network, signals = layout, layout.network, layout.signals
        seconds = (network.free_flow_time * signals.seconds_per_time_unit).nan_to_num(posinf=0.0)
        self.metres = (SPEED * seconds).clamp_min(_SHORTEST).tolist()
        plain = (
            (2 * network.capacity * signals.flow_unit / LANE_FLOW)
            .round()
            .clamp(1, 4)
            .int()
            .tolist()
        )
        signalled = defaultdict(list)
        for k, own in enumerate(layout.lanes):
            signalled[own.link].append(k)
        groups, self.width, self.signal = list[LaneGroup](), list[int](), list[int]()
        self.groups_of: list[range] = []
        for link, metres in enumerate(self.metres):
            self.groups_of.append(range(len(groups), len(groups) + len(signalled.get(link, [-1]))))
            for k in signalled.get(link, [-1]):
                flow = LANE_FLOW * plain[link] if k < 0 else layout.lanes[k].saturation
                self.width.append(math.ceil(flow / _MOST_A_LANE) if k >= 0 else plain[link])
                self.signal.append(k)
                groups.append(
                    LaneGroup(
                        link, metres, metres / SPEED, flow / 3600, self.width[-1] * metres / SPACING
                    )
                )
        self.streets = Streets(network.num_links, groups, self._movements(groups))
        self.model = Blocking(self.streets, len(layout.lanes), 3600 * period)
        horizon = steady(network.num_links, 3600 * period, _FILLING, _WINDOW)
        self._horizon = horizon._replace(
            weights=horizon.weights / _PEAK, profile=_PEAK * horizon.profile
        )
        arrays = self.model.layout
        self._keys = arrays.street[arrays.group] * network.num_links + arrays.target

    def _movements(self, groups: list[LaneGroup]) -> list[Movement]:
        """In the order of their two links."""
        layout, found = self.layout, []
        for link in np.flatnonzero(layout.network.topology.is_open).tolist():
            own = self.groups_of[link]
            served = {
                g: layout.lanes[self.signal[g]].to if self.signal[g] >= 0 else () for g in own
            }
            rest = next((g for g in own if not served[g]), own[-1])
            for onto in layout.exits(link):
                g = next((g for g in own if onto in served[g]), rest)
                flow = min(
                    groups[g].saturation, sum(groups[k].saturation for k in self.groups_of[onto])
                )
                found.append(Movement(g, onto, flow, _PLACES * self.width[g], self.signal[g]))
        shown = defaultdict(list)
        for m, own_movement in enumerate(found):
            if own_movement.head >= 0:
                shown[layout.lanes[own_movement.head].group].append(m)
        for m, movement in enumerate(found):
            if movement.head >= 0 and (names := layout.lanes[movement.head].gives_way):
                link = groups[movement.group].street
                foes = tuple(
                    k
                    for name in names
                    for k in shown[name]
                    if groups[found[k].group].street != link
                )
                found[m] = movement._replace(foes=foes, places=movement.places + _INSIDE)
        return found

    def traffic(self, equilibrium: Equilibrium) -> list[Traffic]:
        """For each scenario, in car units."""
        network, routes = self.layout.network, equilibrium.routes
        cars = equilibrium.route_flow * network.pce[network.pair_class][routes.pair_index]
        cars = cars.reshape(-1, len(routes)) * self.layout.signals.flow_unit / 3600
        _, start, links, count = routes.on_links.incidence
        links, route = links.astype(np.int64), np.repeat(np.arange(len(routes)), np.diff(start))
        onward = route[1:] == route[:-1]
        turn = np.searchsorted(self._keys, (links[:-1] * count + links[1:])[onward])

        def added(size: int, index: np.ndarray, values: Tensor) -> Tensor:
            return values.new_zeros(len(values), size).index_add(1, torch.from_numpy(index), values)

        movement = added(len(self._keys), turn, cars[:, route[1:][onward]])
        source, sink = (added(count, links[at], cars) for at in (start[:-1], start[1:] - 1))
        return list(map(Traffic, movement, source, sink))

    def lane_flows(self, equilibrium: Equilibrium) -> Tensor:
        """Vehicles an hour through each of `layout.lanes`: (..., lanes)."""
        head = torch.from_numpy(self.model.layout.head)
        flows = torch.stack([own.movement for own in self.traffic(equilibrium)])
        totals = flows.new_zeros(len(flows), len(self.layout.lanes) + 1).index_add(1, head, flows)
        return 3600 * totals[:, :-1].reshape(*equilibrium.link_flow.shape[:-1], -1)

    def queues(self, equilibrium: Equilibrium, plan: Plan) -> list[Queued]:
        """For each scenario."""
        lanes = self.layout.lanes
        group, yields = (
            [own.group for own in lanes],
            np.array([bool(own.gives_way) for own in lanes]),
        )
        start, end = plan.start[group], (plan.start + plan.green)[group]
        ends = torch.cat([end, end + _LAST_TURNS * torch.from_numpy(yields)])
        seconds = torch.stack([start.repeat(2), ends, plan.cycle.expand_as(ends)], 1)
        kinds = np.r_[np.full(len(lanes), GATE), np.where(yields, PERMITTED, PROTECTED)]
        greens = Greens(np.tile(np.arange(len(lanes)), 2), kinds, seconds)
        return [self.model(own, greens, self._horizon) for own in self.traffic(equilibrium)]
