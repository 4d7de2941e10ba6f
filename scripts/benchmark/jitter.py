"""Rows that count the exact solver's failures on networks whose figures are disturbed.

A little noise breaks the ties of round figures, and leaves differences that a solver can stall on.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator

import torch
from instances import chicago_regional, published, with_gravity
from measure import Row, seconds

import torch_botec as tb

NAMES = [
    "SiouxFalls",
    "Braess-Example",
    "Anaheim",
    "Winnipeg",
    "Winnipeg-Asymmetric",
    "Terrassa-Asymmetric",
    "Eastern-Massachusetts",
    "Berlin-Friedrichshain",
    "Berlin-Center",
    "Chicago-Sketch",
    "Fresno",
    "gmns/Anaheim",
    "gmns/Lima",
    "gmns/Sioux_Falls",
    "gmns/Two_Corridor",
    "GoldCoast",
    "chicago-regional",
    "Austin_sdb",
]
SIZES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
GAP = 1e-10


def _network(name: str) -> tb.Network:
    if name == "GoldCoast":
        return with_gravity(name, 1068, 40_000, 8)
    return chicago_regional(12) if name == "chicago-regional" else published(name)


def _fails(
    layer: tb.TrafficEquilibriumLayer, names: tuple[str, ...], size: float, seed: int
) -> bool:
    """Solve and differentiate, with the named figures times 1 + size · N(0, 1)."""
    network, random, given = layer.routes.network, torch.Generator().manual_seed(seed), {}
    for name in names:
        values = getattr(network, name)
        noise = torch.randn(len(values), dtype=torch.float64, generator=random)
        given[name] = (values * (1 + size * noise)).requires_grad_()
    try:
        with warnings.catch_warnings(action="error", category=tb.ConvergenceWarning):
            found = layer(**given)
            found.total_travel_time.backward()
    except (tb.ConvergenceError, tb.ConvergenceWarning):
        return True
    finite = all(value.grad is not None and value.grad.isfinite().all() for value in given.values())
    return not (finite and found.relative_gap() <= GAP)


def row(name: str) -> Row:
    """At each size: free-flow times from a cold start, and then all figures from that solution."""
    routes, failures, times = tb.shortest_routes(_network(name), 1), 0, []
    for seed, size in enumerate(SIZES):
        layer = tb.TrafficEquilibriumLayer(
            routes, eta=0, solver="exact", tol=GAP, grow_routes=True, warm_start=True
        )
        for names in (("free_flow_time",), ("capacity", "demand", "free_flow_time")):
            began = time.perf_counter()
            failures += _fails(layer, names, size, seed)
            times.append(time.perf_counter() - began)
    return Row(
        f"Jitter, {name}",
        f"{failures} of {len(times)} fail",
        f"the slowest takes {seconds(max(times))}",
        target=f"none: {'missed' if failures else 'met'}",
    )


def failures() -> Iterator[Row]:
    row(NAMES[0])  # compiles
    return map(row, NAMES)
