"""Route sets."""

from __future__ import annotations

import os
import shlex
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, RowError, listing
from ..kernels.incidence import Incidence, offsets
from ..kernels.link_lists import arrange
from ..kernels.simplices import Simplices
from ..storage import FORMATS, write_table
from . import checks
from .network import Network

Route = tuple[Hashable, Hashable, tuple[Hashable, ...]]


class Routes:
    """Loop-free routes for every OD pair of a network: any number a pair, in the pairs' order.

    `routes` gives (origin, destination, link ids) for each route, and iterating gives them back.
    The solvers see them as `simplices`, which is no part of the public interface.
    """

    def __init__(
        self, network: Network, routes: Iterable[tuple[Hashable, Hashable, Sequence[Hashable]]]
    ) -> None:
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

    def __len__(self) -> int:
        return self.simplices.num_routes

    def __getitem__(self, index: int) -> Route:
        index = range(len(self))[index]
        incidence, ids = self.simplices.incidence, self.network.link_ids
        links = incidence.links[incidence.start[index] : incidence.start[index + 1]]
        origin, destination = self.network.pairs[self.simplices.pair[index]]
        return origin, destination, tuple(ids[link] for link in links.tolist())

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
        return self.simplices.link_sum(route_flow)

    def route_cost(self, link_cost: Tensor) -> Tensor:
        """Add up link costs along routes, C = P c: (..., links) -> (..., routes)."""
        _check_width("link_cost", link_cost, self.network.num_links, "links")
        return self.simplices.route_sum(link_cost)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file that `read_routes` reads."""
        origin, destination, links = zip(*self, strict=True)
        columns = {
            "origin": origin,
            "destination": destination,
            "links": [shlex.join(map(str, route)) for route in links],
            "format_version": [FORMATS["routes"]] * len(self),
        }
        write_table(path, columns)


def _check_width(name: str, values: Tensor, count: int, unit: str) -> None:
    if values.shape[-1:] != (count,):
        raise InputError(f"{name} has shape {tuple(values.shape)}, but there are {count} {unit}.")


def _fault(network: Network, pair: int, links: list[int]) -> str | None:
    """Why these links are no route for the pair, if they are none."""
    tail, head, is_open, through, origin, destination = network.topology
    at, seen = origin[pair], {origin[pair]}
    for step, link in enumerate(links):
        if tail[link] != at:
            return (
                f"is at node {network.node_ids[at]} and cannot take {network.describe_link(link)}"
            )
        if not is_open[link]:
            return f"takes the closed {network.describe_link(link)}"
        if step and not through[at]:
            return f"crosses node {network.node_ids[at]}, which no route may cross"
        at = head[link]
        if at in seen:
            return f"visits node {network.node_ids[at]} twice"
        seen.add(at)
    return None if at == destination[pair] else f"ends at node {network.node_ids[at]}"


def _compile(
    network: Network, routes: Iterable[tuple[Hashable, Hashable, Sequence[Hashable]]]
) -> Incidence:
    position = {(str(o), str(d)): i for i, (o, d) in enumerate(network.pairs)}
    found: dict[tuple[int, tuple[int, ...]], None] = {}
    for row, (origin, destination, ids) in enumerate(routes):
        name = f"a route of pair {origin} -> {destination}"
        pair = position.get((str(origin), str(destination)))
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
    return arrange(pairs, start, flat, network.num_pairs, network.num_links)


def shortest_routes(network: Network, k: int, *, link_cost: Tensor | None = None) -> Routes:
    """The k cheapest loop-free routes of each pair, or all that it has; cheapest first.

    The cost is `link_cost`, (links,), or else the free-flow time plus the fixed cost.
    """
    if not isinstance(k, Integral) or k < 1:
        raise InputError(f"k is {k!r}. It must be a whole number, 1 or more.")
    given = network.free_flow_time + network.fixed_cost if link_cost is None else link_cost
    cost = checks.as_column("link_cost", given, network.num_links, "link")
    cost[~network.topology.is_open] = 0.0
    checks.check_column("link_cost", cost, "links", network.describe_link)
    return Routes.of(network, Simplices(network.route_search.k_shortest(cost, int(k))))


def first_routes(network: Network) -> Routes:
    """A cheapest route for each pair at free flow, for a solver that then grows its own."""
    cost = (network.free_flow_time + network.fixed_cost).numpy()
    return Routes.of(network, Simplices(network.route_search.shortest(cost)))
