"""What a decision changes, in plain words."""

from __future__ import annotations

from torch import Tensor

from ..errors import listing
from ..layer import Equilibrium
from ..network.network import Network
from ..optim import Problem
from ..problems import CapacityDesign, ProjectSelection, TollSetting

_MOST_NAMED = 10


def figure(value: float) -> str:
    """To four digits or more, without an exponent where a planner would not write one."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def changed_links(amounts: Tensor) -> list[int]:
    """The largest first, without what is only rounding."""
    order = amounts.abs().argsort(descending=True, stable=True)
    return order[amounts.abs()[order] > 1e-6 * amounts.abs().max()].tolist()


def _where(network: Network, amounts: Tensor, word: str) -> str:
    links = changed_links(amounts)
    named = (f"{network.describe_link(i)} {word} {figure(float(amounts[i]))}" for i in links)
    return listing(named, len(links), _MOST_NAMED)


def change_in(what: str, before: float, after: float, unit: str) -> str:
    if abs(after - before) <= 1e-7 * abs(before):
        return f"{what} stays at {figure(after)} {unit}."
    share = f" ({abs(after / before - 1):.1%})" if before else ""
    verb = "falls" if after < before else "rises"
    return (
        f"{what} {verb} by {figure(abs(after - before))} {unit}{share}, from {figure(before)} to "
        f"{figure(after)}."
    )


def _design(problem: CapacityDesign) -> list[str]:
    count = len(changed_links(problem.expansion))
    if not count:
        return [f"None of the {counted(len(problem.index), 'candidate link')} is worth widening."]
    budget = "" if problem.budget is None else f" of a budget of {figure(problem.budget)}"
    spent = figure(float(problem.spending(problem.decision.detach())))
    return [
        f"The design spends {spent}{budget} on {count:,} of "
        f"{counted(len(problem.index), 'candidate link')}.",
        f"It adds capacity to {_where(problem.network, problem.expansion, 'by')}.",
    ]


def _tolls(problem: TollSetting, after: Equilibrium) -> list[str]:
    network, unit = problem.network, "in money" if problem.money else "in time units"
    count = len(changed_links(problem.toll))
    if not count:
        return ["No toll is worth charging."]
    lines = [
        f"Tolls on {counted(count, 'link')} raise {figure(problem.revenue(after))} {unit}: "
        f"{_where(network, problem.toll, 'charges')}."
    ]
    if not problem.is_elastic:
        lines.append(
            f"They close {problem.gap_closed(after):.1%} of the distance to the system optimum, "
            f"{figure(problem.system_optimum)}."
        )
    who = problem.by_class(after)
    for k, name in enumerate(network.class_names or ["all"]):
        paid, gain = float(who["paid"][k]), float(who["gain"][k])
        net = (
            ""
            if gain != gain
            else f", and {'gain' if gain > 0 else 'lose'} {figure(abs(gain))} after paying"
        )
        lines.append(
            f"Travellers{f' of class {name}' * bool(network.classes)} pay {figure(paid)}{net}."
        )
    if problem.objective == "welfare":
        gain = float(
            problem.scenario_sum(after.welfare(problem.before, money=problem.money).detach())
        )
        lines.append(
            f"With the revenue, welfare {'rises' if gain >= 0 else 'falls'} by "
            f"{figure(abs(gain))} {unit}."
        )
    return lines


def _projects(problem: ProjectSelection) -> list[str]:
    built, projects = problem.built, problem.projects
    if not built:
        return [f"Build none of the {counted(len(projects), 'project')}."]
    budget = "" if problem.budget is None else f" of a budget of {figure(problem.budget)}"
    spent = figure(sum(own.price for own in projects if own.id in built))
    return [
        f"Build {len(built):,} of {counted(len(projects), 'project')}, for {spent}{budget}: "
        f"{listing(built, len(built), 30)}."
    ]


def decision_in_words(problem: Problem, after: Equilibrium) -> list[str]:
    if isinstance(problem, ProjectSelection):
        return _projects(problem)
    if isinstance(problem, CapacityDesign):
        return _design(problem)
    return _tolls(problem, after) if isinstance(problem, TollSetting) else []
