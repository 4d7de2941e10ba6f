"""Shortest routes on one graph, for all its pairs at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.incidence import Incidence, offsets
from ...kernels.jit import Array
from ...kernels.link_lists import LINK_BYTES, LinkLists, address_of, arrange
from ...kernels.threads import in_parts
from ...kernels.vectors import WIDTH, aligned
from ...solvers.route_sets import Ends, Forks, Ties
from . import hierarchy, trees, yen
from .graph import Graph, States, Targets, make_targets, turned_round
from .ties import ForkFinder, join

_ARCS_PER_THREAD = 200_000  # arcs × sources
_LARGEST_BUFFER = 2**24  # links, unless one source needs more


class _Contracted(NamedTuple):
    graph: Graph
    reverse: Graph
    forward_arc: Array
    targets: Targets
    hierarchy: hierarchy.Hierarchy | None


class _Writer:
    """One thread's trees, and the buffers that it fills with routes."""

    def __init__(self, graph: Graph, width: int, pairs: int) -> None:
        states = len(graph.start) - 1
        distance, arc = aligned(2, states * width)
        route, depth, stack = np.empty((3, states), np.int64)
        self.trees = trees.Trees(distance, arc, width)
        self.tracer = trees.Tracer(route, depth, stack, np.empty(2, np.int64))
        self.size = min(pairs * min(states, 64), _LARGEST_BUFFER)
        self.buffers: list[Array] = []

    def write(self, search: Callable[[int], int], first: int, last: int) -> list[Array]:
        """Call search(first), which says how far it came, with new buffers until it is done."""
        while first < last:
            buffer = np.empty(self.size, np.uint32)
            begin = address_of(buffer)
            self.tracer.free[:] = begin, begin + buffer.nbytes
            reached = search(first)
            if used := (self.tracer.free[0] - begin) // LINK_BYTES:
                self.buffers.append(buffer[:used])
            if reached == first or self.size < _LARGEST_BUFFER:
                self.size *= 2
            first = reached
        return self.buffers


class RouteSearch:
    """The searches of one class. It holds only what does not depend on the costs."""

    def __init__(self, states: States, num_links: int, describe: Callable[[int], str]) -> None:
        self.states, self.num_links, self.describe = states, num_links, describe
        self.num_pairs = len(states.origin)

    @cached_property
    def _contracted(self) -> _Contracted:
        states, found = hierarchy.contract(self.states, len(np.unique(self.states.origin)))
        targets = make_targets(states.origin, states.destination)
        return _Contracted(states.graph, *turned_round(states.graph), targets, found)

    def _heights(self, graph: Graph, cost: Array) -> Array:
        """Values of the states that no arc raises by more than its cost."""
        height, via = np.zeros(len(graph.start) - 1), np.zeros(len(graph.start) - 1, int)
        loop = [trees.arc_on_negative_cycle(graph, cost, height, via)]
        if loop[0] < 0:
            return height
        while (arc := via[graph.tail[loop[-1]]]) != loop[0]:
            loop.append(arc)
        worst = min(loop, key=cost.__getitem__)
        raise InputError(
            f"{self.describe(graph.link[worst])} lies on a loop whose cost is negative, so there "
            "is no shortest route. Raise the negative tolls or penalties on that loop."
        )

    def _nothing_found(self, bound: Array) -> trees.Found:
        return trees.Found(
            bound, np.empty(self.num_pairs), *np.zeros((2, self.num_pairs), np.int64)
        )

    def _one_by_one(
        self,
        graph: Graph,
        cost: Array,
        targets: Targets,
        sources: Array,
        found: trees.Found,
        measure: Callable[[Array], Array] | None = None,
    ) -> list[Array]:
        """`measure`, if there is one, gives the distances from up to eight states."""

        def job(first: int, last: int) -> list[Array]:
            own = _Writer(graph, 1, self.num_pairs)

            def search(at: int) -> int:
                for group in range(at, last, WIDTH):
                    some = sources[group : min(group + WIDTH, last)]
                    near = np.empty(0) if measure is None else measure(targets.source[some])
                    done = trees.search(
                        graph, cost, targets, some, near, own.trees, found, own.tracer
                    )
                    if done < len(some):
                        return group + done
                return last

            return own.write(search, first, last)

        parts = in_parts(len(sources), _ARCS_PER_THREAD // len(cost), job)
        return [buffer for part in parts for buffer in part]

    def __call__(self, link_cost: Array, bound: Array) -> tuple[Array, LinkLists]:
        """Each pair's least cost, and its shortest route if that costs less than its `bound`."""
        graph, reverse, forward_arc, targets, contracted = self._contracted
        cost, found = link_cost[graph.link], self._nothing_found(bound)
        if cost.min() < 0:
            self._heights(graph, cost)  # refuses a negative loop
        left, buffers, measure = np.ones(len(targets.source), bool), [], None
        if contracted is not None:
            price = hierarchy.prices(contracted, cost)
            measure = partial(hierarchy.distances, contracted, price)
            shared = graph, reverse, forward_arc, cost, contracted, price, targets

            def job(first: int, last: int) -> list[Array]:
                own = _Writer(graph, WIDTH, self.num_pairs)

                def search(at: int) -> int:
                    return hierarchy.search(*shared, at, last, own.trees, found, own.tracer, left)

                return own.write(search, first, last)

            left[:] = False
            for part in in_parts(len(left), _ARCS_PER_THREAD // len(cost), job):
                buffers += part
        if left.any():
            buffers += self._one_by_one(graph, cost, targets, np.flatnonzero(left), found, measure)
        return found.least, LinkLists(found.address, found.length, buffers)

    def forks(self, link_cost: Array, ties: Ties, ends: bool) -> tuple[Forks, Ends | None]:
        """All the routes that count as cheapest, and if `ends`, how each pair is served."""
        graph, reverse, forward_arc, targets, contracted = self._contracted
        cost = np.where(ties.usable, link_cost, np.inf)[graph.link]
        if contracted is None:
            measure = partial(trees.distances, graph, cost)
        else:
            measure = partial(hierarchy.distances, contracted, hierarchy.prices(contracted, cost))
        groups = range(0, len(targets.source), WIDTH)

        def job(first: int, last: int) -> list[Any]:
            find = ForkFinder(graph, reverse, forward_arc, targets, cost, ties)
            return [
                find(g, measure(targets.source[g : g + WIDTH]), ends) for g in groups[first:last]
            ]

        parts = in_parts(len(groups), _ARCS_PER_THREAD // (WIDTH * len(cost)), job)
        return join([group for part in parts for group in part], ends)

    def k_shortest(self, link_cost: Array, k: int) -> Incidence:
        """Up to k loop-free routes a pair, cheapest first.

        Users keep these routes, so ties fall by the network's own order, never by a hierarchy's.
        """
        graph, origin, destination, node = self.states
        cost = link_cost[graph.link]
        if cost.min() < 0:  # this moves all routes of a pair alike
            height = self._heights(graph, cost)
            cost = (cost + height[graph.tail] - height[graph.head]).clip(0.0)
        if k == 1:
            targets = make_targets(origin, destination)
            found = self._nothing_found(np.full(self.num_pairs, np.inf))
            buffers = self._one_by_one(graph, cost, targets, np.arange(len(targets.source)), found)
            return LinkLists(found.address, found.length, buffers).pack_by_pair(self.num_links)
        targets = make_targets(destination, origin)

        def job(first: int, last: int) -> tuple[Array, Array, Array]:
            return yen.k_shortest(graph, cost, targets, first, last, k, node)

        parts = in_parts(len(targets.source), _ARCS_PER_THREAD // len(cost), job)
        pair, lengths, links = (np.concatenate(column) for column in zip(*parts, strict=True))
        return arrange(pair, offsets(lengths), links, self.num_pairs, self.num_links)
