"""Checkpoint files: written whole or not at all, and read with `weights_only`."""

from __future__ import annotations

import io
import math
import os
from collections import Counter, OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..storage import FORMATS, check_version, replacing

PathLike = str | os.PathLike[str]


def _storable(value: Any) -> Any:
    """What `weights_only` can read: NumPy's numbers become Python's, and its arrays lists."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        plain = {_storable(key): _storable(item) for key, item in value.items()}
        if type(value) is not OrderedDict:
            return Counter(plain) if isinstance(value, Counter) else plain
        ordered = OrderedDict(plain)
        vars(ordered).update(vars(value))  # a state_dict's metadata
        return ordered
    if isinstance(value, list | tuple | range):
        return (tuple if isinstance(value, tuple) else list)(map(_storable, value))
    if value is None or isinstance(value, Tensor | int | float | str | bytes | set | torch.dtype):
        return value
    raise InputError(
        f"A checkpoint cannot hold the {type(value).__name__} in the state of the optimizer, the "
        "scheduler or the problem. Keep numbers, text and tensors there."
    )


def save(path: PathLike, state: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMATS["checkpoint"], **_storable(state)}, buffer)
    try:
        with replacing(path) as draft:
            draft.write_bytes(buffer.getbuffer())
    except OSError as error:
        kept = " The last checkpoint is intact: resume from it." if Path(path).is_file() else ""
        raise OSError(error.errno, f"{path} cannot be written: {error.strerror}.{kept}") from None


def load(path: PathLike) -> dict[str, Any]:
    if not Path(path).is_file():
        raise InputError(f"There is no checkpoint at {path}. Check the path.")
    try:
        state = torch.load(path, weights_only=True)
    except Exception:  # a damaged file can fail in any of the unpickler's ways
        state = None
    if not isinstance(state, dict) or "format_version" not in state:
        raise InputError(f"{path} is damaged, or is not a checkpoint of torch_botec.")
    check_version("checkpoint", state["format_version"], path)
    if "identity" not in state:
        raise InputError(f"{path} is not the checkpoint of a run.")
    return state


def _is_same(then: Any, now: Any) -> bool:
    """Figures that a solver gave may differ by its rounding."""
    if isinstance(now, Tensor):
        if not isinstance(then, Tensor) or then.shape != now.shape:
            return False
        noise = 1e-9 * float(now.nan_to_num(0.0, 0.0, 0.0).abs().sum()) / max(now.numel(), 1)
        return torch.allclose(then, now, rtol=1e-6, atol=noise, equal_nan=True)
    if isinstance(now, float) and isinstance(then, float):
        return then == now or math.isclose(then, now, rel_tol=1e-6)
    return then == now


def require_same(path: PathLike, stored: dict[str, Any], present: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run. What only one side knows of is not compared."""
    for name, now in present.items():
        then = stored.get(name, now)
        if _is_same(then, now):
            continue
        figures = isinstance(now, float | Tensor)
        if name == "the network":
            reason = "it is from another network, whose links or demand differ from this one's"
        else:
            reason = f"{name} has changed" if figures else f"{name} was {then}, and is now {now}"
        raise InputError(f"{path} cannot be resumed: {reason}. Restore that, or start afresh.")
