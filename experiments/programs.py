"""experiment=signals on a SUMO scenario."""

from __future__ import annotations

from typing import Any

import torch

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError
from torch_botec.io.sumo.simulator import find_sumo
from torch_botec.problems.signals import (
    Program,
    ProgramControl,
    Verdict,
    choose_programs,
    read_scenario,
    write_programs,
)
from torch_botec.report import Report, signal_plots, summary
from torch_botec.storage import columns_of_records, columns_of_rows

from . import build, optimising
from .output import Output

_MODEL = ("cycle", "reroute", "delay_weight", "stop_weight", "running_weight")
_IN_USE = ("network.name", "network.path", "signals.check", *(f"signals.{key}" for key in _MODEL))
_SECTIONS = ("network", "change", "scenarios", "routes", "layer", "signals", "diagnostics")


def beside(after: dict[str, list[Any]], before: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """A table of approaches, with the baseline's figures."""
    return after | {
        f"{name}_before": before[name] for name in ("flow", "saturation", "delay", "queue")
    }


def _problem(config: Config, output: Output) -> ProgramControl:
    for key in build.changed_settings(config):
        if key.partition(".")[0] in _SECTIONS and key not in _IN_USE:
            raise InputError(
                f"{key} has no effect on the signals of a SUMO scenario. Leave it out."
            )
    if config.search.continuation:
        raise InputError("search.continuation has no effect on the signals of a SUMO scenario.")
    if config.signals.check and not find_sumo():
        raise InputError("signals.check needs SUMO. Install torch_botec[sumo], or set SUMO_HOME.")
    scenario = read_scenario(config.network.path or "")
    output.read(scenario.network)
    own = {key: value for key in _MODEL if (value := getattr(config.signals, key)) is not None}
    return ProgramControl(scenario, loss=build.loss(config), **own)


def _phases(programs: dict[str, Program], today: dict[str, Program]) -> dict[str, list[Any]]:
    rows = [
        (
            own.id,
            own.cycle,
            own.offset,
            k,
            phase.state,
            phase.duration,
            today[own.id].phases[k].duration,
        )
        for own in programs.values()
        for k, phase in enumerate(own.phases)
    ]
    names = ("signal", "cycle", "offset", "phase", "state", "duration", "duration_before")
    return columns_of_rows(names, rows)


def _in_words(verdict: Verdict, scores: dict[str, dict[str, float]], vehicles: float) -> list[str]:
    today, chosen = verdict.candidates[0], next(row for row in verdict.candidates if row["chosen"])
    delay = {name: 3600 * own["delay"] / vehicles for name, own in scores.items()}
    times = scores["existing"]["travel_time"], scores["optimised"]["travel_time"]
    lines = [
        f"plan.add.xml retimes {summary.counted(len(verdict.programs), 'signal')}."
        if verdict.improved
        else "No plan beat the existing one, so plan.add.xml keeps it.",
        f"In the model, queues delay a vehicle by {delay['optimised']:.1f} s, against "
        f"{delay['existing']:.1f} s today and {delay['webster']:.1f} s by Webster's timings.",
        summary.change_in("Travel time, with that delay,", *times, "vehicle-hours an hour"),
    ]
    if not verdict.checked:
        return [*lines, "The plan was not checked in SUMO."]
    tried = sum("sumo_delay" in row for row in verdict.candidates[1:])
    return [
        *lines,
        f"Checked in SUMO among {summary.counted(tried, 'plan')}: a vehicle loses "
        f"{chosen['sumo_delay']:.1f} s, against {today['sumo_delay']:.1f} s today. Those runs "
        "chose the plan, so judge it on other seeds.",
    ]


def run(config: Config, output: Output) -> None:
    problem, check = _problem(config, output), config.signals.check
    plans = {"existing": problem.existing_programs, "webster": problem.webster_programs()}
    scores = {name: problem.score(own) for name, own in plans.items()}
    levels = {f"{name}_objective": own["objective"] for name, own in scores.items()}
    found = optimising.search(config, output, problem, **levels)
    check = bool(find_sumo()) if check is None else check
    with output.bar(None, "check in SUMO") as bar:
        verdict = choose_programs(problem, check=check, seed=config.seed, callback=bar.update)
    plans["optimised"], scores["optimised"] = verdict.programs, problem.score(verdict.programs)
    write_programs(verdict.programs.values(), output.path("plan.add.xml"))
    before, after = (
        problem.assess(problem.stages.timing_of(plans[k]))[1] for k in ("existing", "optimised")
    )
    report = Report(after, before, **output.report_options(problem.network))
    report.title, report.history = problem.title, found.history
    report.lines = _in_words(verdict, scores, float(torch.sum(problem.network.demand)))
    report.tables["plan"] = _phases(verdict.programs, plans["existing"])
    report.tables["approaches"] = beside(
        *(problem.approaches(plans[k]) for k in ("optimised", "existing"))
    )
    report.tables["candidates"] = columns_of_records(verdict.candidates)
    output.figure("timing", signal_plots.program_diagram(list(verdict.programs.values())))
    result = {
        "initial_objective": levels["existing_objective"],
        "objective": scores["optimised"]["objective"],
        "iterations": len(found.history),
        "status": found.status,
        "checked": verdict.checked,
        "improved": verdict.improved,
        "rounded_plans": scores,
        "candidates": verdict.candidates,
    }
    output.finish(result | levels, report, [])
