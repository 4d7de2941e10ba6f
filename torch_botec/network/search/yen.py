"""The k shortest loop-free routes: Yen's method, with each detour searched only when it is due.

A detour keeps a found route up to a fork, and leaves it there by a link that no found route with
the same beginning takes. The tree of shortest routes to the destination bounds its cost from
below, and guides an A* search if that bound ever becomes the least.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.incidence import copy_into, same, with_room
from ...kernels.jit import Array, inline, kernel, loop, signed
from .trees import Graph, Targets, Trees, grow

_BOUND, _ROUTE, _FORK, _PLACE, _LENGTH = range(5)  # a detour's columns; no length: not searched


class _Search(NamedTuple):
    to_go: Array  # by node: least cost to the destination
    onward: Array  # by node: the first arc of that route
    blocked: Array  # by node: on the kept beginning?
    banned: Array  # by arc
    so_far: Array  # by node
    via: Array  # by node
    touched: Array
    heap_key: Array
    heap_node: Array


@inline
def _push(s: _Search, size: int, key: float, node: int) -> None:
    at = size
    while at and s.heap_key[(at - 1) // 2] > key:
        s.heap_key[at], s.heap_node[at] = s.heap_key[(at - 1) // 2], s.heap_node[(at - 1) // 2]
        at = (at - 1) // 2
    s.heap_key[at], s.heap_node[at] = key, node


@inline
def _drop_least(s: _Search, size: int) -> None:
    """Remove the top of a heap that then has `size` entries."""
    key, node, at = s.heap_key[size], s.heap_node[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and s.heap_key[child + 1] < s.heap_key[child]
        if s.heap_key[child] >= key:
            break
        s.heap_key[at], s.heap_node[at] = s.heap_key[child], s.heap_node[child]
        at = child
    s.heap_key[at], s.heap_node[at] = key, node


@loop
def _detour(
    graph: Graph, cost: Array, s: _Search, fork: int, goal: int, limit: float, out: Array
) -> tuple[float, int]:
    """A* from `fork`. Returns the cost and the number of arcs written to `out`.

    If the cost must exceed `limit`, returns a better bound and no arcs.
    """
    s.so_far[fork], s.touched[0] = 0.0, fork
    touched, size, result, length = 1, 0, np.inf, 0
    node = fork
    while True:
        s.blocked[node] = True
        for a in range(graph.start[node], graph.start[node + 1]):
            head = graph.head[a]
            there = s.so_far[node] + cost[a]
            usable = (graph.through[head] or head == goal) and s.to_go[head] < np.inf
            if usable and there < s.so_far[head] and not (s.blocked[head] or s.banned[a]):
                if s.so_far[head] == np.inf:
                    s.touched[touched] = head
                    touched += 1
                s.so_far[head], s.via[head] = there, a
                _push(s, size, there + s.to_go[head], head)
                size += 1
        while size and s.blocked[s.heap_node[0]]:
            size -= 1
            _drop_least(s, size)
        result = s.heap_key[0] if size else np.inf
        if size == 0 or result > limit:
            break
        node = signed(s.heap_node[0])
        # If the tree's route from here is free, nothing can be shorter.
        ahead = node
        while ahead != goal and not s.blocked[ahead]:
            ahead = signed(graph.head[s.onward[ahead]])
        if ahead == goal:
            back = node
            while back != fork:
                back, length = signed(graph.tail[s.via[back]]), length + 1
            back = node
            for i in range(length):
                out[length - 1 - i] = s.via[back]
                back = signed(graph.tail[s.via[back]])
            while node != goal:
                out[length] = s.onward[node]
                node, length = signed(graph.head[s.onward[node]]), length + 1
            break
    for i in range(touched):
        s.so_far[s.touched[i]], s.blocked[s.touched[i]] = np.inf, False
    return result, length


@loop
def _add_detours(
    graph: Graph, cost: Array, s: _Search, arcs: Array, route: int, fork: int, rows: Array
) -> int:
    """Write a bound for leaving `arcs` at each place from `fork` on. Returns how many."""
    count, spent, goal = 0, 0.0, graph.head[arcs[-1]]
    for i in range(len(arcs)):
        node, least = graph.tail[arcs[i]], np.inf
        s.blocked[node] = True
        if i >= fork:
            for a in range(graph.start[node], graph.start[node + 1]):
                head = graph.head[a]
                if a != arcs[i] and not s.blocked[head] and (graph.through[head] or head == goal):
                    least = min(least, cost[a] + s.to_go[head])
        if least < np.inf:
            row = rows[5 * count :]
            row[_BOUND], row[_ROUTE], row[_FORK], row[_LENGTH] = spent + least, route, i, 0
            count += 1
        spent += cost[arcs[i]]
    for a in arcs:
        s.blocked[graph.tail[a]] = False
    return count


@loop
def _resolve(
    graph: Graph,
    cost: Array,
    s: _Search,
    row: Array,
    start: Array,
    arcs: Array,
    limit: float,
    out: Array,
) -> None:
    """Search one detour from the found routes (start, arcs), and write it whole to `out`."""
    route, fork = int(row[_ROUTE]), int(row[_FORK])
    base, spent = arcs[start[route] : start[route + 1]], 0.0
    for i in range(fork):
        out[i], s.blocked[graph.tail[base[i]]] = base[i], True
        spent += cost[base[i]]
    for r in range(len(start) - 1):
        other = arcs[start[r] : start[r + 1]]
        if len(other) > fork and same(other[:fork], base[:fork]):
            s.banned[other[fork]] = True
    node, goal = signed(graph.tail[base[fork]]), signed(graph.head[base[-1]])
    rest, length = _detour(graph, cost, s, node, goal, limit - spent, out[fork:])
    row[_BOUND], row[_LENGTH] = spent + rest, fork + length if length else 0
    for i in range(fork):
        s.blocked[graph.tail[base[i]]] = False
    for a in range(graph.start[node], graph.start[node + 1]):
        s.banned[a] = False


@kernel
def k_shortest(
    graph: Graph,
    reverse: Graph,
    cost: Array,
    reverse_cost: Array,
    forward_arc: Array,
    targets: Targets,
    first: int,
    last: int,
    k: int,
    tree: Trees,
) -> tuple[Array, Array, Array]:
    """Pairs, lengths and links of up to k routes for each pair of the destinations first:last.

    `targets` is grouped by destination, and `forward_arc` maps the arcs of `reverse` to `graph`.
    """
    nodes, heap = len(graph.through), len(cost) + 1
    s = _Search(
        np.empty(nodes),
        np.empty(nodes, np.uint32),
        np.zeros(nodes, np.bool_),
        np.zeros(len(cost), np.bool_),
        np.full(nodes, np.inf),
        np.empty(nodes, np.uint32),
        np.empty(nodes, np.uint32),
        np.empty(heap),
        np.empty(heap, np.uint32),
    )
    queued, rows = np.empty(nodes, np.bool_), np.empty(1024)
    arcs, spare = np.empty(1024, np.uint32), np.empty(1024, np.uint32)
    pairs, start, found = np.empty(1024, np.int64), np.zeros(1024, np.int64), 0
    for d in range(first, last):
        goal, tree.reached[0] = targets.source[d], 0
        grow(reverse, reverse_cost, goal, tree, signed(0), s.to_go, s.touched, queued)
        for node in tree.order[0, 1 : tree.reached[0]]:
            s.onward[node] = forward_arc[tree.arc[0, node]]
        for j in range(targets.start[d], targets.start[d + 1]):
            node, own, count, fork = signed(targets.target[j]), found, 0, 0
            best, place, length = s.to_go[node], 0, 0
            spare = with_room(spare, nodes)
            while node != goal:
                spare[length] = s.onward[node]
                node, length = signed(graph.head[s.onward[node]]), length + 1
            used = length
            while length:
                pairs, start = with_room(pairs, found + 1), with_room(start, found + 2)
                arcs = with_room(arcs, start[found] + length)
                start[found + 1] = copy_into(arcs, start[found], spare[place : place + length])
                pairs[found], found = targets.pair[j], found + 1
                if found - own == k:
                    break
                rows = with_room(rows, 5 * (count + length))
                route = arcs[start[found - 1] : start[found]]
                count += _add_detours(
                    graph, cost, s, route, found - 1 - own, fork, rows[5 * count :]
                )
                length = 0
                while count and not length:
                    least = 0
                    for i in range(1, count):
                        if rows[5 * i] < rows[5 * least]:
                            least = i
                    row = rows[5 * least :]
                    if row[_LENGTH] == 0 and row[_BOUND] < np.inf:
                        # The limit doubles the excess, so a hopeless search is soon put off.
                        limit = row[_BOUND] + max(row[_BOUND] - best, 0.1 * best)
                        limit = limit * (1.0 + 1e-12) if count > 1 else np.inf
                        spare, row[_PLACE] = with_room(spare, used + nodes), used
                        own_start = start[own : found + 1]
                        _resolve(graph, cost, s, row, own_start, arcs, limit, spare[used:])
                        used += int(row[_LENGTH])
                    else:
                        fork, length = int(row[_FORK]), int(row[_LENGTH])
                        place = int(row[_PLACE]) if length else 0
                        count -= 1
                        copy_into(row, 0, rows[5 * count : 5 * count + 5])
    links, lengths = np.empty(start[found], np.uint32), np.empty(found, np.int64)
    for i in range(len(links)):
        links[i] = graph.link[arcs[i]]
    for i in range(found):
        lengths[i] = start[i + 1] - start[i]
    return pairs[:found], lengths, links
