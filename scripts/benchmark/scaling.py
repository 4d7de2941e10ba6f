"""Rows for threads, size and start-up."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import recursion
import torch
from instances import chicago_routes, city, published
from measure import Row, agree, faster, on_threads, peak_memory, race, seconds, within
from recursion import CHICAGO, gradient
from release import COMMIT, environment

import torch_botec as tb


def threads() -> Iterator[Row]:
    large, small = chicago_routes(), tb.shortest_routes(tb.datasets.sioux_falls_design(), 5)
    batch = small.network.capacity * torch.linspace(1, 1.3, 32, dtype=torch.float64)[:, None]
    jobs: dict[str, Callable[[], Any]] = {
        "Chicago-Sketch, D = 20": partial(
            gradient, recursion.ours(large, 20, **CHICAGO), large.network.capacity
        ),
        "a batch of 32 Sioux Falls": partial(
            gradient, recursion.ours(small, 100, 0.01, 0.5), batch
        ),
        "`assign`, Chicago-Sketch": lambda: tb.assign(published("Chicago-Sketch")).link_flow,
    }
    for name, job in jobs.items():
        agree(on_threads(2, job), job(), 1e-9, f"two threads, {name}")
        times = race({"one": job, "two": partial(on_threads, 2, job)}, 15)
        target = None if "assign" in name else 1.6
        yield faster(f"Two threads, {name}", times["two"], "one thread", times["one"], target)


def _pass(layer: tb.TrafficEquilibriumLayer, found: list[Any]) -> None:
    began, capacity = time.perf_counter(), layer.routes.network.capacity.requires_grad_()
    equilibrium = layer(capacity=capacity)
    equilibrium.total_travel_time.backward()
    found += [time.perf_counter() - began, len(equilibrium.solver_routes.simplices.incidence.links)]


def size() -> Iterator[Row]:
    """Times include compiling the routes. An entry is one link of one route."""
    network = city(12, 30)
    _pass(tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 3), eta=0.01), [])
    tb.assign(network, capacity=network.capacity.requires_grad_()).total_travel_time.backward()
    each = []
    for side, zones in ((44, 251), (62, 501), (88, 1001)):
        network = city(side, zones)
        for mode, k, options in (
            ("D = 20", 3, {"eta": 0.01}),
            ("exact to 1e-8", 1, {"eta": 0, "solver": "exact", "grow_routes": True}),
        ):
            found: list[Any] = []
            routes = tb.shortest_routes(network, k)
            layer = tb.TrafficEquilibriumLayer(routes, steps=20, **options)
            peak, rise = peak_memory(partial(_pass, layer, found))
            (spent, entries), last = found, zones > 1000
            yield Row(
                f"City of {network.num_links:,} links and {network.num_pairs:,} pairs, {mode}",
                f"{seconds(spent)}, {peak:,.0f} MB in all",
                f"{entries / 1e6:.1f} M entries",
                f"{1e9 * spent / entries:.0f} ns and {2**20 * rise / entries:.0f} bytes an entry",
                f"8 GB: {'met' if peak < 8192 else 'missed'}" if last else "",
            )
            del routes, layer
        each.append(spent / entries)
    ratio = max(each) / min(each)
    verdict = f"at most 1.5: {'met' if ratio <= 1.5 else 'missed'}"
    yield Row(
        "The exact solver's time for an entry, on those",
        "the most",
        "the least",
        f"{ratio:.3g}",
        verdict,
    )


def start_up() -> Iterator[Row]:
    """A new process, up to the first gradient of each solver."""
    program = (
        "import torch_botec as tb; n = tb.datasets.sioux_falls_design();"
        "c = n.capacity.requires_grad_();"
        "{}.total_travel_time.backward()"
    )
    calls = {
        "mirror descent": "tb.TrafficEquilibriumLayer(tb.shortest_routes(n, 5), eta=0.01)"
        "(capacity=c)",
        "`assign`": "tb.assign(n, capacity=c)",
    }

    def start(code: str, env: Mapping[str, str]) -> tuple[float, float]:
        """The time of a first run, and of a second."""
        times = []
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(2):
                began, own = time.perf_counter(), {**env, "NUMBA_CACHE_DIR": cache}
                subprocess.run([sys.executable, "-c", code], env=own, cwd=cache, check=True)
                times.append(time.perf_counter() - began)
        return times[0], times[1]

    for name, call in calls.items():
        code = program.format(call)
        turns = [(start(code, os.environ), start(code, environment())) for _ in range(3)]
        ours, theirs = (
            statistics.median(a - b for a, b in side) for side in zip(*turns, strict=True)
        )
        yield within(f"Compiling on the first run, {name}", ours, COMMIT, theirs, 0.5)
        ours, theirs = (statistics.median(b for _, b in side) for side in zip(*turns, strict=True))
        yield within(f"A later run from its start, {name}", ours, COMMIT, theirs, None)
