"""One run, alone or in a sweep: its threads, its ranks, and what happens if it fails."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from torch import distributed

from torch_botec import progress
from torch_botec.conf.schema import Config
from torch_botec.errors import ConvergenceError, InputError, warn

from . import interrupt
from .build import check_sections
from .output import Output
from .remedies import for_the_command

MISTAKES = (InputError, ConvergenceError, OSError)


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1


def _threads(config: Config, launcher: Any) -> int:
    """Jobs that run side by side share the cores."""
    if config.threads is not None:
        if config.threads < 1:
            raise InputError(f"threads is {config.threads}. It must be 1 or more.")
        return config.threads
    if launcher is not None and "n_jobs" in launcher:
        from joblib import cpu_count, effective_n_jobs

        return max(1, cpu_count() // effective_n_jobs(launcher.n_jobs))
    if launcher is not None and launcher.get("cpus_per_task"):
        return launcher.cpus_per_task
    return torch.get_num_threads()


@contextlib.contextmanager
def _ranks(config: Config) -> Iterator[None]:
    if not under_torchrun():
        yield
        return
    if config.experiment not in ("paper", "design", "tolls", "signals"):
        raise InputError(f"experiment={config.experiment} has no scenarios to share. Run it alone.")
    distributed.init_process_group("gloo")
    try:
        yield
    finally:
        distributed.destroy_process_group()


def _perform(config: Config, folder: Path, hydra: Any) -> None:
    swept = hydra.mode == RunMode.MULTIRUN
    check_sections(config)
    progress.silent = not config.progress
    torch.set_num_threads(_threads(config, hydra.launcher if swept else None))
    torch.manual_seed(config.seed)
    if swept and config.resume and Path(config.resume, "multirun.yaml").is_file():
        earlier = Path(config.resume, folder.name)
        config.resume = str(earlier) if earlier.is_dir() else None
    name = "design" if config.experiment == "paper" else config.experiment
    keys = [override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task]
    if not swept and name not in ("assign", "convergence"):
        interrupt.resume_from(folder)
    with _ranks(config), Output(config, folder) as output:
        if (
            config.network.name == "files"
            and config.experiment == "paper"
            and "experiment" not in keys
        ):
            warn(
                "No experiment is named, so this runs the paper's capacity design on your network. "
                "For its equilibrium, add experiment=assign. To confirm, add experiment=paper."
            )
        import_module(f".{name}", __package__).run(config, output)


def _survive(job: Callable[[], None], folder: Path) -> None:
    try:
        job()
    except Exception as error:
        text = (
            f"{for_the_command(str(error))}\n"
            if isinstance(error, MISTAKES)
            else traceback.format_exc()
        )
        print(f"Error in {folder.name}: {text}", end="", file=sys.stderr)
        (folder / "error.txt").write_text(text, encoding="utf-8")


def _isolate(job: Callable[[], None], folder: Path) -> None:
    """Run in a child process, so that not even a crash or a lack of memory ends the sweep."""
    import ctypes

    for slow in ("matplotlib.figure", "scipy.optimize", "torch._dynamo", "torch.utils.tensorboard"):
        import_module(slow)  # once, not in every child
    sys.stdout.flush()
    child = os.fork()
    if child == 0:
        try:
            ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: leave no orphan
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            _survive(job, folder)
        finally:
            sys.stdout.flush()
            os._exit(0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code:
        how = f"was ended by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
        (folder / "error.txt").write_text(f"The job {how}.\n")


def run(given: DictConfig) -> None:
    OmegaConf.merge(Config, OmegaConf.to_container(given))  # refuses a key that `+` has let in
    hydra, config = HydraConfig.get(), cast(Config, OmegaConf.to_object(given))
    folder = Path(hydra.runtime.output_dir)
    logging.getLogger("matplotlib").setLevel(logging.WARNING)

    def job() -> None:
        _perform(config, folder, hydra)

    if hydra.mode != RunMode.MULTIRUN:
        job()
        return
    for stale in ("error.txt", "result.json"):  # the summary reads these
        (folder / stale).unlink(missing_ok=True)
    if sys.platform == "linux":
        _isolate(job, folder)
    else:
        _survive(job, folder)
