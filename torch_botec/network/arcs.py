"""What routes are made of, once classes and turns count.

An arc is one move: along a link, and where turns matter, coming from a certain other link. Each
class has a copy of every arc. So a turn's penalty and a class's own costs are constants of arcs,
and the arcs of a link congest it together. A turn with a delay of its own is an arc and a resource
of its own. Without classes and turns, the arcs are the links.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.incidence import Incidence, offsets
from ..kernels.jit import Array
from ..solvers.fold import Fold
from .search.graph import States, Topology, sorted_graph
from .turns import Turns


class _Moves(NamedTuple):
    """Onto `link` from the link `before`, which is −1 where that does not matter."""

    before: Array
    link: Array
    last: Array  # it ends the trip at a node where turns matter


def _meeting(topology: Topology, links: Array, at: Array) -> tuple[Array, Array]:
    """Every two of the `links` that meet at one of the nodes marked in `at`."""
    leaving = links[np.argsort(topology.tail[links], kind="stable")]
    start = np.searchsorted(topology.tail[leaving], np.arange(len(at) + 1))
    arriving = links[at[topology.head[links]]]
    counts = np.diff(start)[topology.head[arriving]]
    first = start[topology.head[arriving]] - offsets(counts)[:-1]
    return arriving.repeat(counts), leaving[first.repeat(counts) + np.arange(counts.sum())]


def _find(keys: Array, wanted: Array) -> Array:
    """The place of each wanted key, or −1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys)
    place = order[np.searchsorted(keys, wanted, sorter=order).clip(None, len(keys) - 1)]
    return np.where(keys[place] == wanted, place, -1)


class Arcs:
    """One class's arcs have a `link` and a listed `turn`, each −1 if none, and a `resource`.

    The resources are the links, and then the delayed turns. Class k has the arcs from k · `count`.
    """

    def __init__(self, topology: Topology, turns: Turns, classes: int) -> None:
        self.topology, self.turns, self.classes = topology, turns, classes
        self.num_links = links = len(topology.tail)
        self.num_resources = links + int(turns.delayed.sum())
        self.turning = topology.through & (not turns.u_turns)  # by node: do turns matter there?
        nodes = topology.head[turns.before]
        self.turning[nodes] = topology.through[nodes]
        self.has_turns = bool(self.turning.any() or turns.delayed.any())
        apart = np.flatnonzero(~topology.through | self.turning)
        self._departure = np.arange(len(self.turning))
        self._departure[apart] = len(self.turning) + np.arange(len(apart))
        self._states = len(self.turning) + len(apart)
        self._node: Array | None = None
        if self.has_turns:
            self._lay_turns()
        else:
            self.link = self.resource = np.arange(links)
            self.turn = np.full(links, -1)
            self._tail, self._head = self._departure[topology.tail], topology.head
        self.count = len(self.link)

    def _turn_between(self, before: Array, after: Array) -> Array:
        listed = self.turns.before * self.num_links + self.turns.after
        return _find(listed, before * self.num_links + after)

    def _list_moves(self) -> _Moves:
        tail, head, is_open, _, origin, destination = self.topology
        links, nodes = np.flatnonzero(is_open), np.arange(len(self.turning))
        before, link = _meeting(self.topology, links, self.turning)
        allowed = self.turns.u_turns | (tail[before] != head[link])
        allowed = (allowed | (self._turn_between(before, link) >= 0)) & (before != link)
        free = links[(~self.turning | np.isin(nodes, origin))[tail[links]]]
        before = np.append(np.full(len(free), -1), before[allowed])
        link = np.append(free, link[allowed])
        ending = (self.turning & np.isin(nodes, destination))[head[link]]
        last = np.arange(len(link) + ending.sum()) >= len(link)
        return _Moves(np.append(before, before[ending]), np.append(link, link[ending]), last)

    def _lay_turns(self) -> None:
        """Where turns matter, the end of each link is a state, and so is a delayed turn."""
        self._moves = before, link, last = self._list_moves()
        tail, head = self.topology.tail, self.topology.head
        arrival, arriving = head.copy(), np.flatnonzero(self.turning[head])
        arrival[arriving] = self._states + np.arange(len(arriving))
        self._states += len(arriving)
        turn, delayed = self._turn_between(before, link), np.flatnonzero(self.turns.delayed)
        self._delay = _find(delayed, turn)  # by move: which delayed turn leads to it, or −1
        waited = self._delay >= 0
        start = np.where(before < 0, self._departure[tail[link]], arrival[before])
        start[waited] = self._states + self._delay[waited]
        own = np.arange(len(delayed))
        self._tail = np.append(start, arrival[self.turns.before[delayed]])
        self._head = np.append(np.where(last, head[link], arrival[link]), self._states + own)
        self._states += len(delayed)
        self._node = np.full(self._states, -1)
        self._node[arrival] = head
        self.link = np.append(link, np.full(len(delayed), -1))
        self.turn = np.append(np.where(waited, -1, turn), delayed)
        self.resource = np.append(link, self.num_links + own)

    @property
    def are_links(self) -> bool:
        return self.classes == 1 and not self.has_turns

    @cached_property
    def fold(self) -> Fold:
        """From the arcs of all classes to the resources."""
        if self.are_links:
            return Fold()
        return Fold(np.tile(self.resource, self.classes).astype(np.uint32), self.num_resources)

    def marked(self, links: Array, turns: Array) -> Array:
        """Which of one class's arcs take a marked link, or a marked turn."""
        return np.append(links, False)[self.link] | np.append(turns, False)[self.turn]

    def states(self, number: int, pairs: slice, banned: Array) -> States:
        """The graph of the class with this `number`, without the arcs that it is `banned` from."""
        closed = self.marked(~self.topology.is_open, np.zeros(len(self.turns.before), bool))
        arcs = np.flatnonzero(~(banned | closed))
        ends = self._tail[arcs], self._head[arcs]
        graph = sorted_graph(*ends, number * self.count + arcs, self._states)[0]
        origin, destination = self.topology.origin[pairs], self.topology.destination[pairs]
        return States(graph, self._departure[origin], destination.copy(), self._node)

    def _key(self, moves: _Moves) -> Array:
        return 2 * ((moves.before + 1) * self.num_links + moves.link) + moves.last

    def from_links(self, routes: Incidence, pair_class: Array) -> Incidence | None:
        """The same routes as arcs. None if one takes a turn that is not there."""
        if self.are_links:
            return routes
        arcs, start = routes.links.astype(np.int64), routes.start
        if self.has_turns:
            link = arcs
            before = np.where(self.turning[self.topology.tail[link]], np.roll(link, 1), -1)
            before[start[:-1]], last = -1, np.zeros(len(link), bool)
            last[start[1:] - 1] = self.turning[self.topology.head[link[start[1:] - 1]]]
            move = _find(self._key(self._moves), self._key(_Moves(before, link, last)))
            if (move < 0).any():
                return None
            waited = self._delay[move] >= 0
            arcs = np.insert(
                move, waited.nonzero()[0], len(self._delay) + self._delay[move][waited]
            )
            start = offsets(1 + waited)[start]
        arcs += self.count * pair_class.repeat(np.diff(start[routes.pair_start]))
        return Incidence(
            routes.pair_start, start, arcs.astype(np.uint32), self.classes * self.count
        )

    def to_links(self, routes: Incidence) -> Incidence:
        """Routes of arcs, as the links that they take."""
        if self.fold.resource is None:
            return routes
        links = self.fold.resource[routes.links]
        kept = links < self.num_links
        start = routes.start if kept.all() else offsets(kept)[routes.start]
        return Incidence(routes.pair_start, start, links[kept], self.num_links)
