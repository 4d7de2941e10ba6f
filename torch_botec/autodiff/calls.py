"""A whole call under `torch.func` or forward mode: made once, on plain tensors, with a graph.

Its results are then lifted one by one, so all their derivatives share that one call. The instances
of a vmap become its first batch dimension.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .closures import Closure, rebuilt, tensors_in
from .derivatives import Tensors, lifted
from .modes import is_differentiated, is_forward_mode, is_live

R = TypeVar("R")


@dataclass
class PlainCall(Generic[R]):
    """`result` has a graph that starts at `leaves`, which are copies of `inputs`."""

    result: R
    leaves: Tensors
    inputs: Tensors
    stacked: bool = False  # has it a first dimension of instances?

    def lift(self, read: Callable[[R], Tensor]) -> Tensor:
        """read(result), as a function of the inputs."""
        output = cache(lambda: read(self.result))
        return lifted(lambda *_: (self.leaves, [output()]), self.inputs)[0]


def plain_call(
    function: Callable[[dict[str, Any], tuple[int, ...]], R],
    given: dict[str, Any],
    batch: tuple[int, ...],
) -> PlainCall[R]:
    """Call function(given, batch), with plain tensors in `given`, and the batch that they have.

    `given` has closures, and tensors or tuples of them that broadcast to (*batch, n).
    """

    def aligned(value: Any) -> Any:
        if isinstance(value, Closure):
            return replace(value.at_present(), answer=None)
        if isinstance(value, Tensor):
            return value[(None,) * (len(batch) + 1 - value.ndim)] if is_live(value) else value
        return tuple(map(aligned, value)) if isinstance(value, tuple) else value

    values = tuple(map(aligned, given.values()))
    live, calls = tensors_in(values, is_live), list[PlainCall[R]]()
    recording = torch.is_grad_enabled() or is_forward_mode()
    wanted = [recording and own.is_floating_point() and is_differentiated(own) for own in live]
    inputs = [own if own.is_floating_point() else own.double() for own in live]
    dtypes = [own.dtype for own in live]

    def graph(tensors: Tensors, instances: int, order: int) -> tuple[Tensors, Tensors]:
        leaves = [
            own.clone().requires_grad_(flag) for own, flag in zip(tensors, wanted, strict=True)
        ]
        stacked = instances > 1
        dim = -len(batch) - 2 if stacked else None
        found = tuple(replace(v, instances=dim) if isinstance(v, Closure) else v for v in values)
        found = rebuilt(found, live, list(map(Tensor.to, leaves, dtypes)))
        with torch.set_grad_enabled(any(wanted)):
            result = function(dict(zip(given, found, strict=True)), (instances,) * stacked + batch)
        calls.append(PlainCall(result, leaves, inputs, stacked))
        return leaves, [torch.zeros((instances,) * stacked)]

    lifted(graph, [own.detach() for own in inputs])
    return calls[0]
