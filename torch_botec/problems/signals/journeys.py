"""A scenario's routes, and the lanes on which their vehicles make each turn."""

from __future__ import annotations

import math
from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...io.sumo import Scenario
from ...io.sumo.vehicles import Way
from ...kernels.incidence import Incidence, offsets
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ...network.network import Network
from ...network.routes import Routes, shortest_routes
from ...network.streets import Streets
from .blocking import Traffic

_ROUTES_A_PAIR = 4
_DETOUR = 1.3, 45.0  # a route is kept within this factor, and these seconds, of the shortest
_JUNCTION = 8.0  # metres
_TOO_SHORT = 25.0  # metres, in which a lane cannot be changed
_BURST = 30  # seconds over which a vehicle sets out
_HOUR = 3600
_GIVING_WAY = 6.5  # a turn that gives way loads its lane as this many others do


def _through(scenario: Scenario, way: Way) -> tuple[str, ...]:
    """The quickest edges that pass those of a trip in turn."""
    import networkx as nx

    edges, graph = scenario.roads.edges, nx.DiGraph()
    for (a, b), made in scenario.turns.items():
        if scenario.roads.allowed[way.vehicle_class][made].any():
            graph.add_edge(
                edges[a].getID(),
                edges[b].getID(),
                weight=edges[b].getLength() / edges[b].getSpeed(),
            )
    found = [way.edges[0]]
    for first, second in pairwise(way.edges):
        try:
            found += [] if first == second else nx.dijkstra_path(graph, first, second)[1:]
        except nx.NetworkXException:
            raise InputError(
                f"{scenario.vehicles.sources[way]} has no route from {first!r} to {second!r}."
            ) from None
    return tuple(found)


def routes_of(scenario: Scenario, keep_routes: bool) -> Routes:
    """A few routes for each pair that may choose. A way that is fixed is a pair of its own."""
    ways = scenario.vehicles.counts
    fixed = [way for way in ways if (keep_routes if way.routed else len(way.edges) > 2)]
    aliases = {way: f" (route {k})" for k, way in enumerate(fixed, 1)}
    network = scenario.network_with(aliases)
    chosen: dict[Hashable, list[list[int]]] = {pair: [] for pair in network.pairs}

    def links(edges: tuple[str, ...]) -> list[int]:
        names = [name for a, b in pairwise(edges) for name in (a, f"{a}>{b}")]
        return [network.link_index(name) for name in (*names, edges[-1])]

    seconds, closed = network.free_flow_time.numpy(), set()
    for way in ways:
        pair = (*scenario.zones_of(way, aliases.get(way, "")), way.vehicle_class)
        if way.routed or way in aliases:
            chosen[pair].append(links(way.edges if way.routed else _through(scenario, way)))
        closed |= {pair} if way in aliases else set()
    short = shortest_routes(network, _ROUTES_A_PAIR).on_links.incidence
    for i, (ends, own) in enumerate(chosen.items()):
        found = [
            short.links[short.start[r] : short.start[r + 1]].tolist()
            for r in range(*short.pair_start[i : i + 2])
        ]
        limit = _DETOUR[0] * min(seconds[route].sum() for route in found) + _DETOUR[1]
        own += [
            route
            for route in found
            if ends not in closed and route not in own and seconds[route].sum() <= limit
        ]
    return _as_routes(network, list(chosen.values()))


def _as_routes(network: Network, by_pair: list[list[list[int]]]) -> Routes:
    """Unlike the constructor, this lets a bus pass a link twice."""
    flat = [route for own in by_pair for route in own]
    starts = (offsets(np.array(list(map(len, own)))) for own in (by_pair, flat))
    on_links = Incidence(
        next(starts), next(starts), np.concatenate(flat).astype(np.uint32), network.num_links
    )
    incidence = network.access.arcs.from_links(on_links, network.access.pair_class)
    assert incidence is not None
    return Routes.of(network, Simplices(incidence))


class Journeys:
    """Turns route flows into `Traffic` on `streets`, which are those of the scenario that are used.

    A turn's vehicles spread over its lanes so that the lanes are equally loaded, at the flows given
    here. Before a short street, they keep to the lanes that lead on.
    """

    def __init__(self, scenario: Scenario, routes: Routes, route_flow: Array, heads: Array) -> None:
        self._scenario, count = scenario, scenario.roads.streets.size
        incidence, network = routes.on_links.incidence, routes.network
        options, uses, ends = dict[tuple[int, ...], int](), [], []
        for r, kind in enumerate(network.pair_class[routes.pair_index].tolist()):
            path = [
                int(k)
                for k in incidence.links[incidence.start[r] : incidence.start[r + 1]]
                if k < count
            ]
            ends.append((path[0], path[-1]))
            for made in self._lanes(path, str(network.class_names[kind])):
                uses.append((r, options.setdefault(made, len(options))))
        self._use_route, self._use_option = np.array(uses, int).reshape(-1, 2).T
        option, movement = (
            np.array([(k, m) for made, k in options.items() for m in made], int).reshape(-1, 2).T
        )
        flow = np.bincount(self._use_option, route_flow[self._use_route], len(options))
        share = self._balanced(option, movement, flow)
        self.kept, place = np.unique(movement, return_inverse=True)
        self._spread = tuple(map(torch.from_numpy, (option, place, share)))
        self._first_movement = self.kept[
            place[np.unique(option, return_index=True)[1]]
        ]  # by option
        self._options = len(options)
        self.streets, street = self._used(np.unique(ends), heads)
        self._ends = torch.from_numpy(street[np.array(ends).T])

    def _lanes(self, path: list[int], vehicle_class: str) -> list[tuple[int, ...]]:
        """For each turn, the movements by which it is made."""
        roads, found = self._scenario.roads, list[tuple[int, ...]]()
        room = math.inf  # the metres from here to where the lane last mattered
        for a, b in reversed(list(pairwise(path))):
            made = [m for m in self._scenario.turns[a, b] if roads.allowed[vehicle_class][m]]
            room += roads.edges[b].getLength() + _JUNCTION
            if room < _TOO_SHORT:
                onward = {roads.streets.movements[m].group for m in found[-1]}
                made = [m for m in made if roads.onto[m] in onward] or made
            elif len(made) < len(roads.edges[a].getLanes()):
                room = 0.0
            found.append(tuple(made))
        return found[::-1]

    def _balanced(self, option: Array, movement: Array, flow: Array) -> Array:
        """Each movement's part of its option."""
        streets, share = self._scenario.roads.streets, 1 / np.bincount(option)[option]
        group = streets.of_movements("group")[movement]
        weight = 1 / np.array([self._capacity(m) for m in movement])
        for _ in range(30):
            share = share / np.sqrt(np.bincount(group, weight * share * flow[option])[group] + 1.0)
            share /= np.bincount(option, share)[option]
        return share

    def _capacity(self, movement: int) -> float:
        """Roughly, under today's program."""
        roads = self._scenario.roads
        own = roads.streets.movements[movement]
        worth = {"G": 1.0, "O": 1.0} | dict.fromkeys("gso", 1 / _GIVING_WAY if own.foes else 1.0)
        if own.head < 0:
            return own.saturation * worth["g"]
        name, at = roads.heads[own.head]
        program = self._scenario.programs[name]
        green = sum(phase.duration * worth.get(phase.state[at], 0.0) for phase in program.phases)
        return own.saturation * max(green / program.cycle, 0.01)

    def _used(self, ends: Array, heads: Array) -> tuple[Streets, Array]:
        """The streets with the movements that are `kept`, and each old street's new number."""
        whole = self._scenario.roads.streets
        of_group, movements = whole.of_groups("street"), [whole.movements[m] for m in self.kept]
        leading = np.unique(np.array([own.group for own in movements], int))
        final = np.isin(of_group, np.setdiff1d(ends, of_group[leading]))
        self.groups = np.union1d(leading, np.flatnonzero(final))
        self.street_numbers = np.unique(of_group[self.groups])
        street = np.searchsorted(self.street_numbers, np.arange(whole.size))
        new: dict[Any, int] = {m: k for k, m in enumerate(self.kept.tolist())}
        groups = [whole.groups[g]._replace(street=int(street[of_group[g]])) for g in self.groups]
        movements = [
            own._replace(
                group=int(np.searchsorted(self.groups, own.group)),
                street=int(street[own.street]),
                head=int(heads[own.head]) if own.head >= 0 else -1,
                foes=tuple(new[m] for m in own.foes if m in new),
            )
            for own in movements
        ]
        return Streets(len(self.street_numbers), groups, movements), street

    def traffic(self, route_flow: Tensor) -> Traffic:
        """From vehicles an hour."""
        flow, (option, place, share) = route_flow / 3600, self._spread
        by_option = flow.new_zeros(self._options).index_add(
            0, torch.from_numpy(self._use_option), flow[self._use_route]
        )
        movement = flow.new_zeros(len(self.kept)).index_add(0, place, share * by_option[option])
        source, sink = (
            flow.new_zeros(self.streets.size).index_add(0, own, flow) for own in self._ends
        )
        return Traffic(movement, source, sink)

    def between_signals(self, heads: Array) -> tuple[Array, Array, Array, Array]:
        """For each two signals that follow on a route: their heads, the route, and the seconds."""
        whole, movement = self._scenario.roads.streets, self._first_movement[self._use_option]
        signal = whole.of_movements("head")[movement]
        clock = whole.of_groups("seconds")[whole.of_movements("group")[movement]].cumsum()[
            signal >= 0
        ]
        head, route = heads[signal[signal >= 0]], self._use_route[signal >= 0]
        onward = route[1:] == route[:-1]
        return head[:-1][onward], head[1:][onward], route[1:][onward], np.diff(clock)[onward]

    def profile(self) -> tuple[float, Array]:
        """When the model starts, and each street's departures over their mean, by the second.

        Of a scenario that is much longer than an hour, that time is the busiest hour.
        """
        vehicles, edges = self._scenario.vehicles, self._scenario.roads.edges
        seconds, own = int(vehicles.seconds) + 1, [edges[k].getID() for k in self.street_numbers]

        def by_second(departures: Any) -> Array:
            first, last, count = np.array(departures).reshape(-1, 3).T
            first = (first - vehicles.first).astype(int).clip(0, seconds - 1)
            last = np.maximum((last - vehicles.first).astype(int), first + _BURST).clip(
                None, seconds
            )
            rate = count / (last - first)
            return (
                (np.bincount(first, rate, seconds + 1) - np.bincount(last, rate, seconds + 1))
                .cumsum()[:-1]
                .clip(0.0)
            )

        start, length = 0, seconds
        if seconds > 1.25 * _HOUR:
            total = by_second(
                [row for rows in vehicles.departures.values() for row in rows]
            ).cumsum()
            start, length = int((total[_HOUR:] - total[:-_HOUR]).argmax()), _HOUR
        profile = np.zeros((length, len(own)))
        for column, name in zip(profile.T, own, strict=True):
            if name in vehicles.departures:
                rate = by_second(vehicles.departures[name])
                column[:] = rate[start : start + length] / rate.mean()
        return vehicles.first + start, profile
