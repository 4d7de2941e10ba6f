"""A scenario's trips, vehicles and flows, counted by their class and their way."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as ET

import numpy as np

from ...errors import InputError
from .files import Configuration, describe, number

# SUMO's default length and gap of a vehicle, in metres, by its class.
_SPACING = {
    "bus": 14.5,
    "coach": 16.5,
    "truck": 9.6,
    "trailer": 19.0,
    "delivery": 9.0,
    "tram": 24.5,
}
_SPACING |= {"motorcycle": 4.7, "moped": 4.6, "bicycle": 2.1, "emergency": 9.0}
_GAP, _CAR = 2.5, 7.5
_DAY = 86400.0
_OTHERS = ("person", "personFlow", "container", "containerFlow", "stop", "rerouter", "calibrator")


class Way(NamedTuple):
    """`edges` are a whole route if it is `routed`, and else the edges that a trip must pass."""

    vehicle_class: str
    edges: tuple[str, ...]
    routed: bool


class Vehicles(NamedTuple):
    counts: dict[Way, float]
    sources: dict[Way, str]  # an element of each, for messages
    departures: dict[str, list[tuple[float, float, float]]]  # by first edge: from, to and how many
    first: float  # the first departure
    seconds: float  # in which they depart
    spacing: float  # a queued vehicle's mean length and gap
    reaction: float  # the mean of tau
    others: Counter[str]  # elements that are not modelled


class _Type(NamedTuple):
    vehicle_class: str = "passenger"
    spacing: float = _CAR
    reaction: float = 1.0


def _shares(weights: list[float]) -> list[float]:
    return [own / sum(weights) for own in weights] if sum(weights) > 0 else weights


class _Reader:
    def __init__(self, configuration: Configuration, roots: Mapping[Path, ET.Element]) -> None:
        self.begin, self.end = configuration.begin, configuration.end
        self.first, self.last = math.inf, -math.inf
        self.types = {"DEFAULT_VEHTYPE": [(_Type(), 1.0)]}
        self.types["DEFAULT_BIKETYPE"] = [(_Type("bicycle", _SPACING["bicycle"]), 1.0)]
        self.types["DEFAULT_TAXITYPE"] = [(_Type("taxi"), 1.0)]
        self.routes: dict[str, list[tuple[tuple[str, ...], float]]] = {}
        for path, root in roots.items():
            for element in root.iter("vType"):
                self.types[element.get("id", "")] = [(self._type(path, element), 1.0)]
            for element in root.iter("vTypeDistribution"):
                members = [
                    (own.get("id", ""), number(path, own, "probability", 1.0)) for own in element
                ]
                names = element.get("vTypes", "").split()
                weights = element.get("probabilities", "").split() or ["1"] * len(names)
                members += [(name, float(own)) for name, own in zip(names, weights, strict=False)]
                kinds = [self._named(self.types, path, element, name)[0][0] for name, _ in members]
                self.types[element.get("id", "")] = list(
                    zip(kinds, _shares([p for _, p in members]), strict=True)
                )
            for element in root.iter():
                if element.tag in ("route", "routeDistribution") and element.get("id"):
                    self.routes[element.attrib["id"]] = self.choices(path, element)

    def _type(self, path: Path, element: ET.Element) -> _Type:
        kind = element.get("vClass", "passenger")
        gap = 0.5 if kind == "bicycle" else _GAP
        length = number(path, element, "length", _SPACING.get(kind, _CAR) - gap)
        return _Type(
            kind, length + number(path, element, "minGap", gap), number(path, element, "tau", 1.0)
        )

    def _named(self, known: dict[str, list], path: Path, element: ET.Element, name: str) -> list:
        if name not in known:
            raise InputError(
                f"{describe(path, element)} refers to {name!r}, which no file defines."
            )
        return known[name]

    def choices(self, path: Path, element: ET.Element) -> list[tuple[tuple[str, ...], float]]:
        """The routes of a <route> or a <routeDistribution>, with their shares."""
        if element.tag == "route" and "refId" in element.attrib:
            return self._named(self.routes, path, element, element.attrib["refId"])
        if element.tag == "route":
            return [(tuple(element.get("edges", "").split()), 1.0)]
        members = element.findall("route")
        shares = _shares([number(path, own, "probability", 1.0) for own in members])
        return [
            (self.choices(path, own)[0][0], share)
            for own, share in zip(members, shares, strict=True)
        ]

    def ways(
        self, path: Path, element: ET.Element
    ) -> tuple[list[tuple[tuple[str, ...], float]], bool]:
        if "route" in element.attrib:
            return self._named(self.routes, path, element, element.attrib["route"]), True
        for child in element:
            if child.tag in ("route", "routeDistribution"):
                return self.choices(path, child), True
        if "from" not in element.attrib or "to" not in element.attrib:
            raise InputError(
                f"{describe(path, element)} has no route, and no from and to edges. Turn trips "
                "between districts, junctions or places into routes with SUMO's duarouter."
            )
        return [
            ((element.attrib["from"], *element.get("via", "").split(), element.attrib["to"]), 1.0)
        ], False

    def type_shares(self, path: Path, element: ET.Element) -> list[tuple[_Type, float]]:
        return self._named(self.types, path, element, element.get("type", "DEFAULT_VEHTYPE"))

    def count(
        self, path: Path, element: ET.Element, parent: ET.Element
    ) -> tuple[float, float, float]:
        """From when, until when and how many depart, between the scenario's begin and end."""
        if element.tag != "flow":
            is_timed = element.get("depart", "")[:1].isdigit()
            first = last = number(path, element, "depart") if is_timed else self.begin
            count = float(self.begin <= first < self.end)
        else:
            start = number(path, element, "begin", number(path, parent, "begin", self.begin))
            stop = number(
                path, element, "end", number(path, parent, "end", min(self.end, start + _DAY))
            )
            rate = self._rate(path, element)
            if "number" in element.attrib:
                total = number(path, element, "number")
                stop = start + total / rate if rate else max(stop, start + 1e-3)
                rate = rate or total / (stop - start)
            elif rate is None:
                raise InputError(
                    f"{describe(path, element)} needs number, period, vehsPerHour or probability."
                )
            first, last = max(start, self.begin), min(stop, self.end)
            count = rate * max(last - first, 0.0)
        if count:
            self.first, self.last = min(self.first, first), max(self.last, last)
        return first, last, count

    def _rate(self, path: Path, element: ET.Element) -> float | None:
        """Vehicles a second."""
        for key, seconds in (("vehsPerHour", 3600), ("perHour", 3600), ("probability", 1)):
            if key in element.attrib:
                return number(path, element, key) / seconds
        if "period" not in element.attrib:
            return None
        text = element.attrib["period"]
        inner = ET.Element(
            element.tag, element.attrib, period=text.removeprefix("exp(").removesuffix(")")
        )
        if (value := number(path, inner, "period")) <= 0:
            raise InputError(f"{describe(path, element)} has period={text!r}. It must be positive.")
        return value if text.startswith("exp(") else 1 / value


def read_vehicles(configuration: Configuration, roots: Mapping[Path, ET.Element]) -> Vehicles:
    reader, others = _Reader(configuration, roots), Counter[str]()
    counts, sources, sums = defaultdict[Way, float](float), dict[Way, str](), np.zeros(3)
    departures = defaultdict[str, list[tuple[float, float, float]]](list)
    for path, root in roots.items():
        others.update(own.tag for own in root.iter() if own.tag in _OTHERS)
        for parent in (root, *root.iter("interval")):
            for element in (own for own in parent if own.tag in ("trip", "vehicle", "flow")):
                first, last, count = reader.count(path, element, parent)
                if not (count := configuration.scale * count):
                    continue
                routes, routed = reader.ways(path, element)
                for kind, part in reader.type_shares(path, element):
                    sums += count * part * np.array([1.0, kind.spacing, kind.reaction])
                    for edges, share in routes:
                        way = Way(kind.vehicle_class, edges, routed)
                        counts[way] += count * part * share
                        departures["".join(edges[:1])].append((first, last, count * part * share))
                        sources.setdefault(way, describe(path, element))
    if not sums[0] > 0:
        raise InputError(f"{configuration.path}: no vehicle departs between its begin and its end.")
    seconds = max(reader.last - reader.first, 60.0)
    window, first = configuration.end - configuration.begin, reader.first
    if seconds < window < 1.02 * seconds:
        first, seconds = configuration.begin, window
    found = {way: count for way, count in counts.items() if count > 0}
    return Vehicles(
        found,
        sources,
        dict(departures),
        first,
        seconds,
        sums[1] / sums[0],
        sums[2] / sums[0],
        others,
    )
