"""Rows for training: batches, other curves, and Jacobians, on Sioux Falls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from measure import Row, agree, faster, race, within
from release import COMMIT, beside_release
from torch import Tensor

import torch_botec as tb

LAYERS: dict[str, dict[str, Any]] = {
    "mirror descent": {"eta": 0.01, "steps": 100, "step_size": 0.5},
    "exact logit": {"eta": 1.0, "entropy": "traveller", "solver": "exact"},
    "exact Wardrop": {"eta": 0, "solver": "exact", "grow_routes": True},
}


def _layer(name: str) -> tb.TrafficEquilibriumLayer:
    design = name == "mirror descent"
    network = tb.datasets.sioux_falls_design() if design else tb.datasets.sioux_falls()
    routes = tb.shortest_routes(network, 1 if name == "exact Wardrop" else 5)
    return tb.TrafficEquilibriumLayer(routes, **LAYERS[name])


def step(name: str, figure: str, rows: int) -> Callable[[], Tensor]:
    layer = _layer(name)
    values = getattr(layer.routes.network, figure)
    if rows > 1:
        values = torch.linspace(0.9, 1.1, rows).double()[:, None] * values

    def job() -> Tensor:
        own = values.detach().requires_grad_()
        return torch.autograd.grad(layer(**{figure: own}).total_travel_time.sum(), own)[0]

    return job


def _against_release() -> Iterator[Row]:
    for name, figure, target in (("mirror descent", "capacity", 3), ("exact logit", "demand", 2)):
        (ours, mine), (theirs, other) = beside_release(step, name, figure, 32, rounds=9)
        agree(mine, other, 1e-5, name)
        yield faster(f"Forward and backward, {name}, a batch of 32", ours, COMMIT, theirs, target)
    for name in LAYERS:
        (ours, mine), (theirs, other) = beside_release(step, name, "capacity", 1, rounds=21)
        agree(mine, other, 1e-4, name)
        yield within(f"Forward and backward, {name}, one call", ours, COMMIT, theirs, 1.05)


def _curves() -> Iterator[Row]:
    layer = _layer("mirror descent")
    layer.step_size, network = 0.1, layer.routes.network
    free, capacity = network.free_flow_time, network.capacity.requires_grad_()
    calls: dict[str, dict[str, Any]] = {
        "built in": {"capacity": capacity},
        "BPR": {"cost": tb.costs.BPR(free, capacity)},
        "Conical": {"cost": tb.costs.Conical(free, capacity)},
        "Akcelik": {"cost": tb.costs.Akcelik(free, capacity, units_per_hour=0.1)},
    }

    def job(given: dict[str, Any]) -> object:
        return torch.autograd.grad(layer(**given).total_travel_time, capacity)

    times = race({name: partial(job, given) for name, given in calls.items()}, 15)
    built_in = times.pop("built in")
    for name, time in times.items():
        yield within(f"Mirror descent with `costs.{name}`", time, "our BPR", built_in, 1.5)


def _jacobians(name: str) -> Iterator[Row]:
    layer, jacobian = _layer(name), torch.autograd.functional.jacobian
    capacity = layer.routes.network.capacity

    def flow(capacity: Tensor) -> Tensor:
        return layer(capacity=capacity).link_flow

    jobs: dict[str, Callable[[], Any]] = {
        "loop": partial(jacobian, flow, capacity),
        "jacrev": partial(torch.func.jacrev(flow), capacity),
        "jvp": partial(torch.func.jvp, flow, (capacity,), (capacity,)),
        "backward": step(name, "capacity", 1),
    }
    agree(jobs["jacrev"](), jobs["loop"](), 1e-6, name)
    agree(jobs["jvp"]()[1], jobs["loop"]() @ capacity, 1e-6, name)
    times = race(jobs, 7)
    yield faster(
        f"`jacrev` of 76 link flows, {name}",
        times["jacrev"],
        "76 backward passes",
        times["loop"],
        3,
    )
    yield within(f"`jvp`, {name}", times["jvp"], "forward and backward", times["backward"], None)


def all_rows() -> Iterator[Row]:
    yield from _against_release()
    yield from _curves()
    for name in LAYERS:
        yield from _jacobians(name)
