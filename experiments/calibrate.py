"""experiment=calibrate."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import torch

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError, listing, warn
from torch_botec.layer import Equilibrium, assign
from torch_botec.network.network import Network
from torch_botec.problems import Calibration
from torch_botec.report import Report, plots, summary, tables

from . import build, optimising
from .output import Output

_PLANTED = {"b": 2.0, "power": 0.75, "capacity": 0.9, "free_flow_time": 1.1}


def _simulated_counts(config: Config, network: Network) -> dict[Any, float]:
    """For a trial on a built-in network: noisy counts from figures other than its own."""
    fit, random = config.calibrate.fit, torch.Generator().manual_seed(config.seed)
    names = [fit] if isinstance(fit, str) else fit
    truth = {name: _PLANTED[name] * getattr(network, name) for name in names if name in _PLANTED}
    planted = [f"{name} × {_PLANTED[name]:g}" for name in truth]
    if "demand" in names:
        zones = torch.randn(len(network.zones), generator=random)
        zones = zones[torch.tensor(network.pair_zones)].sum(1)
        pairs = torch.randn(network.num_pairs, generator=random)
        truth["demand"] = 1.1 * network.demand * (0.15 * zones + 0.2 * pairs).exp()
        planted.append("a demand grown by a tenth and randomly altered")
    noise = 1 + 0.03 * torch.randn(network.num_links, generator=random)
    warn(
        "No calibrate.counts are given. They are simulated, with 3% noise, "
        f"from {', '.join(planted)}."
    )
    return dict(
        zip(network.link_ids, (assign(network, **truth).link_flow * noise).tolist(), strict=True)
    )


def _report_counts(
    output: Output, problem: Calibration, before: Equilibrium, after: Equilibrium, report: Report
) -> dict[str, Any]:
    network, counts = problem.network, problem.observed["counts"]
    count: list[float | None] = [None] * network.num_links
    held_out: list[bool | None] = [None] * network.num_links
    for row in (counts.kind < 0).nonzero()[:, 0].tolist():
        link = int(counts.link[row])
        count[link], held_out[link] = float(counts.values[row]), bool(problem.held_out[row])
    fitted = {name: report.links[name] for name in problem.fit if name in report.links}
    report.add_columns(**fitted, count=count, held_out=held_out)
    seen = {"Before": counts.model(before), "After": counts.model(after)}
    output.figure("counts", plots.counts(counts.values, seen, problem.held_out))
    scores, bad = problem.scores(after), problem.bad_counts(after)
    report.tables |= {"count_fit": scores, "bad_counts": bad}
    for first in range(0, len(scores["model"]), 3):
        fit, prior, mean = map(summary.figure, scores["error"][first : first + 3])
        r_squared = scores["r_squared"][first]
        report.lines.append(
            f"On the {scores['counts'][first]} counts, the root mean square error goes from "
            f"{prior} "
            f"to {fit}, where the mean count alone gives {mean}. GEH is below 5 for "
            f"{scores['share_geh_below_5'][first]:.0%}"
            + ("." if r_squared is None else f", and R² is {r_squared:.2f}.")
        )
    if bad["link"]:
        report.lines.append(
            f"The network cannot reconcile {summary.counted(len(bad['link']), 'count')}, on links "
            f"{listing(bad['link'], len(bad['link']))}. bad_counts.csv says why."
        )
    return {"count_fit": scores, "bad_counts": bad["link"]}


def run(config: Config, output: Output) -> None:
    own, options = asdict(config.calibrate), build.problem_options(config, output.read)
    network = options["network"]
    if all(own[name] is None for name in ("counts", "turn_counts", "times")):
        if config.network.name == "files":
            raise InputError("Give calibrate.counts, a CSV file with the columns link and count.")
        own["counts"] = _simulated_counts(config, network)
    problem = Calibration(**own, seed=config.seed, **options)
    before, after, result, report, notes = optimising.run(config, output, problem)
    if "demand" in problem.fit:
        report.tables["demand"] = tables.pair_table(
            network, demand=report.network.demand, prior=network.demand
        )
    report.lines = []
    if "counts" in problem.observed:
        result |= _report_counts(output, problem, before.equilibrium, after.equilibrium, report)
    first, last = problem.errors(before.equilibrium), problem.errors(after.equilibrium)
    for name in last:
        result |= {f"initial_{name}_error": first[name], f"{name}_error": last[name]}
        if name.startswith(("turns_", "times_")):
            kind, _, part = name.partition("_")
            report.lines.append(
                f"On the {part.replace('_', ' ')} {kind}, the root mean square error goes from "
                f"{summary.figure(first[name])} to {summary.figure(last[name])}."
            )
    factors = {name: float(factor.mean()) for name, factor in problem.factors().items()}
    changes = ", ".join(f"{name} by {value:.4g}" for name, value in factors.items())
    report.lines.append(f"On average, the fit multiplies {changes}.")
    if problem.validation:
        report.lines.append(f"Cross-validation chose a prior of {problem.prior:g}.")
    output.finish(result | {"mean_factors": factors, "prior": problem.prior}, report, notes)
