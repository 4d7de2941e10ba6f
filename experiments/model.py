"""From the config to the network, its changes and its demand curve."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_botec import datasets
from torch_botec.conf.schema import Config, NetworkConfig
from torch_botec.errors import InputError
from torch_botec.io import read_network, read_scenarios
from torch_botec.io.turn_table import Junctions
from torch_botec.network.classes import TravellerClass
from torch_botec.network.demand_curves import BinaryLogit, ConstantElasticity
from torch_botec.network.network import Network, quietly_closed
from torch_botec.problems.links import ChosenLinks, spread

_FOR_ANY_NETWORK = ("toll_factor", "distance_factor", "u_turns")
_AMOUNTS = {"price": "toll charge amount", "preload": "flow volume buses"}


def _classes(given: Any) -> Any:
    """A file, or each class's arguments by its name."""
    if not isinstance(given, Mapping):
        return given
    found = []
    for name, own in given.items():
        try:
            found.append(
                TravellerClass(name, **own if isinstance(own, Mapping) else {"demand": own})
            )
        except TypeError as error:
            raise InputError(f"network.classes.{name} cannot be used: {error}.") from None
    return found


def _read(config: Config) -> tuple[Network, Tensor | None]:
    usual, scenarios = asdict(NetworkConfig()), config.scenarios
    options = {k: v for k, v in asdict(config.network).items() if v != usual[k] and k != "name"}
    if (name := config.network.name) != "files":
        changed = [f"network.{key}" for key in options if key not in _FOR_ANY_NETWORK]
        if changed or scenarios.files:
            raise InputError(f"{(*changed, 'scenarios.files')[0]} needs network=files. Add that.")
        if name not in datasets.__all__:
            raise InputError(f"network.name is {name!r}. Choose a network with network=NAME.")
        network = getattr(datasets, name)()
        return network.replace(**options) if options else network, None
    if "path" not in options:
        raise InputError("network=files needs network.path, the link file or its folder.")
    options["classes"] = _classes(options.get("classes"))
    if not scenarios.files:
        return read_network(**options), None
    if "demand" in options or scenarios.factors:
        raise InputError("scenarios.files replaces network.demand and scenarios.factors.")
    return read_scenarios(demands=scenarios.files, **options)


def _with_all_turns(network: Network) -> Network:
    """The network with every free turn listed, so that each has a flow."""
    junctions, ids = Junctions(list(network.tail), list(network.head), []), network.link_ids
    turns = (
        turn
        for node in network.node_ids
        if node not in network.no_through
        for turn in junctions.at(node)
    )
    free = [
        (ids[p], ids[q]) for p, q in turns if network.u_turns or not junctions.is_u_turn((p, q))
    ]
    listed = set(network.turns)
    rows = network.arguments()["turns"] + [turn for turn in free if turn not in listed]
    return network.replace(turns=rows, reading=network.reading)


def network_and_demand(config: Config) -> tuple[Network, Tensor | None]:
    """The network before any `change`, and its demand scenarios if there are any."""
    network, demand = _read(config)
    if not network.num_pairs:
        raise InputError(f"{config.network.path} comes without trips. Give them as network.demand.")
    if config.scenarios.factors:
        factors = torch.tensor(config.scenarios.factors, dtype=torch.float64)
        demand = factors[:, None] * network.demand
    return _with_all_turns(network) if config.output.all_turns else network, demand


def _by_link(network: Network, name: str, given: Any) -> Tensor:
    """From a file, or from amounts by link id."""
    if not isinstance(given, str | Mapping):
        raise InputError(f"change.{name} must be a file, or amounts by link, as in {{16:2.5}}.")
    values = list(given.values()) if isinstance(given, Mapping) else None
    chosen = ChosenLinks(network, given, {name: _AMOUNTS[name]}, {name: values})
    chosen.refuse(chosen.column(name).isnan(), f"has no {name}. Give it one.")
    return spread(network, chosen.index, chosen.column(name))


def changed(config: Config, network: Network) -> Network:
    """The network with the prices and preloads of `change` added, and its links closed."""
    own, changes = config.change, dict[str, Any]()
    if own.price is not None:
        if not network.toll_factor.any():
            raise InputError(
                "change.price needs network.toll_factor, the time that money is worth."
            )
        changes["fixed_price"] = network.fixed_price + _by_link(network, "price", own.price)
    if own.preload is not None:
        changes["preload"] = network.preload + _by_link(network, "preload", own.preload)
    if own.closed is not None:
        links = torch.tensor(network.link_indices(own.closed), dtype=torch.int64)
        changes["free_flow_time"] = network.free_flow_time.index_fill(0, links, torch.inf)
    with quietly_closed():
        return network.replace(**changes, reading=network.reading) if changes else network


def _by_pair(network: Network, name: str, given: Any) -> Tensor:
    """From one number, or from one for each class."""
    values = torch.full((network.num_classes,), torch.nan, dtype=torch.float64)
    try:
        for own, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
            values[slice(None) if own is None else network.class_index(own)] = float(value)
    except TypeError:
        values[:] = torch.nan
    if values.isnan().any():
        raise InputError(
            f"elastic.{name} needs one number, or one for each class, as in {{car:0.3}}."
        )
    return values[network.pair_class]


def elastic(config: Config, network: Network) -> Callable[[Tensor, Tensor], Any] | None:
    """The function from today's trips and costs to the demand curve, if there is one."""
    given = {name: value for name, value in asdict(config.elastic).items() if value is not None}
    if not given:
        return None
    if set(given) not in ({"elasticity"}, {"share", "scale"}):
        raise InputError("Give elastic.elasticity, or else both elastic.share and elastic.scale.")
    curve = ConstantElasticity if "elasticity" in given else BinaryLogit
    return partial(curve, **{name: _by_pair(network, name, own) for name, own in given.items()})
