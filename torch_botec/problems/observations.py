"""What a calibration fits: counts on links and turns, and travel times."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, listing, warn
from ..io.observed import mean_of_days, read_observed
from ..layer import Equilibrium
from ..network import checks
from ..network.network import Network

Given = Mapping[Any, float] | str | os.PathLike[str]
Refuse = Callable[[int, str], InputError]


class Observed(NamedTuple):
    """`model` gives an equilibrium's own figure for each of the `values`."""

    values: Tensor
    model: Callable[[Equilibrium], Tensor]
    link: Tensor  # where each was taken; −1 if on no single link
    kind: Tensor  # the class of each; −1 for all


def _in_row(name: str, row: int, message: str) -> InputError:
    return InputError(f"{name}, row {row + 1}: {message}")


def _among(rows: list[int], refuse: Refuse, row: int, message: str) -> InputError:
    return refuse(rows[row], message)


def _rows(network: Network, name: str, given: Given) -> tuple[list[Any], Tensor, Refuse]:
    """The keys, the values, and a way to name a row in an error."""
    if isinstance(given, Mapping):
        keys = list(checks.as_ids(given))
        days = (checks.as_array(name, own, "observation").ravel() for own in given.values())
        values = np.array([mean_of_days(own) for own in days])
        refuse: Refuse = partial(_in_row, name)
    else:
        keys, values, refuse = read_observed(network, given, name)
    blank = np.isnan(values)
    if blank.all():
        raise InputError(f"{name} is empty, or blank throughout. Give at least one value.")
    if blank.any():
        names = listing((keys[row] for row in blank.nonzero()[0]), int(blank.sum()))
        warn(
            f"{blank.sum():,} of the {name.replace('_', ' ')} are blank, and are left out: {names}."
        )
    rows = (~blank).nonzero()[0].tolist()
    keys, values, refuse = [keys[row] for row in rows], values[rows], partial(_among, rows, refuse)
    what = "time" if name == "times" else "count"
    for row in np.flatnonzero(~((values >= 0) & (values < np.inf))).tolist()[:1]:
        link = network.has_link(keys[row])
        place = network.describe_link(network.link_index(keys[row])) if link else keys[row]
        raise refuse(row, f"{place} has {what} {values[row]:g}. It must be finite, and 0 or more.")
    return keys, torch.from_numpy(values), refuse


def _places(keys: list[Any], find: Callable[[Any], tuple[int, int]], refuse: Refuse) -> Tensor:
    found: dict[tuple[int, int], None] = {}
    for row, key in enumerate(keys):
        try:
            place = find(key)
        except InputError as error:
            raise refuse(row, str(error)) from None
        if place in found:
            raise refuse(row, f"{key} is listed twice. Keep one.")
        found[place] = None
    return torch.tensor(list(found)).T


def _vehicles(link: Tensor, kind: Tensor, equilibrium: Equilibrium) -> Tensor:
    flow = equilibrium.class_flow[:, link]
    return torch.where(kind < 0, flow.sum(0), flow[kind, torch.arange(len(link))])


def _cars(link: Tensor, equilibrium: Equilibrium) -> Tensor:
    return equilibrium.link_flow[link]


def link_counts(network: Network, given: Given, all_are_cars: bool) -> Observed:
    """Vehicles by link id, or by (link id, class). Cars alone need no proportional flows."""
    keys, values, refuse = _rows(network, "counts", given)

    def find(key: Any) -> tuple[int, int]:
        if isinstance(key, tuple) and len(key) == 2 and not network.has_link(key):
            return network.link_index(key[0]), network.class_index(key[1])
        return network.link_index(key), -1

    link, kind = _places(keys, find, refuse)
    simple = all_are_cars and bool((kind < 0).all())
    model = partial(_cars, link) if simple else partial(_vehicles, link, kind)
    return Observed(values, model, link, kind)


def _turning(turn: Tensor, equilibrium: Equilibrium) -> Tensor:
    return equilibrium.turn_flow[turn]


def turning_counts(network: Network, given: Given) -> Observed:
    """Vehicles by (from link, to link)."""
    keys, values, refuse = _rows(network, "turn_counts", given)

    def find(key: Any) -> tuple[int, int]:
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"{key!r} is no turn. Give (from link, to link).")
        return network.turn_index(*key), -1

    turn, none = _places(keys, find, refuse)
    return Observed(values, partial(_turning, turn), none, none)


def _times(link: Tensor, pair: Tensor, equilibrium: Equilibrium) -> Tensor:
    on_links = equilibrium.link_time[link]
    return (
        on_links if (pair < 0).all() else torch.where(pair < 0, on_links, equilibrium.od_time[pair])
    )


def travel_times(network: Network, given: Given) -> Observed:
    """By link id, or by OD pair. A pair without a class is that of the first class that has it."""
    keys, values, refuse = _rows(network, "times", given)
    pairs: dict[tuple[Hashable, ...], int] = {}
    if not all(map(network.has_link, keys)):
        for i, ids in reversed(list(enumerate(network.pairs))):
            pairs[tuple(map(str, ids))] = pairs[tuple(map(str, ids[:2]))] = i

    def find(key: Any) -> tuple[int, int]:
        if not isinstance(key, tuple) or network.has_link(key):
            link = network.link_index(key)
            if not network.topology.is_open[link]:
                raise InputError(f"{network.describe_link(link)} is closed, so it has no time.")
            return link, -1
        if tuple(map(str, key)) not in pairs:
            raise InputError(f"The network has no trips for the pair {key}.")
        return -1, pairs[tuple(map(str, key))]

    link, pair = _places(keys, find, refuse)
    return Observed(values, partial(_times, link, pair), link, torch.full_like(link, -1))
