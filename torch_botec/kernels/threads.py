"""Threads for serial kernels: as many as torch has, started per call, so a fork is harmless."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import Array, loop, primitive

_SPINS_BEFORE_YIELD = 2000
_BROKEN = 1 << 60


def thread_count(work: int, least: int) -> int:
    """How many threads to use so that each has at least `least` units of work."""
    return max(1, min(torch.get_num_threads(), work // least))


def new_barrier() -> Array:
    """The counter that `meet` waits on."""
    return np.zeros(1, np.int64)


def together(size: int, job: Callable[[int], Any], barrier: Array | None = None) -> list[Any]:
    """Run job(0), ..., job(size - 1) at once, and return their results."""
    if size == 1:
        return [job(0)]
    results: list[Any] = [None] * size
    errors: list[BaseException] = []

    def fail(error: BaseException) -> None:
        errors.append(error)
        if barrier is not None:
            barrier[0] = _BROKEN  # nobody may wait for a thread that is gone

    def work(rank: int) -> None:
        try:
            results[rank] = job(rank)
        except BaseException as error:
            fail(error)

    started = []
    try:
        for rank in range(1, size):
            thread = threading.Thread(target=work, args=(rank,))
            thread.start()
            started.append(thread)
    except BaseException as error:
        fail(error)
    else:
        work(0)
    for thread in started:
        thread.join()
    if errors:
        raise errors[0]
    return results


def for_each(count: int, size: int, job: Callable[[int], Any]) -> list[Any]:
    """Run job(0), ..., job(count - 1) on `size` threads, and return their results in order."""
    size = min(size, count)
    if size <= 1:
        return [job(i) for i in range(count)]
    parts = together(size, lambda rank: [job(i) for i in range(rank, count, size)])
    return [parts[i % size][i // size] for i in range(count)]


def in_parts(count: int, least: int, job: Callable[[int, int], Any]) -> list[Any]:
    """Run job(first, last) on equal parts of range(count), each of at least `least` items."""
    if count < 2 * least:
        return [job(0, count)]
    size = thread_count(count, max(least, 1))
    return together(size, lambda rank: job(count * rank // size, count * (rank + 1) // size))


@primitive
def _arrive(_: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "acq_rel")

    return types.int64(counter), generate


@primitive
def _arrivals(_: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return types.int64(counter), generate


@primitive
def _give_way(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.int32(), generate


@loop
def meet(barrier: Array, size: int) -> None:
    """Wait, inside a kernel, until all `size` threads have come this far."""
    if size > 1:
        goal = (_arrive(barrier) // size + 1) * size
        spins = 0
        while _arrivals(barrier) < min(goal, _BROKEN):
            spins += 1
            if spins > _SPINS_BEFORE_YIELD:
                _give_way()
