"""What the library says on standard error while it keeps its user waiting."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar

_QUIET_SECONDS = 2.0  # a solve that ends within these says nothing
_LOG_SECONDS = 5.0  # between lines, where a line cannot be overwritten

silent = False  # the command sets this for progress=false
compilations = 0


def _say(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(text, sys.stderr)


def compiling() -> None:
    """A kernel is about to be compiled, because no cache has it."""
    global compilations
    if not compilations and not silent:
        _say("Compiling kernels for this machine. That takes some seconds, and is then cached.")
    compilations += 1


class _GapLine:
    def __init__(self, goal: float) -> None:
        self.goal, self.began, self.due = goal, time.perf_counter(), _QUIET_SECONDS
        self.overwrites, self.width = sys.stderr.isatty(), 0
        self.compiled = compilations

    def show(self, iteration: int, value: float) -> None:
        if self.compiled != compilations:  # that wait has had its own notice
            self.began, self.compiled = time.perf_counter(), compilations
        spent = time.perf_counter() - self.began
        if spent < self.due:
            return
        text = f"Iteration {iteration}: gap {value:.1e} after {spent:.0f} s, goal {self.goal:g}"
        if self.overwrites:
            print(f"\r{text:{self.width}}", end="", file=sys.stderr, flush=True)
            self.width = len(text)
        else:
            print(text, file=sys.stderr, flush=True)
            self.due = spent + _LOG_SECONDS

    def clear(self) -> None:
        if self.width:
            print(f"\r{'':{self.width}}\r", end="", file=sys.stderr, flush=True)


_line: ContextVar[_GapLine | None] = ContextVar("gap_line", default=None)


@contextlib.contextmanager
def showing_gap(goal: float, wanted: bool = True) -> Iterator[None]:
    """Within this, a long exact solve shows its gap as it goes."""
    line = _GapLine(goal) if wanted and not silent and sys.stderr else None
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line is not None:
            line.clear()


def gap(iteration: int, value: float) -> None:
    if (line := _line.get()) is not None:
        line.show(iteration, value)
