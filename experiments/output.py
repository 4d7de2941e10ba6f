"""What a run leaves behind: files, TensorBoard events, warnings and a summary."""

from __future__ import annotations

import contextlib
import json
import math
import os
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
from torch_botec.errors import InputError
from torch_botec.io.write import AFTER
from torch_botec.network.network import Network
from torch_botec.optim.ranks import Ranks
from torch_botec.report import Report
from torch_botec.storage import FORMATS, replacing, write_table

from .build import flatten, settings_in_use
from .folder import RunFolder
from .remedies import for_the_command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METRICS = ("objective", "wardrop_objective", "relative_gap", "seconds")
_ALWAYS = (
    "links.csv",
    "links.geojson",
    "od_costs.csv",
    "report.html",
    "map.png",
    "result.json",
    AFTER,
)
_BY_EXPERIMENT = {
    "calibrate": ("demand.csv",),
    "projects": ("project_worths.csv",),
    "signals": ("junctions.yaml", "plan.csv", "plan.add.xml", "sumo"),
}
_MOST_SKIMS = 250_000  # rows, unless they are asked for


def _paths_in(value: Any) -> list[Path]:
    """The files and folders that a config's values name. A sheet stands for its workbook."""
    if isinstance(value, list):
        return [path for item in value for path in _paths_in(item)]
    if not isinstance(value, str) or not value:
        return []
    path = Path(os.path.expanduser(value))
    return [path] if os.path.exists(path) else [path.parent] * os.path.isfile(path.parent)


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

    def __init__(self, config: Config, folder: Path) -> None:
        super().__init__()
        self.config, self.folder, self.began = config, folder, time.perf_counter()
        self.active = not distributed.is_initialized() or distributed.get_rank() == 0
        self._warnings, self._writer = dict[str, str](), None

    def __enter__(self) -> Output:
        config, values = self.config, flatten(self.config)
        if self.active:
            settings = {k: v for k, v in values.items() if k not in ("resume", "progress")}
            self._own = RunFolder(self.folder, repr(settings), _paths_in(list(settings.values())))
            self.callback(self._own.close)
            try:
                self._own.check(*_ALWAYS, *_BY_EXPERIMENT.get(config.experiment, ()))
            except InputError:
                self.close()
                raise
        # A job that a cluster has put back in its queue goes on from where it was.
        cut_short = [self.active and self._own.was_cut_short]
        if distributed.is_initialized():
            cut_short = Ranks(True).gather(cut_short[0])
        if cut_short[0]:
            config.resume = str(self.folder)
        if self.active and config.resume is not None:
            named = Path(config.resume).expanduser().resolve()
            self._own.resuming = self.folder.resolve() in (named, named.parent)
        self.enter_context(warnings.catch_warnings())
        warnings.showwarning = self._warn
        return self

    def path(self, name: str) -> Path:
        """The place for a file. Only rank 0 may write there."""
        return self._own.claim(name) if self.active else self.folder / name

    def _warn(self, message: Any, *_: Any, **__: Any) -> None:
        # One that comes back at every iteration differs only in its figures.
        message = for_the_command(str(message))
        kind = re.sub(r"-?[\d.]+(e[-+]?\d+)?", "", str(message))
        if kind not in self._warnings and self.active:
            tqdm.write(f"Warning: {message}", sys.stderr)
        self._warnings.setdefault(kind, str(message))

    @property
    def writer(self) -> Any:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self.path("result.json")  # which clears an earlier run's events
            earlier = set(self.folder.glob("events.out.*"))
            # A resumed run logs its whole history again.
            again = self.config.resume is not None and bool(earlier)
            writer = SummaryWriter(self.folder, purge_step=0 if again else None, flush_secs=5)
            self._own.adopt(own.name for own in set(self.folder.glob("events.out.*")) - earlier)
            self._writer = self.enter_context(writer)
        return self._writer

    def bar(self, total: int | None, name: str) -> Any:
        quiet = not (self.config.progress and self.active)
        pause = 0.1 if sys.stderr.isatty() else 10.0
        return tqdm(total=total, desc=name, disable=quiet, leave=False, mininterval=pause)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        if self.active:
            for name, value in values.items():
                self.writer.add_scalar(name, value, step)

    def table(self, name: str, columns: Mapping[str, Any]) -> None:
        if self.active:
            write_table(self.path(f"{name}.csv"), columns)

    def report_options(self, network: Network) -> dict[str, Any]:
        own, zones = self.config.output, len(np.unique(network.pair_zones))
        skims = own.skims
        if skims is None:
            skims = (
                self.config.experiment == "assign" and zones**2 * network.num_classes <= _MOST_SKIMS
            )
        return {"select_link": own.select_link, "skims": skims, "time_unit": own.time_unit}

    def figure(self, name: str, figure: Figure) -> None:
        if self.active:
            from PIL import Image

            figure.savefig(self.path(f"{name}.png"))
            with Image.open(self.folder / f"{name}.png") as image:
                self.writer.add_image(name, np.asarray(image.convert("RGB")), dataformats="HWC")

    def _log_hparams(self, metrics: Mapping[str, float]) -> None:
        """Every key, and no list of columns: TensorBoard would take one run's list for all."""
        from torch.utils.tensorboard.summary import hparams

        values, optimizer = settings_in_use(self.config), self.config.optimizer
        values["network"] = self.config.network.name
        values["optimizer"] = optimizer.get("_target_") or optimizer.get("method")
        plain = {k: v if isinstance(v, int | float) else str(v) for k, v in values.items()}
        for event in hparams(plain, dict(metrics))[1:]:
            self.writer.file_writer.add_summary(event)
        self.scalars(metrics, 0)

    def finish(
        self,
        result: dict[str, Any],
        report: Report,
        notes: Iterable[str],
        picture: Figure | None = None,
    ) -> None:
        """Write the report, and then `result.json`, which marks the run as complete.

        `notes` are for those who ran it, and follow the report's own summary.
        """
        if not self.active:
            return
        if self.config.experiment != "convergence":
            self.figure("map", picture or report.map())
        report.lines += notes
        report.warnings = list(self._warnings.values())
        report.write_each(self.path)
        head: dict[str, Any] = {"format_version": FORMATS["result"], "torch_botec": __version__}
        result = head | {"experiment": self.config.experiment} | result
        result |= {"seconds": time.perf_counter() - self.began, "peak_megabytes": _peak_megabytes()}
        result |= {"warnings": report.warnings, "summary": report.lines}
        result["totals"] = {
            k: dict(zip(("unit", "before", "after"), v, strict=True))
            for k, v in report.totals.items()
        }
        if report.reading is not None:
            result["reading"] = report.reading._asdict()
        self._log_hparams({f"result/{name}": result[name] for name in _METRICS if name in result})
        with replacing(self.path("result.json")) as draft:
            draft.write_text(json.dumps(_plain(result), indent=2) + "\n", encoding="utf-8")
        self._own.finish()
        print(
            report,
            f"Written to {self.folder} in {result['seconds']:.1f} s. Open report.html.",
            sep="\n",
        )

    def read(self, network: Network) -> None:
        """Say what was read, before any long work is done on it."""
        if self.active:
            print(
                network, *([network.reading] if network.reading else []), "", sep="\n", flush=True
            )
        if self.config.output.select_link is not None:
            network.link_indices(self.config.output.select_link)
