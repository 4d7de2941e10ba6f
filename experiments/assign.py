"""experiment=assign: one equilibrium."""

from __future__ import annotations

import torch

from torch_botec.conf.schema import Config
from torch_botec.progress import showing_gap
from torch_botec.report import maps, plots

from . import build
from .output import Output


@torch.no_grad()
def run(config: Config, output: Output) -> None:
    network, _ = build.network_and_demand(config)
    layer = build.layer(config, network)
    with showing_gap(layer.tol):
        found = layer()
    output.links(network, found.link_flow, found.link_time, cost=found.link_cost)
    output.pairs("od_costs", network, demand=network.demand, cost=found.od_cost)
    history = found.residual_history
    residuals = [float(found.residual)] if history is None else history.tolist()
    steps = range(found.iterations + 1)[-len(residuals) :]
    for step, value in zip(steps, residuals, strict=True):
        output.scalars({"residual": value}, step)
    output.table("gap", {"iteration": steps, "residual": residuals})
    name = "relative gap" if layer.eta == 0 and layer.grow_routes else "residual"
    output.figure("gap_curve", plots.lines({name: (steps, residuals)}, "iteration", name, log=True))
    output.figure(
        "map", maps.load_map(network, {"Equilibrium": found.link_flow / network.capacity})
    )
    total, gap = float(found.total_travel_time), float(found.relative_gap())
    result = {"initial_objective": total, "objective": total, "relative_gap": gap}
    output.finish(
        result | {"iterations": found.iterations, "routes": len(found.solver_routes)},
        [
            f"{network}",
            f"Total travel time {total:,.10g}, at relative gap {gap:.2g}, after "
            f"{found.iterations:,} iterations, on {len(found.solver_routes):,} routes.",
        ],
    )
