"""experiment=projects."""

from __future__ import annotations

import warnings
from typing import Any

from torch_botec.conf.schema import Config
from torch_botec.errors import CandidateWarning, InputError
from torch_botec.problems import ProjectSelection, Selection
from torch_botec.report import Report, plots
from torch_botec.storage import columns_of_records

from . import build, optimising
from .output import Output

_UNUSED = ("layer.", "routes.", "optimizer.")


def _problem(config: Config, output: Output) -> ProjectSelection:
    own, usual = config.projects, build.flatten(Config()) | {"optimizer.method": "auto"}
    for key, value in build.flatten(config).items():
        if key.startswith(_UNUSED) and value != usual.get(key):
            raise InputError(f"{key} has no effect on experiment=projects. Leave it out.")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", CandidateWarning)
        options = build.problem_options(config, output.read)
    del options["layer"]
    in_the_network = [
        own for own in said if own.category is CandidateWarning and config.projects.path is None
    ]
    for other in (own for own in said if own not in in_the_network):
        warnings.warn(other.message, stacklevel=1)
    if own.path is None and not in_the_network:
        raise InputError("Give projects.path, or a TNTP network with <NUMBER OF NEW LINKS>.")
    projects = own.path or config.network.path or ""
    return ProjectSelection(projects=projects, budget=own.budget, theta=own.theta, **options)


def _solve(config: Config, output: Output, problem: ProjectSelection) -> Selection:
    path, resume = output.folder / "checkpoint.pt", optimising.checkpoint_to_resume(config)
    if resume is None:
        output.path(path.name)
    with output.bar(round(config.projects.time_limit), "projects") as bar:

        def log(record: dict[str, float]) -> None:
            output.path(path.name)
            output.scalars(
                {k: v for k, v in record.items() if k != "iteration"}, int(record["iteration"])
            )
            bound = f", bound {record['lower_bound']:.6g}" if "lower_bound" in record else ""
            bar.set_postfix_str(f"objective {record['objective']:.6g}{bound}", refresh=False)
            bar.update(min(int(record["seconds"]), bar.total or 0) - bar.n)

        limits: dict[str, Any] = {
            "time_limit": config.projects.time_limit,
            "gap": config.projects.gap,
        }
        files: dict[str, Any] = {
            "checkpoint": path,
            "resume": resume,
            "tags": optimising.tags(config),
        }
        return problem.solve(**limits, iterations=config.iterations, callback=log, **files)


def _verdict(found: Selection) -> str:
    work = f"{found.solves:,} equilibria and {found.nodes:,} nodes"
    if found.status == "optimal":
        return f"No other set is better: that was proved with {work}."
    if found.lower_bound is None:
        return (
            f"The search ended at its limit, after {work}. It has no valid bound, since "
            f"{found.why_no_bound}."
        )
    return (
        f"The search ended at its limit, after {work}. No set has an objective below "
        f"{found.lower_bound:.7g}, a gap of {found.gap:.2%}."
    )


def _as_text(table: dict[str, list[Any]]) -> dict[str, list[Any]]:
    return table | {"built": ["; ".join(map(str, own)) for own in table["built"]]}


def run(config: Config, output: Output) -> None:
    problem = _problem(config, output)
    found = _solve(config, output, problem)
    history = columns_of_records(found.history)
    output.table("history", history)
    curves = {
        label: (
            [r["seconds"] for r in found.history if key in r],
            [r[key] for r in found.history if key in r],
        )
        for label, key in (("best set", "objective"), ("lower bound", "lower_bound"))
        if key in history
    }
    output.figure("objective_curve", plots.lines(curves, "seconds", "objective"))
    report = Report.of(problem, **output.report_options(problem.network))
    report.history, worths, frontier = found.history, problem.worths(), problem.frontier()
    report.tables |= {
        "project_worths": worths,
        "runners_up": _as_text(problem.runners_up()),
        "frontier": _as_text(frontier),
    }
    output.figure("frontier", plots.frontier(frontier, found.spending, problem.budget))
    report.lines[1:1] = [_verdict(found)]
    result = {k: v for k, v in found._asdict().items() if k not in ("history", "seconds")}
    own = {
        "wardrop_objective": found.objective,
        "budget": problem.budget,
        "iterations": found.solves,
    }
    output.finish(result | own | {"runners_up": problem.runners_up()}, report, [])
