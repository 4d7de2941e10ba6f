"""From the command line as people type it to the one that Hydra takes."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from . import folder, job

_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir", "resume")
_PATHS = re.compile(
    r"(network\.(path|demand|nodes|turns|classes)|routes\.path|scenarios\.files|.*\.(links|counts|turn_counts|times|junctions|price|preload))"
)
_SWEEP = ("-m", "--multirun")


def _key(argument: str) -> str:
    return argument.partition("=")[0].lstrip("+~")


def _is_override(argument: str) -> bool:
    return "=" in argument and argument[0] != "-"


def _parsed(argument: str) -> Any:
    return OverridesParser.create().parse_override(argument)


def _in_quotes(value: object) -> str:
    return (
        "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), str(value)) + "'"
    )


def _quoted(argument: str, swept: bool) -> str:
    """Hydra's grammar has no room for a path such as Model (2030)/Zürich, unless it is quoted."""
    key, _, value = argument.partition("=")
    if not _is_override(argument) or value[:1] in ("", "'", '"', "{"):
        return argument
    is_path = _key(key) in _FOLDERS or _PATHS.fullmatch(_key(key))
    try:
        if not (
            _parsed(argument).is_sweep_override()
            and is_path
            and (not swept or os.path.exists(value))
        ):
            return argument
    except HydraException:
        if not (is_path or re.search(r"[^\x00-\x7f]", value) or ".columns." in key):
            return argument
    if value[0] == "[" and value[-1] == "]" and not os.path.exists(value):
        return f"{key}=[{','.join(_in_quotes(own.strip()) for own in value[1:-1].split(','))}]"
    several = swept and _key(key) not in _FOLDERS and not os.path.exists(value)
    return f"{key}={','.join(map(_in_quotes, value.split(',') if several else [value]))}"


def _stored(arguments: list[str]) -> tuple[list[str], str | None]:
    """The overrides of the run or sweep that `resume=` names, and the folder that it ran in."""
    given = {_key(argument): argument for argument in arguments}
    if "resume" not in given:
        return [], None
    path = Path(str(_parsed(given["resume"]).value())).expanduser()
    path = path.parent if path.is_file() else path
    file = next(
        filter(Path.is_file, (path / "multirun.yaml", path / ".hydra" / "hydra.yaml")), None
    )
    if file is None:
        return [], None
    content: Any = OmegaConf.to_container(OmegaConf.load(file))
    hydra = content["hydra"]
    stored = hydra["overrides"]["task"]
    if file.name == "multirun.yaml":
        launching = [
            own
            for own in hydra["overrides"]["hydra"]
            if re.match(r"hydra[./](launcher|sweeper)", _key(own))
        ]
        stored = ["-m", *stored, *launching]
    return [argument for argument in stored if _key(argument) not in given], hydra["runtime"]["cwd"]


def _absolute(argument: str) -> str:
    if not _is_override(argument) or (override := _parsed(argument)).is_sweep_override():
        return argument
    value, key = os.path.expanduser(str(override.value())), _key(argument)
    if key in _FOLDERS or (_PATHS.fullmatch(key) and os.path.exists(value)):
        return f"{argument.partition('=')[0]}={_in_quotes(os.path.abspath(value))}"
    return argument


def complete(arguments: list[str]) -> tuple[list[str], str | None, Path | None]:
    """Hydra's arguments, the folder to work in if not this one, and a new output folder."""
    arguments = [_quoted(own, any(flag in arguments for flag in _SWEEP)) for own in arguments]
    stored, home = _stored(arguments)
    # The stored overrides' relative paths, and their modules, belong to the folder of their run.
    if home is None or not os.path.isdir(home) or os.path.samefile(home, "."):
        home = None
    arguments = stored + (arguments if home is None else list(map(_absolute, arguments)))
    swept = any(flag in arguments for flag in _SWEEP)
    arguments, extra, made = [own for own in arguments if own not in _SWEEP], [], None
    key = "hydra.sweep.dir" if swept else "hydra.run.dir"
    if swept:
        overrides = map(_parsed, filter(_is_override, arguments))
        same = [own.key_or_group for own in overrides if not own.is_sweep_override()]
        extra.append(f"hydra.job.config.override_dirname.exclude_keys={same!r}")
    if job.under_torchrun() and os.environ["RANK"] != "0":
        arguments = [own for own in arguments if _key(own) != key]
        extra += ["hydra.run.dir=.", "hydra.output_subdir=null"]
    elif key not in map(_key, arguments) and not any(own.startswith("-") for own in arguments):
        made = folder.fresh("multirun" if swept else "outputs")
        extra.append(f"{key}={_in_quotes(made)}")
    # The parser wants all overrides side by side.
    first = next((i for i, own in enumerate(arguments) if _is_override(own)), len(arguments))
    return ["-m"] * swept + arguments[:first] + extra + arguments[first:], home, made
