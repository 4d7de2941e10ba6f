"""Feasible sets, the projection hook, and the outer loop."""

from .constraints.ball import Ball
from .constraints.box import Box
from .constraints.budget import Budget
from .constraints.constraint import Constraint, project_after_step
from .constraints.polyhedron import Polyhedron
from .constraints.simplex import Simplex
from .problem import Evaluation, Problem
from .search import Result, optimize

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "Constraint",
    "Evaluation",
    "Polyhedron",
    "Problem",
    "Result",
    "Simplex",
    "optimize",
    "project_after_step",
]
