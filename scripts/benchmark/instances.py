"""The networks and route sets that are measured."""

from __future__ import annotations

import os
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_botec as tb

_OPTIONS: dict[str, dict[str, Any]] = {
    "Chicago-Sketch": {"toll_factor": 0.02, "distance_factor": 0.04},
    "gmns/Lima": {"length_unit": "foot", "drop_unreachable": True},
}


def folder() -> Path:
    if not os.environ.get("TORCH_BOTEC_NETWORKS"):
        raise SystemExit("Set TORCH_BOTEC_NETWORKS to the folder of public networks.")
    return Path(os.environ["TORCH_BOTEC_NETWORKS"])


@cache
def published(name: str) -> tb.Network:
    with warnings.catch_warnings(action="ignore", category=tb.InputWarning):
        return tb.read_network(folder() / name, **_OPTIONS.get(name, {}))


@cache
def with_gravity(name: str, zones: int, total: float, every: int = 1) -> tb.Network:
    """A network that comes without trips, with `total` trips between each `every`-th zone.

    They fall with free-flow time, and a pair with under a thousandth of the mean is left out.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    network, random = published(name), np.random.default_rng(0)
    tail, head = np.array(network.tail), np.array(network.head)
    size = max(tail.max(), head.max()) + 1
    graph = sparse.csr_matrix((network.free_flow_time.numpy() + 1e-3, (tail, head)), (size, size))
    chosen = np.arange(1, zones + 1, every)
    minutes = csgraph.dijkstra(graph, indices=chosen)[:, chosen]
    weight = random.uniform(0.5, 1.5, len(chosen))
    trips = np.outer(weight, weight) * np.exp(-minutes / 10) * (1 - np.eye(len(chosen)))
    origin, destination = np.nonzero(trips > 1e-3 * trips.mean())
    demand = trips[origin, destination]
    with warnings.catch_warnings(action="ignore", category=tb.InputWarning):
        return network.replace(
            origin=chosen[origin],
            destination=chosen[destination],
            demand=demand * total / demand.sum(),
            drop_unreachable=True,
        )


def chicago_regional(every: int = 1) -> tb.Network:
    return with_gravity("chicago-regional", 1790, 1_360_427 / every, every)


@cache
def chicago_routes() -> tb.Routes:
    """Two routes a pair, and a third for every seventh pair."""
    routes = tb.shortest_routes(published("Chicago-Sketch"), 3)
    pair = routes.pair_index
    kept = (torch.arange(len(routes)) - torch.searchsorted(pair, pair) < 2) | (pair % 7 == 0)
    return tb.Routes(routes.network, (routes[i] for i in kept.nonzero()[:, 0].tolist()))


def city(side: int, zones: int) -> tb.Network:
    """A street grid with an arterial every fifth street, and gravity trips between all zones."""
    random = np.random.default_rng(0)
    node = np.arange(side * side).reshape(side, side)
    first = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    second = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    street = np.where(second - first == 1, first // side, first % side)
    arterial = np.tile(street % 5 == 0, 2)
    spots = random.choice(node.size, zones, replace=False)
    origin, destination = (spots[i] for i in np.nonzero(~np.eye(zones, dtype=bool)))
    blocks = abs(origin // side - destination // side) + abs(origin % side - destination % side)
    trips = np.exp(-blocks / 15) * random.uniform(0.5, 1.5, len(blocks))
    return tb.Network(
        np.concatenate([first, second]),
        np.concatenate([second, first]),
        free_flow_time=np.where(arterial, 0.25, 0.5) * random.uniform(0.8, 1.2, len(arterial)),
        capacity=np.where(arterial, 2400.0, 700.0),
        origin=origin,
        destination=destination,
        demand=trips * 300 * len(arterial) / (trips @ blocks),
    )
