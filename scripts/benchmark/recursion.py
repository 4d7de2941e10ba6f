"""Rows for mirror descent and its Jacobian recursion."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import plain
import torch
from instances import chicago_routes
from measure import Row, agree, faster, peak_memory, race, seconds, within
from torch import Tensor

import torch_botec as tb
from torch_botec.solvers.mirror_descent.tiles import lay

CHICAGO = {"eta": 0.01, "step_size": 1e-4}


def gradient(loss: Callable[[Tensor], Tensor], capacity: Tensor) -> Tensor:
    capacity = capacity.detach().requires_grad_()
    return torch.autograd.grad(loss(capacity), capacity)[0]


def ours(routes: tb.Routes, steps: int, eta: float, step_size: float) -> Callable[[Tensor], Tensor]:
    layer = tb.TrafficEquilibriumLayer(routes, eta=eta, steps=steps, step_size=step_size)
    return lambda capacity: layer(capacity=capacity).total_travel_time.sum()


def _compare(
    name: str,
    routes: tb.Routes,
    steps: int,
    eta: float,
    step_size: float,
    targets: tuple[float, ...],
) -> Iterator[Row]:
    network = routes.network
    layer = tb.TrafficEquilibriumLayer(routes, eta=eta, steps=steps, step_size=step_size)
    free, b = network.free_flow_time, network.b

    def python_cost(capacity: Tensor) -> Tensor:
        return layer(cost=lambda x: free * (1 + b * (x / capacity) ** 4)).total_travel_time

    versions = plain.versions(routes, eta, step_size, steps)
    losses = {"ours": ours(routes, steps, eta, step_size), "callable": python_cost} | versions
    jobs = {key: partial(gradient, loss, network.capacity) for key, loss in losses.items()}
    for key, job in jobs.items():
        agree(jobs["ours"](), job(), 1e-9, f"{name}, {key}")
    trial = race({key: jobs[key] for key in versions}, 3)
    best = min(trial, key=trial.__getitem__)
    times = race({key: jobs[key] for key in ("ours", "callable", best)}, 15)
    work = f"Forward and backward, {name}, {len(routes):,} routes, D = {steps}"
    yield faster(work, times["ours"], f"plain PyTorch, {best}", times[best], targets[0])
    large = len(targets) > 1
    yield within(
        "The same with a Python `cost`",
        times["callable"],
        "our BPR",
        times["ours"],
        2 if large else None,
    )
    if large:
        mine, theirs = (peak_memory(jobs[key])[1] for key in ("ours", best))
        verdict = f"{targets[1]:g}×: {'met' if theirs >= targets[1] * mine else 'missed'}"
        against = f"plain PyTorch, {best}: {theirs:.0f} MB"
        yield Row(
            "The memory that the BPR pass adds",
            f"{mine:.1f} MB",
            against,
            f"{theirs / mine:.3g}×",
            verdict,
        )


def sioux_falls() -> Iterator[Row]:
    routes = tb.shortest_routes(tb.datasets.sioux_falls_design(), 5)
    yield from _compare("Sioux Falls design", routes, 100, 0.01, 0.5, (25,))


def chicago() -> Iterator[Row]:
    yield from _compare("Chicago-Sketch", chicago_routes(), 20, **CHICAGO, targets=(20, 10))


def long_run() -> Iterator[Row]:
    routes = chicago_routes()
    job = partial(gradient, ours(routes, 5000, **CHICAGO), routes.network.capacity)
    peak, rise = peak_memory(job)
    verdict = f"2 GB: {'met' if peak < 2048 else 'missed'}"
    yield Row(
        "D = 5,000 on Chicago-Sketch", f"{rise:.0f} MB added, {peak:.0f} MB in all", "", "", verdict
    )


def floor() -> Iterator[Row]:
    """A pass against its exponentials, plus one read of its indices at the speed of a copy."""
    from numba import njit

    from torch_botec.kernels.vectors import WIDTH, exp_negative, get, put

    @njit
    def exponentials(values: np.ndarray, out: np.ndarray, repeats: int) -> None:
        for _ in range(repeats):
            for i in range(len(values) // WIDTH):
                put(out, i, exp_negative(get(values, i)))

    small = tb.shortest_routes(tb.datasets.sioux_falls_design(), 5)
    cases = [
        ("Sioux Falls", small, 100, 0.01, 0.5, 1),
        ("Chicago-Sketch", chicago_routes(), 20, CHICAGO["eta"], CHICAGO["step_size"], 2),
    ]
    for name, routes, steps, eta, alpha, softmaxes in cases:
        entries = len(lay(routes.simplices.stripped, 1).tiles.by_row.mask)
        values, out = -np.random.default_rng(0).random((2, 1024))
        # A step of each loop reads five bytes an entry, on the way to the rows and on the way back.
        source = np.ones(2 * 2 * 5 * entries, np.uint8)
        jobs: dict[str, Callable[[], object]] = {
            "ours": partial(gradient, ours(routes, steps, eta, alpha), routes.network.capacity),
            "exp": partial(exponentials, values, out, softmaxes * steps * len(routes) // 1024),
            "read": partial(np.copyto, np.empty_like(source), source),
        }
        for job in jobs.values():
            job()
        times = race(jobs, 9)
        parts = f"exponentials {seconds(times['exp'])} and index traffic"
        yield within(
            f"The floor, {name}", times["ours"], parts, times["exp"] + steps * times["read"], None
        )
