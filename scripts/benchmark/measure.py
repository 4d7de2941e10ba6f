"""Timing, peak memory, and the rows of the table."""

from __future__ import annotations

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    ratio: str = ""
    target: str = ""


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def one_turn(job: Callable[[], Any]) -> tuple[float, Any]:
    """A job's time and its answer.

    It runs for 0.1 s, or once, so that a short one finds its data in the cache as it does in a
    training loop. For the same reason, a short job's first call is not timed.
    """
    began, answer = time.perf_counter(), job()
    if (spent := time.perf_counter() - began) >= 0.2:
        return spent, answer
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < 0.1:
        job()
        calls += 1
    return (time.perf_counter() - began) / calls, answer


def race(jobs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each job's median time. The jobs take turns, so a busy machine slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            times[name].append(one_turn(job)[0])
    return {name: statistics.median(values) for name, values in times.items()}


def faster(work: str, ours: float, name: str, theirs: float, target: float | None) -> Row:
    """A row whose ratio is how many times faster we are."""
    verdict = (
        "" if target is None else f"{target:g}×: {'met' if theirs / ours >= target else 'missed'}"
    )
    return Row(work, seconds(ours), f"{name}: {seconds(theirs)}", f"{theirs / ours:.3g}×", verdict)


def within(work: str, ours: float, name: str, theirs: float, target: float | None) -> Row:
    """A row whose ratio is how many times longer we take."""
    met = "met" if target and ours / theirs <= target else "missed"
    verdict = "" if target is None else f"at most {target:g}: {met}"
    return Row(work, seconds(ours), f"{name}: {seconds(theirs)}", f"{ours / theirs:.3g}", verdict)


def agree(ours: Any, theirs: Any, tolerance: float, what: str) -> None:
    """Stop the benchmark if two answers differ."""
    ours, theirs = torch.as_tensor(ours), torch.as_tensor(theirs)
    error = float((ours - theirs).norm() / theirs.norm())
    if not error <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {error:.2g}, more than {tolerance:g}.")


def resident(field: str) -> float:
    """A figure of /proc/self/status, in MB."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def peak_memory(job: Callable[[], Any]) -> tuple[float, float]:
    """The peak resident memory during `job`, and its rise, in MB. Linux only."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    job()
    return resident("VmHWM"), resident("VmHWM") - before


def on_threads(count: int, job: Callable[[], Any]) -> Any:
    torch.set_num_threads(count)
    try:
        return job()
    finally:
        torch.set_num_threads(1)
