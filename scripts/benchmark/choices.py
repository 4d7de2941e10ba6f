"""Rows for yes-or-no decisions: projects, and a few tolls."""

from __future__ import annotations

import csv
import itertools
import os
import statistics
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import Row, agree, faster, seconds

import torch_botec as tb
from torch_botec.problems import NewLink, Project, ProjectSelection, TollSetting, read_projects

_LIMIT = float(os.environ.get("TORCH_BOTEC_TIME_LIMIT", "600"))


def _folder() -> Path:
    return Path(os.environ["TORCH_BOTEC_NETWORKS"])


def _instance(place: str, name: str, share: float, growth: float = 1.0) -> ProjectSelection:
    path = _folder() / "projects" / place / f"{name}.txt"
    with warnings.catch_warnings(action="ignore", category=tb.InputWarning):
        network = tb.read_network(path, path.with_name("trips.txt"))
    network = network.replace(demand=growth * network.demand)
    projects = read_projects(network, path)
    return ProjectSelection(network, projects, budget=share * sum(own.price for own in projects))


def _known(size: int) -> list[dict[str, str]]:
    """Also compiles the kernels."""
    _instance("SiouxFalls", "SF_DNDP_10_1", 0.25).solve()
    with open(_folder() / "projects" / "known.csv", encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if f"_{size}_" in row["instance"]]


def _enumerated(problem: ProjectSelection) -> float:
    projects, values = problem.projects, []
    for built in itertools.product((False, True), repeat=len(projects)):
        if sum(own.price for own in itertools.compress(projects, built)) <= (problem.budget or 0):
            closed = [own.id for own, yes in zip(projects, built, strict=True) if not yes]
            values.append(float(tb.assign(problem.network, closed=closed).total_travel_time))
    return min(values)


def ten_projects() -> Iterator[Row]:
    ours = theirs = 0.0
    for row in _known(10):
        problem = _instance("SiouxFalls", row["instance"], float(row["budget_share"]))
        found, began = problem.solve(), time.perf_counter()
        agree(found.objective, _enumerated(problem), 1e-6, row["instance"])
        agree(found.lower_bound, 1000 * float(row["enumerated"]), 2e-6, row["instance"])
        ours, theirs = ours + found.seconds, theirs + time.perf_counter() - began
    yield faster(
        "Proving all 15 Sioux Falls instances of 10 projects", ours, "enumerating", theirs, 30
    )


def twenty_projects() -> Iterator[Row]:
    times = []
    for row in _known(20):
        found = _instance("SiouxFalls", row["instance"], float(row["budget_share"])).solve(
            time_limit=_LIMIT
        )
        first = next(own["seconds"] for own in found.history if own["objective"] == found.objective)
        times.append(found.seconds if found.status == "optimal" else np.inf)
        best = min(float(row["rey_2020"]), float(row["neur2bilo_best"]))
        ours = f"{found.objective / 1000:.2f} after {seconds(first)}"
        yield Row(
            f"{row['instance']}, budget {row['budget_share']}",
            ours,
            f"published: {best:.2f}",
            f"gap {found.gap:.2%} after {seconds(found.seconds)}",
        )
    median = statistics.median(times)
    yield Row(
        "Their median proof",
        seconds(median),
        "",
        "",
        f"60 s: {'met' if median <= 60 else 'missed'}",
    )


def larger_networks() -> Iterator[Row]:
    """The demand is multiplied as in Rey's benchmark."""
    for place, name, growth in (
        ("EasternMassachusetts", "EM_DNDP_20_1", 4),
        ("BerlinMitteCenter", "BMC_DNDP_20_1", 2),
    ):
        found = _instance(place, name, 0.5, growth).solve(time_limit=_LIMIT)
        yield Row(
            f"{name}, budget 0.5",
            f"{found.objective:,.1f}",
            f"bound: {found.lower_bound:,.1f}",
            f"gap {found.gap:.2%} after {seconds(found.seconds)}",
        )


def _chicago() -> tb.Network:
    with warnings.catch_warnings(action="ignore", category=tb.InputWarning):
        return tb.read_network(_folder() / "Chicago-Sketch", toll_factor=0.02, distance_factor=0.04)


def chicago_projects() -> Iterator[Row]:
    """Of the most delayed links, 70 are widened by half, and 30 get a bypass with the next link."""
    network, random, projects = _chicago(), np.random.default_rng(0), []
    found, free, capacity = tb.assign(network), network.free_flow_time, network.capacity
    delay = found.link_flow * (found.link_time - free)
    for k, a in enumerate(delay.argsort(descending=True)[:100].tolist()):
        change: dict[str, Any] = {"capacity": {network.link_ids[a]: float(capacity[a]) / 2}}
        size = float(free[a] * capacity[a]) / 2
        if k % 10 < 3:
            onward = [
                b
                for b, tail in enumerate(network.tail)
                if tail == network.head[a] and network.head[b] != network.tail[a]
            ]
            b = max(onward, key=lambda b: float(delay[b]))
            change = {
                "new_links": [
                    NewLink(network.tail[a], network.head[b], float(free[a] + free[b]), 3000)
                ]
            }
            size = 3000 * float(free[a] + free[b])
        projects.append(Project(k, size * random.uniform(0.7, 1.3), **change))
    problem = ProjectSelection(network, projects, budget=0.25 * sum(own.price for own in projects))
    ours, worths, ranked, left = (
        problem.solve(time_limit=_LIMIT / 2),
        problem.worths(),
        list[int](),
        problem.budget or 0.0,
    )
    for k in np.argsort(-np.array(worths["alone"]) / worths["price"]).tolist():
        if projects[k].price <= left and worths["alone"][k] > 0:
            ranked, left = [*ranked, k], left - projects[k].price
    problem.built = ranked
    saved = (
        ours.initial_objective - ours.objective,
        ours.initial_objective - float(problem.wardrop().objective),
    )
    against = f"ranking by benefit over cost: {saved[1]:,.0f}"
    work = (
        f"Time saved by 100 projects on Chicago-Sketch, in {seconds(ours.seconds)}, at a gap of "
        f"{ours.gap:.1%}"
    )
    yield Row(
        work,
        f"{saved[0]:,.0f}",
        against,
        f"{saved[0] / saved[1]:.4g}×",
        "met" if saved[0] > saved[1] else "missed",
    )


def few_tolls() -> Iterator[Row]:
    for name, network in (
        ("Sioux Falls", tb.datasets.sioux_falls()),
        ("Chicago-Sketch", _chicago()),
    ):
        problem = TollSetting(network, count=10)
        found = tb.optimize(problem)
        closed = f"{problem.gap_closed(problem.wardrop().equilibrium):.1%} of the gap closed"
        yield Row(
            f"Ten tolls, {name}", f"{found.objective:,.0f} in {seconds(found.seconds)}", closed
        )
        problem = TollSetting(network)
        tb.optimize(problem)
        before = problem.wardrop()
        charged, began = problem.revenue(before.equilibrium), time.perf_counter()
        problem.minimise_revenue()
        spent, after = time.perf_counter() - began, problem.wardrop()
        agree(after.objective, before.objective, 1e-5, name)
        yield Row(
            f"Least revenue, {name}",
            f"{problem.revenue(after.equilibrium):,.0f} in {seconds(spent)}",
            f"the search's tolls: {charged:,.0f}",
        )
