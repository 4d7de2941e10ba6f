"""Shortest routes in a whole network, for all its pairs at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.incidence import Incidence, arrange, offsets
from ...kernels.jit import Array
from ...kernels.threads import thread_count, together
from . import trees, yen

_ARCS_PER_THREAD = 100_000  # arcs × sources
_MOST_TREE_NODES = 2**27  # 1 GB of trees; beyond it each search starts afresh


class Topology(NamedTuple):
    """A network by position: which nodes each link and pair joins."""

    tail: Array
    head: Array
    is_open: Array
    through: Array
    origin: Array
    destination: Array


def reachable(topology: Topology) -> Array:
    """Which pairs have a route."""
    if len(topology.origin) == 0:
        return np.zeros(0, bool)
    search = RouteSearch(topology, str, copies=_MOST_TREE_NODES)
    return search.least_costs(np.zeros(len(topology.tail))) < np.inf


class RouteSearch:
    """Repeated searches under changing link costs; each starts from the trees of the last."""

    def __init__(self, topology: Topology, describe: Callable[[int], str], copies: int = 1) -> None:
        """`copies` is how many searches share the memory for trees."""
        self.topology, self.describe = topology, describe
        self.graph = trees.make_graph(*topology[:4])
        self.targets = trees.make_targets(topology.origin, topology.destination)
        shape = len(self.targets.source), len(topology.through)
        fits = shape[0] * shape[1] * copies <= _MOST_TREE_NODES
        self.trees = trees.make_trees(*shape) if fits else None

    def _by_arc(self, link_cost: Array) -> Array:
        cost = link_cost[self.graph.link]
        if cost.min(initial=0.0) < 0:
            link = trees.link_on_negative_cycle(self.graph, cost)
            if link >= 0:
                raise InputError(
                    f"{self.describe(link)} lies on a loop whose cost is negative, so there is "
                    "no shortest route. Raise the negative tolls on that loop."
                )
        return cost

    def _split(
        self, targets: trees.Targets, job: Callable[[int, int], tuple[Array, Array, Array]]
    ) -> Incidence:
        sources = len(targets.source)
        size = min(thread_count(sources * len(self.graph.link), _ARCS_PER_THREAD), sources)
        parts = together(size, lambda i: job(sources * i // size, sources * (i + 1) // size))
        pair, lengths, links = (np.concatenate(column) for column in zip(*parts, strict=True))
        return arrange(pair, offsets(lengths), links, len(targets.pair), len(self.topology.tail))

    def __call__(self, link_cost: Array, bound: Array) -> tuple[Array, Incidence]:
        """Each pair's least cost, and its shortest route if that costs less than its `bound`."""
        cost, shortest = self._by_arc(link_cost), np.empty(len(bound))
        graph, reuse = self.graph, self.trees is not None

        def job(first: int, last: int) -> tuple[Array, Array, Array]:
            rows = self.trees or trees.make_trees(1, len(graph.through))
            return trees.search(
                graph, cost, self.targets, first, last, rows, reuse, bound, shortest
            )

        return shortest, self._split(self.targets, job)

    def least_costs(self, link_cost: Array) -> Array:
        """Each pair's least cost; infinite where it has no route."""
        return self(link_cost, np.full(len(self.targets.pair), -np.inf))[0]

    def k_shortest(self, link_cost: Array, k: int) -> Incidence:
        """Up to k loop-free routes a pair, cheapest first. Costs may not be negative."""
        if k == 1:
            return self(link_cost, np.full(len(self.targets.pair), np.inf))[1]
        tail, head, is_open, through, origin, destination = self.topology
        graph, reverse = self.graph, trees.make_graph(head, tail, is_open, through)
        arc_of_link = np.zeros(len(tail), np.uint32)
        arc_of_link[graph.link] = np.arange(len(graph.link))
        arcs = (link_cost[graph.link], link_cost[reverse.link], arc_of_link[reverse.link])
        targets = trees.make_targets(destination, origin)

        def job(first: int, last: int) -> tuple[Array, Array, Array]:
            tree = trees.make_trees(1, len(through))
            return yen.k_shortest(graph, reverse, *arcs, targets, first, last, k, tree)

        return self._split(targets, job)
