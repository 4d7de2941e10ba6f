"""Matrix-free linear solvers.

Equilibrium systems are singular by nature, and need a stop that tells a solved system from one
whose residual has reached the null space. SciPy's `cg` and `minres` offer neither.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.incidence import dot
from ...kernels.jit import Array

_NULL = 1e-13  # a Rayleigh quotient this small is 0, for an operator with a diagonal near 1


class Krylov(NamedTuple):
    solution: Array
    residual: Array
    iterations: int
    finished: bool  # solved, or with only a part left that no solution can remove


def norm(vector: Array) -> float:
    return dot(vector, vector) ** 0.5


def conjugate_residuals(
    apply: Callable[[Array], Array], right: Array, allowed: Callable[[Array], float], most: int
) -> Krylov:
    """Solve a symmetric semidefinite apply(x) = right, to a residual of at most allowed(x)."""
    solution, residual = np.zeros_like(right), right.copy()
    direction, image, previous = np.zeros_like(right), np.zeros_like(right), 1.0
    for iteration in range(most):
        size = norm(residual)
        if size <= allowed(solution):
            return Krylov(solution, residual, iteration, True)
        applied = apply(residual)
        curvature = dot(residual, applied)
        if curvature <= _NULL * size**2:
            return Krylov(solution, residual, iteration, True)
        direction = residual + curvature / previous * direction
        image = applied + curvature / previous * image
        step, previous = curvature / dot(image, image), curvature
        solution += step * direction
        residual -= step * image
    return Krylov(solution, residual, most, norm(residual) <= allowed(solution))


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tol: float,
    most: int,
) -> Krylov:
    """Solve a definite apply(x) = right, to `tol` in the preconditioner's norm."""
    solution, residual = np.zeros_like(right), right.copy()
    direction, previous, first = np.zeros_like(right), 1.0, 0.0
    for iteration in range(most):
        scaled = precondition(residual)
        size = dot(residual, scaled)
        first = first or size
        if size <= tol**2 * first:
            return Krylov(solution, residual, iteration, True)
        direction = scaled + size / previous * direction
        image = apply(direction)
        step, previous = size / dot(direction, image), size
        solution += step * direction
        residual -= step * image
    return Krylov(solution, residual, most, False)


def solve_unsymmetric(apply: Callable[[Array], Array], right: Array, allowed: float) -> Krylov:
    """GMRES, for the unsymmetric system of a cost that couples links."""
    from scipy.sparse.linalg import LinearOperator, gmres

    size, count = len(right), [0]

    def counted(vector: Array) -> Array:
        count[0] += 1
        return apply(np.ascontiguousarray(vector))

    operator = LinearOperator((size, size), counted, dtype=np.float64)
    solution, _ = gmres(operator, right, rtol=0, atol=allowed, restart=min(size, 400), maxiter=25)
    residual = right - apply(solution)
    return Krylov(solution, residual, count[0], norm(residual) <= 10 * allowed)
