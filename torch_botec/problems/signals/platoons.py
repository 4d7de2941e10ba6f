"""Platoons: vehicles leave a signal during its green, and disperse on the way to the next."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...kernels.incidence import Incidence
from ...kernels.jit import Array
from .layout import Layout
from .offsets import coordinated

_HARMONICS = 10
_DISPERSION = 0.35 / 1.35  # the share of a journey that is spread out, for Robertson's α = 0.35
# His β is then 1 / (1 + α) = 0.74, which keeps the mean journey time as it is.
_BLUR = 2.0  # seconds, of starting and stopping; it also damps the harmonics that are left out
_TRICKLE = 2.0  # vehicles an hour on every turn, so that an empty link has feeders too


class Platoons:
    """Which approach feeds which, along a fixed set of routes.

    The arrays have an entry for each turn: `feeder`, `approach`, and `lag`, the mean free-flow
    seconds between the two stop lines at the given route flows.
    """

    def __init__(self, layout: Layout, routes: Incidence, route_flow: Array) -> None:
        network, count = layout.network, len(layout.link)
        seconds = network.free_flow_time.nan_to_num(posinf=0.0).numpy()
        seconds = seconds * layout.signals.seconds_per_time_unit
        number = np.full(network.num_links, -1)
        number[layout.link] = np.arange(count)
        stops = np.flatnonzero(number[routes.links] >= 0)
        route = np.searchsorted(routes.start, stops, "right") - 1
        at, clock = number[routes.links[stops]], seconds[routes.links].cumsum()[stops]
        onward, (first, second) = route[1:] == route[:-1], _turns(layout)
        keys = np.r_[(at[:-1] * count + at[1:])[onward], first * count + second]
        turns, turn = np.unique(keys, return_inverse=True)
        self.layout, (self.feeder, self.approach) = layout, np.divmod(turns, count)
        amounts = np.r_[route_flow[route[1:][onward]] + 1e-12, np.full(len(first), 1e-12)]
        lags = np.r_[np.diff(clock)[onward], seconds[layout.link[second]]]
        self.lag = np.bincount(turn, amounts * lags) / np.bincount(turn, amounts)
        # Vehicles that have met no signal yet are counted after the turns, by approach.
        place = len(turns) + at
        place[1:][onward] = turn[: onward.sum()]
        self._route, self._place = torch.from_numpy(route), torch.from_numpy(place)
        self._target = torch.from_numpy(np.r_[self.approach, np.arange(count)])
        self._trickle = torch.full((len(self._target),), 1e-9, dtype=torch.float64)
        self._trickle[turn[onward.sum() :]] = _TRICKLE

    def turning(self, route_flow: Tensor) -> tuple[Tensor, Tensor]:
        """Each turn's vehicles an hour, and their share of all on its approach."""
        hourly = route_flow[self._route] * self.layout.signals.flow_unit
        flow, turns = self._trickle.index_add(0, self._place, hourly), len(self.lag)
        total = flow.new_zeros(len(self.layout.link)).index_add(0, self._target, flow)
        return flow[:turns], (flow / total[self._target])[:turns]

    def harmonics(self, decision: Tensor, share: Tensor) -> Tensor:
        """Each approach's arrival profile, from the start of its red: (approaches, H)."""
        group, rate = torch.from_numpy(self.layout.group), decision[0]
        start, green = (part[group, None] for part in decision[1:].chunk(2))
        k = torch.arange(1, _HARMONICS + 1, dtype=decision.dtype)
        feeder, approach = torch.from_numpy(self.feeder), torch.from_numpy(self.approach)
        lag, turn = torch.from_numpy(self.lag)[:, None] * rate, 2j * math.pi * k
        centre = (start + green / 2)[feeder] + (1 - _DISPERSION) * lag - (start + green)[approach]
        size = share[:, None] * torch.sinc(k * green)[feeder]
        terms = size * (-turn * centre).exp() / (1 + turn * _DISPERSION * lag)
        blur = (-2 * (math.pi * k * _BLUR * rate) ** 2).exp()
        return blur * terms.new_zeros(len(group), _HARMONICS).index_add(0, approach, terms)

    def coordinate(self, decision: Tensor, flow: Array, generator: torch.Generator) -> Tensor:
        """Shift each junction so that platoons meet greens."""
        layout, (start, green) = self.layout, decision[1:].chunk(2)
        centre, junction = (start + green / 2).numpy()[layout.group], layout.junction[layout.group]
        shift = centre[self.feeder] + self.lag * float(decision[0]) - centre[self.approach]
        ends, pull = (
            (junction[self.feeder], junction[self.approach]),
            flow * np.exp(2j * np.pi * shift),
        )
        offset = coordinated(*ends, pull, layout.junction.max() + 1, generator)[layout.junction]
        return torch.cat([decision[:1], start + torch.from_numpy(offset), green])


def _turns(layout: Layout) -> tuple[Array, Array]:
    """The pairs of approaches of which the second leaves the first's junction, less U-turns."""
    tail, head = (side[layout.link].tolist() for side in layout.network.topology[:2])
    into: dict[int, list[int]] = {}
    for approach, node in enumerate(head):
        into.setdefault(node, []).append(approach)
    pairs = [
        (f, a) for a, node in enumerate(tail) for f in into.get(node, ()) if tail[f] != head[a]
    ]
    first, second = np.array(pairs, int).reshape(-1, 2).T
    return first, second
