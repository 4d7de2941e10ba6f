"""Compiled linear maps under autograd, and backward passes that take many directions at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .modes import beneath_transforms, unstack

Map = Callable[[NDArray[Any]], NDArray[Any]]
Backward = Callable[..., tuple[Any, ...]]


def to_array(tensor: Tensor) -> NDArray[Any]:
    """A contiguous float64 array, which may share the tensor's memory."""
    if tensor.dtype != torch.float64:
        tensor = tensor.double()
    return np.asarray(tensor.numpy(force=True), order="C")


def by_direction(backward: Backward) -> Backward:
    """For a backward whose adjoints and results have the directions as a first dimension.

    An ordinary pass has one direction. An adjoint may be None.
    """

    @functools.wraps(backward)
    def wrapper(ctx: Any, *bars: Tensor | None) -> tuple[Any, ...]:
        if all(bar is None for bar in bars):
            return (None,) * len(ctx.needs_input_grad)
        if stacked := unstack(bars):
            given, restack = stacked
            with beneath_transforms():
                results = backward(ctx, *given)
            return tuple(r if r is None else restack(r) for r in results)
        results = backward(ctx, *(bar if bar is None else bar[None] for bar in bars))
        return tuple(r if r is None else r[0] for r in results)

    return wrapper


class Linear(NamedTuple):
    """A constant linear map of the last `dims` dimensions, differentiable to any order.

    Both maps take a stack of arguments, as one array.
    """

    apply: Map
    transposed: Map
    dims: int = 1

    @classmethod
    def of_vectors(cls, apply: Map, transposed: Map) -> Linear:
        """From maps that take one vector at a time."""
        return cls(functools.partial(_each, apply), functools.partial(_each, transposed))

    def transpose(self) -> Linear:
        return Linear(self.transposed, self.apply, self.dims)

    def __call__(self, values: Tensor) -> Tensor:
        return _Linear.apply(self, values)


def _each(function: Map, rows: NDArray[Any]) -> NDArray[Any]:
    return np.stack([function(row) for row in rows])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, linear: Linear, values: Tensor) -> Tensor:
        ctx.linear, before = linear, values.shape[: -linear.dims]
        ctx.set_materialize_grads(False)
        found = linear.apply(to_array(values).reshape(before.numel(), *values.shape[len(before) :]))
        return torch.from_numpy(found.reshape(*before, *found.shape[1:])).to(values)

    @staticmethod
    @by_direction
    def backward(ctx: Any, bar: Tensor) -> Any:
        return None, ctx.linear.transpose()(bar)


def change(values: Tensor) -> Tensor:
    """Zero, with the derivatives of `values`."""
    return values - values.detach()
