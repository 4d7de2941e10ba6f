"""The same job here and in the first release, which runs in a process of its own."""

from __future__ import annotations

import contextlib
import io
import os
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from measure import one_turn

COMMIT = "9abb8ad"
Maker = Callable[..., Callable[[], Any]]


@cache
def environment() -> dict[str, str]:
    """In which Python imports the release. Its source comes from this clone's history."""
    folder = Path(tempfile.gettempdir(), f"torch_botec-{COMMIT}-{os.getuid()}")
    if not (folder / "torch_botec").is_dir():
        command = ["git", "archive", COMMIT, "torch_botec"]
        source = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(source.stdout)) as archive:
            archive.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}


@contextlib.contextmanager
def released(make: Maker, *arguments: Any) -> Iterator[Callable[[], tuple[float, Any]]]:
    """Gives a function that lets the job make(*arguments) take one turn in the release."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process: Any = subprocess.Popen([sys.executable, __file__], env=environment(), **pipes)  # type: ignore[call-overload]

    def ask(message: Any) -> Any:
        pickle.dump(message, process.stdin)
        process.stdin.flush()
        return pickle.load(process.stdout)

    with process:
        ask((make.__module__, make.__name__, arguments))
        yield lambda: ask("turn")


def beside_release(make: Maker, *arguments: Any, rounds: int) -> list[tuple[float, Any]]:
    """Our median time and last answer, and the release's. The two take turns."""
    job = make(*arguments)
    with released(make, *arguments) as theirs:
        turns = [(one_turn(job), theirs()) for _ in range(rounds)]
    return [
        (statistics.median(t for t, _ in side), side[-1][1]) for side in zip(*turns, strict=True)
    ]


def _serve() -> None:
    torch.set_num_threads(1)
    module, name, arguments = pickle.load(sys.stdin.buffer)
    job, answer = getattr(import_module(module), name)(*arguments), None
    with contextlib.suppress(EOFError):
        while True:
            pickle.dump(answer, sys.stdout.buffer)
            sys.stdout.buffer.flush()
            pickle.load(sys.stdin.buffer)
            answer = one_turn(job)


if __name__ == "__main__":
    _serve()
