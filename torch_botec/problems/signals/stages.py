"""Fixed-time programs as tensors: the decision that sets them, and the greens that they show."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...kernels.incidence import offsets
from ...kernels.jit import Array
from ...network.streets import Program
from ...optim import Box
from .blocking import Greens
from .blocking_kernels import GATE, PERMITTED, PROTECTED

_LETTERS = {GATE: "GgsoO", PROTECTED: "GO", PERMITTED: "gso"}
_START_LOSS, _AMBER_GAIN = 2.1, 0.85  # seconds, as SUMO's drivers have them
_LAST_TURNS = 3.5  # seconds after a permitted green, in which those within the junction leave it
_LEAST_WEIGHT = 1e-3
OWN, COMMON, TWICE = range(3)  # a program's cycle: its own, the common one, or half of that


class Timing(NamedTuple):
    """Seconds: each phase's, and each program's offset from the scenario's begin."""

    duration: Tensor
    offset: Tensor


def _runs(lit: Sequence[bool]) -> Iterator[tuple[int, int]]:
    """The first phase and the length of each run, round the cycle."""
    if all(lit):
        yield 0, len(lit)
    for first in range(len(lit)):
        if lit[first] and not lit[first - 1]:
            yield first, [*lit[first:], *lit].index(False)


class Stages:
    """`y` is the log of the common cycle; for each program its offset in cycles, the kind of its
    cycle, and the log of its own; and for each stage a weight, by which it shares the spare time.

    The kinds are rounded, so they have no gradient, and only a new start changes them.
    """

    def __init__(
        self,
        programs: Sequence[Program],
        retimed: Sequence[str],
        signals: Sequence[tuple[str, int]],
        begin: float,
        cycle: tuple[float, float] | None,
    ) -> None:
        self.programs, self.begin, self.count = programs, begin, len(programs)
        phases = [(j, own) for j, program in enumerate(programs) for own in program.phases]
        self.first = offsets(np.array([len(own.phases) for own in programs]))
        self.program = torch.tensor([j for j, _ in phases])
        self.retimed = torch.tensor([own.id in retimed for own in programs])
        self.free = (
            torch.tensor([own.minimum is not None for _, own in phases])
            & self.retimed[self.program]
        )
        self.today = self.timing_of({own.id: own for own in programs})
        minimum = torch.tensor([own.minimum or 0.0 for _, own in phases], dtype=torch.float64)
        self.least = torch.where(self.free, minimum, self.today.duration)
        self.shortest = self.by_program(self.least)
        self.cycle = self._bounds(cycle)
        self.floor = 0 if cycle is None else math.ceil(cycle[0])  # of any program's cycle
        self._lay_windows(signals)

    def _bounds(self, cycle: tuple[float, float] | None) -> tuple[float, float]:
        """Of the common cycle."""
        shortest = torch.where(self.retimed, self.shortest, 0.0)
        needed = math.ceil(float(shortest.max()))
        if cycle is None:
            longest = float(self.by_program(self.today.duration)[self.retimed].max())
            return needed, max(120, math.ceil(longest), needed)
        if len(cycle) != 2 or not 0 < cycle[0] <= cycle[1] < math.inf:
            raise InputError(f"cycle is {cycle}. Give the shortest, then the longest.")
        if max(needed, math.ceil(cycle[0])) > cycle[1]:
            raise InputError(
                f"Signal {self.programs[int(shortest.argmax())].id} needs a cycle of {needed} s "
                f"for its minimum greens and clearances, and no whole cycle in {cycle} has that."
            )
        return max(needed, math.ceil(cycle[0])), math.floor(cycle[1])

    def _lay_windows(self, signals: Sequence[tuple[str, int]]) -> None:
        """Signals that always show the same share a head: `head` has each one's."""
        number, heads = (
            {own.id: j for j, own in enumerate(self.programs)},
            dict[tuple[int, str], int](),
        )
        columns = [
            (number[k], "".join(p.state[at] for p in self.programs[number[k]].phases))
            for k, at in signals
        ]
        self.head = np.array([heads.setdefault(own, len(heads)) for own in columns], int)
        self.heads, self.head_program, rows = len(heads), np.array([j for j, _ in heads], int), []
        self.lit = torch.zeros(len(self.program), len(heads) + 1)  # which heads each phase serves
        for (j, letters), head in heads.items():
            lit, size = [c in _LETTERS[GATE] for c in letters], len(letters)
            self.lit[self.first[j] : self.first[j + 1], head] = torch.tensor(
                [{"G": 1.0, "g": 0.9}.get(c, 0.0) for c in letters]
            )
            for kind, shown in _LETTERS.items():
                for first, count in _runs([c in shown for c in letters]):
                    gain = _LAST_TURNS if kind == PERMITTED else _AMBER_GAIN
                    shifts = (
                        _START_LOSS * (not lit[first - 1]),
                        gain * (not lit[(first + count) % size]),
                    )
                    wraps, last = divmod(first + count, size)
                    rows.append(
                        (head, kind, j, self.first[j] + first, self.first[j] + last, wraps, *shifts)
                    )
        table = np.array(rows, float).reshape(-1, 8).T
        self._head, self._kind, self._of, self._from, self._to = np.ascontiguousarray(
            table[:5], int
        )
        self._wraps, self._late, self._longer = torch.from_numpy(table[5:])

    def by_program(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.count).index_add(0, self.program, values)

    def greens(self, timing: Timing) -> Greens:
        cycle, before = (
            self.by_program(timing.duration)[self._of],
            timing.duration.cumsum(0) - timing.duration,
        )
        starts = before + (timing.offset - before[self.first[:-1]])[self.program]
        start, end = (
            starts[self._from] + self._late,
            starts[self._to] + self._wraps * cycle + self._longer,
        )
        return Greens(
            self._head, self._kind, torch.stack([start, torch.maximum(start, end), cycle], 1)
        )

    def gates(self, timing: Timing) -> tuple[Array, Tensor, Tensor, Tensor]:
        """The windows in which a head shows any green: its number, start, length and cycle."""
        gate = self._kind == GATE
        start, end, cycle = self.greens(timing).seconds[gate].unbind(1)
        return self._head[gate], start, end - start, cycle

    def box(self) -> Box:
        def ends(side: int) -> Tensor:
            own = torch.full((self.count,), math.log(self.cycle[1]), dtype=torch.float64)
            own = (
                torch.maximum(own, self.shortest.log())
                if side
                else self.shortest.clamp_min(self.floor).log()
            )
            offset, kind = (
                torch.full_like(own, v[side]) for v in ((-math.inf, math.inf), (OWN, TWICE))
            )
            weight = own.new_full((int(self.free.sum()),), (_LEAST_WEIGHT, 1.0)[side])
            return torch.cat(
                [own.new_tensor([math.log(self.cycle[side])]), offset, kind, own, weight]
            )

        return Box(ends(0), ends(1))

    def _parts(self, y: Tensor) -> tuple[Tensor, ...]:
        return y.split([1, self.count, self.count, self.count, len(y) - 1 - 3 * self.count])

    def _cycles(self, common: Tensor, kind: Tensor, own: Tensor) -> Tensor:
        halved = (kind.round() == TWICE) & (common / 2 >= self.shortest.clamp_min(self.floor))
        cycle = torch.where(kind.round() == OWN, own, torch.where(halved, common / 2, common))
        return torch.where(self.retimed, cycle, self.shortest)

    def _stretched(self, cycle: Tensor, weight: Tensor) -> Tensor:
        """Each phase's seconds beyond its least."""
        weight = weight.new_zeros(len(self.free)).masked_scatter(self.free, weight)
        return (
            weight
            * ((cycle - self.shortest) / self.by_program(weight).clamp_min(1e-12))[self.program]
        )

    def timing(self, y: Tensor) -> Timing:
        common, offset, kind, own, weight = self._parts(y)
        cycle = self._cycles(common.exp(), kind, own.exp())
        offset = torch.where(self.retimed, offset * cycle, self.today.offset)
        return Timing(self.least + self._stretched(cycle, weight), offset)

    def decision(self, timing: Timing) -> Tensor:
        """The `y` of a timing. Its commonest cycle counts as the common one."""
        cycle, spare = (
            self.by_program(timing.duration),
            (timing.duration - self.least).clamp_min(0.0),
        )
        fits = self.retimed & (cycle >= self.cycle[0]) & (cycle <= self.cycle[1])
        common = (
            cycle[fits].round(decimals=6).mode().values
            if fits.any()
            else cycle.new_tensor(self.cycle[1])
        )
        kind = COMMON * ((cycle - common).abs() < 1e-5) + TWICE * (
            (2 * cycle - common).abs() < 1e-5
        )
        most = spare.new_zeros(self.count).scatter_reduce(0, self.program, spare, "amax")
        weight = (0.7 * (spare + 1e-9) / (most[self.program] + 1e-9))[self.free].clamp_min(
            _LEAST_WEIGHT
        )
        return torch.cat([common.log()[None], timing.offset / cycle, kind, cycle.log(), weight])

    def whole(self, y: Tensor) -> Timing:
        """In whole seconds. Programs on one cycle stay so, unless clearances have fractions."""
        common, offset, kind, own, weight = self._parts(y.detach())
        exact = self._cycles(common.exp(), kind, own.exp())
        unit = 2 if ((2 * exact - common.exp()).abs() < 1e-9).any() else 1
        rounded = (unit * (common.exp() / unit).round()).clamp(*self.cycle)
        cycle = self._cycles(rounded, kind, own.exp().round()).floor()
        cycle = self.shortest + (cycle - self.shortest).round().clamp_min(0.0) * self.retimed
        spare = self._stretched(cycle, weight)
        ends = (spare.cumsum(0) + 1e-7).round()  # each program's spare time is whole
        spare = ends.diff(prepend=ends.new_zeros(1))
        offset = torch.where(self.retimed, (offset * cycle).round() % cycle, self.today.offset)
        return Timing(self.least + spare, offset)

    def timing_of(self, programs: Mapping[str, Program]) -> Timing:
        """A program that is left out is as it is today."""
        if unknown := programs.keys() - {own.id for own in self.programs}:
            raise InputError(f"The scenario has no signal {min(unknown)!r} that vehicles meet.")
        found = [programs.get(own.id, own) for own in self.programs]
        for new, old in zip(found, self.programs, strict=True):
            if [p.state for p in new.phases] != [p.state for p in old.phases]:
                raise InputError(f"Signal {old.id} must keep its phases' states, in their order.")
        durations = [phase.duration for own in found for phase in own.phases]
        shifts = [(own.offset - self.begin) % own.cycle for own in found]
        return Timing(*(torch.tensor(own, dtype=torch.float64) for own in (durations, shifts)))

    def programs_of(self, timing: Timing) -> dict[str, Program]:
        """Of the signals that may be retimed."""
        found = {}
        for j, program in enumerate(self.programs):
            seconds = timing.duration[self.first[j] : self.first[j + 1]].tolist()
            phases = tuple(
                p._replace(duration=round(s, 6))
                for p, s in zip(program.phases, seconds, strict=True)
            )
            offset = round((float(timing.offset[j]) + self.begin) % sum(seconds), 6)
            if self.retimed[j]:
                found[program.id] = Program(program.id, offset, phases)
        return found
