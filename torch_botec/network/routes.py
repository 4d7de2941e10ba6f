"""Route sets."""

from __future__ import annotations

import os
import shlex
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.modes import beneath_transforms
from ..errors import InputError, RowError, listing
from ..kernels.incidence import Incidence, offsets
from ..kernels.jit import Array
from ..kernels.link_lists import arrange
from ..kernels.simplices import Simplices
from ..storage import FORMATS, write_table
from . import checks
from .demand import pair_name
from .network import Network

Route = tuple[Any, ...]  # the pair, and then its link ids


class Routes:
    """Loop-free routes for every OD pair of a network: any number a pair, in the pairs' order.

    `routes` gives (origin, destination, link ids) for each route, and iterating gives them back.
    With classes it is (origin, destination, class, link ids). Where turns matter, a route may cross
    a node twice, but not a link.

    The solvers see `simplices`, which are made of arcs, and `on_links` are the same routes made of
    links. Neither is part of the public interface.
    """

    def __init__(self, network: Network, routes: Iterable[Route]) -> None:
        self.network = network
        self._simplices: Simplices | Callable[[], Simplices] = Simplices(_compile(network, routes))

    @classmethod
    def of(cls, network: Network, simplices: Simplices | Callable[[], Simplices]) -> Routes:
        """Routes that a search or a solver made, or will make when they are first needed."""
        routes = cls.__new__(cls)
        routes.network, routes._simplices = network, simplices  # noqa: SLF001
        return routes

    @property
    def simplices(self) -> Simplices:
        if not isinstance(self._simplices, Simplices):
            self._simplices = self._simplices()
        return self._simplices

    @cached_property
    def on_links(self) -> Simplices:
        arcs = self.network.access.arcs
        if arcs.are_links:
            return self.simplices
        return Simplices(arcs.to_links(self.simplices.incidence))

    def __len__(self) -> int:
        return self.simplices.num_routes

    def __getitem__(self, index: int) -> Route:
        index = range(len(self))[index]
        incidence, ids = self.on_links.incidence, self.network.link_ids
        links = incidence.links[incidence.start[index] : incidence.start[index + 1]]
        pair = self.network.pairs[self.simplices.pair[index]]
        return *pair, tuple(ids[link] for link in links.tolist())

    def __iter__(self) -> Iterator[Route]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Routes({len(self):,} routes for {self.network.num_pairs:,} OD pairs)"

    @property
    def pair_index(self) -> Tensor:
        """The position in `network.pairs` of each route's pair: (routes,)."""
        return torch.tensor(self.simplices.pair)

    def link_flow(self, route_flow: Tensor) -> Tensor:
        """Load routes onto links, x = Pᵀf: (..., routes) -> (..., links)."""
        _check_width("route_flow", route_flow, len(self), "routes")
        return self.on_links.link_sum(route_flow)

    def route_cost(self, link_cost: Tensor) -> Tensor:
        """Add up link costs along routes, C = P c: (..., links) -> (..., routes)."""
        _check_width("link_cost", link_cost, self.network.num_links, "links")
        return self.on_links.route_sum(link_cost)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file that `read_routes` reads."""
        *pairs, links = zip(*self, strict=True)
        # Version 2 adds the class. Without one, a file stays readable by every release.
        version = FORMATS["routes"] if self.network.classes else 1
        columns = {
            **dict(zip(("origin", "destination", "class"), pairs, strict=False)),
            "links": [shlex.join(map(str, route)) for route in links],
            "format_version": [version] * len(self),
        }
        write_table(path, columns)


def _check_width(name: str, values: Tensor, count: int, unit: str) -> None:
    if values.shape[-1:] != (count,):
        raise InputError(f"{name} has shape {tuple(values.shape)}, but there are {count} {unit}.")


def _turn_fault(network: Network, kind: int, before: int, link: int) -> str | None:
    access, ids = network.access, (network.link_ids[before], network.link_ids[link])
    try:
        turn = network.turn_index(*ids)
    except InputError:
        banned = not network.u_turns and network.tail[before] == network.head[link]
    else:
        banned = access.closed_turn[turn] or access.banned_turns[kind, turn]
    return "takes the banned turn from link {} to link {}".format(*ids) if banned else None


def _fault(network: Network, pair: int, links: list[int]) -> str | None:
    """Why these links are no route for the pair, if they are none."""
    tail, head, is_open, through, origin, destination = network.topology
    access, at, seen = network.access, origin[pair], {origin[pair]}
    kind, turning = access.pair_class[pair], access.arcs.turning
    for step, link in enumerate(links):
        if tail[link] != at:
            return (
                f"is at node {network.node_ids[at]} and cannot take {network.describe_link(link)}"
            )
        if not is_open[link] or access.banned_links[kind, link]:
            return (
                f"takes the {'banned' if is_open[link] else 'closed'} {network.describe_link(link)}"
            )
        if step and not through[at]:
            return f"crosses node {network.node_ids[at]}, which no route may cross"
        if step and turning[at] and (fault := _turn_fault(network, kind, links[step - 1], link)):
            return fault
        at = head[link]
        if at in seen and not turning[at]:
            return f"visits node {network.node_ids[at]} twice"
        if at in seen and link in links[:step]:
            return f"takes {network.describe_link(link)} twice"
        seen.add(at)
    return None if at == destination[pair] else f"ends at node {network.node_ids[at]}"


def _compile(network: Network, routes: Iterable[Route]) -> Incidence:
    position = {tuple(map(str, pair)): i for i, pair in enumerate(network.pairs)}
    found: dict[tuple[int, tuple[int, ...]], None] = {}
    for row, (*named, ids) in enumerate(routes):
        if len(named) != 2 + bool(network.classes):
            parts = "origin, destination, class" if network.classes else "origin, destination"
            raise RowError(f"a route of this network is ({parts}, links).", "routes", row)
        name = f"a route of {pair_name(*named)}"
        pair = position.get(tuple(map(str, named)))
        if pair is None:
            raise RowError(
                f"{name} is given, but that pair has no trips. Remove it.", "routes", row
            )
        try:
            links = [network.link_index(link) for link in checks.as_ids(ids)]
        except InputError as error:
            raise RowError(f"{name} has an unknown link. {error}", "routes", row) from None
        fault = "is given twice" if (pair, tuple(links)) in found else _fault(network, pair, links)
        if fault:
            raise RowError(f"{name} {fault}. Correct or remove it.", "routes", row)
        found[pair, tuple(links)] = None
    pairs = np.array([pair for pair, _ in found], np.int64)
    missing = np.setdiff1d(np.arange(network.num_pairs), pairs)
    if len(missing) or not found:
        names = listing(map(network.describe_pair, missing), len(missing))
        raise InputError(f"{len(missing):,} pair(s) with trips have no route: {names}. Add some.")
    start = offsets(np.array([len(links) for _, links in found]))
    flat = np.array([link for _, links in found for link in links], np.uint32)
    on_links = arrange(pairs, start, flat, network.num_pairs, network.num_links)
    on_arcs = network.access.arcs.from_links(on_links, network.access.pair_class)
    assert on_arcs is not None
    return on_arcs


@beneath_transforms()
def free_costs(network: Network, link_cost: Array | None = None) -> Array:
    """Each arc's cost without traffic, or with this cost of the links, which all classes share."""
    if link_cost is None:
        link_cost = (network.free_flow_time + network.fixed_cost).numpy()
    by_class = link_cost[None]
    if network.classes:
        money = network.toll_factor[:, None] * (network.fixed_price + network.class_price)
        by_class = by_class + (money + network.distance_factor[:, None] * network.length).numpy()
    arcs = network.access.arcs
    penalty = np.append(network.turn_penalty.numpy(), 0.0)[arcs.turn]
    return (np.where(arcs.link < 0, 0.0, by_class[:, arcs.link]) + penalty).ravel()


def shortest_routes(network: Network, k: int, *, link_cost: Tensor | None = None) -> Routes:
    """The k cheapest loop-free routes of each pair, or all that it has; cheapest first.

    The cost is `link_cost`, (links,), or else the free-flow time plus the fixed cost. Turn
    penalties and each class's own costs are added.
    """
    if not isinstance(k, Integral) or k < 1:
        raise InputError(f"k is {k!r}. It must be a whole number, 1 or more.")
    given = network.free_flow_time + network.fixed_cost if link_cost is None else link_cost
    cost = checks.as_column("link_cost", given, network.num_links, "link")
    cost[~network.topology.is_open] = 0.0
    checks.check_column("link_cost", cost, "links", network.describe_link)
    found = network.route_search.k_shortest(free_costs(network, cost), int(k))
    return Routes.of(network, Simplices(found))


def first_routes(network: Network) -> Routes:
    """A cheapest route for each pair at free flow, for a solver that then grows its own."""
    return Routes.of(network, Simplices(network.route_search.shortest(free_costs(network))))
