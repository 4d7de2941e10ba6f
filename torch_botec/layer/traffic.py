"""The traffic equilibrium layer: checks inputs, keeps the warm start, picks a solver."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..errors import ConvergenceError, InputError
from ..kernels import simplices
from ..kernels.jit import Array
from ..network.network import Network
from ..network.routes import Routes
from ..solvers.lower_level import LowerLevel, Solution
from ..solvers.mirror_descent import forward_mode
from . import inputs, warm_start
from .base import SolverLayer, rows_short, without_autocast
from .eager import eager
from .equilibrium import Equilibrium
from .model import Call, Function, Settings, pose
from .modes import explaining_transforms


class TrafficEquilibriumLayer(SolverLayer):
    """Maps link parameters, tolls and demand to the `Equilibrium` at which travellers settle.

    The lower level minimises g(h, y) + η Σ (h ln h − h) over the route shares h, where g is
    Beckmann's objective. Every argument below is also an attribute that may be changed.

    Args:
        routes: The routes that travellers choose from, or start from with `grow_routes`.
        eta: η, the weight of the entropy. At 0 the equilibrium is Wardrop's.
        steps: D, the number of mirror-descent steps.
        step_size: α. None picks a stable one, which the gradient treats as a constant.
        entropy: "pair" is the paper's form, h = softmax(−ξ C / η). "traveller" is the standard
            logit equilibrium, h = softmax(−C / η).
        solver: "mirror_descent" takes exactly `steps` steps, and its backward is the Jacobian
            recursion. "exact" solves to `tol`, and its backward is that recursion's fixed point.
        tol: The `Equilibrium.residual` that the exact solver must reach.
        grow_routes: Add shortest routes as costs change, and drop the dead ones.
        warm_start: Start from the shares, and the routes, of the last call in training mode.
            Without it, a call is a pure function.
        backward_tol: The relative residual that the exact solver's backward solve must reach.
        max_iterations: After this many, the exact solver raises `ConvergenceError`.
    """

    def __init__(
        self,
        routes: Routes,
        *,
        eta: float,
        steps: int = 100,
        step_size: float | None = None,
        entropy: str = "pair",
        solver: str = "mirror_descent",
        tol: float = 1e-8,
        grow_routes: bool = False,
        warm_start: bool = False,
        backward_tol: float = 1e-8,
        max_iterations: int = 2000,
    ) -> None:
        super().__init__(warm_start)
        if not isinstance(routes, Routes):
            raise InputError(
                f"routes is a {type(routes).__name__}. Pass Routes, "
                "as in shortest_routes(network, k=5)."
            )
        self.routes, self.eta, self.entropy, self.solver = routes, eta, entropy, solver
        self.steps, self.step_size, self.grow_routes = steps, step_size, grow_routes
        self.tol, self.backward_tol, self.max_iterations = tol, backward_tol, max_iterations
        self._defaults: dict[tuple[Network, torch.dtype, torch.device], inputs.Defaults] = {}
        self._last_trips: Array | None = None
        self._check()

    def _check(self) -> None:
        super()._check()
        if self.entropy not in ("pair", "traveller"):
            raise InputError(f"entropy is {self.entropy!r}. It must be 'pair' or 'traveller'.")

    def extra_repr(self) -> str:
        own = ("tol",) if self.solver == "exact" else ("steps", "step_size")
        names = ("eta", "entropy", "solver", *own, "grow_routes", "warm_start")
        return ", ".join([repr(self.routes), *(f"{n}={getattr(self, n)!r}" for n in names)])

    def _prepare(self, given: dict[str, Any]) -> tuple[Call, torch.dtype]:
        """The call, and the dtype of its results."""
        self._check()
        given, logits = {name: v for name, v in given.items() if v is not None}, self.logits
        dtype = inputs.result_dtype(given, given.get("cost"), logits.dtype)
        exact = self.solver == "exact"
        precise = exact or simplices.uses_kernels(logits.device)
        key = (self.routes.network, torch.float64 if precise else dtype, logits.device)
        if key not in self._defaults:
            self._defaults[key] = inputs.Defaults(*key)
        # A tolerance of 1e-8 needs costs in float64, whatever the results are in.
        dtypes = [torch.float64 if exact else dtype, dtype, torch.float64, torch.float32]
        weighted, dtypes = self.entropy == "pair", list(dict.fromkeys(dtypes))
        settings = Settings(float(self.eta), weighted, self.grow_routes, dtypes)
        return pose(self.routes, self._defaults[key], given, settings), dtype

    def lower_level(self, **given: Any) -> LowerLevel:
        """The problem that a call with these arguments solves."""
        return self._prepare(given)[0].problem

    def reset(self) -> None:
        super().reset()
        self._last_trips = None

    def _settle(self, call: Call) -> tuple[Call, Solution, bool]:
        """Solve. With elastic demand, the exact solver starts from the last call's trips."""
        problem, last = call.problem, self._last_trips
        if problem.curve is None or self.solver != "exact" or not self.warm_start:
            return call, *self._solve(problem)
        if last is not None and last.shape == problem.demand.shape:
            problem = problem._replace(demand=problem.demand.new_tensor(last))
        solution, converged = self._solve(problem)
        if converged and self.training:
            self._last_trips = solution.demand.numpy(force=True).copy()
        return call, solution, converged

    @eager
    def forward(
        self,
        *,
        capacity: Tensor | None = None,
        free_flow_time: Tensor | None = None,
        b: Tensor | None = None,
        power: Tensor | None = None,
        toll: Tensor | None = None,
        demand: Tensor | Function | None = None,
        cost: Function | None = None,
        price: Tensor | None = None,
        preload: Tensor | None = None,
        closed: Any = None,
        turn_penalty: Tensor | None = None,
        turn_capacity: Tensor | None = None,
        turn_b: Tensor | None = None,
        turn_power: Tensor | None = None,
        pce: Tensor | None = None,
        toll_factor: Tensor | None = None,
        distance_factor: Tensor | None = None,
    ) -> Equilibrium:
        """Solve for the equilibrium. Each tensor replaces the network's, and gets a gradient.

        Args:
            capacity, free_flow_time, b, power: BPR parameters, (..., links).
            toll: In time units, on top of the network's fixed costs, (..., links).
            demand: Trips, (..., pairs); or a falling differentiable map to them from each pair's
                cost, (..., pairs).
            cost: A differentiable map from link flows (..., links) to link times, in place of
                BPR. It may couple links. Its flows include any preload. For both maps, their
                parameters and the tensors that they close over get gradients.
            price: In money, on top of the network's own prices, (..., links).
            preload: Flow in car units that congests a link and is not assigned, (..., links).
            closed: The ids of links that nobody may use in this call, or a mask, (links,).
            turn_penalty, turn_capacity, turn_b, turn_power: (..., turns). A penalty of inf bans.
            pce, toll_factor, distance_factor: (..., classes).
        """
        given = {"capacity": capacity, "free_flow_time": free_flow_time, "b": b, "power": power}
        given |= {"toll": toll, "price": price, "preload": preload, "turn_penalty": turn_penalty}
        given |= {"turn_capacity": turn_capacity, "turn_b": turn_b, "turn_power": turn_power}
        given |= {"pce": pce, "toll_factor": toll_factor, "distance_factor": distance_factor}
        with without_autocast(self.logits.device), explaining_transforms():
            call, dtype = self._prepare({**given, "demand": demand, "cost": cost, "closed": closed})
            call, solution, converged = self._settle(call)
        routes, problem = self.routes, call.problem
        if solution.simplices is not routes.simplices:
            routes = Routes.of(routes.network, solution.simplices)
        equilibrium = Equilibrium(routes, call, solution, dtype)
        if not converged:
            raise ConvergenceError(self._shortfall(problem, equilibrium), equilibrium)
        if self._remember(problem, solution) and self.grow_routes:
            self.routes = routes
        return equilibrium

    def _shortfall(self, problem: LowerLevel, last: Equilibrium) -> str:
        if problem.bpr is None and problem.dtype != torch.float64:
            remedy = "The cost works in float32: make it float64, or raise tol to about 1e-5."
        elif problem.curve is not None:
            remedy = "Raise tol, or check that the demand curve is smooth, and works in float64."
        elif last.iterations >= self.max_iterations:
            remedy = "Raise max_iterations or tol."
        else:
            remedy = "It no longer improves: raise tol, or check that costs do not fall with flow."
        rows = rows_short(last.residual.numpy(), problem, self.tol)
        return (
            f"The exact solver stopped at residual {float(last.residual.max()):.2g} after "
            f"{last.iterations:,} iterations, short of tol={self.tol:g}{rows}. {remedy} "
            "The last iterate is this error's `equilibrium`."
        )

    @eager
    def jacobian(self, y: Tensor, **given: Any) -> Tensor:
        """R_D = ∂h_D/∂y by the paper's forward recursion: (..., routes, *y.shape).

        `given` are the arguments of a call, computed from `y`, which must require a gradient.
        It starts where the next call would, and leaves the warm start as it is.
        """
        if self.solver != "mirror_descent":
            raise InputError(
                "jacobian runs the recursion, so it needs solver='mirror_descent'. "
                "For the exact solver, apply torch.autograd.grad to the result."
            )
        with without_autocast(self.logits.device), torch.enable_grad():
            call, dtype = self._prepare(given)
            problem, start = self.descent_start(call.problem)
            return forward_mode.jacobian(problem, start, self.steps, self.step_size, y).to(dtype)

    def _identity(self) -> dict[str, Tensor]:
        return warm_start.route_state(self.routes)

    def _adopt(self, state: dict[str, Tensor]) -> int:
        self.routes = warm_start.routes_from_state(self.routes, state)
        return len(self.routes)
