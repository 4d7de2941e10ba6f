"""Modes of autograd that the solvers cannot serve. Each gets a refusal, never a wrong figure.

Torch has no public test for these modes, so this file asks its private ones.
"""

# ruff: noqa: SLF001

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch.autograd import forward_ad

from ..errors import InputError
from ..solvers.lower_level import LowerLevel

_INSTEAD = "Use backward(), torch.autograd.grad, or torch.autograd.functional.jacobian."


def refuse_forward_mode(problem: LowerLevel) -> None:
    """The kernels drop tangents, which would give the derivative at frozen flows."""
    if forward_ad._current_level < 0:
        return
    demand = problem.demand
    flow = demand.new_ones(len(demand), problem.simplices.num_links)
    inputs = [demand, problem.link_cost(flow, check=False)]
    if problem.curve is not None:
        inputs.append(problem.curve(torch.ones_like(demand)))
    if any(forward_ad.unpack_dual(own).tangent is not None for own in inputs):
        raise InputError(f"An equilibrium has no forward-mode derivative. {_INSTEAD}")


@contextlib.contextmanager
def explaining_transforms() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not torch._C._are_functorch_transforms_active():
            raise
        raise InputError(
            "An equilibrium does not work under torch.func, whose tensors the compiled solvers "
            f"cannot read. {_INSTEAD} In place of vmap, give the inputs a batch dimension."
        ) from error


def is_recomputing() -> bool:
    """Whether this call runs within a backward pass, as under `torch.utils.checkpoint`."""
    return torch._C._current_graph_task_id() != -1
