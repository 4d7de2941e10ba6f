"""Link times with a first derivative, from the kernels where the cost is one of theirs."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.linear import by_direction, to_array
from ..kernels import bpr
from ..kernels.jit import Array
from .lower_level import LowerLevel


def row_bars(table_bar: Array, inputs: list[Any], batch: tuple[int, ...]) -> list[Tensor | None]:
    """From (directions, flat batch, rows, links), the adjoint of each row of the table.

    `inputs` has the device of a row that wants one, or None.
    """
    shape = len(table_bar), *batch, table_bar.shape[-1]
    return [
        None if device is None else torch.from_numpy(table_bar[:, :, row].reshape(shape)).to(device)
        for row, device in enumerate(inputs)
    ]


class _Time(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, problem: LowerLevel, flow: Tensor, *rows: Tensor) -> Tensor:
        ctx.table, ctx.flow, ctx.batch = problem.table(), to_array(flow).copy(), problem.batch
        ctx.inputs = [row.device if row.requires_grad else None for row in rows]
        ctx.set_materialize_grads(False)
        times = [bpr.evaluate(*row)[0] for row in zip(ctx.table, ctx.flow, strict=True)]
        return torch.from_numpy(np.array(times)).to(flow)

    @staticmethod
    @by_direction
    def backward(ctx: Any, time_bar: Tensor) -> Any:
        flow_bar, table_bar = np.empty(time_bar.shape), np.zeros((len(time_bar), *ctx.table.shape))
        wanted = np.array([own is not None for own in ctx.inputs])
        bpr.pull_back_all(ctx.table, ctx.flow, to_array(time_bar), flow_bar, table_bar, wanted)
        rows = row_bars(table_bar, ctx.inputs, ctx.batch)
        return None, torch.from_numpy(flow_bar).to(time_bar), *rows


def link_time(problem: LowerLevel, flow: Tensor) -> Tensor:
    """`problem.link_time`, which for a table takes many small operations."""
    if problem.bpr is None:
        return problem.link_time(flow)
    flow, folded = problem.fold.add_tensor(flow), problem.folded()
    if problem.preload is not None:
        flow = flow + problem.flat(problem.preload)
    folded = folded._replace(surcharge=folded.surcharge.detach())
    return _Time.apply(folded, flow, *folded.table_rows())
