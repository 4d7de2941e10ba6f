"""experiment=signals."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError, warn
from torch_botec.io.sumo import is_scenario
from torch_botec.network.network import Network
from torch_botec.optim import Evaluation, checkpoint
from torch_botec.problems.signals import (
    Plan,
    SignalControl,
    Signals,
    export_sumo,
    read_signals,
    two_stage_signals,
    write_signals,
)
from torch_botec.report import maps, signal_plots, summary, tables

from . import build, optimising, programs
from .output import Output

_MODEL = ("delay_weight", "stop_weight", "running_weight", "spillback_weight", "period")
_FOR_SCENARIOS = ("reroute", "check")


def _signals(config: Config, network: Network) -> Signals:
    others = (*_MODEL, *_FOR_SCENARIOS, "blocking", "corridor", "junctions")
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


def _ratios(problem: SignalControl, plan: Plan, flow: torch.Tensor) -> torch.Tensor:
    """Volume over capacity, which at a signal is the degree of saturation."""
    capacity, share = problem.network.capacity, plan.green / plan.cycle
    capacity[problem.index] = (
        problem.saturation * share[problem.layout.group] / problem.signals.flow_unit
    )
    return flow / capacity


def _blocks(config: Config, network: Network) -> bool | None:
    """By default queues block, unless a resumed run's did not, or a preload has no routes."""
    if config.signals.blocking is not None:
        return config.signals.blocking
    path = None if config.resume is None else Path(config.resume).expanduser()
    if path is not None and (path := path / "checkpoint.pt" if path.is_dir() else path).is_file():
        return checkpoint.load(path)["identity"].get("the problem") != "SignalControl"
    if network.preload.any():
        warn(
            "A preload has no routes, so this run uses the static model, in which no queue blocks."
        )
        return None
    return True


def _measures(problem: SignalControl, plan: Plan, found: Evaluation) -> dict[str, Any]:
    signals, network, flow = problem.signals, problem.network, found.equilibrium.link_flow
    hours = signals.seconds_per_time_unit * signals.flow_unit / 3600
    total = problem.scenario_sum(found.equilibrium.total_travel_time) * hours
    if problem.blocking:  # the equilibrium's own times have the static model's delay
        running = found.equilibrium.link_time.nan_to_num(posinf=0.0)
        running[..., problem.index] = network.free_flow_time.nan_to_num(posinf=0.0)[problem.index]
        delay = torch.stack([own.delay for own in problem.area.queues(found.equilibrium, plan)])
        total = problem.scenario_sum((flow * running).sum(-1) * hours + delay.view(flow.shape[:-1]))
    return {"cycle": plan.cycle, "objective": found.objective, **found.parts, "travel_time": total}


def run(config: Config, output: Output) -> None:
    if is_scenario(config.network.path):
        programs.run(config, output)
        return
    for key in _FOR_SCENARIOS:
        if getattr(config.signals, key) != getattr(Config().signals, key):
            raise InputError(f"signals.{key} is for a SUMO scenario. Give network.path=X.sumocfg.")
    options = build.problem_options(config, output.read)
    model = {key: value for key in _MODEL if (value := getattr(config.signals, key)) is not None}
    network, signals = options["network"], _signals(config, options["network"])
    problem = SignalControl(signals=signals, blocking=_blocks(config, network), **model, **options)
    corridor = config.signals.corridor and signal_plots.named_corridor(
        problem, config.signals.corridor
    )
    problem.rounded_plan()  # refuses now what cannot be put in whole seconds
    plans = {
        "fixed_flow": problem.fixed_flow_plan(),
        "webster": problem.webster_plan(coordinated=True),
    }
    if (existing := problem.layout.existing) is not None:
        plans["existing"] = existing
    scored = {name: problem.evaluate(plan) for name, plan in plans.items()}
    levels = {f"{name}_objective": float(found.objective) for name, found in scored.items()}
    baseline, title = (
        ("webster", "Webster's timings") if existing is None else ("existing", "Existing plan")
    )
    problem.before = scored[baseline].equilibrium
    flows = {title: problem.scenario_mean(problem.before.link_flow)}
    ratios = {title: _ratios(problem, plans[baseline], flows[title])}
    _, after, result, report, lines = optimising.run(config, output, problem, **levels)
    plans["optimised"], flow = problem.plan, problem.scenario_mean(after.equilibrium.link_flow)
    flows["Optimised"], ratios["Optimised"] = flow, _ratios(problem, problem.plan, flow)
    green = torch.full_like(flow, torch.nan)
    green[problem.index] = problem.plan.green[problem.layout.group]
    report.add_columns(green=[None if g != g else g for g in green.tolist()])
    report.links["volume_over_capacity"] = ratios["Optimised"].nan_to_num(0.0, 0.0).tolist()
    rounded, drawn = {}, set(network.node_ids) <= network.coordinates.keys()
    for name, plan in plans.items():
        whole = plan if name == "existing" else problem.layout.rounded(plan)
        found = problem.evaluate(whole)
        rounded[name] = _measures(problem, whole, found)
        if drawn and problem.demand is None and not network.preload.any():
            export_sumo(problem, output.path("sumo") / name, whole)
    problem.plan = whole
    if not network.preload.any():
        report.tables["approaches"] = programs.beside(
            problem.approaches(whole, found.equilibrium),
            problem.approaches(plans[baseline], problem.before),
        )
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
        summary.change_in(
            "Travel time, with the signals' delay,",
            float(rounded[baseline]["travel_time"]),
            float(rounded["optimised"]["travel_time"]),
            "vehicle-hours an hour",
        ),
    ]
    if existing is not None:
        report.lines.append(
            f"The existing plan has an objective of {levels['existing_objective']:.6g}."
        )
    if (spilling := problem.spilling_links(found.equilibrium)) and not problem.blocking:
        report.lines.append(
            f"Queues outgrow their street on {len(spilling):,} of {len(problem.index):,} "
            "approaches, so the real delay may be far higher. Raise signals.spillback_weight "
            "to shorten them."
        )
    own = {"period": problem.period, "rounded_plans": rounded, "spilling_links": spilling}
    own |= {"blocking": problem.blocking, "checked": False}
    output.finish(result | own, report, lines, maps.load_map(network, ratios, flows=flows))
