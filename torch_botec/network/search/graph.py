"""The graph that the searches run on.

Its vertices are the states that a traveller can be in. Most nodes are one state. A node that may
not be crossed is two, one to leave from and one to arrive at, and one where turns matter has a
state for each link into it. So no search needs a rule for either.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels.jit import Array


class Topology(NamedTuple):
    """A network by position: which nodes each link and pair joins."""

    tail: Array
    head: Array
    is_open: Array
    through: Array
    origin: Array
    destination: Array


class Graph(NamedTuple):
    """Arcs sorted by tail: state v has the arcs start[v]:start[v + 1]. All are uint32.

    `link` is an arc's column of P.
    """

    start: Array
    tail: Array
    head: Array
    link: Array


class Targets(NamedTuple):
    """Pairs grouped by the state that their search starts from."""

    source: Array  # (sources,)
    start: Array  # (sources + 1,) into `pair` and `target`
    pair: Array
    target: Array


class States(NamedTuple):
    """The graph, and the states at which each pair starts and ends."""

    graph: Graph
    origin: Array
    destination: Array
    node: Array | None = None  # where each state lies, if turns give some nodes several

    def renumbered(self, number: Array) -> States:
        graph = self.graph
        arcs = sorted_graph(number[graph.tail], number[graph.head], graph.link, len(number))[0]
        return States(arcs, number[self.origin], number[self.destination])


def sorted_graph(tail: Array, head: Array, link: Array, count: int) -> tuple[Graph, Array]:
    order = np.argsort(tail, kind="stable")
    start = np.searchsorted(tail[order], np.arange(count + 1))
    columns = (start, tail[order], head[order], link[order])
    return Graph(*(column.astype(np.uint32) for column in columns)), order


def turned_round(graph: Graph) -> tuple[Graph, Array]:
    """The graph with every arc reversed, and the arc that each of its own comes from."""
    by_link = np.argsort(graph.link, kind="stable")
    columns = (graph.head[by_link], graph.tail[by_link], graph.link[by_link])
    reverse, order = sorted_graph(*columns, len(graph.start) - 1)
    return reverse, by_link[order].astype(np.uint32)


def make_targets(source: Array, target: Array) -> Targets:
    pair = np.argsort(source, kind="stable")
    start = np.flatnonzero(np.diff(source[pair], prepend=-1, append=-1))
    return Targets(source[pair[start[:-1]]], start, pair, target[pair])


def adjacency(graph: Graph) -> Any:
    """The arcs as a sparse matrix."""
    from scipy import sparse

    count = len(graph.start) - 1
    matrix = sparse.csr_matrix((np.ones(len(graph.tail)), (graph.tail, graph.head)), (count, count))
    matrix.sum_duplicates()  # SciPy 1.13.0 leaves parallel links in, and its searches then hang
    return matrix


def reachable(states: States) -> Array:
    """Which pairs have a route. Most have one through the largest strongly connected part."""
    from scipy.sparse import csgraph

    def reached(matrix: Any, state: int) -> Array:
        found = np.zeros(matrix.shape[0], bool)
        found[csgraph.breadth_first_order(matrix, state, return_predecessors=False)] = True
        return found

    forward = adjacency(states.graph)
    part = csgraph.connected_components(forward, connection="strong")[1]
    hub = int((part == np.bincount(part).argmax()).argmax())
    connected = reached(forward.T.tocsr(), hub)[states.origin]
    connected &= reached(forward, hub)[states.destination]
    doubtful = np.flatnonzero(~connected)
    targets = make_targets(states.origin[doubtful], states.destination[doubtful])
    for source, first, last in zip(targets.source, targets.start, targets.start[1:], strict=False):
        own = slice(first, last)
        connected[doubtful[targets.pair[own]]] = reached(forward, source)[targets.target[own]]
    return connected
