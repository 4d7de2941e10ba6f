"""A whole scenario, and the `Network` on which its vehicles choose their routes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import InputError, listing, warn
from ...network.classes import TravellerClass
from ...network.network import Network
from ...network.streets import Program
from ..text import PathLike
from .files import Configuration, parsed, read_configuration
from .lanes import Roads, allows, read_net, read_roads
from .programs import ACTUATED, read_programs
from .vehicles import Vehicles, Way, read_vehicles

_LEAST_SECONDS = 0.01


@dataclass(frozen=True)
class Scenario:
    """A SUMO scenario, as `read_scenario` gives it.

    Attributes:
        programs: The programs that run today, by their ids.
        retimed: The ids of those that a plan may change.
        network: Its links are the edges, and then the turns, with ids like "a>b". A zone is the
            start of an origin edge, or the end of a destination edge. Times are seconds, and flows
            vehicles an hour.
    """

    configuration: Configuration
    programs: Mapping[str, Program]
    retimed: tuple[str, ...]
    roads: Roads
    vehicles: Vehicles

    @cached_property
    def turns(self) -> dict[tuple[int, int], list[int]]:
        """The movements from one street into another."""
        found, streets = defaultdict(list), self.roads.streets
        for k, own in enumerate(streets.movements):
            found[streets.groups[own.group].street, own.street].append(k)
        return dict(found)

    @cached_property
    def network(self) -> Network:
        return self.network_with({})

    def zones_of(self, way: Way, alias: str = "") -> tuple[str, str]:
        return f"{way.edges[0]} start{alias}", f"{way.edges[-1]} end"

    def network_with(self, aliases: Mapping[Way, str]) -> Network:
        """A way with an alias is an OD pair of its own."""
        edges, groups, movements = (
            self.roads.edges,
            self.roads.streets.groups,
            self.roads.streets.movements,
        )
        names = [edge.getID() for edge in edges]
        ids = [*names, *(f"{names[a]}>{names[b]}" for a, b in self.turns)]
        tail = [f"{name} start" for name in names] + [f"{names[a]} end" for a, _ in self.turns]
        head = [f"{name} end" for name in names] + [f"{names[b]} start" for _, b in self.turns]
        seconds = [edge.getLength() / edge.getSpeed() for edge in edges]
        seconds += [self.roads.crossing[own].mean() for own in self.turns.values()]
        capacity = list(
            np.bincount([own.street for own in groups], [own.saturation for own in groups])
        )
        capacity += [sum(movements[k].saturation for k in own) for own in self.turns.values()]
        shapes = {edge.getID(): edge.getLanes()[-1].getShape() for edge in edges}
        spots = {
            f"{k} {end}": own[at][:2]
            for k, own in shapes.items()
            for end, at in (("start", 0), ("end", -1))
        }
        zones: dict[Hashable, Hashable] = {}
        trips: dict[str, dict[Any, float]] = defaultdict(lambda: defaultdict(float))
        for way, count in self.vehicles.counts.items():
            pair = self.zones_of(way, aliases.get(way, ""))
            zones |= dict(zip(pair, self.zones_of(way), strict=True))
            trips[way.vehicle_class][pair] += count * 3600 / self.vehicles.seconds
        classes = []
        for name, own in trips.items():
            free = [any(allows(lane, name) for lane in edge.getLanes()) for edge in edges]
            free += [bool(self.roads.allowed[name][made].any()) for made in self.turns.values()]
            classes.append(
                TravellerClass(
                    name, dict(own), banned=[k for k, ok in zip(ids, free, strict=True) if not ok]
                )
            )
        return Network(
            tail,
            head,
            link_ids=ids,
            free_flow_time=np.maximum(seconds, _LEAST_SECONDS),
            capacity=3600 * np.array(capacity),
            length=[edge.getLength() for edge in edges] + [0.0] * len(self.turns),
            zones=zones,
            classes=classes,
            coordinates=spots,
        )


def _check_ways(scenario: Scenario) -> None:
    street = {edge.getID(): k for k, edge in enumerate(scenario.roads.edges)}
    for way, source in scenario.vehicles.sources.items():
        if unknown := [edge for edge in way.edges if edge not in street] or [""] * (not way.edges):
            raise InputError(
                f"{source} takes edge {unknown[0]!r}, which the network lacks, or has no "
                "lane for it."
            )
        for first, second in pairwise(way.edges if way.routed else ()):
            made = scenario.turns.get((street[first], street[second]), [])
            if not scenario.roads.allowed[way.vehicle_class][made].any():
                raise InputError(
                    f"{source} goes from edge {first!r} to {second!r}, which have no connection "
                    f"for class {way.vehicle_class}."
                )


def _retimed(programs: Mapping[str, Program], odd: dict[str, str], roads: Roads) -> tuple[str, ...]:
    """Also says which programs are left alone. Where all are actuated, they become fixed."""
    used = {name for name, _ in roads.heads}
    staged = [k for k, own in programs.items() if k in used and any(p.minimum for p in own.phases)]
    odd = dict.fromkeys(used - set(staged), "has no stage of 5 s or more") | {
        k: v for k, v in odd.items() if k in used
    }
    retimed = [name for name in staged if name not in odd]
    if not retimed and (retimed := [name for name in staged if odd[name] == ACTUATED]):
        warn(
            f"Every program is actuated: {listing(retimed, len(retimed), 50)}. A plan "
            "replaces them "
            "with fixed times, which may be worse. The model takes their stated durations as "
            "today's."
        )
    for why in sorted({why for name, why in odd.items() if name not in retimed}):
        names = sorted(name for name in odd if odd[name] == why and name not in retimed)
        warn(
            f"Signal {listing(names, len(names), 50)} {why}. It is left as it is, and the model "
            "takes its stated durations as fixed."
        )
    return tuple(retimed)


def read_scenario(path: PathLike) -> Scenario:
    """Read a `.sumocfg`, with the network, programs, and trips, routes or flows that it names.

    Whatever the model cannot represent gives an `InputWarning`.
    """
    configuration = read_configuration(path)
    roots = {
        own: parsed(own)
        for own in (configuration.net, *configuration.additional, *configuration.routes)
    }
    programs, odd = read_programs(roots)
    crossings = sum(
        edge.get("function") == "crossing" for edge in roots.pop(configuration.net).iter("edge")
    )
    vehicles = read_vehicles(configuration, roots)
    roads = read_roads(read_net(configuration.net), programs, vehicles)
    for why in sorted(set(roads.odd.values())):
        names = [name for name in roads.odd if roads.odd[name] == why]
        warn(f"Junction {listing(names, len(names), 50)} {why}.")
    if others := +(vehicles.others + type(vehicles.others)(crossing=crossings)):
        counted = ", ".join(f"{count:,} <{tag}>" for tag, count in others.items())
        warn(f"{configuration.path} has elements that the model leaves out: {counted}.")
    scenario = Scenario(configuration, programs, _retimed(programs, odd, roads), roads, vehicles)
    _check_ways(scenario)
    return scenario
