"""Each origin's cheapest routes, all of them, as the places where they meet again.

A grid has more cheapest routes than could be listed, but only so many junctions. The arcs that tie
are put in order, and a state that two of them lead to is a junction.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array, inner, loop, signed
from ...kernels.link_lists import LINK_BYTES, LinkLists, address_of, links_at
from ...kernels.vectors import WIDTH
from ...solvers.route_sets import Ends, Forks, Ties
from .graph import Graph, Targets

# The rows of the table of ways. A way is the tree's route to an arc's tail, and then the arc.
_TREE, _ARC, _LENGTH, _BEFORE, _SKIP, _OWNER = range(6)
# How far a state has come, and the flags of an arc.
_NEEDED, _REACHED, _DONE = 1, 2, 3
_USED, _TIED = 1, 2


class _Work(NamedTuple):
    """By state, but for `flags`, which are by arc."""

    stage: Array
    waiting: Array  # tied arcs into it whose tails are not done
    stack: Array
    blocked: Array
    depth: Array
    junction: Array  # the last one on the tree's route to it
    skip: Array  # that junction's depth
    flags: Array


@inner
def _mark_used(graph: Graph, source: int, links: Array, flags: Array) -> None:
    state = source
    for j in range(len(links)):
        arc = signed(graph.start[state])
        while graph.link[arc] != links[j]:
            arc += 1
        flags[arc], state = _USED, signed(graph.head[arc])


@inner
def _mark_tied(
    reverse: Graph,
    forward_arc: Array,
    cost: Array,
    distance: Array,
    slack: float,
    top: int,
    work: _Work,
) -> None:
    """Go back from the `top` states on the stack, along every arc that ties or is used."""
    while top:
        top -= 1
        state = work.stack[top]
        limit = distance[state * WIDTH] + slack
        for i in range(reverse.start[state], reverse.start[state + 1]):
            arc, tail = forward_arc[i], signed(reverse.head[i])
            if distance[tail * WIDTH] + cost[arc] <= limit or work.flags[arc]:
                work.flags[arc] |= _TIED
                if not work.stage[tail]:
                    work.stage[tail], work.stack[top] = _NEEDED, tail
                    top += 1


@inner
def _count_arcs(graph: Graph, source: int, work: _Work) -> None:
    """Count the tied arcs into each state, as far as they can be reached from the source."""
    work.stack[0], work.stage[source], top = source, _REACHED, 1
    while top:
        top -= 1
        state = work.stack[top]
        for arc in range(graph.start[state], graph.start[state + 1]):
            head = graph.head[arc]
            if work.flags[arc] & _TIED:
                if work.stage[head] == _NEEDED:
                    work.stage[head], work.waiting[head], work.stack[top] = _REACHED, 0, head
                    top += 1
                work.waiting[head] += 1


@inner
def _break_loop(
    reverse: Graph, forward_arc: Array, distance: Array, slack: float, count: int, work: _Work
) -> tuple[int, int, bool]:
    """Every state waits for another: free arcs form a loop. Enter it at its nearest state.

    Returns that state or −1, how many are still blocked, and whether a used arc is cut.
    """
    best, least, cuts, kept = -1, np.inf, False, 0
    for j in range(count):
        state, used = work.blocked[j], False
        if work.stage[state] == _DONE:
            continue
        work.blocked[kept] = state
        kept += 1
        for i in range(reverse.start[state], reverse.start[state + 1]):
            used |= work.flags[forward_arc[i]] & _USED > 0 and work.stage[reverse.head[i]] != _DONE
        rank = distance[state * WIDTH] + (4 * slack if used else 0.0)
        if rank < least:
            best, least, cuts = state, rank, used
    return best, kept, cuts


@inner
def _enter(
    reverse: Graph, forward_arc: Array, state: int, tree: Array, ways: Array, at: Array, work: _Work
) -> None:
    """Hang a state into the tree. If it is a junction, write its ways. `at` counts both."""
    count = 0
    for i in range(reverse.start[state], reverse.start[state + 1]):
        arc, tail = forward_arc[i], reverse.head[i]
        if work.flags[arc] & _TIED and work.stage[tail] == _DONE:
            way = at[0] + count
            ways[way, _ARC], ways[way, _LENGTH] = arc, work.depth[tail] + 1
            ways[way, _BEFORE], ways[way, _SKIP] = work.junction[tail], work.skip[tail]
            ways[way, _TREE], ways[way, _OWNER] = at[2], at[1] + 1
            count += 1
    first = at[0]
    tree[state], work.depth[state] = ways[first, _ARC], ways[first, _LENGTH]
    work.junction[state], work.skip[state] = ways[first, _BEFORE], ways[first, _SKIP]
    if count > 1:
        at[0] += count
        at[1] += 1
        work.junction[state], work.skip[state] = at[1], work.depth[state]


@loop
def _order(
    graph: Graph,
    reverse: Graph,
    forward_arc: Array,
    cost: Array,
    distances: Array,
    slack: float,
    targets: Targets,
    group: int,
    wanted: Array,
    used: tuple[Array, Array, Array],
    work: _Work,
    trees: Array,
    ways: Array,
    ends: Array | None,
    at: Array,
) -> None:
    """Write the ways of the sources from `group` on, and the rows of their pairs in `ends`."""
    used_start, used_address, used_length = used
    for k in range(len(trees)):
        source, distance, top, at[2] = targets.source[group + k], distances[k:], signed(0), k
        for state in range(len(work.stage)):
            work.stage[state] = 0
        for arc in range(len(work.flags)):
            work.flags[arc] = 0
        work.stage[source] = _NEEDED
        for j in range(targets.start[group + k], targets.start[group + k + 1]):
            pair, target = targets.pair[j], targets.target[j]
            for route in range(used_start[pair], used_start[pair + 1]):
                _mark_used(
                    graph, source, links_at(used_address[route], used_length[route]), work.flags
                )
            if wanted[pair] and not work.stage[target]:
                work.stage[target], work.stack[top] = _NEEDED, target
                top += 1
        _mark_tied(reverse, forward_arc, cost, distance, slack, top, work)
        _count_arcs(graph, source, work)
        work.depth[source] = work.junction[source] = work.skip[source] = 0
        state, top, blocked, whole = source, 0, signed(0), True
        while state >= 0:
            work.stage[state] = _DONE
            for arc in range(graph.start[state], graph.start[state + 1]):
                head = graph.head[arc]
                if work.flags[arc] & _TIED and work.stage[head] != _DONE:
                    work.waiting[head] -= 1
                    if work.waiting[head] == 0:
                        work.stack[top] = head
                        top += 1
                    elif work.stage[head] == _REACHED:
                        work.stage[head], work.blocked[blocked] = _NEEDED, head
                        blocked += 1
            if top:
                top -= 1
                state = work.stack[top]
            else:
                state, blocked, cuts = _break_loop(
                    reverse, forward_arc, distance, slack, blocked, work
                )
                whole &= not cuts
            if state >= 0:
                _enter(reverse, forward_arc, state, trees[k], ways, at, work)
        if ends is None:
            continue
        first = targets.start[group]
        for j in range(targets.start[group + k], targets.start[group + k + 1]):
            target, row = targets.target[j], j - first
            served = whole and wanted[targets.pair[j]] and work.stage[target] == _DONE
            ends[row, _TREE], ends[row, _ARC] = k, trees[k, target]
            ends[row, _LENGTH] = work.depth[target] if served else 0
            ends[row, _BEFORE] = work.junction[target] if served else -1
            ends[row, _SKIP], ends[row, _OWNER] = work.skip[target], targets.pair[j]


@loop
def _spell(graph: Graph, trees: Array, ways: Array, address: Array) -> None:
    for way in range(len(ways)):
        links, arc = links_at(address[way], ways[way, _LENGTH]), ways[way, _ARC]
        for j in range(len(links) - 1, -1, -1):
            links[j] = graph.link[arc]
            arc = trees[ways[way, _TREE], graph.tail[arc]]


class _Ways(NamedTuple):
    table: Array
    address: Array
    buffer: Array


class ForkFinder:
    """One thread's workspace. `cost` is by arc, and infinite where a route may not go."""

    def __init__(
        self,
        graph: Graph,
        reverse: Graph,
        forward_arc: Array,
        targets: Targets,
        cost: Array,
        ties: Ties,
    ) -> None:
        states, arcs = len(graph.start) - 1, len(cost)
        self.graph, self.targets, self.ties = graph, targets, ties
        self.arcs = graph, reverse, forward_arc, cost
        self.work = _Work._make([*np.zeros((7, states), np.int32), np.zeros(arcs, np.int8)])
        self.trees = np.zeros((WIDTH, states), np.int32)
        self.ways = np.empty((WIDTH * arcs + 1, 6), np.int32)

    def _spelt(self, table: Array) -> _Ways:
        stop = np.cumsum(table[:, _LENGTH], dtype=np.int64)
        buffer = np.empty(stop[-1] if len(stop) else 0, np.uint32)
        address = address_of(buffer) + LINK_BYTES * (stop - table[:, _LENGTH])
        _spell(self.graph, self.trees, table, address)
        return _Ways(table, address, buffer)

    def __call__(self, group: int, distances: Array, ends: bool) -> tuple[_Ways, _Ways]:
        """The ways of up to eight sources, their junctions numbered from 1, and their pairs'."""
        targets, ties, at = self.targets, self.ties, np.zeros(3, np.int64)
        count = min(WIDTH, len(targets.source) - group)
        pairs = targets.start[group + count] - targets.start[group] if ends else 0
        table, used = np.empty((pairs, 6), np.int32), (ties.used_start, *ties.used[:2])
        given: tuple[Any, ...] = (
            *self.arcs,
            distances,
            ties.slack,
            targets,
            group,
            ties.wanted,
            used,
            self.work,
        )
        written: tuple[Any, ...] = (self.trees[:count], self.ways, table if ends else None, at)
        _order(*given, *written)
        return self._spelt(self.ways[: at[0]].copy()), self._spelt(table)


def _joined(parts: list[_Ways], shifts: Array) -> tuple[Array, LinkLists, Array, Array]:
    table = np.concatenate([part.table for part in parts]).astype(np.int64)
    shift = np.repeat(shifts, [len(part.table) for part in parts])
    address = np.concatenate([part.address for part in parts])
    lists = LinkLists(address, table[:, _LENGTH].copy(), [part.buffer for part in parts])
    before = table[:, _BEFORE] + np.where(table[:, _BEFORE] > 0, shift, 0)
    return table[:, _OWNER], lists, before, table[:, _SKIP].copy()


def join(groups: list[tuple[_Ways, _Ways]], ends: bool) -> tuple[Forks, Ends | None]:
    """Number the groups' junctions through."""
    ways, pairs = map(list, zip(*groups, strict=True))
    counts = [part.table[-1, _OWNER] if len(part.table) else 0 for part in ways]
    shifts = np.cumsum([0, *counts[:-1]])
    owner, lists, before, skip = _joined(ways, shifts)
    owner = owner + np.repeat(shifts, [len(part.table) for part in ways])
    forks = Forks(np.searchsorted(owner, np.arange(sum(counts) + 1), "right"), lists, before, skip)
    if not ends:
        return forks, None
    pair, lists, before, skip = _joined(pairs, shifts)
    order = np.argsort(pair)
    return forks, Ends(lists.select(order), before[order], skip[order])
