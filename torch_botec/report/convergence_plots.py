"""The paper's figures, and those of its theorems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .plots import canvas, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def panels(series: Mapping[str, Mapping[str, Any]], x: str, logs: Sequence[str]) -> Figure:
    figure, all_axes = canvas(2, len(series) // 2, width=4.4, height=3.2)
    for axes, (name, own) in zip(all_axes, series.items(), strict=True):
        draw(axes, {k: (range(len(v)), v.numpy()) for k, v in own.items()}, x, name, name in logs)
    return figure


def paper_objectives(
    curves: Mapping[str, Any], steps: Sequence[int], seconds: Any, theirs: Any
) -> Figure:
    figure, (left, right) = canvas(2)
    draw(left, {k: (range(len(v)), v) for k, v in curves.items()}, "upper iteration k", "objective")
    times: dict[str, Any] = {"ours": (steps, seconds)}
    for number, row in enumerate(theirs):
        if row:
            left.plot((0, 99), row[:2], "x", color=f"C{number}")
            left.set_title("Crosses: the authors' values", fontsize="medium")
    if any(theirs):
        known = [(d, row[2]) for d, row in zip(steps, theirs, strict=True) if row]
        times["the authors', on their laptop"] = tuple(zip(*known, strict=True))
    draw(right, times, "D", "seconds per upper iteration", log=True)
    return figure


def theorems(
    means: Mapping[str, Any], steps: Sequence[int], floors: Mapping[str, Any], rate: float
) -> Figure:
    figure, all_axes = canvas(3, width=4.4, height=3.6)
    for axes, (case, own) in zip(all_axes, means.items(), strict=False):
        last = list(own.values())[-1].numpy()
        ks = np.arange(1, len(last) + 1)
        curves = {name: (ks, values.numpy()) for name, values in own.items()}
        draw(
            axes,
            curves | {"slope of 1 / K": (ks, 0.5 * last[0] / ks)},
            "K",
            "mean squared stationarity",
            True,
        )
        axes.set(xscale="log", title=case)
    bound = max(values[0] for values in floors.values()) * rate ** (np.array(steps) - steps[0])
    falls = {case: (steps, values) for case, values in floors.items()}
    falls["slope of λ^D"] = steps, bound
    draw(all_axes[2], falls, "D", "squared stationarity at the last k", log=True)
    all_axes[2].set_title("floor")
    return figure
