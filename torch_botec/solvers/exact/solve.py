"""The exact solver's front door."""

from __future__ import annotations

from torch import Tensor

from ...autodiff.linear import to_array
from ..lower_level import LowerLevel, Solution
from . import elastic, implicit
from .iterations import equilibrate


def solve(
    problem: LowerLevel, start: Tensor | None, tol: float, backward_tol: float, max_iterations: int
) -> Solution:
    """The last iterate, whether or not it meets `tol`. The solve itself always runs on the CPU."""
    logits = None if start is None else to_array(start)
    if problem.curve is not None:
        return elastic.solve(problem, logits, tol, backward_tol, max_iterations)
    outcome = equilibrate(problem, logits, tol, max_iterations)
    return implicit.solution(problem, outcome, backward_tol)
