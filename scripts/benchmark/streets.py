"""Rows for signal plans on SUMO scenarios, judged in SUMO on seeds that the search does not use."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from statistics import fmean

import torch
from measure import Row, seconds
from scipy.stats import spearmanr

import torch_botec as tb
from torch_botec.io.sumo.simulator import simulate
from torch_botec.problems import signals

_PERTURBED = 10


def _perturbed(problem: signals.ProgramControl, count: int) -> Iterator[dict[str, signals.Program]]:
    """Local minima, with cycles and greens changed by about 30%, and offsets by 15% of a cycle."""
    random, programs = torch.Generator().manual_seed(0), problem.stages.count
    for k in range(count):
        y, noise = (
            problem.minima[k % len(problem.minima)].clone(),
            torch.randn(len(problem.y), generator=random),
        )
        y[0] += 0.3 * noise[0]
        y[1 : 1 + programs] += 0.15 * noise[1 : 1 + programs]
        y[1 + 3 * programs :] *= (0.3 * noise[1 + 3 * programs :]).exp()
        yield problem.stages.programs_of(problem.stages.whole(problem.constraint.project(y)))


def scenario(
    name: str, seeds: tuple[int, ...] = (1, 2, 3), perturbed: int = _PERTURBED
) -> Iterator[Row]:
    path, began = (
        next(Path(os.environ["TORCH_BOTEC_NETWORKS"], "sumo", name).glob("*.sumocfg")),
        time.perf_counter(),
    )
    with warnings.catch_warnings(action="ignore", category=tb.InputWarning):
        problem = signals.ProgramControl(signals.read_scenario(path))
    tb.optimize(problem)
    unchecked, searched = signals.choose_programs(problem), time.perf_counter() - began
    checked, spent = signals.choose_programs(problem, check=True), time.perf_counter() - began
    known: dict[str, str] = {}

    def judged(programs: Mapping[str, signals.Program]) -> str:
        if repr(programs) not in known:
            runs = [
                simulate(problem.scenario.configuration, programs.values(), seed) for seed in seeds
            ]
            known[repr(programs)] = (
                f"{fmean(own.delay for own in runs):.1f} s, "
                f"{fmean(own.teleports for own in runs):.1f} teleports"
            )
        return known[repr(programs)]

    for title, verdict, duration in (
        ("unchecked", unchecked, searched),
        ("checked", checked, spent),
    ):
        signals.write_programs(verdict.programs.values(), f"{name}.{title}.add.xml")
        yield Row(
            f"{name}, {title}, in {seconds(duration)}",
            judged(verdict.programs),
            f"its own plan: {judged({})}",
        )
    pairs = [
        (row["delay"], row["sumo_delay"]) for row in checked.candidates[1:] if "sumo_delay" in row
    ]
    for own in _perturbed(problem, perturbed):
        pairs.append(
            (
                problem.score(own)["delay"],
                simulate(problem.scenario.configuration, own.values(), 1).delay,
            )
        )
    rank = spearmanr(*zip(*pairs, strict=True))[0]
    yield Row(
        f"{name}, rank correlation over {len(pairs)} plans",
        f"{rank:.2f}",
        "",
        "",
        f"0.8: {'met' if rank >= 0.8 else 'missed'}",
    )


def all_rows() -> Iterator[Row]:
    yield from scenario("cologne8")
    yield from scenario("ingolstadt7")
    yield from scenario("acosta", (1, 2), 5)
