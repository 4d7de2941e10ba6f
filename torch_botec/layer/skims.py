"""Skims: what a trip takes between any two zones, for each class."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..autodiff.linear import to_array
from ..errors import InputError
from ..kernels.jit import Array
from ..kernels.simplices import Simplices
from ..network import checks
from ..network.access import Access
from ..network.arcs import Arcs
from ..network.network import Network
from .accounts import Accounts
from .model import on_arcs


class Skims(NamedTuple):
    """Each tensor is (..., classes, origins, destinations), in the order of `zones`.

    A pair with trips has its travellers' mean, and any other that of a cheapest route. The
    diagonal is 0, and a pair without a route is infinite. `time` includes the turns.
    """

    zones: tuple[Hashable, ...]
    time: Tensor
    length: Tensor
    money: Tensor
    cost: Tensor


def _zones(network: Network, wanted: Iterable[Hashable] | None) -> tuple[Hashable, ...]:
    known = network.zones
    if wanted is None:
        if len(known) < len(network.node_ids):
            return tuple(known)
        every = list(known)  # none were declared, so only trips can tell
        return tuple(every[i] for i in np.unique(network.pair_zones))
    zones = tuple(dict.fromkeys(checks.one_or_more(wanted)))
    if unknown := [zone for zone in zones if zone not in known]:
        raise InputError(f"The network has no zone {unknown[0]!r}.")
    return zones


def _arc_values(accounts: Accounts, arcs: Arcs) -> Tensor:
    """The time, length, money and cost of each arc: (batch, 4, all arcs)."""
    time, turns = accounts.link_time[:, None], accounts.turn_time
    found = [
        on_arcs(arcs, time, turns),
        on_arcs(arcs, accounts.figures["length"].expand_as(time)),
        on_arcs(arcs, accounts.money),
        on_arcs(arcs, accounts.class_cost, turns),
    ]
    return torch.stack(found, 1)


def _between_all(network: Network, nodes: Array) -> tuple[Access, Array]:
    """Every class's pairs of two different nodes, and their places in the flattened skims."""
    own, size = network.access, len(nodes)
    apart = np.broadcast_to(nodes[:, None] != nodes, (network.num_classes, size, size))
    checks.check_size("OD pairs", apart.size, "The skim")
    kind, origin, destination = apart.nonzero()
    topology = own.topology._replace(origin=nodes[origin], destination=nodes[destination])
    bans = own.closed_turn, own.banned_links, own.banned_turns
    return Access(topology, kind, own.turns, *bans), np.flatnonzero(apart)


def skim(
    accounts: Accounts, wanted: Iterable[Hashable] | None
) -> tuple[tuple[Hashable, ...], Tensor]:
    """The zones, and the four skims: (batch, 4, classes, zones, zones)."""
    network, call = accounts.network, accounts.call
    zones, node_of = _zones(network, wanted), network.zones
    position = {node: i for i, node in enumerate(network.node_ids)}
    access, places = _between_all(network, np.array([position[node_of[z]] for z in zones], int))
    shape, values = (
        (network.num_classes, len(zones), len(zones)),
        _arc_values(accounts, access.arcs),
    )
    result = values.new_zeros(len(values), 4, int(np.prod(shape)))
    result[..., places] = torch.inf
    if len(places):
        closed = None if call.closed_links is None else call.closed_links.numpy(force=True)
        search = access.search(lambda _: "A link")
        search = search._replace(closed=access.closed_arcs(closed, call.closed_turns))
        for b, own in enumerate(values):
            routes = search.shortest(to_array(own[3]))
            reached = places[np.diff(routes.pair_start) > 0]
            result[b][:, reached] = Simplices(routes).route_sum(own)
    number = {zone: i for i, zone in enumerate(zones)}
    ends = np.array([number.get(zone, -1) for zone in node_of])[network.pair_zones]
    inside = np.flatnonzero((ends >= 0).all(1))
    travelled = np.ravel_multi_index((network.access.pair_class[inside], *ends[inside].T), shape)
    for i, own in enumerate(_arc_values(accounts, accounts.arcs).unbind(1)):
        result[:, i, travelled] = accounts.pair_mean(own)[:, inside]
    return zones, result.unflatten(2, shape)
