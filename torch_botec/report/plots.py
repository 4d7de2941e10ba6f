"""Curves. Figures are made without pyplot, so they need no screen and share no state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Mapping[str, tuple[Any, Any]]
_MOST_NAMED = 12


def text(value: object) -> str:
    """A user's id as a label: matplotlib reads what is between dollar signs as a formula."""
    return str(value).replace("$", r"\$")


def canvas(
    columns: int = 1, rows: int = 1, width: float = 5.2, height: float = 3.9
) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def draw(axes: Any, curves: Curves, x: str, y: str, log: bool = False, **style: Any) -> None:
    drawn = [
        axes.plot(*curve, **{"marker": "." if len(curve[0]) < 40 else None} | style)[0]
        for curve in curves.values()
    ]
    for name, line in zip(curves, drawn, strict=True):
        if name.startswith(("slope of", "level of")):
            line.set(color="0.3", linestyle="--", linewidth=1, marker="")
    axes.set(xlabel=x, ylabel=y)
    if log and any(max(values) > 0 for _, values in curves.values()):
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.3)
    if 1 < len(curves) <= _MOST_NAMED:
        axes.legend(drawn, list(map(text, curves)), fontsize="small")


def lines(curves: Curves, x: str, y: str, log: bool = False) -> Figure:
    figure, (axes,) = canvas()
    draw(axes, curves, x, y, log)
    axes.locator_params("x", integer=True)
    return figure


def objective_plot(
    history: Sequence[Mapping[str, float]], levels: Mapping[str, float] | None = None
) -> Figure:
    """The objective along a `Result.history`, with a line at each named level."""
    levels = levels or {}
    figure, (axes,) = canvas(width=6.5)
    steps, values = np.array(
        [(r["iteration"], r["objective"]) for r in history if "objective" in r]
    ).T
    best = np.minimum.accumulate(values)
    axes.plot(steps, values, ".", color="0.6", markersize=3, label="each evaluation")
    axes.plot(steps, best, drawstyle="steps-post", label="best so far")
    for number, (name, level) in enumerate(levels.items(), 1):
        axes.axhline(level, color=f"C{number}", linestyle="--", linewidth=1, label=name)
    low, high = min([best[-1], *levels.values()]), max([values[0], *levels.values()])
    if high > low:  # wild trials would flatten the rest
        axes.set_ylim(low - 0.05 * (high - low), high + 0.1 * (high - low))
    draw(axes, {}, "iteration", "objective")
    axes.locator_params("x", integer=True)
    if len(history) > 200:  # most of the gain comes early
        axes.set_xscale("symlog", linthresh=10)
        axes.set_xlim(-0.5, 1.1 * len(history))
    axes.legend(fontsize="small", loc="upper right")
    return figure


def counts(counted: Any, flows: Mapping[str, Any], held_out: Any) -> Figure:
    figure, all_axes = canvas(len(flows), width=4.4, height=4.2)
    top = 1.05 * max(float(values.max()) for values in (counted, *flows.values()))
    for axes, (name, flow) in zip(all_axes, flows.items(), strict=True):
        sets = {"fitted": ~held_out, "held out": held_out}
        points = {label: (counted[own].numpy(), flow[own].numpy()) for label, own in sets.items()}
        draw(axes, points, "count", "flow", marker=".", linestyle="")
        axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        axes.set(title=name, xlim=(0, top), ylim=(0, top))
    return figure


def comparison(rows: Sequence[Mapping[str, Any]], curves: Curves) -> Figure:
    curves = {name: curve for name, curve in curves.items() if curve[0]}
    figure, all_axes = canvas(
        1 + bool(curves), width=6.0, height=min(max(3.9, 0.25 * len(rows)), 40)
    )
    names = {"objective": "o", "wardrop_objective": "x"}
    for name, marker in names.items():
        values = np.array([row[name] for row in rows], float)
        if np.isfinite(values).any():
            all_axes[-1].plot(
                values, range(len(rows)), marker, color="0.2", fillstyle="none", label=name
            )
            all_axes[-1].legend(fontsize="small")
    labels = [text(row["run"]) + ("" if row["status"] == "done" else " (failed)") for row in rows]
    all_axes[-1].set_yticks(range(len(rows)), labels, fontsize="small")
    all_axes[-1].set_ylim(len(rows) - 0.5, -0.5)
    draw(all_axes[-1], {}, "final objective", "")
    if curves:
        best = {name: (steps, np.minimum.accumulate(v)) for name, (steps, v) in curves.items()}
        draw(all_axes[0], best, "iteration", "best objective so far")
    return figure


def frontier(table: Mapping[str, Sequence[Any]], spent: float, budget: float | None) -> Figure:
    """The benefit of the best sets of projects that were found, against what they cost."""
    figure, (axes,) = canvas(1, width=6.0, height=4.0)
    axes.step(
        table["spending"],
        table["benefit"],
        "o-",
        where="post",
        markersize=4,
        label="best set found",
    )
    axes.axvline(spent, color="black", linewidth=1, linestyle=":", label="chosen")
    if budget is not None:
        axes.axvline(budget, color="firebrick", linewidth=1, label="budget")
    axes.set(xlabel="spending", ylabel="benefit, before the price")
    axes.legend()
    return figure
