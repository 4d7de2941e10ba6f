"""The timing diagram of a plan, and the time-space diagram of a corridor."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..kernels.incidence import gather
from ..layer import Equilibrium
from ..problems.signals import Plan, Program, SignalControl, Signals
from .plots import canvas, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 60  # of one column of the timing diagram
_GREEN, _RED = "#1a9850", "#f4b6b0"
_SHOWN = {"G": _GREEN, "g": "#a6d96a", "s": "#a6d96a", "y": "#fdc44f", "u": "#fdc44f"}


def _bar(axes: Any, plan: Plan, group: int, span: float, at: float, height: float) -> None:
    cycle, green = float(plan.cycle), float(plan.green[group])
    starts = np.arange(float(plan.start[group]) % cycle - cycle, span, cycle)
    axes.broken_barh([(0, span)], (at, height), color=_RED, linewidth=0)
    axes.broken_barh([(start, green) for start in starts], (at, height), color=_GREEN, linewidth=0)


def timing_diagram(signals: Signals, plan: Plan) -> Figure:
    """Each signal group's green within the cycle."""
    names = [text(f"{j.node}  {group.name}") for j in signals.junctions for group in j.groups]
    rows = min(len(names), max(_ROWS, int(np.sqrt(20 * len(names)))))
    columns = -(-len(names) // rows)
    figure, all_axes = canvas(columns, width=6.0 if columns == 1 else 3.6, height=1.2 + 0.17 * rows)
    for first, axes in zip(range(0, len(names), rows), all_axes, strict=True):
        own = names[first : first + rows]
        for row in range(len(own)):
            _bar(axes, plan, first + row, float(plan.cycle), row - 0.35, 0.7)
        axes.set_yticks(range(len(own)), own, fontsize=7)
        axes.set(xlim=(0, float(plan.cycle)), ylim=(rows - 0.5, -0.5), xlabel="second of the cycle")
    figure.suptitle(f"Greens in a cycle of {plan.cycle:.0f} s")
    return figure


def program_diagram(programs: Sequence[Program]) -> Figure:
    """What each signal shows, from second 0 of the day. Signals that always agree share a row."""
    rows = [
        (own, k, shown)
        for own in programs
        for shown, k in reversed(
            {
                "".join(p.state[k] for p in own.phases): k
                for k in reversed(range(len(own.phases[0].state)))
            }.items()
        )
    ]
    span, height = (
        max(own.cycle for own in programs),
        min(len(rows), max(_ROWS, int(np.sqrt(20 * len(rows))))),
    )
    columns = -(-len(rows) // height)
    figure, all_axes = canvas(
        columns, width=7.0 if columns == 1 else 4.6, height=1.2 + 0.17 * height
    )
    for first, axes in zip(range(0, len(rows), height), all_axes, strict=True):
        some = rows[first : first + height]
        for row, (program, _, shown) in enumerate(some):
            at = program.offset % program.cycle - program.cycle
            for letter, phase in itertools.cycle(zip(shown, program.phases, strict=True)):
                axes.broken_barh(
                    [(at, phase.duration)],
                    (row - 0.35, 0.7),
                    color=_SHOWN.get(letter, _RED),
                    linewidth=0,
                )
                if (at := at + phase.duration) >= span:
                    break
        names = [text(f"{own.id[:18]}{'…' * (len(own.id) > 18)}  {k}") for own, k, _ in some]
        axes.set_yticks(range(len(some)), names, fontsize=7)
        axes.set(xlim=(0, span), ylim=(height - 0.5, -0.5), xlabel="seconds")
    figure.suptitle("Signals by their index. Light green gives way", fontsize="medium")
    return figure


def busiest_corridor(problem: SignalControl, equilibrium: Equilibrium) -> list[int]:
    """The links of a route with many vehicles, many signals, and much traffic at them."""
    routes = equilibrium.routes.on_links.incidence
    signalised = np.zeros(problem.network.num_links)
    signalised[problem.index] = 1
    flow = equilibrium.route_flow.reshape(-1, len(equilibrium.routes)).sum(0)
    met = gather(routes, signalised * equilibrium.routes.link_flow(flow).numpy())
    best = (flow.numpy() * gather(routes, signalised) * met).argmax()
    return routes.links[routes.start[best] : routes.start[best + 1]].tolist()


def named_corridor(problem: SignalControl, nodes: Sequence[str]) -> list[int]:
    network = problem.network
    joining = {
        ends: i
        for i, ends in enumerate(zip(map(str, network.tail), map(str, network.head), strict=True))
    }
    if missing := [ends for ends in pairwise(nodes) if ends not in joining]:
        tail, head = missing[0]
        raise InputError(f"signals.corridor: no link runs from node {tail} to node {head}.")
    return [joining[ends] for ends in pairwise(nodes)]


def time_space(problem: SignalControl, plan: Plan, links: Sequence[int]) -> Figure:
    """Distance is in seconds of free flow, so a vehicle that is not stopped runs at 45°."""
    network, cycle = problem.network, float(plan.cycle)
    group = dict(zip(problem.index.tolist(), problem.layout.group.tolist(), strict=True))
    joining = {ends: i for i, ends in enumerate(zip(network.tail, network.head, strict=True))}
    back = [joining.get((network.head[link], network.tail[link])) for link in reversed(links)]
    ways = [list(links)]
    if None not in back:
        ways.append([link for link in back if link is not None])
    seconds = network.free_flow_time.numpy() * problem.signals.seconds_per_time_unit
    figure, all_axes = canvas(len(ways), width=6.0, height=4.4)
    for axes, way in zip(all_axes, ways, strict=True):
        reach = seconds[way].cumsum()
        stops = [(at, link) for at, link in zip(reach, way, strict=True) if link in group]
        span = reach[-1] + 3 * cycle
        for at, link in stops:
            _bar(axes, plan, group[link], span, at, 0.025 * reach[-1])
        for entry in np.arange(0, span, cycle / 12):
            path = [(entry, 0.0)]
            for at, link in [*stops, (reach[-1], -1)]:
                path.append((path[-1][0] + at - path[-1][1], at))
                since = (path[-1][0] - float(plan.start[group[link]])) % cycle if link >= 0 else 0
                if link >= 0 and since > plan.green[group[link]]:
                    path.append((path[-1][0] + cycle - since, at))
            axes.plot(*zip(*path, strict=True), color="navy", linewidth=0.5, alpha=0.6)
        ticks: dict[float, list[str]] = {}
        for at, link in stops:  # junctions too close for a label each share one
            near = next((tick for tick in ticks if at - tick < 0.04 * reach[-1]), at)
            ticks.setdefault(near, []).append(text(network.head[link]))
        axes.set_yticks(list(ticks), [", ".join(names) for names in ticks.values()], fontsize=8)
        title = text(f"{network.tail[way[0]]} to {network.head[way[-1]]}")
        axes.set(
            xlim=(0, span), xlabel="seconds", ylabel="junction, by free-flow time", title=title
        )
    figure.suptitle("Lone vehicles at free-flow speed", fontsize="medium")
    return figure
