"""The system optimum with undecided projects built in part, by shifts between routes.

At any link prices π, and for any set y, the least total time is at least

    Σ trips · (the cheapest route at π) − Σ capacity(y) · g(π),

where g is the conjugate of a link's total time at unit capacity. That is linear in y, so a knapsack
bounds it over all sets within the budget. The shifts only look for good prices.

For one set, a blend ε of total time T and Beckmann's objective B comes closer to the equilibrium
x*. That has the least B, so with any flows x: T(x*) ≥ T(x) − (the blend's duality gap at x) / ε.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, inline, inner, loop
from .portfolio import CAPACITY, CLOSE, OPEN, TIME, Changes

NO, YES, UNDECIDED = range(3)
# The rows of `links`. A link's marginal time is _FREE + _RISE · v^power, at v = flow / capacity.
BASE_FREE, BASE_CAPACITY, B, POWER, WEIGHT, PRELOAD, CANDIDATE = range(7)
_FREE, _RISE, _LOW, _HIGH, _SHARE, _LEVEL, _FLOW, _PRICE, _SLOPE, _RATIO, _SHUT, _MARK = range(
    7, 19
)
ROWS = 19
GAIN, PART = range(2)  # the rows of `projects`: at the best prices, and in the relaxed solution
_CLOSED = 1e100


class Graph(NamedTuple):
    """Edges by their tails. Each takes a link, which may be the last, free one, and a constant."""

    start: Array
    tail: Array
    head: Array
    link: Array
    constant: Array
    barred: Array  # (classes, edges)
    source: Array  # by origin
    kind: Array
    first_pair: Array
    sink: Array  # by pair
    trips: Array


class Paths(NamedTuple):
    edges: Array  # (pairs, slots, the longest)
    length: Array  # (pairs, slots): 0 for an empty slot
    flow: Array


class Node(NamedTuple):
    state: Array  # by project
    price: Array
    room: float  # what is left of the budget
    theta: float
    blend: float  # ε, or 1 for the system optimum


@inline
def _power(ratio: float, power: float) -> float:
    return (ratio * ratio) ** 2 if power == 4.0 else ratio**power


@inline
def _reprice(links: Array, a: int) -> None:
    """Where a project could add capacity, it does so until v falls to its `_LEVEL`."""
    flow, low, high = max(links[_FLOW, a], 0.0), links[_LOW, a], links[_HIGH, a]
    if links[_SHUT, a] or links[_RISE, a] == 0.0:
        links[_PRICE, a] = _CLOSED if links[_SHUT, a] else links[_FREE, a]
        links[_SLOPE, a] = links[_RATIO, a] = 0.0
        return
    ratio, damping = flow / high, 1.0
    if high > low and ratio < links[_LEVEL, a]:
        ratio, damping = links[_LEVEL, a], 0.3
        if flow < ratio * low:
            ratio, damping = flow / low, 1.0
    rise = links[_RISE, a] * _power(ratio, links[POWER, a])
    links[_RATIO, a], links[_PRICE, a] = ratio, links[_FREE, a] + rise
    links[_SLOPE, a] = damping * links[POWER, a] * rise / max(flow, 0.01 * high)


@inner
def _set_up(links: Array, changes: Changes, node: Node, weights: Array) -> None:
    """Each link at its best, over what the undecided projects could do to it."""
    for a in range(links.shape[1]):
        links[_FREE, a], links[_SHUT, a] = links[BASE_FREE, a], links[CANDIDATE, a]
        links[_LOW, a] = links[_HIGH, a] = 0.0 if links[CANDIDATE, a] else links[BASE_CAPACITY, a]
        links[_SHARE, a] = 0.0
    for k in range(len(changes.link)):
        if changes.kind[k] == TIME and node.state[changes.project[k]] == YES:
            links[_FREE, changes.link[k]] = np.inf
    for k in range(len(changes.link)):
        a, j, kind, value = changes.link[k], changes.project[k], changes.kind[k], changes.value[k]
        if node.state[j] == NO or kind == CLOSE:
            continue
        if kind == TIME:
            links[_FREE, a] = min(links[_FREE, a], value)
            continue
        if kind == OPEN:
            links[_SHUT, a] = 0.0
        if node.state[j] == YES and (value > 0.0 or not links[CANDIDATE, a]):
            links[_LOW, a] += value
            links[_HIGH, a] += value
        elif node.state[j] == UNDECIDED and value > 0.0:
            links[_HIGH, a] += value
            links[_SHARE, a] += weights[k] * node.price[j]
    for k in range(len(changes.link)):
        if changes.kind[k] == CLOSE and node.state[changes.project[k]] == YES:
            links[_SHUT, changes.link[k]] = 1.0
    for a in range(links.shape[1]):
        free, b, power = links[WEIGHT, a] * links[_FREE, a], links[B, a], links[POWER, a]
        bounded = 0.0 < links[_HIGH, a] < np.inf and power > 0.0
        links[_RISE, a], links[_FREE, a] = (
            free * b * (1.0 + node.blend * power) if bounded else 0.0,
            free,
        )
        if power == 0.0:
            links[_FREE, a] *= 1.0 + b
        elif bounded and power >= 1.0:  # (x + preload)^power is at least the sum of their powers
            links[_FREE, a] *= 1.0 + b * (links[PRELOAD, a] / links[_HIGH, a]) ** power


@inline
def _built(links: Array, a: int) -> float:
    """The part of a link's possible capacity that is added."""
    ratio, low, high = links[_RATIO, a], links[_LOW, a], links[_HIGH, a]
    return (
        min(max((links[_FLOW, a] / ratio - low) / (high - low), 0.0), 1.0) if ratio > 0.0 else 0.0
    )


@inner
def _spend(links: Array, varied: Array, worth: float) -> float:
    """What is spent, if a unit of money must save `worth`."""
    total = 0.0
    for a in varied:
        if links[_HIGH, a] > links[_LOW, a] and links[_RISE, a] > 0.0 and not links[_SHUT, a]:
            power, added = links[POWER, a], links[_HIGH, a] - links[_LOW, a]
            needed = worth * links[_SHARE, a] * (power + 1.0) / (added * power * links[_RISE, a])
            links[_LEVEL, a] = needed ** (1.0 / (power + 1.0))
            _reprice(links, a)
            total += links[_SHARE, a] * _built(links, a)
    return total


@inner
def _spend_all(links: Array, varied: Array, node: Node, worth: float) -> float:
    """Find the worth of money at which the budget is just spent, from a guess."""
    if _spend(links, varied, node.theta) <= node.room:
        return node.theta
    low, high = node.theta, max(worth, node.theta, 1e-9)
    for _ in range(40):
        if _spend(links, varied, high) <= node.room:
            break
        low, high = high, 4.0 * high
    for _ in range(8):
        middle = 0.5 * (low + high)
        low, high = (low, middle) if _spend(links, varied, middle) <= node.room else (middle, high)
    _spend(links, varied, high)
    return high


@inner
def _tree(graph: Graph, origin: int, cost: Array, reach: Array, work: Array) -> None:
    """Labels that are corrected from a queue. The rows of `work` are each node's edge, whether it
    waits, and the queue.
    """
    via, waits, queue, size = work[0], work[1], work[2], len(reach)
    for node in range(size):
        reach[node] = _CLOSED
    source, barred = graph.source[origin], graph.barred[graph.kind[origin]]
    reach[source], queue[0], first, count = 0.0, source, 0, 1
    while count:
        node, first, count = queue[first], first + 1 if first + 1 < size else 0, count - 1
        waits[node] = 0
        for edge in range(graph.start[node], graph.start[node + 1]):
            onto, value = graph.head[edge], reach[node] + cost[edge]
            if value < reach[onto] and not barred[edge]:
                reach[onto], via[onto] = value, edge
                if not waits[onto]:
                    if count and value < reach[queue[first]]:
                        first = first - 1 if first else size - 1
                        queue[first] = onto
                    else:
                        queue[first + count if first + count < size else first + count - size] = (
                            onto
                        )
                    waits[onto], count = 1, count + 1


@inline
def _move(graph: Graph, links: Array, edges: Array, amount: float) -> None:
    for edge in edges:
        links[_FLOW, graph.link[edge]] += amount


@inner
def _admit(
    graph: Graph, paths: Paths, links: Array, pair: int, source: int, via: Array, route: Array
) -> bool:
    """Give a pair its cheapest route, in place of its least used. False if it is too long."""
    node, count = graph.sink[pair], 0
    while node != source:
        route[count], node, count = via[node], graph.tail[via[node]], count + 1
    if count > paths.edges.shape[2]:
        return False
    least, total = 0, 0.0
    for slot in range(paths.edges.shape[1]):
        same, edges = paths.length[pair, slot] == count, paths.edges[pair, slot]
        for i in range(count if same else 0):
            same &= edges[i] == route[i]
        if same:
            return True
        total += paths.flow[pair, slot]
        least = slot if paths.flow[pair, slot] < paths.flow[pair, least] else least
    edges = paths.edges[pair, least]
    _move(graph, links, edges[: paths.length[pair, least]], -paths.flow[pair, least])
    for i in range(count):
        edges[i] = route[i]
    paths.length[pair, least] = count
    if total == 0.0:
        paths.flow[pair, least] = graph.trips[pair]
    _move(graph, links, edges[:count], paths.flow[pair, least])
    return True


@inline
def _steepness(graph: Graph, links: Array, edges: Array) -> float:
    total = 0.0
    for edge in edges:
        total += abs(links[_MARK, graph.link[edge]]) * links[_SLOPE, graph.link[edge]]
    return total


@inline
def _shift(graph: Graph, links: Array, edges: Array, amount: float) -> None:
    """Move flow by the marks, and clear them."""
    for edge in edges:
        a = graph.link[edge]
        if links[_MARK, a]:
            links[_FLOW, a] += links[_MARK, a] * amount
            links[_MARK, a] = 0.0
            _reprice(links, a)


@inner
def _level(graph: Graph, paths: Paths, links: Array) -> float:
    """Shift each pair towards its cheapest route. Returns what the routes' constants add up to.

    That is infinite while a pair has no route.
    """
    constants, price, mark = 0.0, links[_PRICE], links[_MARK]
    for pair in range(len(graph.sink)):
        best, least, used = 0, np.inf, 0
        for slot in range(paths.edges.shape[1]):
            if paths.length[pair, slot]:
                value = constant = 0.0
                for edge in paths.edges[pair, slot, : paths.length[pair, slot]]:
                    value, constant = (
                        value + price[graph.link[edge]],
                        constant + graph.constant[edge],
                    )
                constants, used = constants + constant * paths.flow[pair, slot], used + 1
                if value + constant < least:
                    best, least = slot, value + constant
        constants += 0.0 if used else np.inf
        target = paths.edges[pair, best, : paths.length[pair, best]]
        for slot in range(paths.edges.shape[1] if used > 1 else 0):
            if slot == best or paths.flow[pair, slot] == 0.0:
                paths.length[pair, slot] *= slot == best
                continue
            other, saving, slope = paths.edges[pair, slot, : paths.length[pair, slot]], 0.0, 1e-300
            for edge in other:
                mark[graph.link[edge]] -= 1.0
                saving += graph.constant[edge] + price[graph.link[edge]]
            for edge in target:
                mark[graph.link[edge]] += 1.0
                saving -= graph.constant[edge] + price[graph.link[edge]]
            slope += _steepness(graph, links, other) + _steepness(graph, links, target)
            amount = min(max(saving, 0.0) / slope, paths.flow[pair, slot])
            paths.flow[pair, slot] -= amount
            paths.flow[pair, best] += amount
            _shift(graph, links, other, amount)
            _shift(graph, links, target, amount)
    return constants


@inline
def _conjugate(links: Array, a: int) -> float:
    """g at the link's price."""
    if links[_SHUT, a] or links[_RISE, a] == 0.0:
        return 0.0
    return (
        (links[_PRICE, a] - links[_FREE, a])
        * links[_RATIO, a]
        * links[POWER, a]
        / (links[POWER, a] + 1.0)
    )


@inner
def _knapsack(links: Array, changes: Changes, node: Node, gain: Array) -> tuple[float, float]:
    """The most that capacity takes off the bound, and the budget's multiplier there."""
    for j in range(len(gain)):
        gain[j] = -node.theta * node.price[j] if node.state[j] == UNDECIDED else 0.0
    for k in range(len(changes.link)):
        adds = changes.kind[k] in (OPEN, CAPACITY) and 0.0 < changes.value[k] < np.inf
        if adds and node.state[changes.project[k]] == UNDECIDED:
            gain[changes.project[k]] += changes.value[k] * _conjugate(links, changes.link[k])
    least, multiplier = np.inf, 0.0
    for trial in range(-1, len(gain) if node.room < np.inf else 0):
        if trial < 0 or (gain[trial] > 0.0 and node.price[trial] > 0.0):
            rate = 0.0 if trial < 0 else gain[trial] / node.price[trial]
            value = rate * node.room if rate else 0.0
            for j in range(len(gain)):
                value += max(gain[j] - rate * node.price[j], 0.0)
            if value < least:
                least, multiplier = value, rate
    for a in range(links.shape[1]):
        if links[_RISE, a] > 0.0:
            least += links[_LOW, a] * _conjugate(links, a)
    return least, multiplier


@loop
def bound(
    graph: Graph,
    paths: Paths,
    links: Array,
    changes: Changes,
    weights: Array,
    varied: Array,
    node: Node,
    cutoff: float,
    sweeps: int,
    worth: Array,
    scratch: tuple[Array, Array, Array, Array],
    projects: Array,
) -> float:
    """Raise the bound until it reaches `cutoff`, or plainly never will. NaN asks for longer paths.

    A project's GAIN is what the bound rises by if it is not built, or if negative, if it is.
    """
    cost, reach, work, gain = scratch
    _set_up(links, changes, node, weights)
    best, constants = -np.inf, 0.0
    for a in range(links.shape[1]):
        _reprice(links, a)
    for sweep in range(sweeps):
        for _ in range(2):
            worth[0] = _spend_all(links, varied, node, worth[0])
            constants = _level(graph, paths, links)
        taken, multiplier = _knapsack(links, changes, node, gain)
        value, primal, time = -taken, constants, constants
        for a in range(links.shape[1]):
            flow, rise, power = links[_FLOW, a], links[_PRICE, a] - links[_FREE, a], links[POWER, a]
            if flow > 1e-9 or not links[_SHUT, a]:
                primal += flow * (links[_FREE, a] + rise / (1.0 + power))
                time += flow * (links[_FREE, a] + rise / (1.0 + node.blend * power))
        for edge in range(len(cost)):
            cost[edge] = links[_PRICE, graph.link[edge]] + graph.constant[edge]
        for j in range(len(gain)):
            projects[PART, j] = 0.0
        for k in range(len(weights)):
            a = changes.link[k]
            if links[_HIGH, a] > links[_LOW, a] and node.state[changes.project[k]] == UNDECIDED:
                projects[PART, changes.project[k]] += weights[k] * _built(links, a)
        for j in range(len(gain)):
            primal += node.theta * node.price[j] * projects[PART, j]
        for origin in range(len(graph.source)):
            _tree(graph, origin, cost, reach, work)
            for pair in range(graph.first_pair[origin], graph.first_pair[origin + 1]):
                if reach[graph.sink[pair]] >= _CLOSED:
                    return np.inf
                value += graph.trips[pair] * reach[graph.sink[pair]]
                if not _admit(graph, paths, links, pair, graph.source[origin], work[0], work[3]):
                    return np.nan
        if node.blend < 1.0:
            feasible = primal < 1e-50 * _CLOSED
            value, primal = time - (primal - value) / node.blend if feasible else -np.inf, time
        if value > best:
            best = value
            for j in range(len(gain)):
                projects[GAIN, j] = gain[j] - multiplier * node.price[j]
        if best >= cutoff or (
            best < primal and primal - best < max(cutoff - primal, 1e-8 * primal) and sweep
        ):
            break
        for a in range(links.shape[1]):
            _reprice(links, a)
    return best
