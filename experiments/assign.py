"""experiment=assign: one equilibrium, beside that before any change."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError
from torch_botec.layer import Equilibrium, system_optimum
from torch_botec.network.network import Network
from torch_botec.optim.problem import checked_scenarios
from torch_botec.progress import showing_gap
from torch_botec.report import Report, plots, summary

from . import build, model
from .output import Output


def _solve(config: Config, network: Network, demand: Any) -> Equilibrium:
    layer = build.layer(config, network)
    with showing_gap(layer.tol):
        return layer(demand=demand)


def _mean(weights: Tensor, values: Tensor) -> Tensor:
    return torch.tensordot(weights / weights.sum(), values, 1)


def _log_convergence(config: Config, output: Output, found: Equilibrium) -> None:
    history = found.residual_history
    rows = found.residual[None] if history is None else history
    residuals = rows.reshape(len(rows), -1).amax(1).tolist()
    steps = range(found.iterations + 1)[-len(residuals) :]
    for step, value in zip(steps, residuals, strict=True):
        output.scalars({"residual": value}, step)
    output.table("gap", {"iteration": steps, "residual": residuals})
    name = "relative gap" if config.layer.eta == 0 and config.layer.grow_routes else "residual"
    output.figure("gap_curve", plots.lines({name: (steps, residuals)}, "iteration", name, log=True))


@torch.no_grad()
def run(config: Config, output: Output) -> None:
    today, scenarios = model.network_and_demand(config)
    output.read(today)
    scenarios, weights = checked_scenarios(today, scenarios, config.scenarios.weights, 1)
    mean = None if scenarios is None else partial(_mean, weights)
    network, curve, best = (
        model.changed(config, today),
        model.elastic(config, today),
        config.assign.system_optimum,
    )
    if curve is not None and network is today and not best:
        raise InputError("elastic has no effect without a change, such as change.price. Give one.")
    if best and config.layer.eta:
        raise InputError("assign.system_optimum is solved exactly, so layer.eta must be 0.")
    before = _solve(config, today, scenarios) if network is not today or best else None
    demand = curve(before.od_flow, before.od_cost) if curve and before else scenarios
    if best:
        found = system_optimum(network, gap=config.layer.tol, demand=demand)
    else:
        found = _solve(config, network, demand)
    _log_convergence(config, output, found)
    report = Report(found, before, mean=mean, **output.report_options(network))
    report.title = "System optimum" if best else "Traffic assignment"
    cost = found.link_cost if mean is None else mean(found.link_cost)
    report.add_columns(cost=cost.tolist())
    total = float(weights @ found.total_travel_time.reshape(-1))
    gap, routes = float(found.relative_gap().max()), len(found.solver_routes)
    result = {"initial_objective": total, "objective": total, "relative_gap": gap}
    if before is not None and curve is not None:
        result["welfare"] = gain = float(weights @ found.welfare(before).reshape(-1))
        report.lines.append(
            f"With the revenue, welfare changes by {summary.figure(gain)} in time units."
        )
    note = (
        f"The relative gap is {gap:.2g}, after {found.iterations:,} iterations, on "
        f"{routes:,} routes."
    )
    output.finish(result | {"iterations": found.iterations, "routes": routes}, report, [note])
