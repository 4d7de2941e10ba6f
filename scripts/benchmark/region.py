"""Rows for the exact solver beside the first release, and on whole regions."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from instances import chicago_regional, published
from measure import Row, agree, faster, on_threads, peak_memory, race, seconds, within
from release import COMMIT, beside_release
from torch import Tensor

import torch_botec as tb


def _compile() -> None:
    network = tb.datasets.sioux_falls()
    tb.assign(network, capacity=network.capacity.requires_grad_()).total_travel_time.backward()
    tb.assign(published("Winnipeg"), gap=1e-10)


def cold_solve(name: str, gap: float) -> Callable[[], Tensor]:
    """Each call gets a copy of the network that no search has seen."""
    _compile()
    copies = [published(name).replace() for _ in range(4 if name == "Austin_sdb" else 40)]
    return lambda: tb.assign(copies.pop(), gap=gap).total_travel_time


def warm_solve() -> Callable[[], Tensor]:
    """Each call has every capacity within 5% of its own, at random."""
    network, random = tb.datasets.sioux_falls(), torch.Generator().manual_seed(0)
    layer = tb.TrafficEquilibriumLayer(
        tb.shortest_routes(network, 1), eta=0, solver="exact", grow_routes=True, warm_start=True
    )
    noise = 2 * torch.rand(50, network.num_links, generator=random, dtype=torch.float64) - 1
    capacities = list(network.capacity * (1 + 0.05 * noise))

    def job() -> Tensor:
        return torch.stack([layer(capacity=capacity).total_travel_time for capacity in capacities])

    job()
    return job


def against_release() -> Iterator[Row]:
    cases = [("Winnipeg", 1e-10, 1, 7), ("Chicago-Sketch", 1e-10, 1, 7)]
    for name, gap, target, rounds in [
        *cases,
        ("Austin_sdb", 1e-8, 4, 1),
        ("Austin_sdb", 1e-10, 4, 1),
    ]:
        ours, theirs = beside_release(cold_solve, name, gap, rounds=rounds)
        agree(ours[1], theirs[1], 1e-5, name)
        yield faster(f"`assign` to {gap:.0e}, {name}", ours[0], COMMIT, theirs[0], target)


def warm() -> Iterator[Row]:
    ours, theirs = beside_release(warm_solve, rounds=15)
    agree(ours[1], theirs[1], 1e-6, "the warm solves")
    yield faster("A warm solve, Sioux Falls", ours[0] / 50, COMMIT, theirs[0] / 50, 3)


def two_threads() -> Iterator[Row]:
    _compile()
    for gap in (1e-8, 1e-10):
        job = partial(tb.assign, published("Austin_sdb"), gap=gap, progress=False)
        times = race({"one": job, "two": partial(on_threads, 2, job)}, 3)
        work = f"Two threads, `assign` to {gap:.0e}, Austin_sdb"
        yield faster(work, times["two"], "one thread", times["one"], 1.5)


def other_costs() -> Iterator[Row]:
    network = published("Chicago-Sketch")
    free, capacity = network.free_flow_time, network.capacity
    curves: dict[str, Any] = {
        "Conical": tb.costs.Conical(free, capacity),
        "Akcelik": tb.costs.Akcelik(free, capacity),
    }
    bpr, kind = tb.costs.BPR(free, capacity, network.b, network.power), torch.arange(len(free)) % 3
    mixed = [bpr, *curves.values()]
    curves["the three mixed by link"] = lambda x: sum(
        (kind == i) * f(x) for i, f in enumerate(mixed)
    )
    jobs = {
        name: partial(tb.assign, network, gap=1e-10, cost=cost) for name, cost in curves.items()
    }
    jobs["BPR"] = partial(tb.assign, network, gap=1e-10)
    for job in jobs.values():
        assert job().relative_gap() <= 1e-10
    times = race(jobs, 7)
    for name in curves:
        yield within(f"`assign` with {name}, Chicago-Sketch", times[name], "BPR", times["BPR"], 1.5)


def proportional() -> Iterator[Row]:
    for name in ("SiouxFalls", "Chicago-Sketch", "Austin_sdb"):
        network, began = published(name), time.perf_counter()
        found = tb.assign(network, gap=1e-10, progress=False)
        solved, link = time.perf_counter(), int(found.link_flow.argmax())
        trips = found.select_link([network.link_ids[link]])
        spent = time.perf_counter() - solved
        agree(trips.sum(), found.link_flow[link], 1e-8, f"select link, {name}")
        if name != "SiouxFalls":  # that one compiles
            yield within(
                f"The first `select_link`, {name}", spent, "`assign`", solved - began, None
            )


def largest() -> Iterator[Row]:
    _compile()
    network, moments = chicago_regional(), [0.0]

    def job() -> None:
        moments[0] = time.perf_counter()
        found = tb.assign(network, capacity=network.capacity.requires_grad_(), progress=False)
        moments.append(time.perf_counter())
        found.total_travel_time.backward()
        moments.append(time.perf_counter())

    peak = peak_memory(job)[0]
    forward, backward = (seconds(b - a) for a, b in itertools.pairwise(moments))
    yield Row(
        f"chicago-regional, {network.num_pairs:,} pairs, to 1e-8",
        f"{forward}, and {backward} backward",
        f"{peak:,.0f} MB in all",
        target=f"8 GB: {'met' if peak < 8192 else 'missed'}",
    )
