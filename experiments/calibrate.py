"""experiment=calibrate."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import torch

from torch_botec.conf.schema import Config
from torch_botec.errors import InputError, warn
from torch_botec.layer import assign
from torch_botec.network.network import Network
from torch_botec.problems import Calibration
from torch_botec.report import maps, plots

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


def run(config: Config, output: Output) -> None:
    own, options = asdict(config.calibrate), build.problem_options(config)
    network = options["network"]
    if own["counts"] is None:
        if config.network.name == "files":
            raise InputError("Give calibrate.counts, a CSV file with the columns link and count.")
        own["counts"] = _simulated_counts(config, network)
    problem = Calibration(**own, seed=config.seed, **options)
    before, after, result, lines = optimising.run(config, output, problem)
    fitted, flow = problem.fitted(), after.equilibrium.link_flow
    count: list[float | None] = [None] * network.num_links
    held_out: list[bool | None] = [None] * network.num_links
    for row, link in enumerate(problem.index.tolist()):
        count[link], held_out[link] = float(problem.counts[row]), bool(problem.held_out[row])
    columns = {name: getattr(fitted, name) for name in problem.fit if name != "demand"}
    output.links(
        network, flow, after.equilibrium.link_time, **columns, count=count, held_out=held_out
    )
    if "demand" in problem.fit:
        output.pairs("demand", network, demand=fitted.demand, prior=network.demand)
    flows = {"Before": before.equilibrium.link_flow, "After": flow}
    ratios = {"Before": flows["Before"] / network.capacity, "After": flow / fitted.capacity}
    output.figure("map", maps.load_map(network, ratios))
    seen = {name: values[problem.index] for name, values in flows.items()}
    output.figure("counts", plots.counts(problem.counts, seen, problem.held_out))
    first, last = problem.errors(before.equilibrium), problem.errors(after.equilibrium)
    for name in last:
        result |= {f"initial_{name}_error": first[name], f"{name}_error": last[name]}
        links = name.replace("_", "-")
        lines.append(
            f"Root mean square error on {links} links: {first[name]:.5g} -> {last[name]:.5g}."
        )
    factors = {name: float(factor.mean()) for name, factor in problem.factors().items()}
    lines.append(f"Mean factors: {', '.join(f'{k} {v:.5g}' for k, v in factors.items())}.")
    output.finish(result | {"mean_factors": factors}, lines)
