"""A lower bound on the time of every set that a node of the search still allows.

Travellers can do no better than the system optimum, and that never suffers from a better link. So
the bound holds under Braess's paradox.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.incidence import offsets
from ...kernels.jit import Array
from ...network.network import Network
from . import bound_kernels as kernels
from .bound_kernels import NO, UNDECIDED, YES, Graph, Paths
from .portfolio import CAPACITY, OPEN, Changes, Portfolio

_SLOTS = 4
_FIRST_LENGTH = 12
_MOST_SWEEPS, _SWEEPS_TO_BRANCH = 25, 6
_BLENDS = (0.15, 0.02)
MOST_PAIRS = 1_000_000  # over all scenarios


def _edges(network: Network) -> tuple[Array, Array, Array, int]:
    """Rows of tail, head, link and turn; where each node is left and reached; and the graph's size.

    With turns, a node of the graph is a link that has been taken.
    """
    roads, turns, nodes = network.topology, network.access.turns, len(network.node_ids)
    links, none = np.flatnonzero(roads.is_open), -1
    through = np.array([node not in network.no_through for node in network.node_ids])
    if not network.turns and turns.u_turns:
        leaving = np.where(through, np.arange(nodes), nodes + np.cumsum(~through) - 1)
        rows = np.column_stack(
            [leaving[roads.tail[links]], roads.head[links], links, 0 * links + none]
        )
        return rows, leaving, np.arange(nodes), nodes + int((~through).sum())
    listed = {
        ends: k
        for k, ends in enumerate(zip(turns.before.tolist(), turns.after.tolist(), strict=True))
    }
    out_of: dict[int, list[int]] = {}
    for link in links.tolist():
        out_of.setdefault(roads.tail[link], []).append(link)
    found, first = [], 2 * nodes
    for a in links.tolist():
        found += [
            (roads.tail[a], first + a, a, none),
            (first + a, nodes + roads.head[a], none, none),
        ]
        for b in out_of.get(roads.head[a], ()) if through[roads.head[a]] else ():
            if (a, b) in listed or turns.u_turns or roads.head[b] != roads.tail[a]:
                found.append((first + a, first + b, b, listed.get((a, b), none)))
    return np.array(found), np.arange(nodes), nodes + np.arange(nodes), first + network.num_links


def _graph(network: Network, demand: Array, weights: Array) -> Graph:
    """A copy of the network for each scenario, whose times carry its weight."""
    (rows, leaving, reaching, size), access, count = (
        _edges(network),
        network.access,
        network.num_links,
    )
    tail, head, link, turn = rows[np.argsort(rows[:, 0], kind="stable")].T
    penalty = np.append(network.turn_penalty.numpy(), 0.0)[turn]
    barred = np.pad(access.banned_links, ((0, 0), (0, 1)))[:, link] | np.isinf(penalty)
    barred |= np.pad(access.banned_turns, ((0, 0), (0, 1)))[:, turn]
    copies = np.arange(len(weights))[:, None]
    cars, roads = demand * network.pce.numpy()[access.pair_class], network.topology
    scenario, pair = np.nonzero((cars > 0) & (roads.origin != roads.destination))
    source = scenario * size + leaving[roads.origin[pair]]
    keys, origin = np.unique(
        source * network.num_classes + access.pair_class[pair], return_inverse=True
    )
    order, tails = np.argsort(origin, kind="stable"), (copies * size + tail).ravel()
    return Graph(
        offsets(np.bincount(tails, minlength=len(weights) * size)),
        tails,
        (copies * size + head).ravel(),
        np.where(link < 0, len(weights) * count, copies * count + link).ravel(),
        (weights[:, None] * np.nan_to_num(penalty, posinf=0.0)).ravel(),
        np.tile(barred, len(weights)),
        *np.divmod(keys, network.num_classes),
        offsets(np.bincount(origin)),
        (scenario * size + reaching[roads.destination[pair]])[order],
        cars[scenario, pair][order],
    )


class Relaxation:
    """`demand` is (scenarios, pairs). Route flows carry over from one call to the next."""

    def __init__(self, portfolio: Portfolio, demand: Array, weights: Array, theta: float) -> None:
        network, copies, own = portfolio.network, len(weights), portfolio.changes
        self.portfolio, self.theta, self.graph = portfolio, theta, _graph(network, demand, weights)
        self.links = np.zeros((kernels.ROWS, copies * network.num_links + 1))
        figures: dict[int, Any] = {
            kernels.BASE_FREE: network.free_flow_time.nan_to_num(posinf=0.0),
            kernels.BASE_CAPACITY: network.capacity,
            kernels.B: network.b,
            kernels.POWER: network.power,
            kernels.PRELOAD: network.preload,
            kernels.CANDIDATE: portfolio.candidate,
        }
        for row, values in figures.items():
            self.links[row, :-1] = np.tile(values, copies)
        self.links[kernels.WEIGHT, :-1] = weights.repeat(network.num_links)
        value = np.where(own.kind == OPEN, network.capacity.numpy()[own.link], own.value)
        link = (np.arange(copies)[:, None] * network.num_links + own.link).ravel()
        self.changes = Changes(
            np.tile(own.project, copies), link, np.tile(own.kind, copies), np.tile(value, copies)
        )
        adds = np.isin(self.changes.kind, (OPEN, CAPACITY)) & (self.changes.value > 0)
        size = adds * (
            self.links[kernels.WEIGHT, link] * self.links[kernels.BASE_FREE, link] + 1e-300
        )
        # How a project's price is laid on its links guides the prices, and the bound needs no more.
        self.weights = (
            size
            / np.bincount(self.changes.project, size, portfolio.count).clip(1e-300)[
                self.changes.project
            ]
        )
        self.varied, self.worth, nodes = (
            np.unique(link[adds]),
            np.ones(1),
            len(self.graph.start) - 1,
        )
        shape = len(self.graph.sink), _SLOTS
        self.paths = Paths(
            np.zeros((*shape, _FIRST_LENGTH), np.uint32), np.zeros(shape, np.int64), np.zeros(shape)
        )
        self.scratch = (
            np.zeros(len(self.graph.head)),
            np.zeros(nodes),
            np.zeros((4, nodes), np.int64),
            np.zeros(portfolio.count),
        )

    def screen(self, built: int, cutoff: float) -> float:
        """A closer bound for one set, which spares most sets a solve."""
        found = -np.inf
        for blend in _BLENDS if self._is_exact else ():
            if (found := self(built, 0, cutoff, blend)[0]) >= cutoff:
                break
        return found

    @cached_property
    def _is_exact(self) -> bool:
        """Whether travellers feel just the times that the kernels have."""
        network, own = self.portfolio.network, self.portfolio.changes
        felt = network.classes or network.fixed_cost.any() or network.preload.any()
        narrowed = (own.kind == CAPACITY) & (own.value < 0) & self.portfolio.candidate[own.link]
        twice = np.bincount(own.link[own.kind == OPEN], minlength=1).max() > 1
        return not (felt or network.access.turns.delayed.any() or narrowed.any() or twice)

    def __call__(
        self, built: int, undecided: int, cutoff: float, blend: float = 1.0
    ) -> tuple[float, Array, Array]:
        """The bound, with the price of `built`; and each project's GAIN and PART."""
        own = self.portfolio
        state = np.where(own.flags(undecided), UNDECIDED, np.where(own.flags(built), YES, NO))
        node, spent = (
            kernels.Node(state, own.price, own.room(built), self.theta, blend),
            self.theta * own.spending(built),
        )
        projects = np.zeros((2, own.count))
        while True:
            given = (
                self.graph,
                self.paths,
                self.links,
                self.changes,
                self.weights,
                self.varied,
                node,
            )
            sweeps = _SWEEPS_TO_BRANCH if undecided and built else _MOST_SWEEPS
            value = kernels.bound(
                *given, cutoff - spent, sweeps, self.worth, self.scratch, projects
            )
            if not np.isnan(value):
                return value + spent, projects[kernels.GAIN], projects[kernels.PART]
            longer = np.pad(self.paths.edges, ((0, 0), (0, 0), (0, self.paths.edges.shape[2] // 2)))
            self.paths = self.paths._replace(edges=longer)
