"""Queues that are longer than their street."""

from __future__ import annotations

import math
from collections import defaultdict

import torch
from torch import Tensor

from .layout import Layout

LANE_FLOW = 1800.0  # vehicles an hour
SPEED = 50 / 3.6  # metres a second
SPACING = 7.5  # metres for each queued vehicle


def storage(layout: Layout) -> Tensor:
    """The vehicles that each approach holds, back to the last signal, fork or merge.

    Lengths come from free-flow times, because a network states no unit for its own.
    """
    network = layout.network
    seconds = (network.free_flow_time * layout.signals.seconds_per_time_unit).tolist()
    tail, head = (side.tolist() for side in network.topology[:2])
    into, neighbours = defaultdict(list), defaultdict(set)
    for link, time in enumerate(seconds):
        if 0 < time < math.inf:
            into[head[link]].append(link)
            neighbours[head[link]].add(tail[link])
            neighbours[tail[link]].add(head[link])
    signals, times = {head[link] for link in layout.link}, []
    for link in layout.link.tolist():
        times.append(seconds[link])
        while tail[link] not in signals and len(neighbours[tail[link]]) == 2:
            feeders = [before for before in into[tail[link]] if tail[before] != head[link]]
            if not feeders or not 0 < seconds[link] < math.inf:
                break
            link = feeders[0]
            times[-1] += seconds[link]
    lanes = torch.from_numpy(layout.saturation) / LANE_FLOW
    return lanes * lanes.new_tensor(times) * SPEED / SPACING


def longest_queue(stopping: Tensor, cycle: Tensor) -> Tensor:
    """The vehicles that stop in one cycle, from the stops an hour and the cycle in seconds."""
    return stopping * cycle / 3600


def excess(longest: Tensor, room: Tensor) -> Tensor:
    """The mean number of vehicles beyond `room`, as a queue grows evenly to its `longest`."""
    return (longest - room).relu() ** 2 / (2 * longest + 1e-12)
