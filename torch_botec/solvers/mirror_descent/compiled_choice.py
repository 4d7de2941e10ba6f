"""Logit route choice on the Numba kernels: batches, threads and the tiles' order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff.linear import to_array
from ...kernels.abreast import LEAST_ROWS
from ...kernels.incidence import gather, scatter
from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from ...kernels.threads import for_each, new_barrier, thread_count, together
from ...kernels.vectors import WIDTH, aligned
from . import choice_kernels, step_kernels
from .abreast_choice import AbreastChoice
from .tiles import lay, placed

# The fewest route evaluations that pay for starting a thread, and for a meeting at every step.
_WORK_PER_THREAD = 100_000
_ROUTES_PER_SHARD = 15_000
# Shares up to this many are kept for the backward loop; more are worked out again from u_t.
_MOST_KEPT_SHARES = 500_000
_NOTHING = np.empty(0)


def _rows(
    steps: step_kernels.Steps, tape: step_kernels.Tape, b: int
) -> tuple[step_kernels.Steps, step_kernels.Tape]:
    """One problem's part of a batch."""
    own = step_kernels.Steps(steps.alpha[b], steps.decay[b], steps.eta[b])
    return own, step_kernels.Tape(tape.flows[b], tape.states[b], tape.shares[b])


class TiledRoutes:
    """Routes compiled into tiles, in shards that `threads` threads can share evenly."""

    def __init__(self, simplices: Simplices, threads: int) -> None:
        self.placing, self.common = lay(simplices.stripped, threads), simplices.common
        self._last: tuple[Array, tuple[Array, Array]] | None = None

    def place_demand(self, demand: Array) -> tuple[Array, Array]:
        """The demand in the tiles' order, and the link flows that no choice can move.

        The last answer is kept, since demand seldom changes.
        """
        last = self._last
        if last is None or not np.array_equal(last[0], demand):
            found = placed(demand[None], self.placing.pair)[0], scatter(self.common, demand)
            last = self._last = demand.copy(), found
        return last[1]


class CompiledChoice:
    """`PortableChoice` for the CPU, always in float64, and whole BPR runs in one kernel."""

    dtype = torch.float64

    def __init__(
        self, simplices: Simplices, demand: Tensor, weighted: bool, start: Tensor | None
    ) -> None:
        self.simplices, self.weighted, self.batch = simplices, weighted, len(demand)
        self._given = demand.detach(), weighted, start
        # A batch gives each thread whole problems; a lone large problem is split into shards.
        split = thread_count(simplices.num_routes, _ROUTES_PER_SHARD)
        self.size = 1 if self.batch >= split else split
        tiled = simplices.derived(TiledRoutes, self.size)
        self.placing = placing = tiled.placing
        self.tiles = placing.tiles
        shared = self.batch > 1 and demand.stride(0) == 0
        rows = to_array(demand[:1] if shared else demand)
        repeat = self.batch if shared else 1
        found = [tiled.place_demand(row) for row in rows] * repeat
        own, self.common = zip(*found, strict=True)
        ones = _NOTHING if weighted else np.ones(len(placing.pair))
        starts = (
            [_NOTHING] * self.batch if start is None else placed(to_array(start), placing.route)
        )
        self.who = [
            choice_kernels.Travellers(d, d if weighted else ones, z)
            for d, z in zip(own, starts, strict=True)
        ]
        self._work = np.empty(0)

    def _workspaces(self, threads: int) -> Array:
        return aligned(threads, 3, WIDTH * self.tiles.most_rows)

    def _threads(self, steps: int) -> int:
        work = self.batch * self.simplices.num_routes * steps
        return thread_count(work, _WORK_PER_THREAD) if self.size == 1 else 1

    def _one_step(self, job: Callable[[int, int, Array, Array], None]) -> Array:
        """Run job(problem, rank, workspace, result) for all, and add up over the ranks."""
        threads = self.size if self.size > 1 else min(self._threads(1), self.batch)
        if len(self._work) < threads:
            self._work = self._workspaces(threads)
        parts = np.empty((self.size, self.batch, self.simplices.num_links))

        def work(thread: int) -> None:
            rank, first, stride = (thread, 0, 1) if self.size > 1 else (0, thread, threads)
            for b in range(first, self.batch, stride):
                job(b, rank, self._work[thread], parts[rank, b])

        together(threads, work)
        return parts[0] if self.size == 1 else parts.sum(0)

    def load(self, state: Tensor, decay: Tensor) -> Tensor:
        u, a = state.numpy(), decay.numpy()

        def job(b: int, rank: int, work: Array, flow: Array) -> None:
            choice_kernels.load(
                self.tiles, rank, self.size, self.who[b], a[b], u[b], work, _NOTHING, flow
            )
            if rank == 0:
                flow += self.common[b]

        return torch.from_numpy(self._one_step(job))

    def new_pair_bar(self, wanted: bool) -> Any:
        return np.zeros((self.batch, 2, len(self.placing.pair) if wanted else 0))

    def respond(self, state: Tensor, decay: Tensor, flow_bar: Tensor, pair_bar: Any) -> Tensor:
        u, a, x = state.numpy(), decay.numpy(), to_array(flow_bar)

        def job(b: int, rank: int, work: Array, result: Array) -> None:
            where = (self.tiles, rank, self.size, self.who[b])
            choice_kernels.respond(*where, a[b], u[b], work, _NOTHING, x[b], result, pair_bar[b])

        return torch.from_numpy(self._one_step(job))

    def demand_bar(self, pair_bar: Any, flow_bar_sum: Tensor) -> Tensor:
        result = np.stack([gather(self.simplices.common, row) for row in to_array(flow_bar_sum)])
        _, pair, real, _ = self.placing
        result[:, pair[real]] += (pair_bar.sum(1) if self.weighted else pair_bar[:, 0])[:, real]
        return torch.from_numpy(result)

    def _whole_runs(
        self, steps: int, job: Callable[[int, int, step_kernels.Team], Any]
    ) -> list[Any]:
        """Run job(problem, rank, team) for all, and return rank 0's result for each problem."""

        def run(b: int) -> Any:
            parts = np.empty((2, self.size, self.simplices.num_links))
            vectors = np.zeros((self.size, 4, self.simplices.num_links))
            team = step_kernels.Team(
                self.size, new_barrier(), parts, self._workspaces(self.size), vectors
            )
            return together(self.size, lambda rank: job(b, rank, team), team.barrier)[0]

        return for_each(self.batch, self._threads(steps), run)

    def kept_shares(self, rows: int) -> int:
        """How many shares of each of `rows` steps are kept for the backward loop."""
        slots = len(self.placing.route)
        return slots if rows * slots <= _MOST_KEPT_SHARES and self.batch == 1 else 0

    def forward(
        self,
        table: Array,
        steps: step_kernels.Steps,
        span: tuple[int, int],
        tape: step_kernels.Tape,
        out: Array,
    ) -> None:
        """Take the steps in `span`. `out` is (batch, 3, links): x, its link times and u."""

        def job(b: int, rank: int, team: step_kernels.Team) -> None:
            own_steps, own_tape = _rows(steps, tape, b)
            where = (self.tiles, rank, team, self.who[b], self.common[b])
            step_kernels.forward(*where, table[b], own_steps, *span, own_tape, out[b])

        self._whole_runs(span[1] - span[0], job)

    def backward(
        self,
        table: Array,
        steps: step_kernels.Steps,
        tape: step_kernels.Tape,
        out_bar: Array,
        wanted: Array,
        demand: bool,
    ) -> tuple[Array, Tensor | None]:
        """The adjoints of the table and of the `demand`: (directions, batch, ...)."""
        if len(out_bar) >= LEAST_ROWS:
            choice = AbreastChoice(self.simplices, *self._given, repeated=True)
            return choice.backward(table, steps, tape, out_bar, wanted, demand)
        found = [self._backward(table, steps, tape, own, wanted, demand) for own in out_bar]
        tables, demands = zip(*found, strict=True)
        return np.array(tables), torch.stack(demands) if demand else None

    def _backward(
        self,
        table: Array,
        steps: step_kernels.Steps,
        tape: step_kernels.Tape,
        out_bar: Array,
        wanted: Array,
        demand: bool,
    ) -> tuple[Any, Any]:
        pair_bar = self.new_pair_bar(demand)

        def job(b: int, rank: int, team: step_kernels.Team) -> tuple[Array, Array]:
            where = (self.tiles, rank, team, self.who[b])
            table_bar, bars = np.zeros_like(table[b]), (out_bar[b], wanted, pair_bar[b])
            step_kernels.backward(*where, table[b], *_rows(steps, tape, b), *bars, table_bar)
            return table_bar, team.vectors[rank, 0]

        tables, sums = zip(*self._whole_runs(tape.states.shape[1], job), strict=True)
        return tables, self.demand_bar(
            pair_bar, torch.from_numpy(np.array(sums))
        ) if demand else None
