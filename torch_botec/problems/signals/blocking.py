"""Queues that block: link transmission on lane groups, a second at a time, with a gradient.

Traffic enters an empty network as a fluid. That splits evenly where vehicles would do so by chance,
so each lane group also gets the queue that chance leaves.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...autodiff.linear import to_array
from ...kernels.jit import Array
from ...network.streets import Streets
from . import blocking_kernels as kernels
from .blocking_kernels import GROWTH, LONGEST, PERMITTED, STOPS, WAITING, Horizon

_DISPERSION = 0.15  # the share of a journey that is spread out
_WAVE_SPEED = 6.0  # metres a second, at which a start runs back along a queue
_USABLE = 0.85  # of a lane's storage: random queues fill it before the fluid does
_STOP_SECONDS = 2.3  # lost in braking and starting, beyond the wait
_CHANCE = 1.15  # the weight of the random queue
_CHANCE_POWER = 2.8
_GAP = 10.0  # seconds: a permitted flow falls as exp(−_GAP · the flow that it gives way to)
_MINOR_GAP = 4.0  # the same where there is no signal
_FOLLOWING = 0.65  # of the saturation flow, for those who give way to nobody just now
_DRAINING = 300  # seconds
_TRICKLE = 1e-7  # vehicles a second, so that an empty street has shares too


class Greens(NamedTuple):
    """Periodic windows in which a signal head shows one kind of green. `seconds` is (windows, 3):
    the start, the end and the cycle.
    """

    head: Array
    kind: Array
    seconds: Tensor


class Traffic(NamedTuple):
    """Vehicles a second: on each movement, and setting out or arriving on each street."""

    movement: Tensor
    source: Tensor
    sink: Tensor


class Queued(NamedTuple):
    """By lane group. `waiting` is vehicle-hours an hour, and the flows are vehicles a second."""

    flow: Tensor
    degree: Tensor  # of saturation
    waiting: Tensor
    stops: Tensor
    longest: Tensor  # vehicles
    outside: Tensor  # by street: the vehicle-hours an hour of those who cannot set out

    @property
    def delay(self) -> Tensor:
        return self.waiting.sum() + self.outside.sum()


def steady(streets: int, period: float, filling: int, window: int) -> Horizon:
    """For a constant demand. Once the network has filled, queues are averaged under a smooth
    window, and their growth there is carried on over the period.
    """
    angle, ahead = 2 * np.pi * (np.arange(window) + 0.5) / window, period / 2 - filling - window / 2
    growth = -2 * np.pi / window * np.sin(angle) * max(ahead, 0.0)
    weights = np.vstack(
        [np.zeros((filling, 2)), np.column_stack([1 - np.cos(angle), growth]) / window]
    )
    return Horizon(weights, np.ones((len(weights), streets)))


def varying(profile: Array) -> Horizon:
    """For a demand by the second. Queues then drain, and what is left counts on for a time."""
    weights = np.zeros((len(profile) + _DRAINING, 2))
    weights[:, 0], weights[-1, 1] = 1 / len(profile), _DRAINING / len(profile)
    return Horizon(weights, np.pad(profile, ((0, _DRAINING), (0, 0))))


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: tuple[Any, ...], windows: Tensor, *shares: Tensor) -> Any:
        layout, heads, greens, horizon = ctx.run = run
        green, ctx.windows = (
            np.zeros((len(horizon.weights), heads + 1, 3)),
            to_array(windows).copy(),
        )
        kernels.paint(greens.head, greens.kind, ctx.windows, green, np.empty((0, 3)))
        green[:, -1, [kernels.GATE, PERMITTED]] = 1.0
        ctx.given = kernels.Inputs(green, *(to_array(own).copy() for own in shares))
        sizes = len(layout.street), len(layout.group), len(layout.entry)
        ctx.tape = kernels.Tape(
            *(np.empty((len(green) + 1, *own)) for own in zip(sizes, (8, 4, 4), strict=True))
        )
        for part in ctx.tape:
            part[0] = 0.0
        totals = kernels.Totals(
            np.zeros((4, sizes[0])), np.zeros((2, sizes[2])), np.zeros(sizes[1])
        )
        kernels.forward(layout, ctx.given, horizon, ctx.tape, np.zeros(sizes[0]), totals)
        return tuple(map(torch.from_numpy, totals))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *bars: Tensor) -> Any:
        (layout, _, greens, horizon), tape = ctx.run, ctx.tape
        out = kernels.Inputs(*map(np.zeros_like, ctx.given))
        state = kernels.Tape(*(np.zeros_like(part[0]) for part in tape))
        lagged, seed = np.zeros((*tape.group.shape[:2], 2)), kernels.Totals(*map(to_array, bars))
        kernels.backward(layout, ctx.given, horizon, tape, seed, lagged, state, out)
        window_bar = np.zeros_like(ctx.windows)
        kernels.paint(greens.head, greens.kind, ctx.windows, out.green, window_bar)
        return None, torch.from_numpy(window_bar), *map(torch.from_numpy, out[1:])


def _added(values: Tensor, index: Array, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, torch.from_numpy(index), values)


class Blocking:
    """Of some `streets` with this many signal `heads`, for a demand that lasts `period` s."""

    def __init__(self, streets: Streets, heads: int, period: float) -> None:
        self.streets, self.heads, self.period = streets, heads, period
        seconds, saturation = streets.of_groups("seconds"), streets.of_groups("saturation")
        lag = np.round((1 - _DISPERSION) * seconds).clip(1)
        spread = (seconds - lag).clip(0.0)
        back = np.round(streets.of_groups("metres") / _WAVE_SPEED).clip(1)
        # However short a lane is, it must hold what passes through it at saturation.
        passing = 1.05 * saturation * (lag + spread + back + 1)
        street, head = streets.of_groups("street"), streets.of_movements("head")
        self.layout = kernels.Layout(
            street,
            lag.astype(int),
            back.astype(int),
            1 / (1 + spread),
            np.maximum(_USABLE * streets.of_groups("storage"), passing),
            streets.of_movements("group"),
            streets.of_movements("street"),
            np.where(head < 0, heads, head),
            streets.of_movements("saturation"),
            streets.of_movements("places"),
            *streets.foes(),
            np.bincount(street, saturation, streets.size),
            np.where(head < 0, _MINOR_GAP, _GAP),
            _FOLLOWING,
        )
        self._saturation = torch.from_numpy(saturation)

    def _random_queue(self, degree: Tensor, capacity: Tensor) -> Tensor:
        """The mean of vehicles that are left over by chance. It is bounded, as the period is."""
        served = (capacity * self.period).clamp_min(1.0)
        degree = degree / (1 + degree**20) ** 0.05  # beyond 1, the fluid's own queue grows
        return (
            _CHANCE * degree**_CHANCE_POWER / (1 - degree + ((1 - degree) ** 2 + 4 / served).sqrt())
        )

    def __call__(self, traffic: Traffic, greens: Greens, horizon: Horizon) -> Queued:
        own, groups = self.layout, len(self.layout.street)
        movement = traffic.movement + _TRICKLE
        flow = _added(movement, own.group, groups) + _TRICKLE
        beta, through = movement / flow[own.group], _added(flow, own.street, len(own.entry))
        sigma = (traffic.sink / (traffic.sink + through))[own.street]
        headway = _added(beta / torch.from_numpy(own.saturation), own.group, groups)
        service = 1 / torch.maximum(headway, 1 / self._saturation)
        shares = traffic.source, flow / through[own.street], sigma, service, beta
        run = own, self.heads, greens, horizon
        totals, origin, capacity = _Run.apply(run, greens.seconds, *shares)
        degree = _added(
            movement / (capacity / horizon.weights[:, 0].sum() + 1e-4), own.group, groups
        )
        waiting = totals[WAITING] + totals[GROWTH].relu() + _STOP_SECONDS * totals[STOPS]
        waiting = waiting + self._random_queue(degree, flow / degree.clamp_min(1e-9))
        outside = origin[WAITING] + origin[GROWTH].relu()
        return Queued(flow, degree, waiting, totals[STOPS], totals[LONGEST].detach(), outside)

    def table(self, queues: Queued, streets: list[int]) -> dict[str, list[float]]:
        """Columns for these streets. The queue and the room are those of the fullest lane group."""
        found: dict[str, list[float]] = {
            k: [] for k in ("flow", "saturation", "delay", "queue", "room")
        }
        room = torch.from_numpy(self.streets.of_groups("storage"))
        for street in streets:
            own = torch.from_numpy(np.flatnonzero(self.layout.street == street))
            flow, fullest = queues.flow[own].sum(), own[(queues.longest / room)[own].argmax()]
            delay = (queues.waiting[own].sum() + queues.outside[street]) / flow.clamp_min(1e-4)
            row = (
                3600 * flow,
                queues.degree[own].max(),
                delay,
                queues.longest[fullest],
                room[fullest],
            )
            for column, value in zip(found.values(), row, strict=True):
                column.append(round(float(value), 3))
        return found
