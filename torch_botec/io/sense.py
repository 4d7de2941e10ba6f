"""Checks that a network which was read without a fault also makes sense."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..errors import listing, warn
from ..network.network import Network
from .text import loose_id

_JAMMED = 1e4  # times the free-flow time
_CONNECTOR = 8  # times the median capacity


def report_jam(network: Network, path: object) -> None:
    """Warn if most trips cannot even leave their zone at a sane speed."""
    names = ("demand", "capacity", "b", "power", "free_flow_time")
    topology, values = network.topology, {name: getattr(network, name).numpy() for name in names}
    nodes = len(topology.through)
    leaving = np.bincount(topology.origin, values["demand"], nodes)
    room = np.bincount(topology.tail, values["capacity"], nodes)
    with np.errstate(all="ignore"):
        delay = values["b"] * (leaving / room)[topology.tail] ** values["power"]
    least = np.full(nodes, np.inf)
    np.minimum.at(least, topology.tail, np.nan_to_num(delay) * (values["free_flow_time"] > 1e-6))
    jammed = leaving[least > _JAMMED].sum()
    if jammed > leaving.sum() / 2:
        warn(
            f"{path}: the units are implausible. {jammed:,.10g} trips would take over "
            f"{_JAMMED:,.0f} times the free-flow time on their first link. Check that demand and "
            "capacity are in the same units, and for the same period: see capacity_factor=."
        )


def report_spellings(nodes: list[Hashable], path: object) -> None:
    """Warn of nodes whose ids differ only in case, spaces or leading zeros."""
    groups: dict[str, list[Hashable]] = {}
    for node in dict.fromkeys(nodes):
        groups.setdefault("".join(loose_id(node).split()), []).append(node)
    if alike := [" and ".join(map(repr, own)) for own in groups.values() if len(own) > 1]:
        warn(
            f"{path}: some nodes differ only in spelling, and are read as different nodes: "
            f"{listing(alike, len(alike), 5)}. If they are one, spell them alike."
        )


def report_crossed_zones(network: Network, path: object) -> None:
    """Warn of zones that routes may cross, although all their links look like connectors."""
    tail, head, is_open, through, origin, destination = network.topology
    time, capacity, b = (getattr(network, k).numpy() for k in ("free_flow_time", "capacity", "b"))
    connector = (time == 0) | (capacity >= _CONNECTOR * np.median(capacity)) | (b == 0)
    if connector[is_open].mean() > 0.8 if is_open.any() else True:
        return
    suspect = np.zeros(len(through), bool)
    suspect[origin] = suspect[destination] = True
    suspect[tail[~connector]] = suspect[head[~connector]] = False
    neighbours = np.unique(
        np.append(np.stack([tail, head], 1), np.stack([head, tail], 1), 0), axis=0
    )
    suspect &= through & (np.bincount(neighbours[:, 0], minlength=len(through)) > 1)
    suspect &= np.isin(np.arange(len(through)), tail) & np.isin(np.arange(len(through)), head)
    if suspect.any():
        names = listing(
            (network.node_ids[node] for node in np.flatnonzero(suspect)), int(suspect.sum())
        )
        warn(
            f"{path}: routes may cross {suspect.sum():,} zone(s) that look like centroids: "
            f"{names}. "
            "Forbid that with through_zones=False, or confirm it with through_zones=True."
        )
