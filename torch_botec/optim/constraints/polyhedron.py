"""Linear inequalities and equations, projected on by OSQP."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceError, InputError
from ...kernels.jit import Array
from .box import Box
from .constraint import Constraint

_ACCURACY = 1e-10  # of the optimality conditions, relative to the largest entry


def _sparse(matrix: Any) -> Any:
    from scipy import sparse

    if isinstance(matrix, Tensor):
        matrix = matrix.detach().cpu().to_dense().numpy()
    dense = not sparse.issparse(matrix)
    return sparse.csr_matrix(np.atleast_2d(matrix) if dense else matrix, dtype=float)


class _Program:
    """min ½‖x − point‖² subject to low ≤ rows · x ≤ high, for rows of length 1."""

    def __init__(self, rows: Any, low: Array, high: Array) -> None:
        self.rows, self.low, self.high = rows, low, high
        self._quick: Any = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _Program, (self.rows, self.low, self.high)

    def _solver(self, **settings: Any) -> Any:
        import osqp
        from scipy import sparse

        solver, size = osqp.OSQP(), self.rows.shape[1]
        data = sparse.identity(size, format="csc"), np.zeros(size), self.rows.tocsc()
        polish = {"polishing": True, "polish_refine_iter": 8, "delta": 1e-7}
        solver.setup(*data, self.low, self.high, verbose=False, scaling=0, **polish, **settings)
        return solver

    def _error(self, point: Array, x: Array, dual: Array) -> float:
        """The largest violation of the optimality conditions."""
        value = self.rows @ x
        complementary = value - (value + dual).clip(self.low, self.high)
        worst = np.abs(np.concatenate([x - point + self.rows.T @ dual, complementary])).max()
        return worst / max(np.abs(point).max(), np.abs(x).max(), 1e-300)

    def solve(self, point: Array, dual: Array | None) -> tuple[Array, Array]:
        """The nearest point and its multipliers. Only `dual`, the last ones, carries over."""
        value = self.rows @ point
        outside = np.abs(value - value.clip(self.low, self.high)).max(initial=0.0)
        if outside <= 1e-14 * np.abs(point).max():
            return point, np.zeros(len(value))
        self._quick = self._quick or self._solver(adaptive_rho=False, rho=1.0, max_iter=2000)
        dual = np.zeros(len(value)) if dual is None else dual
        x, size = point - self.rows.T @ dual, max(np.abs(point).max(), outside)
        # Once the iterations have found the active rows, polishing solves for them exactly.
        for attempt, eps in enumerate((1e-5, 1e-8, 1e-8, 1e-12)):
            slow = {"adaptive_rho_interval": 100, "max_iter": 200_000, "eps_prim_inf": 1e-9}
            solver = self._quick if attempt < 2 else self._solver(**slow)
            solver.update(q=-point)
            solver.update_settings(eps_abs=eps * size, eps_rel=eps)
            solver.warm_start(x, dual)
            found = solver.solve(raise_error=False)
            if found.info.status == "interrupted":  # OSQP takes Ctrl-C for itself while it runs
                raise KeyboardInterrupt
            if "infeasible" in found.info.status:
                if attempt < 2:
                    continue
                raise InputError("Polyhedron: no point meets all the constraints. Relax some.")
            x, dual = found.x.copy(), found.y.copy()
            if self._error(point, x, dual) <= _ACCURACY:
                return x, dual
        raise ConvergenceError(
            f"Polyhedron: the projection stopped {self._error(point, x, dual):.2g} from optimal. "
            "Remove nearly parallel constraints, or rescale the variables."
        )


class Polyhedron(Constraint):
    """A y ≤ b, A_eq y = b_eq and lower ≤ y ≤ upper, along the last dimension.

    The matrices may be dense, or sparse in torch or scipy. Each projection starts from the
    multipliers of the last, and is checked against the optimality conditions to 1e-10.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        from scipy import sparse

        box, size = Box(lower, upper), _sparse(A).shape[1]
        blocks = [sparse.identity(size, format="csr")]
        low, high = ([self._like(v, torch.zeros(size)).numpy()] for v in (box.lower, box.upper))
        for name, matrix, side in (("", A, b), ("_eq", A_eq, b_eq)):
            if matrix is None and side is None:
                continue
            blocks.append(_sparse(np.zeros((0, size)) if matrix is None else matrix))
            values = self._numbers(f"b{name}", () if side is None else side).numpy().reshape(-1)
            if blocks[-1].shape != (len(values), size) or not np.isfinite(blocks[-1].data).all():
                raise InputError(
                    f"Polyhedron: A{name} has shape {blocks[-1].shape}. With this b{name} it must "
                    f"have shape {(len(values), size)}, and finite entries."
                )
            low.append(values if name else np.full(len(values), -np.inf))
            high.append(values)
        rows, least, most = sparse.vstack(blocks, "csr"), np.concatenate(low), np.concatenate(high)
        length = np.sqrt(np.asarray(rows.multiply(rows).sum(1)).ravel())
        if ((length == 0) & ((least > 0) | (most < 0))).any():
            raise InputError("Polyhedron: a row of zeros cannot meet its bound. Remove it.")
        kept = (length > 0) & (np.isfinite(least) | np.isfinite(most))
        shrink = 1 / length[kept]
        rows = sparse.csr_matrix(rows[kept].multiply(shrink[:, None]))
        self._program = _Program(rows, least[kept] * shrink, most[kept] * shrink)
        self._box = box
        self._program.solve(np.zeros(size), None)  # refuses an empty set

    def _points(self, y: Tensor) -> Array:
        size = self._program.rows.shape[1]
        if y.shape[-1:] != (size,):
            raise InputError(
                f"Polyhedron has {size} variables, and the parameter has shape {tuple(y.shape)}."
            )
        return y.cpu().numpy().reshape(-1, size)

    def _project(self, y: Tensor) -> Tensor:
        found = []
        for point in self._points(y):
            last = None if self.multipliers is None else self.multipliers.numpy()
            x, dual = self._program.solve(point, last)
            found.append(x)
            self.multipliers = torch.from_numpy(dual)
        return self._box.clamp(y.new_tensor(np.stack(found)).reshape(y.shape))

    def _tangent(self, y: Tensor, direction: Tensor, slack: float) -> Tensor:
        program, found = self._program, []
        for point, wish in zip(self._points(y), self._points(direction), strict=True):
            value, near = program.rows @ point, slack * max(np.abs(point).max(), 1e-300)
            low = np.where(value - program.low <= near, 0.0, -np.inf)
            high = np.where(program.high - value <= near, 0.0, np.inf)
            active, size = (low == 0) | (high == 0), max(np.abs(wish).max(), 1e-300)
            cone = _Program(program.rows[active], low[active], high[active])
            found.append(size * cone.solve(wish / size, None)[0])
        return y.new_tensor(np.stack(found)).reshape(y.shape)
