"""What every optimising run does: the loop with its log and checkpoint, and the honest verdict."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_botec import progress
from torch_botec.conf.schema import Config
from torch_botec.diagnostics import Diagnostics
from torch_botec.errors import InputError, warn
from torch_botec.optim import Evaluation, Problem, Result, optimize
from torch_botec.optim.search import default_iterations
from torch_botec.report import Report, plots
from torch_botec.storage import columns_of_records

from . import build
from .output import Output

_SAME = 1e-5
_TAGGED = (
    "experiment",
    "optimizer.",
    "scheduler.",
    "loss.",
    "routes.k",
    "search.",
    "design.time",
    "design.length",
)
_ENDINGS = {
    "stationary": "at a stationary point",
    "optimal": "at the lower bound",
    "stalled": "with no more to gain, as at a kink",
    "iterations": "when its iterations ran out",
}


class Outcome(NamedTuple):
    """`before` and `after` are at Wardrop's equilibrium."""

    before: Evaluation
    after: Evaluation
    result: dict[str, Any]
    report: Report
    notes: list[str]


def checkpoint_to_resume(config: Config) -> Path | None:
    if config.resume is None:
        return None
    path = Path(config.resume).expanduser()
    if (path / ".hydra").is_dir() and not (path / "checkpoint.pt").exists():
        warn(f"The run in {path} had not reached its first checkpoint, so it starts afresh.")
        return None
    return path / "checkpoint.pt" if path.is_dir() else path


def tags(config: Config) -> dict[str, str]:
    return {k: str(v) for k, v in build.flatten(config).items() if k.startswith(_TAGGED)}


def _probe(problem: Problem, every: int, k: int) -> dict[str, float]:
    found = Diagnostics.of(problem).summary() if k % every == 0 else {}
    return {f"diagnostics/{name}": value for name, value in found.items()}


def _searched(config: Config, output: Output, problem: Problem) -> Result:
    options, every = build.search_options(config), config.diagnostics.every
    if every < 0 or (every and len(problem.weights) > 1):
        raise InputError("diagnostics.every must be 0 or more, and 0 with several scenarios.")
    path, resume = output.folder / "checkpoint.pt", checkpoint_to_resume(config)
    if resume is None:
        output.path(path.name)
    with output.bar(config.iterations or default_iterations(problem), config.experiment) as bar:
        compiled = progress.compilations

        def log(record: dict[str, float]) -> None:
            nonlocal compiled
            output.path(path.name)  # a checkpoint that is refused has by now left all as it was
            if compiled != progress.compilations:  # that time says nothing of the time to come
                compiled = progress.compilations
                bar.unpause()
            shown = {name: v for name, v in record.items() if name != "iteration"}
            output.scalars(shown, int(record["iteration"]))
            if "objective" in record:
                bar.set_postfix_str(f"objective {record['objective']:.6g}", refresh=False)
            bar.update()

        probe = partial(_probe, problem, every) if every else None
        options |= {"callback": log, "probe": probe, "checkpoint": path, "resume": resume}
        return optimize(problem, **options, tags=tags(config))


def write_history(
    output: Output, history: list[dict[str, float]], levels: dict[str, float]
) -> None:
    output.table("history", columns_of_records(history))
    output.figure("objective_curve", plots.objective_plot(history, levels))


def search(config: Config, output: Output, problem: Problem, **levels: float) -> Result:
    """The search alone, for a problem that gives its own verdict."""
    found = _searched(config, output, problem)
    write_history(output, found.history, levels)
    return found


def run(config: Config, output: Output, problem: Problem, **scalars: float) -> Outcome:
    """`scalars` are further results to draw as levels beside the objective's curve."""
    before, found = problem.wardrop(), _searched(config, output, problem)
    with torch.no_grad():
        gap = max(
            problem.scenario_ranks.gather(float(problem.eval()().equilibrium.relative_gap().max()))
        )
    after, history = problem.wardrop(), found.history
    true = float(after.objective)
    write_history(output, history, {"wardrop_objective": true} | scalars)
    result: dict[str, Any] = {
        "initial_objective": found.initial_objective,
        "objective": found.objective,
        "initial_wardrop_objective": float(before.objective),
        "wardrop_objective": true,
        "relative_gap": gap,
        "parts": found.parts,
        "wardrop_parts": after.parts,
        "iterations": len(history),
        "status": found.status,
    }
    lines = [
        f"Objective: {found.initial_objective:.7g} -> {found.objective:.7g} in {len(history):,} "
        f"iterations. The best descent ended {_ENDINGS[found.status]}.",
        f"At Wardrop's equilibrium over all routes: {float(before.objective):.7g} -> {true:.7g}.",
    ]
    if abs(true - found.objective) > _SAME * max(abs(true), abs(found.initial_objective)):
        lines.append(
            f"That differs from what the optimiser saw by {true - found.objective:+.4g}: its layer "
            f"has a relative gap of {gap:.2g}. Judge the decision by the Wardrop figure."
        )
    result["lower_bound"] = bound = problem.lower_bound()
    if bound is not None:
        result["gap"] = max(true - bound, 0.0) / (abs(true) or 1.0)
        lines.append(
            f"No decision has an objective below {bound:.7g}, which is {result['gap']:.2%} less."
        )
    sides = {"before": before.equilibrium, "after": after.equilibrium}
    report = Report.of(problem, found, **sides, **output.report_options(problem.network))
    return Outcome(before, after, result | scalars, report, lines)
