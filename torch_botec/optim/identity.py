"""Everything that defines a problem, by name, so that a checkpoint notices any change to it."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..layer import Equilibrium, TrafficEquilibriumLayer
from ..network.network import Network

_MOST_DEPTH = 6
_LARGEST = 100_000  # entries that are stored as they are
# What changes as a run goes on, and torch's own books.
_PASSING = {"y", "multipliers", "training", "scenario_ranks", "before", "validation"}


def _code(code: CodeType) -> list[Any]:
    constants = (_code(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return [
        code.co_names,
        [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in constants],
    ]


def _members(value: Any) -> Mapping[Any, Any] | None:
    """The parts of something that has any."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        # A list or a dict that a function closes over is more often its log than its setting.
        closed = {
            k: c.cell_contents for k, c in cells if isinstance(c.cell_contents, float | Tensor)
        }
        return {"code": repr(_code(value.__code__)), "defaults": value.__defaults__, **closed}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if not hasattr(value, "__dict__") or isinstance(value, type | MethodType):
        return None
    found = {k: v for k, v in vars(value).items() if not k.startswith("_")}
    if isinstance(value, nn.Module):
        found |= dict(value.named_parameters(recurse=False)) | dict(
            value.named_buffers(recurse=False)
        )
        found |= dict(value.named_children())
    return {k: v for k, v in found.items() if k not in _PASSING}


def _figures(values: Tensor) -> Tensor | str:
    values = values.detach().cpu().double().flatten()
    if len(values) <= _LARGEST:
        return values.clone()
    return hashlib.sha256(values.float().numpy().tobytes()).hexdigest()[:12]


def parts_of(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each figure and setting within a value, as a float, a tensor or text."""
    if isinstance(value, Network | Equilibrium | TrafficEquilibriumLayer):
        return  # the first and last have entries of their own, and the other follows from them
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.tensor(value)
    if isinstance(value, Tensor):
        if not value.is_complex():
            yield name, _figures(value)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        yield name, float(value)
    elif value is None or isinstance(value, str | bool):
        yield name, str(value)
    elif depth < _MOST_DEPTH and (members := _members(value)) is not None:
        yield (
            f"{name}'s kind",
            f"a {type(value).__name__} of {len(members)} parts"
            if isinstance(value, list | tuple)
            else type(value).__name__,
        )
        for key, member in members.items():
            yield from parts_of(f"{name}.{key}", member, depth + 1)
