"""experiment=paper and experiment=design: capacity expansion."""

from __future__ import annotations

from dataclasses import asdict

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError
from torch_botec.problems import CapacityDesign, SocialCost
from torch_botec.report import maps

from . import build, optimising
from .output import Output


def make(config: Config) -> CapacityDesign:
    own = {key: value for key, value in asdict(config.design).items() if value is not None}
    options, cost = (
        build.problem_options(config),
        SocialCost(own.pop("time_weight"), own.pop("length_cost")),
    )
    if cost != SocialCost():
        if options["loss"] is not None:
            raise InputError("loss replaces design.time_weight and design.length_cost. Drop one.")
        options["loss"] = cost
    if "links" in own:
        own["links"] = build.links(own["links"])
    elif config.network.name == "sioux_falls_design" and own["count"] == Config().design.count:
        return CapacityDesign.sioux_falls(**own, **options)
    return CapacityDesign(**own, **options)


def run(config: Config, output: Output) -> None:
    problem = make(config)
    network, first = problem.network, problem.expansion
    before, after, result, lines = optimising.run(config, output, problem)
    expansion, (flow, time) = problem.expansion, optimising.means(problem, after)
    output.links(network, flow, time, expansion=expansion)
    ratios = {
        "Before": optimising.means(problem, before)[0] / (network.capacity + first),
        "After": flow / (network.capacity + expansion),
    }
    output.figure(
        "map", maps.load_map(network, ratios, decision=expansion, decision_name="added capacity")
    )
    spending = float(problem.spending(problem.decision.detach()))
    budget = "" if config.design.budget is None else f" of a budget of {config.design.budget:g}"
    lines.append(
        f"{int((expansion != 0).sum()):,} of {len(problem.index):,} candidates are changed, for "
        f"{spending:.7g}{budget}."
    )
    output.finish(result | {"spending": spending}, lines)
