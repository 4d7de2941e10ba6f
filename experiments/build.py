"""From the config to the library's objects."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from torch import distributed

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError
from torch_botec.io import read_routes
from torch_botec.layer import TrafficEquilibriumLayer
from torch_botec.network.network import Network
from torch_botec.network.routes import first_routes, shortest_routes

from . import model

_SEARCH = "iterations resume scheduler loss search diagnostics"
_SECTIONS = {
    "paper": f"design scenarios elastic {_SEARCH}",
    "design": f"design scenarios elastic {_SEARCH}",
    "tolls": f"tolls scenarios elastic {_SEARCH}",
    "projects": "projects scenarios elastic iterations resume loss",
    "signals": f"signals scenarios {_SEARCH}",
    "calibrate": f"calibrate elastic {_SEARCH}",
    "convergence": "design convergence iterations scheduler loss search",
    "assign": "assign scenarios elastic",
}


def flatten(config: Any, prefix: str = "") -> dict[str, Any]:
    """Every key, with its dots, and its value."""
    found: dict[str, Any] = {}
    for key, value in (config if isinstance(config, Mapping) else asdict(config)).items():
        nested = isinstance(value, Mapping) and value
        found |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return found


def _unused_sections(config: Config) -> set[str]:
    return set(" ".join(_SECTIONS.values()).split()) - set(_SECTIONS[config.experiment].split())


def settings_in_use(config: Config) -> dict[str, Any]:
    unused = _unused_sections(config)
    return {k: v for k, v in flatten(config).items() if k.partition(".")[0] not in unused}


def changed_settings(config: Config) -> list[str]:
    """The keys that differ from their defaults."""
    usual = flatten(Config())
    return [key for key, value in flatten(config).items() if value != usual.get(key)]


def check_sections(config: Config) -> None:
    """Refuse a key that the experiment would pass over."""
    unused = _unused_sections(config)
    for key in changed_settings(config):
        section = key.partition(".")[0]
        if section in unused:
            users = " or ".join(name for name, own in _SECTIONS.items() if section in own.split())
            raise InputError(
                f"{key} has no effect on experiment={config.experiment}. It is for {users}."
            )


def layer(config: Config, network: Network) -> TrafficEquilibriumLayer:
    own, k = config.layer, config.routes.k
    if config.routes.path is None:
        if k is None and own.grow_routes and own.eta == 0:
            return TrafficEquilibriumLayer(first_routes(network), **asdict(own))
        return TrafficEquilibriumLayer(
            shortest_routes(network, 5 if k is None else k), **asdict(own)
        )
    if k is not None:
        raise InputError("routes.k has no effect beside routes.path. Give one of them.")
    return TrafficEquilibriumLayer(read_routes(network, config.routes.path), **asdict(own))


def target(name: str, node: dict[str, Any], *later: Any) -> Callable[..., Any] | None:
    """A `_target_` with its keys bound. `later` stands for the arguments that it will get."""
    keys = {key: value for key, value in node.items() if key not in ("_target_", "_partial_")}
    if node.get("_target_") is None:
        if keys:
            raise InputError(f"{name}.{next(iter(keys))} needs {name}._target_.")
        return None
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = get_object(node["_target_"])
        if name == "loss" and inspect.isclass(found):
            later = ()  # its instance gets them
        inspect.signature(found).bind(*later, **keys)
    except (ImportError, TypeError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"{name}._target_={node['_target_']} cannot be used: {cause}.") from None
    return instantiate(node | {"_partial_": True}, _convert_="all")


def loss(config: Config) -> Callable[..., Any] | None:
    found = target("loss", config.loss, "equilibrium", "decision")
    return found() if isinstance(found, partial) and inspect.isclass(found.func) else found


def problem_options(config: Config, say: Callable[[Network], None]) -> dict[str, Any]:
    """The arguments that every problem takes. `say` gets the network as it was read."""
    network, demand = model.network_and_demand(config)
    say(network)
    network = model.changed(config, network)
    return {
        "network": network,
        "layer": layer(config, network),
        "loss": loss(config),
        "demand": demand,
        "elastic": model.elastic(config, network),
        "weights": config.scenarios.weights,
        "distributed": distributed.is_initialized(),
    }


def search_options(config: Config) -> dict[str, Any]:
    """The arguments of `optimize`."""
    node = dict(config.optimizer)
    method = node.pop("method", "auto")
    scheduler = target("scheduler", config.scheduler, "optimizer")
    if optimizer := target("optimizer", node, "parameters"):
        try:
            trial = optimizer([torch.zeros(1, requires_grad=True)])
            if scheduler:
                scheduler(trial)
        except (TypeError, ValueError) as error:
            raise InputError(f"The optimizer or scheduler refuses its keys: {error}") from None
    own = {"method": optimizer or method, "scheduler": scheduler}
    return asdict(config.search) | own | {"iterations": config.iterations, "seed": config.seed}


def links(value: Any) -> Any:
    """A list of ids or a file's path, from either of them or from one id."""
    return [value] if isinstance(value, int) else value
