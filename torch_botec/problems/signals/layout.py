"""Signals checked against a network and laid out as arrays, with the constraints on a plan."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...kernels.jit import Array
from ...network.network import Network
from ...optim import Polyhedron
from .junctions import Junction, Movement, Signals


class Plan(NamedTuple):
    """Timings in seconds. `start` and `green` list the groups junction by junction."""

    cycle: Tensor
    start: Tensor
    green: Tensor


class Lanes(NamedTuple):
    """A signalled lane group. Without links `to`, it serves every turn that no other does."""

    link: int
    group: int
    saturation: float
    to: tuple[int, ...] = ()
    gives_way: tuple[int, ...] = ()


def plan_of(decision: Tensor) -> Plan:
    """From (ς, θ, φ)."""
    start, green = (decision[1:] / decision[0]).chunk(2)
    return Plan(1 / decision[0], start, green)


def decision_of(plan: Plan) -> Tensor:
    cycle, start, green = (torch.as_tensor(part, dtype=torch.float64) for part in plan)
    return torch.cat([cycle.new_ones(1), start, green]) / cycle


def _refusal(junction: Junction, message: str) -> InputError:
    place = f"{junction.source}: " if junction.source else ""
    return InputError(f"{place}junction {junction.node} {message}")


class Layout:
    """Arrays by group (`junction`, `min_green`), by approach (`link`, `group`, `saturation`) and by
    ordered conflict (`before`, `after`, `clearance`, and `wraps`, which is Ω).

    An approach with several `lanes` has their whole saturation flow, and the group of the largest.
    """

    def __init__(self, network: Network, signals: Signals) -> None:
        self.network, self.signals = network, signals
        shortest, longest = signals.cycle
        for name in ("seconds_per_time_unit", "flow_unit"):
            if not 0 < getattr(signals, name) < math.inf:
                raise InputError(f"{name} is {getattr(signals, name)!r}. It must be positive.")
        if not 0 < shortest <= longest < math.inf:
            raise InputError(f"cycle is {signals.cycle}. Give the shortest, then the longest.")
        self._groups: list[tuple[int, float]] = []
        self.lanes: list[Lanes] = []
        self._conflicts: list[tuple[int, int, float]] = []
        self._nodes: set[str] = set()
        for number, junction in enumerate(signals.junctions):
            self._add_conflicts(junction)
            self._add_groups(number, junction)
        if not self.lanes:
            raise InputError("No junction has a link. Give at least one group an approach.")
        approaches = self._approaches()
        self.size, self.link = len(self._groups), np.array(list(approaches))
        self.junction, self.min_green = map(np.array, zip(*self._groups, strict=True))
        self.group, self.saturation = map(np.array, zip(*approaches.values(), strict=True))
        conflicts = np.array(self._conflicts, float).reshape(-1, 3).T
        (self.before, self.after), self.clearance = conflicts[:2].astype(int), conflicts[2]
        self.wraps = (self.before > self.after).astype(float)
        self.shortest_cycle = self._shortest_cycle(self.min_green, self.clearance, longest)
        self.has_movements, self.existing = any(own.to for own in self.lanes), self._existing()

    def _approaches(self) -> dict[int, tuple[int, float]]:
        found: dict[int, list[Lanes]] = {}
        for own in self.lanes:
            found.setdefault(own.link, []).append(own)
        return {
            link: (
                max(own, key=lambda lanes: lanes.saturation).group,
                sum(lanes.saturation for lanes in own),
            )
            for link, own in found.items()
        }

    def _existing(self) -> Plan | None:
        """Today's plan, with each junction's greens starting in their order."""
        cycle, starts, greens = self.signals.existing_cycle, list[float](), []
        for junction in self.signals.junctions:
            first = len(starts)
            for group in junction.groups:
                if (group.start is None, group.green is None) != (cycle is None,) * 2:
                    raise _refusal(
                        junction,
                        f"has part of an existing plan for group {group.name}. Give "
                        "existing_cycle, "
                        "and every group's start and green; or none of them.",
                    )
                if cycle is not None and group.start is not None and group.green is not None:
                    if not 0 < group.green <= cycle < math.inf or not math.isfinite(group.start):
                        raise _refusal(
                            junction, f"needs a green within the existing cycle for {group.name}."
                        )
                    lead = starts[first] if len(starts) > first else group.start
                    starts.append(lead + (group.start - lead) % cycle)
                    greens.append(group.green)
        return (
            None
            if cycle is None
            else Plan(*(torch.tensor(v, dtype=torch.float64) for v in (cycle, starts, greens)))
        )

    def exits(self, link: int) -> list[int]:
        """The open links into which vehicles may turn."""
        network, roads = self.network, self.network.topology
        if network.head[link] in network.no_through:
            return []
        onward = np.flatnonzero((roads.tail == roads.head[link]) & roads.is_open).tolist()
        return [own for own in onward if (link, own) not in self._banned]

    @cached_property
    def _banned(self) -> set[tuple[int, int]]:
        access = self.network.access
        return set(
            zip(*(side[access.closed_turn].tolist() for side in access.turns[:2]), strict=True)
        )

    def _add_conflicts(self, junction: Junction) -> None:
        position = {g.name: len(self._groups) + i for i, g in enumerate(junction.groups)}
        if not 0 < len(position) == len(junction.groups):
            raise _refusal(junction, "needs groups, each with a name of its own.")
        both = {pair[::-1]: gap for pair, gap in junction.clearances.items()}
        for (first, second), gap in (both | dict(junction.clearances)).items():
            if first == second or not {first, second} <= position.keys() or not 0 <= gap < math.inf:
                raise _refusal(
                    junction,
                    f"has a conflict of {second!r} and {first!r} with clearance {gap:g}. It must "
                    f"be of two of the groups {', '.join(position)}, with 0 seconds or more.",
                )
            self._conflicts.append((position[first], position[second], gap))

    def _add_groups(self, number: int, junction: Junction) -> None:
        if str(junction.node) in self._nodes:
            raise _refusal(junction, "is listed twice. Keep one.")
        self._nodes.add(str(junction.node))
        position = {g.name: len(self._groups) + i for i, g in enumerate(junction.groups)}
        found: list[Lanes] = []
        for group in junction.groups:
            if not 0 < group.min_green < math.inf:
                raise _refusal(junction, f"needs a positive min_green for group {group.name}.")
            whole = [Movement(link, (), flow) for link, flow in group.links.items()]
            if any(not own.to for own in group.movements):
                raise _refusal(junction, f"has a movement into no link in group {group.name}.")
            found += [self._lanes(junction, own, position) for own in (*whole, *group.movements)]
            self._groups.append((number, float(group.min_green)))
        for link in dict.fromkeys(own.link for own in found):
            self._check_turns(junction, link, [own.to for own in found if own.link == link])
        self.lanes += found

    def _lanes(self, junction: Junction, movement: Movement, position: dict[str, int]) -> Lanes:
        try:
            index, *onto = map(self.network.link_index, (movement.link, *movement.to))
        except InputError as error:
            raise _refusal(junction, f"has an unknown link. {error}") from None
        name = self.network.describe_link(index)
        if str(self.network.head[index]) != str(junction.node):
            raise _refusal(junction, f"has {name}, which does not end there. Remove it.")
        if not 0 < movement.saturation < math.inf:
            raise _refusal(junction, f"needs a positive saturation flow for {name}.")
        if unknown := [own for own in movement.gives_way if own not in position]:
            raise _refusal(junction, f"has no group {unknown[0]!r}, to which {name} gives way.")
        foes = tuple(position[own] for own in movement.gives_way)
        return Lanes(index, len(self._groups), float(movement.saturation), tuple(onto), foes)

    def _check_turns(self, junction: Junction, link: int, served: list[tuple[int, ...]]) -> None:
        """Each turn must have one lane group. A U-turn without one takes the last."""
        describe, onto = self.network.describe_link, [own for to in served for own in to]
        if served.count(()) > 1 or len(set(onto)) < len(onto):
            raise _refusal(junction, f"has {describe(link)} in two groups. Keep it in one.")
        exits = self.exits(link) if onto else []
        if wrong := [own for own in onto if own not in exits]:
            raise _refusal(
                junction, f"has no turn from {describe(link)} into {describe(wrong[0])}."
            )
        missing = [
            own
            for own in exits
            if own not in onto and self.network.head[own] != self.network.tail[link]
        ]
        if missing and () not in served:
            raise _refusal(
                junction,
                f"has no signal for the turn from {describe(link)} into {describe(missing[0])}. "
                "Give it a movement, or ban it in the network's turns.",
            )

    def conflict_rows(self) -> tuple[Any, Any]:
        """Sparse matrices that give θ_j − θ_l, and φ_j, for each conflict (j, l)."""
        from scipy import sparse

        pick = sparse.identity(self.size, format="csr")
        return pick[self.before] - pick[self.after], pick[self.before]

    def cycles_needed(
        self, greens: Array, clearance: Array, shares: Array, spare: float = 0
    ) -> Array:
        """Each junction's shortest cycle with greens of `greens` seconds plus `shares` of it.

        It is infinite if there is none. `spare` is time that is lost once a cycle.
        """
        from scipy import sparse
        from scipy.optimize import linprog

        count, (starts, _) = len(self.signals.junctions), self.conflict_rows()
        own = sparse.identity(count, format="csr")[self.junction[self.before]]
        lost = greens[self.before] + clearance + spare * self.wraps
        most = np.full(count, 1e3)
        np.minimum.at(most, self.junction, (1 - shares) / greens.clip(1e-3))
        found = linprog(
            np.r_[-np.ones(count), np.zeros(self.size)],
            sparse.hstack([own.multiply(lost[:, None]), starts]),
            self.wraps - shares[self.before],
            bounds=[*((None, top) for top in most), *[(None, None)] * self.size],
        )
        rates = found.x[:count]
        return np.divide(1, rates, out=np.full(count, np.inf), where=rates > 0)

    def _shortest_cycle(
        self, greens: Array, clearance: Array, longest: float, how: str = ""
    ) -> float:
        needed = self.cycles_needed(greens, clearance, np.zeros(self.size)).round(9)
        if (needed > longest).any():
            number = int((needed > longest).argmax())
            raise _refusal(
                self.signals.junctions[number],
                f"needs a cycle of {needed[number]:.4g} s for its minimum greens and "
                f"clearances{how}, and the longest is {longest:g} s. Shorten those, "
                "or lengthen the cycle.",
            )
        return max(needed.max(), self.signals.cycle[0])

    def polyhedron(self, unit: float, whole_cycle: int | None = None) -> Polyhedron:
        """The feasible (ς · unit, θ, φ); with `whole_cycle`, those that can be rounded to it."""
        from scipy import sparse

        shortest, longest = (whole_cycle, whole_cycle) if whole_cycle else self.signals.cycle
        greens, clearance = (
            np.ceil(v) if whole_cycle else v for v in (self.min_green, self.clearance)
        )
        rows = [
            [sparse.csr_matrix(clearance[:, None] / unit), *self.conflict_rows()],
            [sparse.csr_matrix(greens[:, None] / unit), None, -sparse.identity(self.size)],
        ]
        free = np.full(self.size, np.inf)
        return Polyhedron(
            sparse.bmat(rows),
            np.r_[self.wraps, np.zeros(self.size)],
            lower=np.r_[unit / longest, -free, -free],
            upper=np.r_[unit / shortest, free, np.ones(self.size)],
        )

    def violation(self, plan: Plan) -> float:
        """By how many seconds a plan misses its worst constraint; 0 if it is feasible."""
        cycle, start, green = (torch.as_tensor(part).detach().double().numpy() for part in plan)
        ends = (start + green)[self.before] + self.clearance
        shortest, longest = self.signals.cycle
        misses = (
            ends - start[self.after] - self.wraps * cycle,
            self.min_green - green,
            green - cycle,
        )
        return float(np.concatenate([*misses, [shortest - cycle, cycle - longest, 0.0]]).max())

    def rounded(self, plan: Plan) -> Plan:
        """The nearest plan in whole seconds. A junction's first green starts in the first cycle."""
        longest = math.floor(self.signals.cycle[1])
        whole = np.ceil(self.min_green), np.ceil(self.clearance)
        shortest = math.ceil(self._shortest_cycle(*whole, longest, " in whole seconds"))
        if shortest > longest:
            raise InputError(f"No whole cycle lies within {self.signals.cycle}. Widen the range.")
        cycle = min(max(round(plan.cycle.item()), shortest), longest)
        y = torch.cat([plan.cycle.new_ones(1), decision_of(plan)[1:]])
        start, green = (cycle * self.polyhedron(cycle, cycle).project(y)[1:]).chunk(2)
        # Every constraint bounds a difference of two moments by a whole number, and rounding all
        # moments alike keeps such bounds. The odd threshold stays clear of exact halves.
        start, end = (start + 0.500123).floor(), (start + green + 0.500123).floor()
        first = torch.from_numpy(np.searchsorted(self.junction, self.junction))
        found = Plan(y.new_tensor(cycle), start - cycle * (start[first] // cycle), end - start)
        if self.violation(found) > 0:
            raise RuntimeError("Rounding broke a constraint. Please report this, with the plan.")
        return found
