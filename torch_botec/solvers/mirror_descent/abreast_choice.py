"""`CompiledChoice` for a batch, whose problems stand abreast; and for a Jacobian's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import to_array
from ...kernels import abreast
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ...kernels.vectors import WIDTH, aligned
from . import abreast_kernels, dense
from .step_kernels import Steps, Tape

_MOST_DENSE_LINKS = 300


class AbreastChoice:
    """With `repeated`, each problem fills a vector, and its slots take different directions."""

    dtype = torch.float64

    def __init__(
        self,
        simplices: Simplices,
        demand: Tensor,
        weighted: bool,
        start: Tensor | None,
        repeated: bool = False,
    ) -> None:
        self.simplices, self.batch, self.repeated = simplices, len(demand), repeated
        rows = abreast.slots(self.batch)
        if repeated:
            rows = np.arange(self.batch)[:, None].repeat(WIDTH, 1)
        logits = None if start is None else to_array(start)
        self.all = abreast.Abreast(simplices, to_array(demand), weighted, logits, rows)

    def load(self, state: Tensor, decay: Tensor) -> Tensor:
        return torch.from_numpy(self.all.load(state.numpy(), decay.numpy()))

    def new_pair_bar(self, wanted: bool) -> Any:
        return np.zeros((self.batch, self.simplices.num_pairs)) if wanted else None

    def respond(self, state: Tensor, decay: Tensor, flow_bar: Tensor, pair_bar: Any) -> Tensor:
        found = self.all.respond(state.numpy(), decay.numpy(), to_array(flow_bar), pair_bar)
        return torch.from_numpy(found)

    def demand_bar(self, pair_bar: Any, flow_bar_sum: Tensor) -> Tensor:
        return torch.from_numpy(pair_bar)

    def kept_shares(self, rows: int) -> int:
        return 0

    def forward(
        self, table: Array, steps: Steps, span: tuple[int, int], tape: Tape, out: Array
    ) -> None:
        own = self.all

        def job(g: int) -> None:
            spare = aligned(3, WIDTH * self.simplices.num_links)
            where = own.tree, own.groups[g], own.work[g], own.rows[g], spare
            abreast_kernels.forward(*where, table, steps, *span, tape, out)

        own.each(span[1] - span[0] + 1, job)

    def _jobs(self, directions: int) -> Array:
        """Direction k of problem b is job k · batch + b: (groups, vectors of a group, 8)."""
        jobs = np.arange(directions * self.batch).reshape(directions, self.batch)
        if self.repeated:
            jobs = np.pad(jobs.T, ((0, 0), (0, -directions % WIDTH)), constant_values=-1)
            return np.ascontiguousarray(jobs.reshape(self.batch, -1, WIDTH))
        jobs = np.pad(jobs, ((0, 0), (0, -self.batch % WIDTH)), constant_values=-1)
        return np.ascontiguousarray(jobs.reshape(directions, -1, WIDTH).swapaxes(0, 1))

    def backward(
        self, table: Array, steps: Steps, tape: Tape, out_bar: Array, wanted: Array, demand: bool
    ) -> tuple[Array, Tensor | None]:
        links = self.simplices.num_links
        if self.repeated and not demand and links <= min(_MOST_DENSE_LINKS, 4 * len(out_bar)):
            found = [
                dense.backward(self.all, b, table, steps, tape, out_bar[:, b], wanted)
                for b in range(self.batch)
            ]
            return np.stack(found, 1), None
        own, jobs, shape = self.all, self._jobs(len(out_bar)), out_bar.shape[:2]
        out_bar = out_bar.reshape(-1, *out_bar.shape[2:])
        vectors, table_bar = (
            np.zeros((len(out_bar), 4, links)),
            np.zeros((len(out_bar), *table.shape[1:])),
        )
        pairs = np.zeros((*jobs.shape[:2], WIDTH * self.simplices.num_pairs * demand))

        def job(g: int) -> None:
            spare = aligned(3, jobs.shape[1] + 1, WIDTH * links)
            spare[:] = 0.0
            where = own.tree, own.groups[g], own.work[g], own.rows[g], jobs[g], spare
            bars = out_bar, wanted, vectors, table_bar, pairs[g]
            abreast_kernels.backward(*where, table, steps, tape, *bars, own.weighted)

        own.each(tape.states.shape[1], job)
        table_bar = table_bar.reshape(*shape, *table.shape[1:])
        if not demand:
            return table_bar, None
        demand_bar = np.empty((len(out_bar), self.simplices.num_pairs))
        demand_bar[jobs[jobs >= 0]] = abreast.out_of_slots(pairs)[jobs >= 0]
        return table_bar, torch.from_numpy(demand_bar.reshape(*shape, -1))
