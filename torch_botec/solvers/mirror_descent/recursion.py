"""D mirror-descent steps, differentiated by the Jacobian recursion of Goyal and Lamperski.

With ρ = 1 − αη, a step is z ← ρ z − α w ∘ P c(x), up to a constant for each pair. So
z_t = ρᵗ z₀ − w ∘ P u_t, and the whole state is the link vector

    u₀ = 0,    u_{t+1} = ρ u_t + α c(x_t),    x_t = Pᵀ(ξ ∘ softmax z_t).

The backward pass needs R_Dᵀv, and runs R_{t+1} = M_t R_t + U_t transposed, from t = D − 1 down.
With μ = Pᵀ(w ∘ λ) for the adjoint λ of the logits, and S_t = Σ ξ w PᵀB_tP:

    c̄_t = −α μ,    x̄_t = (∂c/∂x)_tᵀ c̄_t,    μ ← ρ μ + S_t x̄_t,    ȳ += (∂c/∂y)_tᵀ c̄_t.

Shares fall below 1e-140 on congested networks, and 1 / h appears nowhere here. The memory is a few
link vectors a step: every u_t is a checkpoint from which that step's shares follow.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...autodiff.derivatives import twin_adjoints
from ...autodiff.linear import by_direction, to_array
from ...errors import ConvergenceWarning, warn
from ...kernels import simplices
from ...kernels.abreast import LEAST_ROWS
from ...kernels.jit import Array
from ...kernels.threads import thread_count
from ...kernels.vectors import aligned
from ..lower_level import LowerLevel, Solution
from ..table_time import row_bars
from . import step_kernels, tangents, unrolled
from .abreast_choice import AbreastChoice
from .compiled_choice import CompiledChoice
from .portable_choice import PortableChoice, logits_at, shares_at
from .step_costs import StepCosts
from .step_size import WINDOW, Choice, Compiled, Schedule, swings

_MOST_HALVINGS = 12
_ROUTES_PER_THREAD = 15_000
_WORK_A_CALL = 500_000_000  # route entries times steps, so that Ctrl-C is heard


class _Run(NamedTuple):
    flow: Tensor
    time: Tensor
    state: Tensor
    demand: Tensor
    decay: Array | Tensor
    recent: Array  # (batch, rows, links): step t's flows are in row t modulo the number of rows


def _out_bar(bars: tuple[Tensor | None, ...]) -> Array:
    """The adjoints of x_D, its times and u_D, for the kernels: (directions, batch, 3, links)."""
    *before, links = next(bar for bar in bars if bar is not None).shape
    out_bar = np.zeros((*before, 3, links))
    for row, bar in enumerate(bars):
        if bar is not None:
            out_bar[:, :, row] = bar.numpy(force=True)
    return out_bar


def _recursion(
    schedule: Schedule, costs: StepCosts, states: Tensor, bars: Tensor, wanted: bool
) -> tuple[Any, Tensor]:
    """For one direction: the adjoint of the demand, if `wanted`, and every c̄_t."""
    choice, flow_bar, mu = schedule.choice, bars[:, 0], -bars[:, 2]
    alpha, decay = bars.new_tensor(schedule.alpha.T)[..., None], bars.new_tensor(schedule.decay.T)
    eta, pair_bar = bars.new_tensor(schedule.etas)[:, None], choice.new_pair_bar(wanted)
    cost_bars, flow_bar_sum = torch.empty_like(states[1:]), flow_bar.clone()
    for t in reversed(range(schedule.steps)):
        mu = mu + choice.respond(states[t + 1], decay[t + 1], flow_bar, pair_bar)
        cost_bars[t] = -alpha[t] * mu
        flow_bar = costs.pull(t, cost_bars[t])
        mu = (1 - alpha[t] * eta) * mu
        flow_bar_sum += flow_bar
    if not wanted:
        return None, cost_bars
    choice.respond(states[0], decay[0], flow_bar, pair_bar)
    return choice.demand_bar(pair_bar, flow_bar_sum), cost_bars


class _Recursion(torch.autograd.Function):
    """(ξ, every c_t) -> (x_D, u_D). Autograd takes each c̄_t on to the cost's parameters."""

    @staticmethod
    def forward(ctx: Any, run: tuple[Any, ...], demand: Tensor, costs: Tensor) -> Any:
        ctx.schedule, ctx.costs, ctx.tape, flow, states = run
        ctx.save_for_backward(states)
        ctx.set_materialize_grads(False)
        return flow.clone(), states[-1].clone()

    @staticmethod
    @by_direction
    def backward(ctx: Any, flow_bar: Tensor | None, state_bar: Tensor | None) -> Any:
        schedule, costs, (states,) = ctx.schedule, ctx.costs, ctx.saved_tensors
        out_bar, wanted = _out_bar((flow_bar, None, state_bar)), ctx.needs_input_grad[1]
        if ctx.tape is None:
            found = [
                _recursion(schedule, costs, states, own, wanted)
                for own in states.new_tensor(out_bar)
            ]
            demand_bars, cost_bars = zip(*found, strict=True)
            return None, torch.stack(demand_bars) if wanted else None, torch.stack(cost_bars)
        given = to_array(costs.slopes.transpose(0, 1)), schedule.for_kernels(), ctx.tape, out_bar
        cost_bar, demand_bar = schedule.choice.backward(*given, np.zeros(0, bool), wanted)
        return None, demand_bar, torch.from_numpy(cost_bar).transpose(1, 2)


def _run(start: Tensor | None, problem: LowerLevel, choice: Choice, schedule: Schedule) -> _Run:
    """Any cost on any device. The steps are taken without a graph."""
    demand, steps = problem.demand, schedule.steps
    state = demand.new_zeros(len(demand), problem.simplices.num_links, dtype=choice.dtype)
    flow = choice.load(state, state.new_ones(len(demand)))
    record = torch.is_grad_enabled() and problem.requires_grad(flow)
    most = None if record else WINDOW + 1
    flows, states, planned = deque([flow], most), deque([state], most), 0
    costs: deque[Tensor] = deque(maxlen=most)
    with torch.no_grad():
        for t in range(steps):
            if t == planned:
                planned = schedule.plan(t, state)
                alpha = state.new_tensor(schedule.alpha[:, t, None])
                rho, decay = 1 - alpha * problem.eta_column(), state.new_tensor(schedule.decay.T)
            costs.append(problem.link_cost(flow, check=False))
            state = torch.addcmul(rho * state, alpha, costs[-1])
            if not math.isfinite(state.sum()):
                problem.link_time(flow)  # raises, with the link
            flow = choice.load(state, decay[t + 1])
            flows.append(flow)
            states.append(state)
    visited, tape = torch.stack(list(flows)), None
    if record:
        graph = StepCosts(problem, visited[:-1], list(costs))
        passed = torch.stack(list(states))
        if graph.slopes is not None and not isinstance(choice, PortableChoice):
            by_problem = (to_array(own.transpose(0, 1)) for own in (visited, passed))
            tape = step_kernels.Tape(
                next(by_problem), next(by_problem), np.empty((len(demand), steps + 1, 0))
            )
        flow, state = _Recursion.apply((schedule, graph, tape, flow, passed), demand, graph.cost)
    time = problem.link_time(flow)
    if record:
        twin = partial(tangents.twin, start, schedule, tape)
        flow, time, state = problem.with_twin((flow, time, state), twin)
    return _Run(flow, time, state, demand, schedule.decay[:, -1], _recent(visited, steps))


def _recent(visited: Tensor, steps: int) -> Array:
    recent = visited[-WINDOW - 1 :]
    return to_array(recent.roll((steps + 1) % len(recent), 0).transpose(0, 1))


def _run_unrolled(start: Tensor | None, problem: LowerLevel, _: Choice, schedule: Schedule) -> _Run:
    def review(demand: Tensor) -> None:
        schedule.problem = problem._replace(demand=demand)
        schedule.choice = make_choice(schedule.problem, start)

    flow, state, demand, decay, visited = unrolled.run(problem, start, schedule, review)
    recent = _recent(visited, schedule.steps)
    return _Run(flow, problem.link_time(flow), state, demand, decay, recent)


class _CompiledRecursion(torch.autograd.Function):
    """(ξ, the rows of the table) -> (x_D, its times, u_D), in the kernels.

    It turns to its twin by itself, since a second `Function` would slow a small call.
    """

    @staticmethod
    def forward(ctx: Any, run: tuple[Any, ...], *inputs: Tensor) -> Any:
        ctx.start, ctx.schedule, ctx.table, ctx.tape, out = run
        ctx.save_for_backward(*(own for own in inputs if own.requires_grad))
        ctx.set_materialize_grads(False)
        return tuple(torch.from_numpy(out[:, row]) for row in range(3))

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> Any:
        if not torch.is_grad_enabled():
            return _by_kernels(ctx, *bars)
        problem = ctx.schedule.problem
        inputs = [own for own in (problem.demand, *problem.table_rows()) if own.requires_grad]
        twin = problem.of_leaves(partial(tangents.twin, ctx.start, ctx.schedule, ctx.tape), inputs)
        shapes = [torch.Size(ctx.table[:, 0].shape)] * 3
        found = iter(twin_adjoints(twin, ctx.saved_tensors, bars, shapes))
        return tuple(next(found) if wanted else None for wanted in ctx.needs_input_grad)


@by_direction
def _by_kernels(ctx: Any, *bars: Tensor | None) -> Any:
    (_, demand, *wanted), schedule = ctx.needs_input_grad, ctx.schedule
    given = ctx.table, schedule.for_kernels(), ctx.tape, _out_bar(bars), np.array(wanted)
    table_bar, demand_bar = schedule.choice.backward(*given, demand)
    devices = ["cpu" if own else None for own in wanted]
    return None, demand_bar, *row_bars(table_bar, devices, schedule.problem.batch)


def _new_tape(choice: Compiled, steps: int, record: bool) -> step_kernels.Tape:
    """Room for every step if `record`, else for the last few."""
    rows = (steps if record else min(steps, WINDOW)) + 1
    flows, states = np.empty((2, choice.batch, rows, choice.simplices.num_links))
    shares = aligned(choice.batch, steps + 1, choice.kept_shares(rows) if record else 0)
    return step_kernels.Tape(flows, states, shares)


def _run_compiled(
    start: Tensor | None, problem: LowerLevel, choice: Any, schedule: Schedule
) -> _Run:
    """A cost of the kernels on the CPU: the same loops, without a return to Python."""
    inputs = problem.demand, *problem.table_rows()
    record = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    arguments = problem.table(), schedule.for_kernels()
    tape = _new_tape(choice, schedule.steps, record)
    out, t = np.zeros((choice.batch, 3, problem.simplices.num_links)), 0
    stride = max(_WORK_A_CALL // (choice.batch * len(problem.simplices.incidence.links)), 1)
    while True:
        first, t = t, schedule.plan(t, out[:, 2])
        for part in range(first, max(t, 1), stride):
            choice.forward(*arguments, (part, min(part + stride, t)), tape, out)
        if t == schedule.steps:
            break
    if not np.isfinite(out.sum()):
        for flow in torch.from_numpy(tape.flows).unbind(1):
            problem.link_time(flow)  # raises, with the link
    run = start, schedule, arguments[0], tape, out
    flow, time, state = _CompiledRecursion.apply(run, *inputs)
    return _Run(flow, time, state, problem.demand, schedule.decay[:, -1], tape.flows)


def make_choice(problem: LowerLevel, start: Tensor | None) -> Choice:
    """Route choice for the problem's device and batch."""
    given = problem.simplices, problem.demand, problem.weighted, start
    if not simplices.uses_kernels(problem.demand.device):
        return PortableChoice(*given)
    batch = len(problem.demand)
    threads = thread_count(batch * problem.simplices.num_routes, _ROUTES_PER_THREAD)
    return AbreastChoice(*given) if batch >= LEAST_ROWS * threads else CompiledChoice(*given)


def solve(
    problem: LowerLevel,
    start: Tensor | None,
    steps: int,
    step_size: float | None,
    quiet: bool = False,
) -> Solution:
    """Take exactly `steps` steps from the logits `start`, (flat batch, routes), or from uniform.

    Rows that oscillate count as not converged, and give a warning unless it is `quiet`.
    """
    choice, eta = make_choice(problem, start), problem.dispersion
    plain = problem.curve is None and not (eta is not None and eta.requires_grad)
    compiled = plain and problem.is_plain_bpr and not isinstance(choice, PortableChoice)
    take_steps: Callable[..., _Run] = _run_compiled if compiled else _run
    if not plain:
        take_steps = _run_unrolled
    care = np.ones(len(problem.demand))
    for halvings in range(_MOST_HALVINGS + 1):
        schedule = Schedule(problem, choice, steps, step_size, care)
        run = take_steps(start, problem, choice, schedule)
        swinging = swings(run.recent, steps, choice.dtype if compiled else problem.dtype)
        if not swinging or step_size is not None or halvings == _MOST_HALVINGS:
            break
        care[list(swinging)] /= 2
    if swinging and not quiet:
        row, (link, amount) = next(iter(swinging.items()))
        warn(
            f"Mirror descent oscillates with step_size={schedule.alpha[row, -1]:g}"
            f"{problem.in_rows(list(swinging))}: the flow on "
            f"{problem.describe_link(link)} still swings by {amount:.3g} at step {steps}, so "
            "neither the result nor its gradient can be trusted. Lower step_size, or pass "
            "step_size=None for a stable one.",
            ConvergenceWarning,
        )
    flow, time, state = run[:3]
    final = (problem.simplices, start, run.decay, run.demand if problem.weighted else None, state)
    lazy = partial(shares_at, *final), partial(logits_at, *final)
    calm = ~np.isin(np.arange(len(care)), list(swinging)) if swinging else None
    found = problem.simplices, flow, time, run.demand, *lazy, steps, schedule.alpha
    return Solution(*found, converged=calm)
