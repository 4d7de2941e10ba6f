"""experiment=tolls."""

from __future__ import annotations

from dataclasses import asdict

from torch_botec.conf.schema import Config
from torch_botec.problems import TollSetting
from torch_botec.report import tables

from . import build, optimising
from .output import Output


def run(config: Config, output: Output) -> None:
    own = asdict(config.tolls) | {"links": build.links(config.tolls.links)}
    problem = TollSetting(**own, **build.problem_options(config, output.read))
    ends = {"system_optimum": problem.system_optimum}
    levels = ends if problem.floor == problem.system_optimum else {}
    _, after, result, report, notes = optimising.run(config, output, problem, **levels)
    found = after.equilibrium
    who = tables.class_table(problem.network, **problem.by_class(found))
    report.tables["by_class"] = who
    ends |= {"user_equilibrium": problem.user_equilibrium, "revenue": problem.revenue(found)}
    output.finish(
        result | ends | {"gap_closed": problem.gap_closed(found), "by_class": who}, report, notes
    )
