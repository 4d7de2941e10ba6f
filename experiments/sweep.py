"""A sweep's run names, and its summary table and comparison plot."""

from __future__ import annotations

import contextlib
import csv
import json
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torch_botec.report import plots
from torch_botec.storage import write_table

from . import interrupt

_COLUMNS = ("initial_objective", "objective", "wardrop_objective", "relative_gap", "seconds")
_succeeded: list[bool] = []
_begun: list[Path] = []  # the folder of the sweep under way


def run_name(overrides: str, number: object) -> str:
    """The swept overrides, as one folder name."""
    name = re.sub(r"[^\w=,.+\[\]-]", "_", overrides)
    if name != overrides or len(name) > 120:
        name = f"{name[:30]}{name[30:][-80:]}-{zlib.crc32(overrides.encode()):08x}"
    return name or str(number)


OmegaConf.register_new_resolver("run_name", run_name, replace=True)


@contextlib.contextmanager
def watching() -> Iterator[list[bool]]:
    """Gives the list that says, once a sweep is over, whether each of its jobs succeeded."""
    _succeeded.clear()
    _begun.clear()
    try:
        yield _succeeded
    except Exception as error:
        # The launcher gives up at the first job that times out or is lost.
        if not (_begun and type(error).__module__.startswith(("submitit", "joblib"))):
            raise
        _summarise(_begun[0])
        cause = (
            "ran out of time"
            if "timed-out" in str(error) or "timed out" in str(error)
            else "did not finish"
        )
        sys.exit(
            f"Error: a job {cause}, and others may still be running. To go on, perhaps with "
            f"a larger hydra.launcher.timeout_min: {interrupt.resume_command(_begun[0])}"
        )


def _row(folder: Path) -> dict[str, Any]:
    found: dict[str, Any] = {"run": folder.name, **dict.fromkeys(_COLUMNS)}
    if (folder / "result.json").is_file():
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        return found | {name: result.get(name) for name in _COLUMNS} | {"status": "done"}
    error = folder / "error.txt"
    reason = error.read_text(encoding="utf-8").strip() if error.is_file() else "it did not finish"
    return found | {"status": f"failed: {reason.splitlines()[-1]}"}


def _curve(folder: Path) -> tuple[list[int], list[float]]:
    rows = []
    if (folder / "history.csv").is_file():
        with open(folder / "history.csv", encoding="utf-8", newline="") as file:
            rows = [row for row in csv.DictReader(file) if row.get("objective")]
    return [int(row["iteration"]) for row in rows], [float(row["objective"]) for row in rows]


def _number(folder: Path) -> int:
    return int(OmegaConf.load(folder / ".hydra" / "hydra.yaml").hydra.job.num)


def _summarise(top: Path) -> None:
    folders = sorted((p.parents[1] for p in top.glob("*/.hydra/hydra.yaml")), key=_number)
    if not folders:
        return
    rows = [_row(folder) for folder in folders]
    _succeeded.extend(row["status"] == "done" for row in rows)
    write_table(top / "summary.csv", {name: [row[name] for row in rows] for name in rows[0]})
    cells = [[f"{v:.6g}" if isinstance(v, float) else v or "" for v in r.values()] for r in rows]
    widths = [max(map(len, column)) for column in zip(rows[0], *cells, strict=True)]
    print()
    for line in (rows[0], *cells):
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    curves = {folder.name: _curve(folder) for folder in folders}
    plots.comparison(rows, curves).savefig(top / "comparison.png")
    print(f"\nWritten to {top}. To compare the runs: tensorboard --logdir {top}")


class Summary(Callback):
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        _begun[:] = [Path(config.hydra.sweep.dir).absolute()]
        interrupt.resume_from(_begun[0])

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        _summarise(Path(config.hydra.sweep.dir))
