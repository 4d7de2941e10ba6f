"""What a run leaves behind: files, TensorBoard events, warnings and a summary."""

from __future__ import annotations

import contextlib
import json
import math
import re
import sys
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, distributed
from tqdm import tqdm

from torch_botec import __version__
from torch_botec.conf.schema import Config
from torch_botec.network.network import Network
from torch_botec.report import tables
from torch_botec.storage import FORMATS, replacing, write_table

from .build import flatten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METRICS = ("objective", "wardrop_objective", "relative_gap", "seconds")


def _peak_megabytes() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _plain(value: Any) -> Any:
    """JSON has no tensors, and no infinity."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Tensor):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


class Output(contextlib.ExitStack):
    """A context that collects warnings. Under `torchrun`, only rank 0's writes or prints."""

    def __init__(self, config: Config, folder: Path, overridden: list[str]) -> None:
        super().__init__()
        self.config, self.folder, self.began = config, folder, time.perf_counter()
        self.active = not distributed.is_initialized() or distributed.get_rank() == 0
        self._overridden, self._warnings, self._writer = overridden, dict[str, str](), None

    def __enter__(self) -> Output:
        self.enter_context(warnings.catch_warnings())
        warnings.showwarning = self._warn
        return self

    def _warn(self, message: Any, *_: Any, **__: Any) -> None:
        # One that comes back at every iteration differs only in its figures.
        kind = re.sub(r"-?[\d.]+(e[-+]?\d+)?", "", str(message))
        if kind not in self._warnings and self.active:
            tqdm.write(f"Warning: {message}", sys.stderr)
        self._warnings.setdefault(kind, str(message))

    @property
    def writer(self) -> Any:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            # A resumed run logs its whole history again.
            again = self.config.resume is not None and any(self.folder.glob("events.out.*"))
            writer = SummaryWriter(self.folder, purge_step=0 if again else None, flush_secs=5)
            self._writer = self.enter_context(writer)
        return self._writer

    def bar(self, total: int, name: str) -> Any:
        quiet = not (self.config.progress and self.active)
        pause = 0.1 if sys.stderr.isatty() else 10.0
        return tqdm(total=total, desc=name, disable=quiet, leave=False, mininterval=pause)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        if self.active:
            for name, value in values.items():
                self.writer.add_scalar(name, value, step)

    def table(self, name: str, columns: Mapping[str, Any]) -> None:
        if self.active:
            write_table(self.folder / f"{name}.csv", columns)

    def links(self, network: Network, flow: Tensor, time: Tensor, **decision: Any) -> None:
        self.table("links", tables.link_table(network, flow=flow, time=time, **decision))

    def pairs(self, name: str, network: Network, **columns: Any) -> None:
        self.table(name, tables.pair_table(network, **columns))

    def figure(self, name: str, figure: Figure) -> None:
        if self.active:
            from PIL import Image

            figure.savefig(self.folder / f"{name}.png")
            with Image.open(self.folder / f"{name}.png") as image:
                self.writer.add_image(name, np.asarray(image.convert("RGB")), dataformats="HWC")

    def _hparams(self) -> dict[str, Any]:
        values = flatten(self.config) | {"network": self.config.network.name}
        optimizer = self.config.optimizer
        values["optimizer"] = optimizer.get("_target_") or optimizer.get("method")
        keys = [k for k in ("experiment", "network", *self._overridden) if k in values]
        return {
            k: values[k] if isinstance(values[k], int | float) else str(values[k]) for k in keys
        }

    def finish(self, result: dict[str, Any], lines: Iterable[str]) -> None:
        """Write `result.json`, which marks the run as complete, and print the summary."""
        if not self.active:
            return
        head = {"format_version": FORMATS["result"], "torch_botec": __version__}
        result = head | {"experiment": self.config.experiment} | result
        result |= {"seconds": time.perf_counter() - self.began, "peak_megabytes": _peak_megabytes()}
        result["warnings"] = list(self._warnings.values())
        metrics = {f"result/{name}": result[name] for name in _METRICS if name in result}
        self.writer.add_hparams(self._hparams(), metrics, run_name=".")
        with replacing(self.folder / "result.json") as draft:
            draft.write_text(json.dumps(_plain(result), indent=2) + "\n", encoding="utf-8")
        print(*lines, f"Written to {self.folder} in {result['seconds']:.1f} s.", sep="\n")
