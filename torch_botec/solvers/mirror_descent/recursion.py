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

from ...errors import ConvergenceWarning, warn
from ...kernels import simplices
from ...kernels.jit import Array
from ...kernels.simplices import to_array
from ..lower_level import LowerLevel, Solution, once_differentiable
from . import elastic, step_kernels
from .compiled_choice import CompiledChoice
from .portable_choice import PortableChoice, logits_at, shares_at
from .step_costs import StepCosts
from .step_size import WINDOW, Choice, Schedule, swings

_MOST_HALVINGS = 12
_WORK_A_CALL = 500_000_000  # route entries times steps, so that Ctrl-C is heard


class _Run(NamedTuple):
    flow: Tensor
    time: Tensor
    state: Tensor
    demand: Tensor
    recent: Array  # (batch, rows, links): step t's flows are in row t modulo the number of rows


class _Recursion(torch.autograd.Function):
    """(ξ, every c_t) -> (x_D, u_D). Autograd takes each c̄_t on to the cost's parameters."""

    @staticmethod
    def forward(ctx: Any, tape: tuple[Any, ...], demand: Tensor, costs: Tensor) -> Any:
        ctx.schedule, ctx.costs, flow, states = tape
        flow = flow.clone()
        ctx.save_for_backward(flow, states)
        return flow, states[-1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, flow_bar: Tensor, state_bar: Tensor) -> Any:
        schedule, states, costs, wanted = ctx.schedule, saved[1], ctx.costs, ctx.needs_input_grad[1]
        choice, eta = schedule.choice, schedule.problem.eta
        pair_bar = choice.new_pair_bar(wanted)
        if costs.slopes is not None and isinstance(choice, CompiledChoice):
            steps, bars = (
                step_kernels.Steps(schedule.alpha, schedule.decay, eta),
                (flow_bar, state_bar),
            )
            cost_bars, flow_bar_sum = choice.recursion(steps, states, costs.slopes, bars, pair_bar)
        else:
            alpha = flow_bar.new_tensor(schedule.alpha.T)[..., None]
            decay = flow_bar.new_tensor(schedule.decay.T)
            mu, cost_bars, flow_bar_sum = -state_bar, torch.empty_like(states[1:]), flow_bar.clone()
            for t in reversed(range(schedule.steps)):
                mu = mu + choice.respond(states[t + 1], decay[t + 1], flow_bar, pair_bar)
                cost_bars[t] = -alpha[t] * mu
                flow_bar = costs.pull(t, cost_bars[t])
                mu = (1 - alpha[t] * eta) * mu
                flow_bar_sum += flow_bar
            if wanted:
                choice.respond(states[0], decay[0], flow_bar, pair_bar)
        return None, choice.demand_bar(pair_bar, flow_bar_sum) if wanted else None, cost_bars


def _run(problem: LowerLevel, choice: Choice, schedule: Schedule) -> _Run:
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
                rho, decay = 1 - alpha * problem.eta, state.new_tensor(schedule.decay.T)
            costs.append(problem.link_cost(flow, check=False))
            state = torch.addcmul(rho * state, alpha, costs[-1])
            if not math.isfinite(state.sum()):
                problem.link_time(flow)  # raises, with the link
            flow = choice.load(state, decay[t + 1])
            flows.append(flow)
            states.append(state)
    visited = torch.stack(list(flows))
    if record:
        graph = StepCosts(problem, visited[:-1], list(costs))
        flow, state = _Recursion.apply(
            (schedule, graph, flow, torch.stack(list(states))), demand, graph.cost
        )
    return _Run(flow, problem.link_time(flow), state, demand, _recent(visited, steps))


def _recent(visited: Tensor, steps: int) -> Array:
    recent = visited[-WINDOW - 1 :]
    return to_array(recent.roll((steps + 1) % len(recent), 0).transpose(0, 1))


def _run_elastic(start: Tensor | None, problem: LowerLevel, _: Choice, schedule: Schedule) -> _Run:
    def review(demand: Tensor) -> None:
        schedule.problem = problem._replace(demand=demand)
        schedule.choice = make_choice(schedule.problem, start)

    flow, state, demand, visited = elastic.run(problem, start, schedule, review)
    return _Run(flow, problem.link_time(flow), state, demand, _recent(visited, schedule.steps))


class _CompiledRecursion(torch.autograd.Function):
    """(ξ, the BPR parameters, the surcharge) -> (x_D, its times, u_D), in `step_kernels`."""

    @staticmethod
    def forward(ctx: Any, run: tuple[Any, ...], *inputs: Tensor) -> Any:
        ctx.choice, ctx.batch, ctx.arguments, tape, out = run
        outputs = [torch.from_numpy(out[:, row]) for row in range(3)]
        ctx.save_for_backward(outputs[2], *map(torch.from_numpy, tape))
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, saved: Any, *grads: Tensor | None) -> Any:
        choice, (_, demand, *wanted) = ctx.choice, ctx.needs_input_grad
        tape = step_kernels.Tape(*(tensor.numpy() for tensor in saved[1:]))
        out_bar = np.zeros((choice.batch, 3, tape.flows.shape[2]))
        for row, grad in enumerate(grads):
            if grad is not None:
                out_bar[:, row] = grad.numpy(force=True)
        pair_bar = choice.new_pair_bar(demand)
        table_bar, sums = choice.backward(*ctx.arguments, tape, out_bar, np.array(wanted), pair_bar)
        rows = [
            torch.from_numpy(table_bar[:, row].reshape(*ctx.batch, -1)) if needed else None
            for row, needed in enumerate(wanted)
        ]
        return None, choice.demand_bar(pair_bar, torch.from_numpy(sums)) if demand else None, *rows


def _run_compiled(problem: LowerLevel, choice: Any, schedule: Schedule) -> _Run:
    """The BPR cost on the CPU: the same loops, without a return to Python."""
    inputs = (problem.demand, *(problem.bpr or ()), problem.surcharge)
    record = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    arguments = (problem.table(), step_kernels.Steps(schedule.alpha, schedule.decay, problem.eta))
    tape = choice.new_tape(schedule.steps, record, WINDOW)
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
    run = (choice, problem.batch, arguments, tape, out)
    flow, time, state = _CompiledRecursion.apply(run, *inputs)
    return _Run(flow, time, state, problem.demand, tape.flows)


def make_choice(problem: LowerLevel, start: Tensor | None) -> Choice:
    """Route choice for the problem's device."""
    kind = CompiledChoice if simplices.uses_kernels(problem.demand.device) else PortableChoice
    return kind(problem.simplices, problem.demand, problem.weighted, start)


def solve(
    problem: LowerLevel, start: Tensor | None, steps: int, step_size: float | None
) -> Solution:
    """Take exactly `steps` steps from the logits `start`, (flat batch, routes), or from uniform."""
    choice = make_choice(problem, start)
    compiled = problem.is_plain_bpr and isinstance(choice, CompiledChoice)
    take_steps: Callable[..., _Run] = _run_compiled if compiled else _run
    if problem.curve is not None:
        take_steps = partial(_run_elastic, start)
    care = np.ones(len(problem.demand))
    for halvings in range(_MOST_HALVINGS + 1):
        schedule = Schedule(problem, choice, steps, step_size, care)
        run = take_steps(problem, choice, schedule)
        swinging = swings(run.recent, steps, choice.dtype if compiled else problem.dtype)
        if not swinging or step_size is not None or halvings == _MOST_HALVINGS:
            break
        care[list(swinging)] /= 2
    if swinging:
        row, (link, amount) = next(iter(swinging.items()))
        warn(
            f"Mirror descent oscillates with step_size={schedule.alpha[row, -1]:g}: the flow on "
            f"{problem.describe_link(link)} still swings by {amount:.3g} at step {steps}, so "
            "neither the result nor its gradient can be trusted. Lower step_size, or pass "
            "step_size=None for a stable one.",
            ConvergenceWarning,
        )
    weight = run.demand if problem.weighted else None
    final = (problem.simplices, start, schedule.decay[:, -1], weight, run.state)
    lazy = partial(shares_at, *final), partial(logits_at, *final)
    flows = run.flow, run.time, run.demand
    return Solution(problem.simplices, *flows, *lazy, steps, schedule.alpha)
