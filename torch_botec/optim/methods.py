"""Descent methods with a line search. Each runs until it is done, or `evaluate` raises."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .constraints.constraint import Constraint

Evaluate = Callable[[Tensor], tuple[float, Tensor]]


def lbfgsb(evaluate: Evaluate, start: Tensor, box: Any) -> None:
    """SciPy's bounded quasi-Newton method."""
    from scipy.optimize import Bounds, minimize

    def function(y: Any) -> tuple[float, Any]:
        value, gradient = evaluate(box.project(torch.tensor(y)))
        return value, gradient.numpy()

    bounds = Bounds(*(bound.expand_as(start).numpy() for bound in (box.lower, box.upper)))
    options = {"ftol": 0.0, "gtol": 0.0, "maxcor": 20}
    minimize(function, start.numpy(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def spectral(evaluate: Evaluate, y: Tensor, constraint: Constraint) -> None:
    """The spectral projected gradient method of Birgin, Martínez and Raydan, for any convex set.

    Steps have Barzilai and Borwein's lengths, and need only beat the worst of the last few values.
    """
    value, gradient = evaluate(y)
    recent, length = deque([value], maxlen=6), 1.0
    while True:
        length = min(length, 10 / max(float(gradient.abs().max()), 1e-300))
        direction = constraint.project(y - length * gradient) - y
        slope, share = float(gradient @ direction), 1.0
        if not slope < 0:
            return
        while True:
            trial, following = evaluate(y + share * direction)
            if trial <= max(recent) + 1e-4 * share * slope:
                break
            parabola = -0.5 * slope * share**2 / (trial - value - share * slope)
            share = min(max(parabola, 0.1 * share), 0.5 * share)
        step, change = share * direction, following - gradient
        curvature = float(step @ change)
        if curvature > 0:
            long, short = float(step @ step) / curvature, curvature / float(change @ change)
            length = short if short < 0.2 * long else long
        else:
            length *= 4 * share
        y, value, gradient = y + step, trial, following
        recent.append(value)
