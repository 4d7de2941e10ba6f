"""Tables in the user's own ids, as columns that `write_table` or a data frame takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..network.network import Network
from ..problems.signals import Plan, Signals

Columns = dict[str, list[Any]]


def _as_lists(columns: Mapping[str, Any], count: int, unit: str) -> Columns:
    found = {}
    for name, values in columns.items():
        shape = tuple(values.shape) if hasattr(values, "shape") else (len(values),)
        if shape != (count,):
            raise InputError(
                f"{name} has shape {shape}, but there are {count} {unit}s. "
                f"Give one value for each {unit}."
            )
        found[name] = values.tolist() if hasattr(values, "tolist") else list(values)
    return found


def link_table(network: Network, /, **columns: Any) -> Columns:
    """Each link's id, tail and head, and further columns with one value a link."""
    ids = {"link": network.link_ids, "tail": network.tail, "head": network.head}
    return _as_lists(ids | columns, network.num_links, "link")


def pair_table(network: Network, /, **columns: Any) -> Columns:
    """Each OD pair's origin, destination and any class, and columns with one value a pair."""
    names = ("origin", "destination", "class")[: 3 if network.classes else 2]
    ids = {name: [pair[i] for pair in network.pairs] for i, name in enumerate(names)}
    return _as_lists(ids | columns, network.num_pairs, "OD pair")


def turn_table(network: Network, /, **columns: Any) -> Columns:
    """Each listed turn's two links and its node, and further columns with one value a turn."""
    ids = {
        "from_link": [first for first, _ in network.turns],
        "to_link": [second for _, second in network.turns],
        "node": [network.head[network.link_index(first)] for first, _ in network.turns],
    }
    return _as_lists(ids | columns, len(network.turns), "listed turn")


def class_table(network: Network, /, **columns: Any) -> Columns:
    """Each class's name, and further columns with one value a class."""
    return _as_lists(
        {"class": network.class_names or ("all",)} | columns, network.num_classes, "class name"
    )


def timing_table(signals: Signals, plan: Plan) -> Columns:
    """When each signal group's green starts and ends, in seconds of the cycle."""
    groups = [(junction, group) for junction in signals.junctions for group in junction.groups]
    seconds = {
        "cycle": plan.cycle.expand(len(groups)),
        "start": plan.start % plan.cycle,
        "green": plan.green,
        "end": (plan.start + plan.green) % plan.cycle,
    }
    if all((values == values.round()).all() for values in seconds.values()):
        seconds = {name: values.long() for name, values in seconds.items()}
    names = {
        "junction": [junction.node for junction, _ in groups],
        "group": [group.name for _, group in groups],
    }
    return _as_lists(names | seconds, len(groups), "signal group")
