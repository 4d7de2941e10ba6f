"""The k shortest loop-free routes: Yen's method, with each detour searched only when it is due.

A detour keeps a found route up to a fork, and leaves it there by a link that no found route with
the same beginning takes. The tree of shortest routes to the destination bounds its cost from
below, and guides an A* search if that bound ever becomes the least.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.incidence import copy_into, same
from ...kernels.jit import Array, inline, inner, loop, signed
from .graph import Graph, Targets, turned_round
from .trees import grow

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


@inner
def _detour(
    graph: Graph, cost: Array, s: _Search, fork: int, goal: int, limit: float, out: Array
) -> tuple[float, int]:
    """A* from `fork`. Returns the cost and the number of arcs written to `out`.

    If the cost must exceed `limit`, returns a better bound and no arcs.
    """
    s.so_far[fork], s.touched[0] = 0.0, fork
    touched, size, result, length = 1, signed(0), np.inf, 0
    node = fork
    while True:
        s.blocked[node] = True
        for a in range(graph.start[node], graph.start[node + 1]):
            head = graph.head[a]
            there = s.so_far[node] + cost[a]
            usable = s.to_go[head] < np.inf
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


@inner
def _add_detours(
    graph: Graph, cost: Array, s: _Search, arcs: Array, route: int, fork: int, rows: Array
) -> int:
    """Write a bound for leaving `arcs` at each place from `fork` on. Returns how many."""
    count, spent = 0, 0.0
    for i in range(len(arcs)):
        node, least = graph.tail[arcs[i]], np.inf
        s.blocked[node] = True
        if i >= fork:
            for a in range(graph.start[node], graph.start[node + 1]):
                head = graph.head[a]
                if a != arcs[i] and not s.blocked[head] and cost[a] + s.to_go[head] < least:
                    least = cost[a] + s.to_go[head]
        if least < np.inf:
            row = rows[5 * count :]
            row[_BOUND], row[_ROUTE], row[_FORK], row[_LENGTH] = spent + least, route, i, 0
            count += 1
        spent += cost[arcs[i]]
    for a in arcs:
        s.blocked[graph.tail[a]] = False
    return count


@inner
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
    route, fork = signed(row[_ROUTE]), signed(row[_FORK])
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


class _Pair(NamedTuple):
    """What is kept while one pair's routes are found."""

    rows: Array  # the detours, five numbers each
    spare: Array  # the arcs of the detours that were searched
    start: Array  # (k + 1,) into `arcs`
    arcs: Array  # of the routes so far


@inner
def _routes_of_pair(graph: Graph, cost: Array, s: _Search, node: int, goal: int, own: _Pair) -> int:
    """Write the routes from `node`, and return how many. −1 if `own` has too little room."""
    rows, spare, start, arcs = own
    found = count = fork = place = length = signed(0)
    best, nodes = s.to_go[node], len(s.to_go)
    while node != goal:
        spare[length] = s.onward[node]
        node, length = signed(graph.head[s.onward[node]]), length + 1
    used = length
    while length:
        if start[found] + length > len(arcs) or 5 * (count + length) > len(rows):
            return -1
        start[found + 1] = copy_into(arcs, start[found], spare[place : place + length])
        found += 1
        if found == len(start) - 1:
            break
        route = arcs[start[found - 1] : start[found]]
        count += _add_detours(graph, cost, s, route, found - 1, fork, rows[5 * count :])
        length = 0
        while count and not length:
            least = 0
            for i in range(1, count):
                if rows[5 * i] < rows[5 * least]:
                    least = i
            row = rows[5 * least :]
            if row[_LENGTH] == 0 and row[_BOUND] < np.inf:
                if used + nodes > len(spare):
                    return -1
                # The limit doubles the excess, so a hopeless search is soon put off.
                excess = row[_BOUND] - best if row[_BOUND] > 1.1 * best else 0.1 * best
                limit = (row[_BOUND] + excess) * (1.0 + 1e-12) if count > 1 else np.inf
                row[_PLACE] = used
                _resolve(graph, cost, s, row, start[: found + 1], arcs, limit, spare[used:])
                used += signed(row[_LENGTH])
            else:
                fork, length, place = signed(row[_FORK]), signed(row[_LENGTH]), signed(row[_PLACE])
                count -= 1
                for i in range(5):
                    row[i] = rows[5 * count + i]
    return found


@loop
def _routes_to(
    graph: Graph,
    cost: Array,
    s: _Search,
    goal: int,
    origins: Array,
    own: _Pair,
    counts: Array,
    lengths: Array,
    links: Array,
) -> bool:
    """Write how many routes each origin has, their lengths and their links, if there is room."""
    routes = end = 0
    for j in range(len(origins)):
        counts[j] = _routes_of_pair(graph, cost, s, origins[j], goal, own)
        if (
            counts[j] < 0
            or routes + counts[j] > len(lengths)
            or end + own.start[counts[j]] > len(links)
        ):
            return False
        for route in range(counts[j]):
            lengths[routes + route] = own.start[route + 1] - own.start[route]
        for i in range(own.start[counts[j]]):
            links[end + i] = graph.link[own.arcs[i]]
        routes, end = routes + counts[j], end + own.start[counts[j]]
    return True


def k_shortest(
    graph: Graph, cost: Array, targets: Targets, first: int, last: int, k: int, node: Array | None
) -> tuple[Array, Array, Array]:
    """Pairs, lengths and links of up to k routes for each pair of the destinations first:last.

    `targets` is grouped by destination, and `cost` is by arc. No route passes through a state at
    the `node` of its destination.
    """
    (reverse, forward_arc), nodes = turned_round(graph), len(graph.start) - 1
    s = _Search(
        np.empty(nodes),
        np.empty(nodes, np.uint32),
        np.zeros(nodes, bool),
        np.zeros(len(cost), bool),
        np.full(nodes, np.inf),
        np.empty(nodes, np.uint32),
        np.empty(nodes, np.uint32),
        np.empty(len(cost) + 1),
        np.empty(len(cost) + 1, np.uint32),
    )
    reverse_cost, arc, room, found = cost[forward_arc], np.zeros(nodes), 2 * nodes + 1024, []
    for d in range(first, last):
        goal, pairs = targets.source[d], slice(*targets.start[d : d + 2])
        s.to_go[:] = np.inf
        if node is not None:
            passing = (node[reverse.head] == goal) & (reverse.head != goal)
            reverse_cost = np.where(passing, np.inf, cost[forward_arc])
        grow(reverse, reverse_cost, goal, s.to_go, arc, *np.empty((2, nodes), np.int64))
        s.onward[:] = forward_arc[arc.astype(np.int64)]
        origins = targets.target[pairs]
        counts = np.empty_like(origins)
        while True:
            spare, arcs, links = np.empty((3, room), np.uint32)
            own = _Pair(np.empty(room), spare, np.zeros(min(k, room + 1) + 1, np.int64), arcs)
            lengths = np.empty(room, np.int64)
            if _routes_to(graph, cost, s, goal, origins, own, counts, lengths, links):
                break
            room *= 2
        lengths = lengths[: counts.sum()].copy()
        found.append(
            (np.repeat(targets.pair[pairs], counts), lengths, links[: lengths.sum()].copy())
        )
    pair, lengths, links = (np.concatenate(column) for column in zip(*found, strict=True))
    return pair, lengths, links
