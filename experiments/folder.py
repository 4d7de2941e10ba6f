"""A run's folder. It overwrites nothing but an earlier run's files, and leaves none of those."""

from __future__ import annotations

import contextlib
import json
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from torch_botec.errors import InputError

_BOOK = ".torch-botec"  # lists what the run has written, and holds the lock
_KEPT_ON_RESUMING = ("checkpoint.pt", "events.out.")
# What runs wrote before folders had a book.
_EARLY = (
    "result.json links.csv history.csv checkpoint.pt od_costs.csv gap.csv plan.csv sumo map.png "
    "*_curve.png events.out.*"
)

_EARLY_TOO = {
    "calibrate": ["demand.csv", "counts.png"],
    "signals": ["junctions.yaml", "timing.png", "time_space.png"],
    "convergence": ["objectives*.*", "errors.*", "example.*", "theorem*.*"],
}


def fresh(parent: str) -> Path:
    """A new folder under today's date, named by the time. Runs of one second get one each."""
    stamp = Path(parent, time.strftime("%Y-%m-%d"), time.strftime("%H-%M-%S")).absolute()
    path, number = stamp, 1
    while True:
        try:
            path.mkdir(parents=True)
        except FileExistsError:
            path, number = stamp.with_name(f"{stamp.name}-{number + 1}"), number + 1
        else:
            return path


def _stamp(path: Path) -> list[int] | None:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.is_file() else None


class RunFolder:
    """`settings` tell this run from another, and `inputs` are the paths that it reads."""

    def __init__(self, path: Path, settings: str, inputs: Iterable[Path]) -> None:
        self.path, self._settings, self._inputs = path, settings, [own.resolve() for own in inputs]
        self._book: IO[str] = open(path / _BOOK, "a+", encoding="utf-8")  # noqa: SIM115
        self._lock()
        self._book.seek(0)
        try:
            book = json.loads(self._book.read())
        except ValueError:
            book = {"settings": None, "files": self._early_files()}
        # A file that has changed since its run ended is its user's now.
        self._files: dict[str, list[int] | None] = {
            name: None
            for name, stamp in book["files"].items()
            if stamp in (None, _stamp(path / name))
        }
        self._stale, self.resuming = set(self._files), False
        is_unfinished = "checkpoint.pt" in self._files and not (path / "result.json").exists()
        self.was_cut_short = (
            book["settings"] == settings and is_unfinished and (path / "checkpoint.pt").is_file()
        )

    def _lock(self) -> None:
        with contextlib.suppress(ImportError):
            import fcntl

            try:
                fcntl.flock(self._book, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._book.close()
                raise InputError(
                    f"Another run is writing to {self.path}. Name another hydra.run.dir."
                ) from None
            except OSError:
                pass  # some shared file systems have no locks

    def _early_files(self) -> dict[str, None]:
        if not any(self.path.glob("events.out.*")) or not (self.path / ".hydra").is_dir():
            return {}
        found = (
            own
            for pattern in [*_EARLY.split(), *_EARLY_TOO.get(self._early_experiment(), ())]
            for own in self.path.glob(pattern)
        )
        return {own.name: None for own in found if not self._is_input(own)}

    def _early_experiment(self) -> str:
        try:
            return json.loads((self.path / "result.json").read_bytes())["experiment"]
        except (OSError, ValueError, KeyError, TypeError):
            return ""

    def _is_input(self, path: Path) -> bool:
        path = path.resolve()
        return any(
            own == path or path in own.parents or (own == path.parent and path.suffix == ".csv")
            for own in self._inputs
        )

    def check(self, *names: str) -> None:
        """Refuse to write over an input, or over anything that no run wrote."""
        for name in names:
            path = self.path / name
            if path.exists() and (
                name not in self._files or (name in self._stale and self._is_input(path))
            ):
                kind = "one of its own inputs" if self._is_input(path) else "which no run wrote"
                raise InputError(
                    f"The run would overwrite {path}, {kind}. Name another hydra.run.dir."
                )

    def _save(self) -> None:
        self._book.truncate(0)
        self._book.write(json.dumps({"settings": self._settings, "files": self._files}))
        self._book.flush()

    def _clear(self) -> None:
        """Only once there is something new, so that a run with a mistake in it destroys nothing."""
        for name in [own for own in self._stale if not self._is_input(self.path / own)]:
            self._stale.remove(name)
            if not (self.resuming and name.startswith(_KEPT_ON_RESUMING)):
                del self._files[name]
                path = self.path / name
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)

    def claim(self, name: str) -> Path:
        """The place for a file or a folder that the run is about to write."""
        self.check(name)
        self._clear()
        if name not in self._files:
            self._files[name] = None
            self._save()
        return self.path / name

    def adopt(self, names: Iterable[str]) -> None:
        """Enter files that a library has named and written."""
        self._files |= dict.fromkeys(names)
        self._save()

    def finish(self) -> None:
        self._files = {
            name: None if name.startswith(_KEPT_ON_RESUMING) else _stamp(self.path / name)
            for name in self._files
        }
        self._save()

    def close(self) -> None:
        self._book.close()
