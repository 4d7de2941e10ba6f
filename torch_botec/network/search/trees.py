"""Shortest-path trees, one at a time, and the routes that are read off a tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, inner, loop, signed
from ...kernels.link_lists import LINK_BYTES, links_at
from ...kernels.vectors import WIDTH
from .graph import Graph, Targets

TRACED, FULL, CYCLIC = range(3)


class Trees(NamedTuple):
    """Trees side by side: tree k has its entry for state v at v · width + k."""

    distance: Array
    arc: Array  # float64, so that a vector can hold it: the arc by which a state is reached
    width: int


class Found(NamedTuple):
    """By pair: a route is wanted if it costs less than `bound`, and its links go to an address."""

    bound: Array
    least: Array
    address: Array
    length: Array


class Tracer(NamedTuple):
    """One thread's workspace, by state, and the free part of the buffer that it writes to."""

    route: Array  # the address of a route that passes the state, or 0
    depth: Array  # how many of its links lead there
    stack: Array
    free: Array  # the first free address, and the buffer's end


@loop
def grow(
    graph: Graph, cost: Array, source: int, distance: Array, arc: Array, queue: Array, queued: Array
) -> None:
    """One tree, by label correcting with smaller labels first (Bertsekas). `cost` is by arc.

    `distance` must start above the true distances. No cycle may have a negative cost.
    """
    states = len(distance)
    for state in range(states):
        queued[state] = 0
    distance[source], queue[0] = 0.0, source
    front, waiting = 0, 1
    while waiting:
        state = queue[front]
        front = front + 1 if front + 1 < states else 0
        waiting -= 1
        queued[state], here = 0, distance[state]
        for a in range(graph.start[state], graph.start[state + 1]):
            head, there = graph.head[a], here + cost[a]
            if there < distance[head] and head != source:
                distance[head], arc[head] = there, a
                if graph.start[head] < graph.start[head + 1] and not queued[head]:
                    queued[head] = 1
                    if waiting and there < distance[queue[front]]:
                        front = front - 1 if front else states - 1
                        queue[front] = head
                    else:
                        back = front + waiting
                        queue[back if back < states else back - states] = head
                    waiting += 1


def distances(graph: Graph, cost: Array, sources: Array) -> Array:
    """From up to eight states: that of state v from the k-th is at v · 8 + k."""
    states = len(graph.start) - 1
    found = np.full((WIDTH, states), np.inf)
    for source, distance in zip(sources, found, strict=False):
        grow(graph, cost, source, distance, np.empty(states), *np.empty((2, states), np.int64))
    return found.T.ravel()


@inner
def trace(
    graph: Graph, trees: Trees, k: int, targets: Targets, s: int, found: Found, tracer: Tracer
) -> int:
    """Write the wanted routes of source s, from tree k. Says whether that succeeded.

    A route is followed back only until it meets one that is written, whose beginning it copies.
    """
    route, depth, stack, free = tracer
    for state in range(len(route)):
        route[state] = 0
    route[targets.source[s]], depth[targets.source[s]] = free[0], 0
    for j in range(targets.start[s], targets.start[s + 1]):
        pair, state, steps = targets.pair[j], targets.target[j], 0
        if not found.least[pair] < found.bound[pair]:
            continue
        while route[state] == 0:
            if steps == len(stack):
                return CYCLIC
            stack[steps] = signed(trees.arc[state * trees.width + k])
            state = signed(graph.tail[stack[steps]])
            steps += 1
        known, address = depth[state], free[0]
        if address + LINK_BYTES * (known + steps) > free[1]:
            return FULL
        beginning, links = links_at(route[state], known), links_at(address, known + steps)
        for i in range(known):
            links[i] = beginning[i]
        for i in range(steps):
            arc = stack[steps - 1 - i]
            links[known + i] = graph.link[arc]
            route[graph.head[arc]], depth[graph.head[arc]] = address, known + i + 1
        found.address[pair], found.length[pair] = address, known + steps
        free[0] = address + LINK_BYTES * (known + steps)
    return TRACED


@inner
def read_costs(trees: Trees, k: int, targets: Targets, s: int, found: Found) -> bool:
    """Write the least costs of source s, from tree k. Says whether any route is wanted."""
    wanted = False
    for j in range(targets.start[s], targets.start[s + 1]):
        pair = targets.pair[j]
        found.least[pair] = trees.distance[targets.target[j] * trees.width + k]
        wanted |= found.least[pair] < found.bound[pair]
    return wanted


@loop
def search(
    graph: Graph,
    cost: Array,
    targets: Targets,
    sources: Array,
    near: Array,
    trees: Trees,
    found: Found,
    tracer: Tracer,
) -> int:
    """Search from each of `sources` until the buffer is full. Returns how many are done.

    `near` is empty, or has their distances side by side, which spares all corrections.
    """
    first, largest = signed(0), 0.0
    for arc in range(len(cost) if len(near) else 0):
        if largest < abs(cost[arc]) < np.inf:
            largest = abs(cost[arc])
    for i in range(len(sources)):
        s = sources[i]
        for state in range(len(trees.distance)):
            known = near[state * WIDTH + i] if len(near) else np.inf
            trees.distance[state] = known + 1e-11 * (abs(known) + largest) + 1e-300
        grow(graph, cost, targets.source[s], trees.distance, trees.arc, tracer.stack, tracer.depth)
        wanted = read_costs(trees, first, targets, s, found)
        if wanted and trace(graph, trees, first, targets, s, found, tracer) == FULL:
            return i
    return len(sources)


@loop
def arc_on_negative_cycle(graph: Graph, cost: Array, distance: Array, arc: Array) -> int:
    """An arc on a cycle of negative cost (Bellman-Ford), or -1. `distance` starts as zeros."""
    last = -1
    for _ in range(len(distance) + 1):
        last = -1
        for a in range(len(cost)):
            # The margin counts a cycle that rounding could make negative.
            there = distance[graph.tail[a]] + cost[a] - 1e-12 * abs(cost[a])
            if there < distance[graph.head[a]]:
                last = signed(graph.head[a])
                distance[last], arc[last] = there, a
        if last < 0:
            return -1
    for _ in range(len(distance)):
        last = signed(graph.tail[arc[last]])
    return arc[last]
