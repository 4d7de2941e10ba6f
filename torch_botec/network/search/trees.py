"""Shortest-path trees, corrected from the trees of the previous costs where there are some."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.incidence import with_room
from ...kernels.jit import Array, kernel, loop


class Graph(NamedTuple):
    """Open links as arcs, sorted by tail: node v has arcs start[v]:start[v + 1]."""

    start: Array  # uint32 (nodes + 1,)
    tail: Array  # uint32 (arcs,)
    head: Array  # uint32 (arcs,)
    link: Array  # uint32 (arcs,)
    through: Array  # bool (nodes,): may a route cross it?


class Targets(NamedTuple):
    """Pairs grouped by the node that their search starts from."""

    source: Array  # (sources,)
    start: Array  # (sources + 1,) into `pair` and `target`
    pair: Array
    target: Array


class Trees(NamedTuple):
    """One tree a row: each node's incoming arc, and the reached nodes with parents first."""

    arc: Array  # uint32 (rows, nodes)
    order: Array  # uint32 (rows, nodes)
    reached: Array  # int64 (rows,): 0 while there is no tree


def make_graph(tail: Array, head: Array, is_open: Array, through: Array) -> Graph:
    link = np.flatnonzero(is_open)
    link = link[np.argsort(tail[link], kind="stable")]
    start = np.searchsorted(tail[link], np.arange(len(through) + 1))
    columns = [a.astype(np.uint32) for a in (start, tail[link], head[link], link)]
    return Graph._make([*columns, through.copy()])


def make_targets(source: Array, target: Array) -> Targets:
    pair = np.argsort(source, kind="stable")
    sources, start = np.unique(source[pair], return_index=True)
    return Targets(sources.astype(np.int64), np.append(start, len(pair)), pair, target[pair])


def make_trees(rows: int, nodes: int) -> Trees:
    shape = (rows, nodes)
    return Trees(np.empty(shape, np.uint32), np.empty(shape, np.uint32), np.zeros(rows, np.int64))


@loop
def _sort(graph: Graph, arc: Array, order: Array, count: int, done: Array, scratch: Array) -> None:
    """Put parents before children again, moving as few nodes as possible."""
    for i in range(count):
        scratch[i] = order[i]
        done[order[i]] = False
    done[order[0]] = True
    end = 1
    for i in range(1, count):
        node, length = scratch[i], 0
        while not done[node]:
            done[node] = True
            node = graph.tail[arc[node]]
            length += 1
        node = scratch[i]
        for j in range(length):
            order[end + length - 1 - j] = node
            node = graph.tail[arc[node]]
        end += length


@loop
def grow(
    graph: Graph,
    cost: Array,
    source: int,
    trees: Trees,
    row: int,
    distance: Array,
    queue: Array,
    queued: Array,
) -> None:
    """Update the tree in `row`, and write its distances. `cost` is by arc.

    Label correcting, with smaller labels first (Bertsekas). Starting from the old tree, in its
    order, most nodes are scanned once. No cycle may have a negative cost.
    """
    arc, order, count = trees.arc[row], trees.order[row], trees.reached[row]
    nodes = len(distance)
    for node in range(nodes):
        distance[node], queued[node] = np.inf, False
    distance[source], order[0] = 0.0, source
    count = known = max(count, 1)
    for i in range(1, count):
        node = order[i]
        distance[node] = distance[graph.tail[arc[node]]] + cost[arc[node]]
        queued[node] = True
    scanned, front, waiting, changed = 0, 0, 0, False
    while scanned < known or waiting:
        if scanned < known:
            node = order[scanned]
            scanned += 1
        else:
            node = queue[front]
            front = front + 1 if front + 1 < nodes else 0
            waiting -= 1
        queued[node] = False
        if not graph.through[node] and node != source:
            continue
        here = distance[node]
        for a in range(graph.start[node], graph.start[node + 1]):
            head = graph.head[a]
            there = here + cost[a]
            if there < distance[head] and head != source:
                if distance[head] == np.inf:
                    order[count] = head
                    count += 1
                    changed = True
                changed |= arc[head] != a
                distance[head], arc[head] = there, a
                if graph.through[head] and not queued[head]:
                    queued[head] = True
                    if waiting and there < distance[queue[front]]:
                        front = front - 1 if front else nodes - 1
                        queue[front] = head
                    else:
                        back = front + waiting
                        queue[back if back < nodes else back - nodes] = head
                    waiting += 1
    trees.reached[row] = count
    if changed:
        _sort(graph, arc, order, count, queued, queue)


@kernel
def search(
    graph: Graph,
    cost: Array,
    targets: Targets,
    first: int,
    last: int,
    trees: Trees,
    reuse: bool,
    bound: Array,
    shortest: Array,
) -> tuple[Array, Array, Array]:
    """Write the least cost of each pair of sources first:last to `shortest`.

    Returns the routes that cost less than their pair's `bound`: pairs, lengths and links.
    With `reuse`, `trees` has a row for each source; without, its first row is scratch.
    """
    nodes = len(graph.through)
    distance, queue, queued = np.empty(nodes), np.empty(nodes, np.uint32), np.empty(nodes, np.bool_)
    pairs = np.empty(targets.start[last] - targets.start[first], np.int64)
    lengths = np.empty(len(pairs), np.int64)
    links = np.empty(1024, np.uint32)
    found = end = 0
    for s in range(first, last):
        source, row = targets.source[s], s if reuse else 0
        if not reuse:
            trees.reached[row] = 0
        grow(graph, cost, source, trees, row, distance, queue, queued)
        arc = trees.arc[row]
        for j in range(targets.start[s], targets.start[s + 1]):
            pair, node = targets.pair[j], np.int64(targets.target[j])
            shortest[pair] = distance[node]
            if distance[node] < bound[pair]:
                length = 0
                while node != source:
                    queue[length] = graph.link[arc[node]]
                    node = graph.tail[arc[node]]
                    length += 1
                if end + length > len(links):
                    links = with_room(links, end + length)
                for i in range(length):
                    links[end + i] = queue[length - 1 - i]
                pairs[found], lengths[found] = pair, length
                found, end = found + 1, end + length
    return pairs[:found], lengths[:found], links[:end]


@kernel
def link_on_negative_cycle(graph: Graph, cost: Array) -> int:
    """A link on a cycle of negative cost (Bellman-Ford), or -1. `cost` is by arc."""
    nodes = len(graph.through)
    distance, arc = np.zeros(nodes), np.zeros(nodes, np.int64)
    last = -1
    for _ in range(nodes + 1):
        last = -1
        for a in range(len(cost)):
            # The margin counts a cycle that rounding could make negative.
            there = distance[graph.tail[a]] + cost[a] - 1e-12 * abs(cost[a])
            if graph.through[graph.tail[a]] and there < distance[graph.head[a]]:
                last = graph.head[a]
                distance[last], arc[last] = there, a
        if last < 0:
            return -1
    for _ in range(nodes):
        last = graph.tail[arc[last]]
    return graph.link[arc[last]]
