"""The entry point: reads the command line, and turns a mistake into one message."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_botec.conf import schema

from . import arguments, interrupt, job, sweep
from .build import flatten
from .remedies import for_the_command

_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}
_OPEN_SECTIONS = ("loss.", "optimizer.", "scheduler.", "network.columns.", "network.classes.")


@hydra.main(config_path="pkg://torch_botec.conf", config_name="config", version_base="1.3")
def _task(config: DictConfig) -> None:
    with _one_message():
        job.run(config)


def _explain(error: BaseException) -> str:
    """Hydra's message, without its internals."""
    if unknown := re.search(r"Could not override '([^']*)'", str(error)):
        keys = [*flatten(OmegaConf.structured(schema.Config)), "optimizer.lr", "launcher"]
        near = difflib.get_close_matches(unknown[1], keys, 1)
        if unknown[1].startswith(_OPEN_SECTIONS):
            return f"{unknown[1]} is not set yet. To add it, write +{unknown[1]}=..."
        advice = f"Did you mean {near[0]}?" if near else "`--cfg job` lists the keys."
        return f"There is no key {unknown[1]}. {advice}"
    if missing := re.search(r"Could not find 'hydra/launcher/(joblib|submitit)", str(error)):
        extra = f"`{_EXTRAS[missing[1]]}` extra: pip install hydra-{missing[1]}-launcher"
        return f"This launcher needs the {extra}."
    text = "\n".join(str(e).split("Config search path")[0] for e in (error, error.__cause__) if e)
    noise = r"\s*(full_key:|object_type=|reference_type=|See https)"
    lines = [line.strip() for line in text.splitlines() if not re.match(noise, line)]
    if "LexerNoViableAlt" in text or "extraneous input" in text or "mismatched input" in text:
        lines.append("Write key=value, and quote an unusual value twice: \"key='a (b)'\".")
    return " ".join(dict.fromkeys(filter(None, lines)))


@contextlib.contextmanager
def _one_message() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_explain(error)}")
    except job.MISTAKES as error:
        sys.exit(f"Error: {for_the_command(str(error))}")


def _remove_if_empty(folder: Path | None) -> None:
    if folder is not None:
        with contextlib.suppress(OSError):
            for own in (folder, folder.parent, folder.parent.parent):
                own.rmdir()


def main() -> None:
    schema.register()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that its errors arrive here
    with interrupt.stoppable(), _one_message(), sweep.watching() as succeeded:
        sys.argv[1:], home, made = arguments.complete(sys.argv[1:])
        try:
            with contextlib.chdir(home or "."):
                _task()
        finally:
            _remove_if_empty(made)
    if not all(succeeded):
        sys.exit(1)
