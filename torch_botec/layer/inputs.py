"""Checks the arguments of a layer's call, and fills in the network's own figures."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..autodiff.closures import Closure
from ..autodiff.modes import is_transformed
from ..errors import InputError, warn
from ..kernels.jit import Array
from ..network.classes import FIGURES
from ..network.costs import table_of
from ..network.network import Network

Figures = dict[str, Tensor]
BPR = ("capacity", "free_flow_time", "b", "power")
TURN_BPR = ("turn_capacity", "turn_penalty", "turn_b", "turn_power")
_UNITS = {
    **dict.fromkeys((*BPR, "toll", "price", "preload"), "link"),
    "demand": "OD pair",
    **dict.fromkeys(TURN_BPR, "listed turn"),
    **dict.fromkeys(FIGURES, "class"),
}
TENSORS = frozenset(_UNITS)
_OF_THE_NETWORK = (
    *TENSORS - {"toll", "price"},
    "fixed_cost",
    "fixed_price",
    "class_price",
    "length",
)
_SIGNED = ("toll", "price", "turn_penalty")


def _count(name: str, network: Network) -> int:
    counts = {"link": network.num_links, "OD pair": network.num_pairs, "class": network.num_classes}
    return counts.get(_UNITS[name], len(network.turns))


def as_tensor(name: str, value: Any, network: Network, device: torch.device) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.tensor(value, dtype=torch.float64, device=device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be a tensor, not {type(value).__name__}.") from None
    count, unit = _count(name, network), _UNITS[name]
    if count == 0:
        raise InputError(f"{name} is given, but the network lists no turns. Give it turns=.")
    if value.device != device:
        raise InputError(f"{name} is on {value.device}, and the layer on {device}. Move one.")
    if value.dtype not in (torch.float32, torch.float64):
        value = value.to(torch.float32 if value.is_floating_point() else torch.float64)
    if value.ndim == 0:
        return value.expand(count)
    if value.shape[-1] != count or value.numel() == 0:
        units = "classes" if unit == "class" else f"{unit}s"
        raise InputError(
            f"{name} has shape {tuple(value.shape)}, but the network has {count} {units}. "
            f"Give it shape (..., {count}), with one value for each {unit}."
        )
    return value


def _describe(name: str, index: int, network: Network) -> str:
    if _UNITS[name] == "class":
        return f"class {network.class_names[index]}" if network.classes else "all travellers"
    by_unit = {"link": network.describe_link, "OD pair": network.describe_pair}
    return by_unit.get(_UNITS[name], network.describe_turn)(index)


def _refuse(name: str, values: Array, bad: Array, network: Network, remedy: str) -> None:
    if bad.any():
        *row, index = where = np.argwhere(bad)[0].tolist()
        batch = f" in batch entry {', '.join(map(str, row))}" if row else ""
        value, place = (
            np.broadcast_to(values, bad.shape)[tuple(where)],
            _describe(name, index, network),
        )
        raise InputError(f"{name} is {value:g} for {place}{batch}. {remedy}")


def _check_turns(name: str, values: Array, network: Network) -> None:
    delayed = network.access.turns.delayed
    if name == "turn_capacity":
        _refuse(name, values, ~(values > 0), network, "It must be positive.")
        remedy = "That turn has no delay of its own. Give it a capacity in the network's turns."
        _refuse(name, values, (values < math.inf) & ~delayed, network, remedy)
        return
    _refuse(name, values, ~(values > -math.inf), network, "It must be a number, or inf for a ban.")
    remedy = "A turn with a capacity needs a penalty of 0 or more."
    _refuse(name, values, (values < 0) & delayed, network, remedy)
    banned = values == math.inf
    always = banned.reshape(-1, len(delayed)).all(0)
    _refuse(name, values, banned & ~always, network, "A ban must hold for the whole batch.")


def _check_values(name: str, tensors: Figures, network: Network) -> None:
    values = tensors[name].numpy(force=True)
    if name in ("turn_capacity", "turn_penalty"):
        _check_turns(name, values, network)
    elif values.min() > (-math.inf if name in _SIGNED else 0.0) and values.max() < math.inf:
        return
    elif name in _SIGNED:
        remedy = "It must be finite. To close a link, pass its id in closed=."
        _refuse(name, values, ~np.isfinite(values), network, remedy)
    elif name == "capacity":
        free, b, power = (tensors[k].numpy(force=True) for k in BPR[1:])
        unused = (values == 0) & ((free == 0) | (b == 0) | (power == 0))
        remedy = "It must be positive: bound it below, for example with project_after_step."
        _refuse(name, values, ~(values > 0) & ~unused, network, remedy)
    elif name == "pce":
        good = (values > 0) & (values < math.inf)
        _refuse(name, values, ~good, network, "It must be finite, and above 0.")
    else:
        good = (values >= 0) & (values < math.inf)
        _refuse(name, values, ~good, network, "It must be finite, and 0 or more.")


class Defaults:
    """A network's tensors for one dtype and device, with time 0 on closed links."""

    def __init__(self, network: Network, dtype: torch.dtype, device: torch.device) -> None:
        with torch.inference_mode(False):
            self.tensors = {k: getattr(network, k).to(device, dtype) for k in _OF_THE_NETWORK}
            closed = self.tensors["free_flow_time"].isinf()
            self.tensors["free_flow_time"].masked_fill_(closed, 0.0)
            self.closed = closed if closed.any() else None
        self.preloaded = bool(self.tensors["preload"].any())


def class_tensors(network: Network, device: torch.device) -> Figures:
    """The figures that some class holds as a tensor, with their graphs."""
    found = {}
    for name in FIGURES:
        values = [getattr(own, name) for own in network.classes]
        if any(isinstance(value, Tensor) for value in values):
            tensors = (torch.as_tensor(v, dtype=torch.float64, device=device) for v in values)
            found[name] = torch.stack([tensor.reshape(()) for tensor in tensors])
    return found


def result_dtype(given: dict[str, Any], cost: Any, default: torch.dtype) -> torch.dtype:
    """The widest float type among the inputs, and at least float32; without any, the layer's."""
    dtypes = [v.dtype for v in given.values() if isinstance(v, Tensor) and v.is_floating_point()]
    if not dtypes and isinstance(cost, nn.Module):
        dtypes = [p.dtype for p in cost.parameters() if p.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes or [default], torch.float32)


def batch_of(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"The batch dimensions do not broadcast: {listed}.") from None


def checked(network: Network, defaults: Defaults, given: Figures) -> Figures:
    """Every figure of the call. `given` has been through `as_tensor`."""
    tensors = dict(defaults.tensors)
    for name, tensor in given.items():
        if name == "free_flow_time" and defaults.closed is not None:
            tensor = tensor.masked_fill(defaults.closed, 0.0)
        elif name not in BPR:
            # A copy: results are worked out lazily, perhaps after an optimizer has moved this.
            tensor = tensor.to(tensors["demand"].dtype, copy=True)
        tensors[name] = tensor
    batch_of({name: tuple(tensor.shape[:-1]) for name, tensor in given.items()})
    for name in given:
        _check_values(name, tensors, network)
    if "price" in given and "toll_factor" not in given and not tensors["toll_factor"].any():
        warn(
            "price has no effect, because every toll_factor is 0. Give the network or its classes "
            "the time that a unit of money is worth, or pass toll, which is in time units."
        )
    return tensors


def gathered(network: Network, given: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """A call's arguments as tensors of shape (..., n), with the classes' own among them.

    One of our cost curves becomes the tuple of its rows. No value is read, so any transform may
    be active.
    """
    if unknown := sorted(given.keys() - TENSORS - {"cost", "closed", "eta"}):
        raise InputError(f"The layer has no input {unknown[0]!r}.")
    found = class_tensors(network, device) | given if network.classes else dict(given)
    for name, value in found.items():
        if name in TENSORS and not (name == "demand" and callable(value)):
            found[name] = as_tensor(name, value, network, device)
    if "cost" not in given:
        return found
    if both := [name for name in given if name in BPR]:
        raise InputError(
            f"{both[0]} has no effect beside cost, which replaces BPR. Use it in cost."
        )
    if not callable(cost := given["cost"]):
        raise InputError(f"cost must map link flows to link times, not be a {type(cost).__name__}.")
    rows = table_of(cost, network.num_links, hyperbolas=not network.access.turns.delayed.any())
    return found if rows is None else found | {"cost": tuple(row.to(device) for row in rows)}


def closed_links(network: Network, closed: Any) -> Array | None:
    """Which links a call closes, from their ids or from a mask. None if there are none."""
    marked = np.zeros(network.num_links, bool)
    if getattr(closed, "dtype", None) in (torch.bool, np.dtype(bool)):
        if tuple(closed.shape) != marked.shape:
            raise InputError(
                f"closed has shape {tuple(closed.shape)}. Give link ids, or a mask of shape "
                f"({network.num_links},). A closure holds for the whole batch."
            )
        marked[:] = closed.tolist()
    elif closed is not None:
        marked[network.link_indices(closed)] = True
    return marked if marked.any() else None


def checked_result(name: str, result: Any, given_name: str, given: Tensor, wanted: str) -> Tensor:
    """What the user's function `name` returned must be a tensor as wide as what it was given."""
    if not isinstance(result, Tensor) or result.shape[-1:] != given.shape[-1:]:
        is_tensor = isinstance(result, Tensor)
        got = f"shape {tuple(result.shape)}" if is_tensor else type(result).__name__
        raise InputError(
            f"{name} returned {got} for {given_name} of shape {tuple(given.shape)}. "
            f"It must return a tensor with {wanted}."
        )
    return result


def probe(
    name: str, function: Callable[[Tensor], Any], trial: Tensor, dtypes: list[torch.dtype]
) -> tuple[Any, Any, torch.dtype]:
    """Try a user's function in the first of `dtypes` that it accepts.

    Returns it as a `Closure` where a derivative may follow, its result, and that dtype.
    """

    def attempt(dtype: torch.dtype) -> tuple[Any, Any, torch.dtype]:
        if torch.is_grad_enabled() or is_transformed():
            return *Closure.of(name, function, trial.to(dtype)), dtype
        return function, function(trial.to(dtype)), dtype

    for dtype in dtypes[:-1]:
        with contextlib.suppress(
            RuntimeError
        ):  # torch's layers refuse a dtype other than their own
            return attempt(dtype)
    return attempt(dtypes[-1])


def dispersion(eta: Any, batch: tuple[int, ...], like: Tensor) -> tuple[float, Tensor | None]:
    """The largest η, and each row's if it is a tensor, (..., 1): as `LowerLevel` takes them."""
    if not isinstance(eta, Tensor):
        return float(eta), None
    return float(eta.detach().max()), eta.to(like, copy=True).expand(*batch, 1).reshape(-1, 1)
