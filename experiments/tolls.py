"""experiment=tolls."""

from __future__ import annotations

from torch_botec.conf.schema import Config
from torch_botec.problems import TollSetting
from torch_botec.report import maps

from . import build, optimising
from .output import Output


def run(config: Config, output: Output) -> None:
    own, options = config.tolls, build.problem_options(config)
    problem = TollSetting(links=build.links(own.links), lower=own.lower, upper=own.upper, **options)
    network, ends = problem.network, {"system_optimum": problem.system_optimum}
    levels = ends if problem.loss is None else {}
    before, after, result, lines = optimising.run(config, output, problem, **levels)
    flow, time = optimising.means(problem, after)
    output.links(network, flow, time, toll=problem.toll)
    flows = {"Before": optimising.means(problem, before)[0], "After": flow}
    ratios = {name: values / network.capacity for name, values in flows.items()}
    output.figure(
        "map", maps.load_map(network, ratios, decision=problem.toll, decision_name="toll")
    )
    revenue, closed = problem.revenue(after.equilibrium), problem.gap_closed(after.equilibrium)
    lines.append(
        f"Tolls on {int((problem.toll != 0).sum()):,} links raise {revenue:.7g} in time units, and "
        f"close {closed:.1%} of the distance to the system optimum, {problem.system_optimum:.7g}."
    )
    ends |= {"user_equilibrium": problem.user_equilibrium, "revenue": revenue, "gap_closed": closed}
    output.finish(result | ends, lines)
