"""Several demands for one network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..network.network import Network
from .ledger import accounting
from .read import read_network
from .text import fault


@accounting()
def read_scenarios(path: Any, demands: Sequence[Any], **options: Any) -> tuple[Network, Tensor]:
    """A network with every pair of any demand file, and the demands: (scenarios, pairs).

    The network's own demand is their mean. `options` are those of `read_network`.
    """
    if isinstance(demands, str) or not demands:
        raise InputError(f"demands is {demands!r}. It must be a list of demand files.")
    if options.get("classes") is not None:
        raise InputError(
            "Scenario files have no classes. Scale the demand, or pass it as a tensor."
        )
    networks = [read_network(path, demand, **options) for demand in demands]
    for demand, network in zip(demands, networks, strict=True):
        if network.link_ids != networks[0].link_ids:
            raise fault(
                demand, None, f"needs other zone connectors than {demands[0]}. Add centroids."
            )
    pairs = dict.fromkeys(pair for network in networks for pair in network.pairs)
    position = {pair: i for i, pair in enumerate(pairs)}
    trips = torch.zeros(len(networks), len(pairs), dtype=torch.float64)
    for row, network in zip(trips, networks, strict=True):
        row[[position[pair] for pair in network.pairs]] = network.demand
    origin, destination = zip(*pairs, strict=True)
    whole = networks[0].replace(
        origin=origin,
        destination=destination,
        demand=trips.mean(0),
        zones={zone: node for network in networks for zone, node in network.zones.items()},
        reading=networks[0].reading,
        no_through=frozenset().union(*(network.no_through for network in networks)),
    )
    return whole, trips
