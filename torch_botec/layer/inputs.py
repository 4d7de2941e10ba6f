"""Checks the arguments of a layer's call, and turns them into a `LowerLevel`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import InputError
from ..kernels.jit import Array
from ..network.costs import bpr_time
from ..network.network import Network
from ..network.routes import Routes
from ..solvers.lower_level import LowerLevel

Cost = Callable[[Tensor], Tensor]
_BPR = ("capacity", "free_flow_time", "b", "power")
TENSORS = frozenset({*_BPR, "toll", "demand"})


def _tensor(name: str, value: Any, network: Network, device: torch.device) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.tensor(value, dtype=torch.float64, device=device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be a tensor, not {type(value).__name__}.") from None
    count, unit = (
        (network.num_pairs, "OD pair") if name == "demand" else (network.num_links, "link")
    )
    if value.ndim == 0:
        return value.expand(count)
    if value.shape[-1] != count or value.numel() == 0:
        raise InputError(
            f"{name} has shape {tuple(value.shape)}, but the network has {count} {unit}s. "
            f"Give it shape (..., {count}), with one value for each {unit}."
        )
    return value


def _refuse(name: str, values: Array, bad: Array, network: Network, remedy: str) -> None:
    if bad.any():
        *row, index = where = np.argwhere(bad)[0].tolist()
        place = network.describe_pair(index) if name == "demand" else network.describe_link(index)
        batch = f" in batch entry {', '.join(map(str, row))}" if row else ""
        value = np.broadcast_to(values, bad.shape)[tuple(where)]
        raise InputError(f"{name} is {value:g} for {place}{batch}. {remedy}")


def _check_values(name: str, tensors: dict[str, Tensor], network: Network) -> None:
    values = tensors[name].numpy(force=True)
    if values.min() > (-math.inf if name == "toll" else 0.0) and values.max() < math.inf:
        return
    if name == "toll":
        _refuse(name, values, ~np.isfinite(values), network, "It must be finite.")
    elif name == "capacity":
        free, b, power = (tensors[k].numpy(force=True) for k in _BPR[1:])
        unused = (values == 0) & ((free == 0) | (b == 0) | (power == 0))
        remedy = "It must be positive: bound it below, for example with project_after_step."
        _refuse(name, values, ~(values > 0) & ~unused, network, remedy)
    else:
        good = (values >= 0) & (values < math.inf)
        _refuse(name, values, ~good, network, "It must be finite, and 0 or more.")


class Defaults:
    """A network's tensors for one dtype and device, with time 0 on closed links."""

    def __init__(self, network: Network, dtype: torch.dtype, device: torch.device) -> None:
        with torch.inference_mode(False):
            names = (*_BPR, "demand", "fixed_cost")
            self.tensors = {name: getattr(network, name).to(device, dtype) for name in names}
            closed = self.tensors["free_flow_time"].isinf()
            self.tensors["free_flow_time"].masked_fill_(closed, 0.0)
            self.closed = closed if closed.any() else None
            self.demand = self.tensors["demand"][None]


def result_dtype(given: dict[str, Any], cost: Cost | None, default: torch.dtype) -> torch.dtype:
    """The widest float type among the inputs, and at least float32; without any, the layer's."""
    dtypes = [v.dtype for v in given.values() if isinstance(v, Tensor) and v.is_floating_point()]
    if not dtypes and isinstance(cost, nn.Module):
        dtypes = [p.dtype for p in cost.parameters() if p.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes or [default], torch.float32)


def _call_cost(cost: Cost, closed: Tensor | None, flow: Tensor) -> Tensor:
    time = cost(flow)
    if not isinstance(time, Tensor) or time.shape[-1:] != flow.shape[-1:]:
        got = f"shape {tuple(time.shape)}" if isinstance(time, Tensor) else type(time).__name__
        raise InputError(
            f"cost returned {got} for link flows of shape {tuple(flow.shape)}. "
            "It must return a tensor with one time for each link."
        )
    return time if closed is None else time.masked_fill(closed, 0.0)


def _call_bpr(parameters: tuple[Tensor, ...], flow: Tensor) -> Tensor:
    return bpr_time(flow, *(parameter.to(flow.dtype) for parameter in parameters))


def _batch_of(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if not any(shapes.values()):
        return ()
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"The batch dimensions do not broadcast: {listed}.") from None


@torch.no_grad()
def _probe(
    time: Cost, routes: Routes, demand: Tensor, batch: tuple[int, ...], dtypes: list[torch.dtype]
) -> tuple[tuple[int, ...], torch.dtype]:
    """A cost's own batch dimensions, and the first of `dtypes` that it accepts."""
    flow = demand.new_ones(*batch, routes.network.num_links)
    for dtype in dtypes[:-1]:
        try:
            return tuple(time(flow.to(dtype)).shape[:-1]), dtype
        except RuntimeError:  # torch's layers refuse a dtype other than their own
            continue
    return tuple(time(flow.to(dtypes[-1])).shape[:-1]), dtypes[-1]


def lower_level(
    routes: Routes,
    defaults: Defaults,
    given: dict[str, Any],
    cost: Cost | None,
    eta: float,
    weighted: bool,
    dtypes: list[torch.dtype],
) -> LowerLevel:
    """`given` holds the tensors that replace the network's. `dtypes` are for `cost`, best first."""
    network, tensors = routes.network, dict(defaults.tensors)
    device, shapes = tensors["demand"].device, {}
    for name, value in given.items():
        if cost is not None and name in _BPR:
            raise InputError(
                f"{name} has no effect beside cost, which replaces BPR. Use it in cost."
            )
        tensor = _tensor(name, value, network, device)
        if tensor.device != device:
            raise InputError(f"{name} is on {tensor.device}, and the layer on {device}. Move one.")
        if tensor.dtype not in (torch.float32, torch.float64):
            tensor = tensor.to(torch.float32 if tensor.is_floating_point() else torch.float64)
        if name == "free_flow_time" and defaults.closed is not None:
            tensor = tensor.masked_fill(defaults.closed, 0.0)
        tensors[name], shapes[name] = tensor, tuple(tensor.shape[:-1])
    batch = _batch_of(shapes)
    for name in given:
        _check_values(name, tensors, network)
    surcharge = (
        tensors["fixed_cost"] + tensors["toll"] if "toll" in given else tensors["fixed_cost"]
    )
    bpr, dtype = None, dtypes[0]
    if cost is None:
        bpr = tuple(tensors[name] for name in _BPR)
        time = functools.partial(_call_bpr, bpr)
    elif not callable(cost):
        raise InputError(f"cost must map link flows to link times, not be a {type(cost).__name__}.")
    else:
        time = functools.partial(_call_cost, cost, defaults.closed)
        shapes["cost"], dtype = _probe(time, routes, tensors["demand"], batch, dtypes)
        batch = _batch_of(shapes)
    demand = defaults.demand
    if "demand" in given:
        # A copy: results are worked out lazily, perhaps after an optimizer has moved the original.
        demand = tensors["demand"].to(demand.dtype, copy=True)
    if batch or "demand" in given:
        demand = demand.expand(*batch, -1).reshape(-1, network.num_pairs)
    describe = network.describe_link
    return LowerLevel(
        routes.simplices, eta, weighted, batch, dtype, demand, time, surcharge, bpr, describe
    )
