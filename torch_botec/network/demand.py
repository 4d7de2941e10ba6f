"""From rows of trips to one entry for each origin-destination (OD) pair."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, RowError, listing, warn
from ..kernels.jit import Array
from . import checks


class Pairs(NamedTuple):
    """The pairs that have trips, class by class, in the order in which they first stood."""

    zones: Array  # (pairs, 2): the positions of the origin and the destination among the zones
    nodes: Array  # (pairs, 2): the positions of their nodes
    kind: Array  # the number of its class
    trips: Array
    rows: Array  # where each pair first stood

    def select(self, kept: Array) -> Pairs:
        return Pairs(*(column[kept] for column in self))


def pair_name(origin: Hashable, destination: Hashable, class_name: Hashable = None) -> str:
    return f"pair {origin} -> {destination}" + (
        "" if class_name is None else f" of class {class_name}"
    )


def gather_pairs(
    origin: tuple[Hashable, ...],
    destination: tuple[Hashable, ...],
    demand: Any,
    kind: Array,
    zone_nodes: Mapping[Hashable, int],
    class_names: Sequence[Hashable],
) -> Pairs:
    """Add up repeated pairs, and leave out those that need no route."""
    if len(origin) != len(destination):
        raise InputError(f"There are {len(origin)} origins and {len(destination)} destinations.")
    trips = checks.as_column("demand", demand, len(origin), "OD pair")

    def describe(row: int) -> str:
        return pair_name(
            origin[row], destination[row], class_names[kind[row]] if class_names else None
        )

    checks.check_column("demand", trips, "demand", describe)
    number = {zone: i for i, zone in enumerate(zone_nodes)}
    ends = np.array([[number.get(z, -1) for z in side] for side in (origin, destination)], int).T
    unknown = (ends < 0).any(1) & (trips > 0)
    if unknown.any():
        row = int(unknown.argmax())
        zone = origin[row] if ends[row, 0] < 0 else destination[row]
        raise RowError(
            f"{describe(row)} has {trips[row]:g} trips, but the network has no zone {zone!r}. "
            "Check that the demand belongs to this network.",
            "demand",
            row,
        )
    node = np.array(list(zone_nodes.values()) or [0])
    inside = (node[ends[:, 0]] == node[ends[:, 1]]) & (trips > 0)
    if inside.any():
        warn(
            f"{trips[inside].sum():,.10g} intrazonal trips, of {trips.sum():,.10g} in all, "
            "use no link and are left out."
        )
    rows = np.flatnonzero((trips > 0) & ~inside)
    keys = (kind[rows] * len(zone_nodes) + ends[rows, 0]) * len(zone_nodes) + ends[rows, 1]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) < len(rows):
        again = np.delete(rows, first)
        names = listing(map(describe, again.tolist()), len(again), 3)
        warn(f"{trips[again].sum():,.10g} trips of repeated pairs are added up: {names}.")
    order = np.lexsort((first, kind[rows[first]]))
    totals = np.bincount(group, trips[rows], len(first))[order].astype(float)
    rows = rows[first[order]]
    checks.check_size("OD pairs", len(rows))
    checks.check_size("zones", len(np.unique(ends[rows])))
    return Pairs(ends[rows], node[ends[rows]], kind[rows], totals, rows)
