"""Shortest-path trees for eight sources at once, on a contracted graph.

The states are eliminated in order, as in a sparse Cholesky factorisation, and each leaves edges
between its later neighbours. That pattern does not depend on the costs. Once the edges are priced,
every shortest route goes up the order and then down it, so two passes give a whole tree. They are
the same for every source, which lets a vector hold eight. The ideas are those of customizable
contraction hierarchies and of PHAST.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array, inner, loop, signed
from ...kernels.vectors import WIDTH, aligned, get, if_less, put, splat
from .graph import Graph, States, Targets, adjacency
from .trees import CYCLIC, FULL, Found, Tracer, Trees, read_costs, trace

_MOST_EDGES_AN_ARC = 24
_STEPS_A_SCAN = 12  # steps here that take as long as scanning one arc in a plain search
# On a loop of free arcs every state is as near as the next. A tree must enter it from outside.
_RELUCTANCE = 1 + 2.0**-48


class Hierarchy(NamedTuple):
    """State v has the edges start[v]:start[v + 1], to the states `later`, in rising order.

    The first `ends` states cannot be crossed. Edge e has the prices 2e, up, and 2e + 1, down.
    """

    start: Array
    later: Array
    place: Array  # by arc: which price it is
    ends: int


def _elimination_order(graph: Graph) -> tuple[Array, int]:
    """Each state's number, by minimum degree, after the states that cannot be crossed."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    arcs = adjacency(graph)
    crossed = (arcs.getnnz(0) > 0) & (arcs.getnnz(1) > 0)
    rank = np.full(len(crossed), -1)
    if crossed.any():
        inside = (arcs + arcs.T)[crossed][:, crossed]
        dominant = inside + sparse.identity(inside.shape[0]) * (2 * inside.sum() + 1)
        # SciPy gives SuperLU's ordering only with a factorisation, so this one drops everything.
        options = {"drop_tol": 1.0, "fill_factor": 1, "options": {"SymmetricMode": True}}
        rank[crossed] = spilu(dominant.tocsc(), permc_spec="MMD_AT_PLUS_A", **options).perm_c
    return np.argsort(np.argsort(rank, kind="stable")), int((~crossed).sum())


@loop
def _edges(
    first: Array, earlier: Array, ends: int, parent: Array, seen: Array, edges: Array
) -> int:
    """Write the edges as v · states + later, by the elimination tree. -1 if they do not fit.

    State w has arcs to or from the states earlier[first[w]:first[w + 1]].
    """
    count = 0
    for later in range(len(parent)):
        parent[later], seen[later] = -1, later
        for i in range(first[later], first[later + 1]):
            state = earlier[i]
            while seen[state] != later:
                if count == len(edges):
                    return -1
                seen[state], edges[count] = later, state * len(parent) + later
                count += 1
                if state < ends:
                    break
                if parent[state] < 0:
                    parent[state] = later
                state = parent[state]
    return count


def contract(states: States, sources: int) -> tuple[States, Hierarchy | None]:
    """The renumbered states and their hierarchy, unless plain searches would be quicker."""
    number, ends = _elimination_order(states.graph)
    ordered, count = states.renumbered(number), len(number)
    tail, head = ordered.graph.tail.astype(np.int64), ordered.graph.head.astype(np.int64)
    low, high = np.minimum(tail, head), np.maximum(tail, head)
    order = np.argsort(high, kind="stable")
    first = np.searchsorted(high[order], np.arange(count + 1))
    edges = np.empty(_MOST_EDGES_AN_ARC * len(tail), np.int64)
    parent, seen = np.empty((2, count), np.int64)
    size = _edges(first, low[order], ends, parent, seen, edges)
    if size < 0:
        return states, None
    edges = np.sort(edges[:size])
    start = np.searchsorted(edges, count * np.arange(count + 1))
    steps = np.square(np.diff(start[ends:])).sum() / 2 + size * (sources / WIDTH + 1)
    if steps > _STEPS_A_SCAN * sources * len(tail) + 100_000:
        return states, None
    place = 2 * np.searchsorted(edges, low * count + high) + (tail > head)
    place[tail == head] = 2 * size  # a loop is on no route
    later = (edges % count).astype(np.uint32)
    return ordered, Hierarchy(start.astype(np.uint64), later, place, ends)


@loop
def _price_edges(hierarchy: Hierarchy, cost: Array, price: Array) -> None:
    """Lower `price`, from infinity, to each edge's least cost by way of earlier states."""
    start, later, place, ends = hierarchy
    for arc in range(len(cost)):
        if cost[arc] < price[place[arc]]:
            price[place[arc]] = cost[arc]
    one, two = np.uint64(1), np.uint64(2)
    for state in range(ends, len(start) - 1):
        for low in range(start[state], start[state + 1]):
            edge, to_low, from_low = start[later[low]], price[two * low], price[two * low + one]
            for high in range(low + one, start[state + 1]):
                while later[edge] != later[high]:
                    edge += one
                up, down = from_low + price[two * high], price[two * high + one] + to_low
                at = two * edge
                price[at] = up if up < price[at] else price[at]
                price[at + one] = down if down < price[at + one] else price[at + one]


def prices(hierarchy: Hierarchy, cost: Array) -> Array:
    """The edges' prices, from the arcs' costs."""
    price = np.full(2 * len(hierarchy.later) + 1, np.inf)
    _price_edges(hierarchy, cost, price)
    return price


@loop
def _measure(
    hierarchy: Hierarchy, price: Array, sources: Array, distance: Array, reached: Array
) -> None:
    """The distances from up to eight states, side by side. `reached` is scratch, by state."""
    start, later = hierarchy.start, hierarchy.later
    states, one, two = len(reached), np.uint64(1), np.uint64(2)
    for state in range(states):
        put(distance, state, splat(np.inf))
        reached[state] = 0
    for k in range(len(sources)):
        distance[sources[k] * WIDTH + k], reached[sources[k]] = 0.0, 1
    for state in range(states):
        if reached[state]:
            here = get(distance, state)
            for edge in range(start[state], start[state + 1]):
                there, known = here + price[two * edge], get(distance, later[edge])
                put(distance, later[edge], if_less(there, known, there, known))
                reached[later[edge]] = 1
    for state in range(states - 1, -1, -1):
        least = get(distance, state)
        for edge in range(start[state], start[state + 1]):
            there = get(distance, later[edge]) + price[two * edge + one]
            least = if_less(there, least, there, least)
        put(distance, state, least)


def distances(hierarchy: Hierarchy, price: Array, sources: Array) -> Array:
    """From up to eight states: that of state v from the k-th is at v · 8 + k."""
    states = len(hierarchy.start) - 1
    distance = aligned(states * WIDTH)
    _measure(hierarchy, price, sources, distance, np.empty(states, np.int64))
    return distance


@inner
def _choose_arcs(reverse: Graph, forward_arc: Array, cost: Array, trees: Trees) -> None:
    """The arc by which each state is reached, from the distances."""
    for state in range(len(reverse.start) - 1):
        least, best = splat(np.inf), splat(0.0)
        for i in range(reverse.start[state], reverse.start[state + 1]):
            arc = forward_arc[i]
            there = get(trees.distance, reverse.head[i]) * (1.0 if cost[arc] else _RELUCTANCE)
            there = there + cost[arc]
            least, best = (
                if_less(there, least, there, least),
                if_less(there, least, splat(arc), best),
            )
        put(trees.arc, state, best)


@loop
def search(
    graph: Graph,
    reverse: Graph,
    forward_arc: Array,
    cost: Array,
    hierarchy: Hierarchy,
    price: Array,
    targets: Targets,
    first: int,
    last: int,
    trees: Trees,
    found: Found,
    tracer: Tracer,
    cyclic: Array,
) -> int:
    """Search from the sources first:last until the buffer is full. Returns where it stopped.

    `cyclic` marks the sources whose arcs form no tree, as among many free arcs.
    """
    for group in range(first, last, WIDTH):
        count, chosen = WIDTH if group + WIDTH < last else last - group, False
        _measure(
            hierarchy, price, targets.source[group : group + count], trees.distance, tracer.depth
        )
        for k in range(count):
            if read_costs(trees, k, targets, group + k, found):
                if not chosen:
                    _choose_arcs(reverse, forward_arc, cost, trees)
                    chosen = True
                outcome = trace(graph, trees, k, targets, group + k, found, tracer)
                if outcome == FULL:
                    return signed(group + k)
                cyclic[group + k] = outcome == CYCLIC
    return last
