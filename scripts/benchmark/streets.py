"""Rows for signal plans on SUMO scenarios, judged in SUMO on seeds that the search does not use.

The plans are written to the working folder.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from statistics import fmean, stdev
from xml.etree import ElementTree as ET

import torch
from measure import Row, seconds
from scipy.stats import spearmanr

import torch_botec as tb
from torch_botec.io.sumo.simulator import simulate
from torch_botec.problems import signals

_PERTURBED = 10
_ROUNDS = 18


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


def _after_assignment(
    scenario: signals.Scenario, programs: Mapping[str, signals.Program]
) -> tuple[float, float]:
    """Seconds of travel a vehicle in the last rounds of duaIterate: mean and deviation."""
    import sumo

    own = scenario.configuration
    with tempfile.TemporaryDirectory() as folder:
        signals.write_programs(programs.values(), Path(folder, "plan.add.xml"))
        command = [sys.executable, str(Path(sumo.SUMO_HOME, "tools", "assign", "duaIterate.py"))]
        command += ["-n", str(own.net), "-t", ",".join(map(str, own.routes)), "-+", "plan.add.xml"]
        command += ["-b", str(int(own.begin)), "-l", str(_ROUNDS), "--no-gzip"]
        command += ["sumo--xml-validation", "never", "duarouter--xml-validation", "never"]
        environment = os.environ | {"SUMO_HOME": sumo.SUMO_HOME}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        means = [
            fmean(
                float(trip.attrib["duration"]) + float(trip.attrib["departDelay"])
                for trip in ET.parse(path).iter("tripinfo")
            )
            for path in sorted(Path(folder).rglob("tripinfo_*.xml"))[-_ROUNDS // 3 :]
        ]
    return fmean(means), stdev(means)


def rerouting() -> Iterator[Row]:
    """Whether it pays to anticipate re-routing. No plan is checked in SUMO."""
    scenario = signals.read_scenario(
        Path(os.environ["TORCH_BOTEC_NETWORKS"], "sumo/cologne8/cologne8.sumocfg")
    )
    for reroute in ("trips", "none"):
        problem = signals.ProgramControl(scenario, reroute=reroute, running_weight=1.0)
        tb.optimize(problem, iterations=500)
        mean, deviation = _after_assignment(scenario, signals.choose_programs(problem).programs)
        yield Row(
            f"cologne8 after duaIterate, planned with reroute={reroute}",
            f"{mean:.1f} ± {deviation:.1f} s",
            "",
        )


def all_rows() -> Iterator[Row]:
    yield from scenario("cologne8")
    yield from scenario("ingolstadt7")
    yield from scenario("acosta", (1, 2), 5)
