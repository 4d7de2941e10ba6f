"""Which mode of autograd a call runs in.

Torch has no public test for most of these modes, so this file asks its private ones.
"""

# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from ..errors import InputError

_MOST_LEVELS = 64


def is_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether this call runs under `torch.func`, or in forward mode."""
    return torch._C._are_functorch_transforms_active() or is_forward_mode()


def is_recomputing() -> bool:
    """Whether this call runs within a backward pass, as under `torch.utils.checkpoint`."""
    return torch._C._current_graph_task_id() != -1


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it belongs to a transform of `torch.func`, and so has no memory of its own."""
    return _functorch.is_functorch_wrapped_tensor(tensor)


def plain(tensor: Tensor) -> Tensor:
    """The values beneath any transform, for checks. Under vmap it has further dimensions."""
    while is_wrapped(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def is_differentiated(tensor: Tensor) -> bool:
    """Whether autograd, or any transform, may ask for a derivative by it."""
    if is_wrapped(tensor):
        level = _functorch.maybe_get_level(tensor)
        pushed = any(
            own.level() == level and own.key() == _functorch.TransformType.Jvp
            for own in _functorch.get_interpreter_stack() or ()
        )
        return pushed or tensor.requires_grad or is_differentiated(_functorch.get_unwrapped(tensor))
    return tensor.requires_grad or has_tangent(tensor)


def has_tangent(tensor: Tensor) -> bool:
    if not is_forward_mode() or _functorch.is_batchedtensor(tensor):
        return False
    with forward_ad._set_fwd_grad_enabled(True):
        return forward_ad.unpack_dual(tensor).tangent is not None


def is_live(tensor: Tensor) -> bool:
    """Whether it is more than a constant."""
    return is_wrapped(tensor) or (tensor.is_floating_point() and is_differentiated(tensor))


def _is_stacked(tensor: Tensor | None) -> bool:
    return tensor is not None and (
        _functorch.is_legacy_batchedtensor(tensor) or _functorch.is_batchedtensor(tensor)
    )


def unstack(
    tensors: Sequence[Tensor | None],
) -> tuple[list[Any], Callable[[Tensor], Tensor]] | None:
    """The adjoints of a vectorised backward pass, with their directions as a first dimension.

    Also returns the way back. None for an ordinary pass.
    """
    first = next(filter(_is_stacked, tensors), None)
    if first is None:
        return None
    remove: Any = torch._remove_batch_dim
    add: Any = torch._add_batch_dim
    levels: Sequence[int] = range(1, _MOST_LEVELS)
    if is_wrapped(first):
        remove, add = _functorch._remove_batch_dim, _functorch._add_batch_dim
        levels = [_functorch.maybe_get_level(first)]
    level = next((own for own in levels if not _is_stacked(remove(first, own, 1, 0))), None)
    if level is None:
        raise InputError(
            "An equilibrium's backward pass takes one vmap at a time. Flatten the directions into "
            "one dimension, or put the call itself under torch.func."
        )
    count = len(remove(first, level, 1, 0))
    found = [None if own is None else remove(own, level, count, 0) for own in tensors]
    return found, lambda result: add(result, 0, level)


def mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """An operation's arguments, with `function` applied to each tensor among them."""
    if type(value) in (list, tuple):
        return type(value)(mapped(function, item) for item in value)
    if type(value) is dict:
        return {key: mapped(function, item) for key, item in value.items()}
    return function(value) if isinstance(value, Tensor) else value


class _OrdinaryTensors(TorchFunctionMode):
    """Copies what was made in inference mode: autograd refuses it, and slopes need autograd."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def ordinary(tensor: Tensor) -> Tensor:
            return tensor.clone() if tensor.is_inference() else tensor

        return func(*mapped(ordinary, args), **mapped(ordinary, kwargs or {}))


def keeping_saved_tensors() -> AbstractContextManager[Any]:
    """Under torch.utils.checkpoint, reading a saved tensor would start the whole call again."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    return nullcontext() if hooks is None else saved_tensors_hooks(Tensor.detach, Tensor.detach)


@contextmanager
def differentiating() -> Iterator[None]:
    """Turn autograd on, whatever mode the caller is in."""
    copies = _OrdinaryTensors() if torch.is_inference_mode_enabled() else nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), copies, keeping_saved_tensors():
        yield


@contextmanager
def beneath_transforms() -> Iterator[None]:
    """For work on plain tensors, whose results would otherwise have no values to read."""
    with temporarily_clear_interpreter_stack():
        yield
