"""M_t, ∇²_h g and R_* of one problem, as products with stacks of vectors: (n, 1, routes)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.linear import to_array
from ..errors import ConvergenceError
from ..kernels.jit import Array
from ..solvers.exact.costs import slopes
from ..solvers.exact.krylov import norm, solve_unsymmetric
from ..solvers.exact.logit_response import Response
from ..solvers.fold import Fold
from ..solvers.lower_level import Linearisation, LowerLevel
from ..solvers.mirror_descent.forward_mode import tangents

Product = Callable[[Tensor], Tensor]
_LARGEST_DENSE = 200


class Curvature:
    """∇_h g and H = ∇²_h g = w ∘ P J Pᵀ ∘ ξ at some shares, (1, routes)."""

    def __init__(self, problem: LowerLevel, shares: Tensor, flow: Tensor | None = None) -> None:
        """`flow` replaces the link flows of the shares."""
        self.problem, self.where = problem, problem.simplices
        self.demand = self.where.spread(problem.demand.detach())
        self.weight = self.demand if problem.weighted else torch.ones_like(self.demand)
        flow = self.where.link_sum(self.demand * shares) if flow is None else flow
        self.costs = Linearisation(problem, flow)
        slope, self.separable = slopes(self.costs)
        self.slope = torch.from_numpy(slope)

    def route_gradient(self, link_values: Tensor) -> Tensor:
        return self.weight * self.where.route_sum(link_values)

    def push(self, flows: Tensor) -> Tensor:
        """J δx."""
        if self.separable:
            return self.slope * flows
        return tangents(self.costs.cost, [self.costs.flow], [flows])

    def product(self, vectors: Tensor) -> Tensor:
        return self.route_gradient(self.push(self.where.link_sum(self.demand * vectors)))

    def transposed(self, vectors: Tensor) -> Tensor:
        bars = self.where.link_sum(self.weight * vectors)
        pulled = self.slope * bars if self.separable else torch.stack([*map(self.costs.pull, bars)])
        return self.demand * self.where.route_sum(pulled)


class Step:
    """M_t = B [(1 − αη) diag(1 / h_t) − α H]. Only the ratio h_{t+1} / h_t is ever formed."""

    def __init__(self, problem: LowerLevel, logits: Tensor, alpha: float) -> None:
        self.where, self.alpha, self.rho = problem.simplices, alpha, 1 - alpha * problem.eta
        self.hessian = Curvature(problem, logits.exp())
        gradient = self.hessian.route_gradient(self.hessian.costs.cost.detach())
        after = self.where.log_softmax(self.rho * logits - alpha * gradient)
        self.shares, self.ratio = after.exp(), (after - logits).exp()

    def _total(self, values: Tensor) -> Tensor:
        return self.where.spread(self.where.pair_sum(values))

    def product(self, vectors: Tensor) -> Tensor:
        kept = self.ratio * vectors - self.shares * self._total(self.ratio * vectors)
        bent = self.where.softmax_product(self.shares, self.hessian.product(vectors))
        return self.rho * kept - self.alpha * bent

    def transposed(self, vectors: Tensor) -> Tensor:
        centred = vectors - self._total(self.shares * vectors)
        bent = self.hessian.transposed(self.shares * centred)
        return self.rho * self.ratio * centred - self.alpha * bent


def _dense(product: Product, size: int) -> Tensor:
    return product(torch.eye(size, dtype=torch.float64)[:, None])[:, 0].T


def _largest(product: Product, size: int, symmetric: bool) -> float:
    """The largest modulus of an eigenvalue, by ARPACK."""
    from scipy.sparse import linalg

    def apply(vector: Array) -> Array:
        return product(torch.tensor(vector).view(1, 1, -1)).numpy().ravel()

    start = np.random.default_rng(0).standard_normal(size)
    if not apply(start).any():
        return 0.0
    operator = linalg.LinearOperator((size, size), apply, dtype=float)
    search: Any = linalg.eigsh if symmetric else linalg.eigs
    try:
        return float(abs(search(operator, 1, v0=start, ncv=40, tol=1e-5, maxiter=500)[0][0]))
    except linalg.ArpackNoConvergence:
        raise ConvergenceError("The largest eigenvalue did not settle. Try a larger eta.") from None


def spectral_radius(operator: Step, size: int) -> float:
    if size <= _LARGEST_DENSE:
        return float(torch.linalg.eigvals(_dense(operator.product, size)).abs().max())
    return _largest(operator.product, size, symmetric=False)


def spectral_norm(operator: Step | Curvature, size: int) -> float:
    if size <= _LARGEST_DENSE:
        return float(torch.linalg.matrix_norm(_dense(operator.product, size), 2))
    return math.sqrt(_largest(lambda v: operator.transposed(operator.product(v)), size, True))


def fixed_jacobian(problem: LowerLevel, shares: Tensor, y: Tensor, directions: Tensor) -> Tensor:
    """R_* · directions, from h = softmax(−w ∘ P c / η), by one solve in link space for each."""
    where, at = problem.simplices, Curvature(problem, shares)
    demand_dot = where.spread(tangents(problem.demand, [y], [directions]))
    direct = at.route_gradient(tangents(at.costs.cost, [y], [directions]))
    if problem.weighted:
        direct += demand_dot * where.route_sum(at.costs.cost.detach())

    def shares_dot(gradient_dot: Tensor) -> Tensor:
        return -where.softmax_product(shares, gradient_dot) / problem.eta

    demand = to_array(problem.demand)[0]
    scale = demand * (demand if problem.weighted else 1) / problem.eta
    response, slope = Response(where, to_array(shares)[0], scale, Fold()), at.slope.numpy()[0]

    def push(flow: Array) -> Array:
        return to_array(at.push(torch.tensor(flow).view(1, 1, -1))).ravel()

    def cost_dot(right: Array) -> Tensor:
        if at.separable:
            found = response.settle(slope, right, 1e-12, 50_000)
            result = np.sqrt(slope) * found.solution
        else:
            found = solve_unsymmetric(lambda v: v + response(push(v)), right, 1e-12 * norm(right))
            result = push(found.solution)
        if not found.finished:
            raise ConvergenceError("The solve for R_* did not converge. Use a larger eta.")
        return torch.from_numpy(result)[None]

    rights = to_array(where.link_sum(at.demand * shares_dot(direct) + demand_dot * shares))
    return shares_dot(direct + at.route_gradient(torch.stack([cost_dot(r[0]) for r in rights])))
