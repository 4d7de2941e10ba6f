"""experiment=paper and experiment=design: capacity expansion."""

from __future__ import annotations

from dataclasses import asdict

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError
from torch_botec.problems import CapacityDesign, SocialCost

from . import build, optimising
from .output import Output


def make(config: Config, output: Output) -> CapacityDesign:
    own = {key: value for key, value in asdict(config.design).items() if value is not None}
    options, cost = (
        build.problem_options(config, output.read),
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
    problem = make(config, output)
    _, _, result, report, notes = optimising.run(config, output, problem)
    spending = float(problem.spending(problem.decision.detach()))
    output.finish(result | {"spending": spending}, report, notes)
