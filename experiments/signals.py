"""experiment=signals."""

from __future__ import annotations

from dataclasses import asdict

import torch

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError
from torch_botec.network.network import Network
from torch_botec.problems.signals import (
    SignalControl,
    Signals,
    export_sumo,
    read_signals,
    two_stage_signals,
    write_signals,
)
from torch_botec.report import maps, signal_plots, tables

from . import build, optimising
from .output import Output

_MODEL = ("delay_weight", "stop_weight", "running_weight", "spillback_weight", "period")


def _signals(config: Config, network: Network) -> Signals:
    others = (*_MODEL, "corridor", "junctions")
    own = {k: v for k, v in asdict(config.signals).items() if v is not None and k not in others}
    if config.signals.junctions is not None:
        if own:
            key = next(iter(own))
            raise InputError(f"signals.{key} is for generated junctions. Put it in the file.")
        return read_signals(config.signals.junctions)
    if config.network.name == "street_grid":
        own.setdefault("seconds_per_time_unit", 60.0)
    if "seconds_per_time_unit" not in own:
        raise InputError(
            "Give the network's time unit, as in signals.seconds_per_time_unit=60 for minutes, "
            "or a file of junctions as signals.junctions."
        )
    if len(own.get("cycle", (0, 0))) != 2:
        raise InputError("Write signals.cycle as [shortest,longest], in seconds.")
    return two_stage_signals(network, **own)


def _ratios(problem: SignalControl, flow: torch.Tensor) -> torch.Tensor:
    """Volume over capacity, which at a signal is the degree of saturation."""
    capacity, share = problem.network.capacity, (problem.plan.green / problem.plan.cycle)
    capacity[problem.index] = (
        problem.saturation * share[problem.layout.group] / problem.signals.flow_unit
    )
    return flow / capacity


def run(config: Config, output: Output) -> None:
    options = build.problem_options(config, output.read)
    network, model = options["network"], {key: getattr(config.signals, key) for key in _MODEL}
    signals = _signals(config, network)
    problem = SignalControl(signals=signals, **model, **options)
    corridor = config.signals.corridor and signal_plots.named_corridor(
        problem, config.signals.corridor
    )
    problem.rounded_plan()  # refuses now what cannot be put in whole seconds
    plans, levels = {"fixed_flow": problem.fixed_flow_plan(), "webster": problem.webster_plan()}, {}
    for name, plan in plans.items():
        problem.plan = plan
        found = problem.wardrop()
        levels[f"{name}_objective"] = float(found.objective)
    flows = {"Webster's timings": problem.scenario_mean(found.equilibrium.link_flow)}
    ratios = {name: _ratios(problem, flow) for name, flow in flows.items()}
    _, after, result, report, lines = optimising.run(config, output, problem, **levels)
    plans["optimised"], flow = problem.plan, problem.scenario_mean(after.equilibrium.link_flow)
    flows["Optimised"], ratios["Optimised"] = flow, _ratios(problem, flow)
    green = torch.full_like(flow, torch.nan)
    green[problem.index] = problem.plan.green[problem.layout.group]
    report.add_columns(green=[None if g != g else g for g in green.tolist()])
    report.links["volume_over_capacity"] = ratios["Optimised"].nan_to_num(0.0, 0.0).tolist()
    rounded, drawn = {}, set(network.node_ids) <= network.coordinates.keys()
    for name in ("webster", "fixed_flow", "optimised"):
        problem.plan = plans[name]
        problem.plan = whole = problem.rounded_plan()
        found = problem.wardrop()
        total = problem.scenario_sum(found.equilibrium.total_travel_time)
        hours = total * signals.seconds_per_time_unit * signals.flow_unit / 3600
        rounded[name] = {
            "cycle": whole.cycle,
            "objective": found.objective,
            **found.parts,
            "travel_time": hours,
        }
        if drawn and problem.demand is None and not network.preload.any():
            export_sumo(problem, output.path("sumo") / name)
    if output.active:
        write_signals(signals, output.path("junctions.yaml"))
    report.tables["plan"] = tables.timing_table(signals, whole)
    output.figure("timing", signal_plots.timing_diagram(signals, whole))
    corridor = corridor or signal_plots.busiest_corridor(problem, found.equilibrium)
    output.figure("time_space", signal_plots.time_space(problem, whole, corridor))
    gains = [1 - result["wardrop_objective"] / level for level in levels.values()]
    report.lines += [
        f"The objective is {gains[1]:.1%} below Webster's timings "
        f"({levels['webster_objective']:.6g}), and "
        f"{gains[0]:.1%} below optimising with the flows held fixed "
        f"({levels['fixed_flow_objective']:.6g}).",
        f"In whole seconds, for {len(signals.junctions):,} junctions: "
        f"a cycle of {whole.cycle:.0f} s, "
        f"and an objective of {found.objective:.6g}.",
    ]
    if spilling := problem.spilling_links(found.equilibrium):
        report.lines.append(
            f"Queues outgrow their street on {len(spilling):,} of {len(problem.index):,} "
            "approaches, so the real delay may be far higher. Raise signals.spillback_weight "
            "to shorten them."
        )
    own = {"period": problem.period, "rounded_plans": rounded, "spilling_links": spilling}
    output.finish(result | own, report, lines, maps.load_map(network, ratios, flows=flows))
