"""Who may go where: the arcs of a network, less each class's bans."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..kernels.jit import Array
from .arcs import Arcs
from .search.class_search import ClassSearch
from .search.graph import States, Topology, reachable
from .search.route_search import RouteSearch
from .turns import Turns


class Access:
    """The pairs stand class by class. `banned_links` and `banned_turns` have a row for each class.

    A `closed_turn` is banned for all. It keeps its arcs, since a call may give it a penalty.
    """

    def __init__(
        self,
        topology: Topology,
        pair_class: Array,
        turns: Turns,
        closed_turn: Array,
        banned_links: Array,
        banned_turns: Array,
    ) -> None:
        self.topology, self.pair_class, self.turns = topology, pair_class, turns
        self.closed_turn = closed_turn
        self.banned_links, self.banned_turns = banned_links, banned_turns
        self.arcs = Arcs(topology, turns, len(banned_links))

    @cached_property
    def class_pairs(self) -> list[slice]:
        start = np.searchsorted(self.pair_class, np.arange(self.arcs.classes + 1)).tolist()
        return [slice(first, last) for first, last in pairwise(start)]

    def _graphs(self, closed_turn: Array | bool) -> list[tuple[slice, States]]:
        found = []
        for k, pairs in enumerate(self.class_pairs):
            if pairs.start < pairs.stop:
                banned = self.arcs.marked(self.banned_links[k], self.banned_turns[k] | closed_turn)
                found.append((pairs, self.arcs.states(k, pairs, banned)))
        return found

    def reachable(self) -> Array:
        """Which pairs have a route."""
        connected = np.zeros(len(self.pair_class), bool)
        for pairs, states in self._graphs(self.closed_turn):
            connected[pairs] = reachable(states)
        return connected

    def why_cut_off(self, pair: int) -> str:
        """The remedy for a pair without a route, if lifting one kind of rule would give it one."""
        own, none = slice(pair, pair + 1), np.zeros(0, np.int64)
        topology = self.topology._replace(
            origin=self.topology.origin[own], destination=self.topology.destination[own]
        )
        anywhere = topology._replace(through=np.ones_like(topology.through))
        all_open = topology._replace(is_open=np.ones_like(topology.is_open))
        no_turns = Turns(none, none, none > 0, True)
        trials = {
            "The first is cut off by the bans of its class. Lift some": (topology, self.turns),
            "The first is cut off by banned turns. Allow some": (topology, no_turns),
            "The first would have to cross a zone. Allow that with through_zones=True": (
                anywhere,
                no_turns,
            ),
            "The first is cut off by closed links. Open some": (all_open, no_turns),
        }
        for remedy, (roads, turns) in trials.items():
            arcs = Arcs(roads, turns, 1)
            banned = arcs.marked(np.zeros(arcs.num_links, bool), self.closed_turn)
            if reachable(arcs.states(0, slice(1), banned))[0]:
                return remedy
        return ""

    def closed_arcs(self, links: Array | None, turns: Array) -> Array | None:
        """The arcs of all classes that take a marked link or turn. None if there are none."""
        if links is None and not turns.any():
            return None
        links = np.zeros(self.arcs.num_links, bool) if links is None else links
        return np.tile(self.arcs.marked(links, turns), self.arcs.classes)

    def search(self, describe: Callable[[int], str]) -> ClassSearch:
        """`describe` names an arc in messages."""
        size = self.arcs.classes * self.arcs.count
        parts = [(pairs, RouteSearch(own, size, describe)) for pairs, own in self._graphs(False)]
        return ClassSearch(parts, self.closed_arcs(None, self.closed_turn))

    def identity(self) -> list[Array]:
        """What decides which routes there are, beside the topology. Nothing, in a plain network."""
        if self.arcs.are_links and not self.banned_links.any():
            return []
        bans = self.banned_links.ravel(), self.banned_turns.ravel()
        return [self.pair_class, *self.turns[:3], np.array([self.turns.u_turns]), *bans]
