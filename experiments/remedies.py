"""The library words a remedy for Python. The command says it in its own syntax."""

from __future__ import annotations

import re
from dataclasses import fields

from torch_botec.conf.schema import NetworkConfig

_ARGUMENTS = "|".join(field.name for field in fields(NetworkConfig) if field.name != "name")
_KEYWORD = re.compile(rf"(?<![\w./\\])({_ARGUMENTS})=('[^']*'|True|False)?")
_COLUMNS = re.compile(r"(?<![\w.])columns=(?:\{(.*?)\})?")
_OTHERS = {"grow_routes=True": "layer.grow_routes=true", "step_size=None": "layer.step_size=null"}


def _columns(found: re.Match[str]) -> str:
    named = re.findall(r"'(\w+)': (?:'([^']*)'|\.\.\.)", found[1] or "") or [("OURS", "")]
    values = (own if re.fullmatch(r"\w*", own) else f'"{own}"' for _, own in named)
    return " ".join(
        f"+network.columns.{n}={v or 'YOURS'}" for (n, _), v in zip(named, values, strict=True)
    )


def _keyword(found: re.Match[str]) -> str:
    value = found[2] or ""
    plain = value.lower() if value in ("True", "False") else value.strip("'")
    return f"network.{found[1]}=" + ("\"','\"" if plain == "," else plain)


def for_the_command(message: str) -> str:
    for python, command in _OTHERS.items():
        message = message.replace(python, command)
    return _KEYWORD.sub(_keyword, _COLUMNS.sub(_columns, message))
