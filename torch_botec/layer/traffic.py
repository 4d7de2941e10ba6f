"""The traffic equilibrium layer: checks inputs, keeps the warm start, picks a solver."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..autodiff.calls import plain_call
from ..autodiff.modes import is_transformed, plain
from ..errors import ConvergenceError, InputError
from ..kernels import simplices
from ..kernels.jit import Array
from ..network.network import Network
from ..network.routes import Routes
from ..solvers.lower_level import LowerLevel, Solution
from ..solvers.mirror_descent import forward_mode
from . import inputs, warm_start
from .base import SolverLayer, without_autocast
from .eager import eager
from .equilibrium import Equilibrium
from .model import Call, Function, Settings, pose, probed
from .relayed import Lifted


class TrafficEquilibriumLayer(SolverLayer):
    """Maps link parameters, tolls and demand to the `Equilibrium` at which travellers settle.

    The lower level minimises g(h, y) + η Σ (h ln h − h) over the route shares h, where g is
    Beckmann's objective. Every argument below is also an attribute that may be changed.

    Args:
        routes: The routes that travellers choose from, or start from with `grow_routes`.
        eta: η, the weight of the entropy. At 0 the equilibrium is Wardrop's. It may be a tensor,
            with batch dimensions and a gradient, and an `nn.Parameter` is the layer's own.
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
        unconverged: "mask" returns the rows that fall short, without an error or a warning, and
            marks them in `Equilibrium.converged`.
    """

    def __init__(
        self,
        routes: Routes,
        *,
        eta: float | Tensor,
        steps: int = 100,
        step_size: float | None = None,
        entropy: str = "pair",
        solver: str = "mirror_descent",
        tol: float = 1e-8,
        grow_routes: bool = False,
        warm_start: bool = False,
        backward_tol: float = 1e-8,
        max_iterations: int = 2000,
        unconverged: str = "raise",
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
        self.unconverged = unconverged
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

    def _result_dtype(self, given: dict[str, Any]) -> torch.dtype:
        figures = {name: own for name, own in given.items() if name != "eta"}
        return inputs.result_dtype(figures, given.get("cost"), self.logits.dtype)

    def _gather(self, given: dict[str, Any]) -> tuple[dict[str, Any], torch.dtype]:
        """A call's arguments in one form, and the dtype of its results."""
        self._check()
        given, logits = {name: v for name, v in given.items() if v is not None}, self.logits
        dtype = self._result_dtype(given)
        given["eta"] = self._eta_of_call(given.get("eta"))
        return inputs.gathered(self.routes.network, given, logits.device), dtype

    def _settings(self, dtype: torch.dtype, batch: tuple[int, ...] = ()) -> Settings:
        # A tolerance of 1e-8 needs costs in float64, whatever the results are in.
        best = torch.float64 if self.solver == "exact" else dtype
        dtypes = list(dict.fromkeys([best, dtype, torch.float64, torch.float32]))
        return Settings(self.entropy == "pair", self.grow_routes, dtypes, batch)

    def _pose(self, given: dict[str, Any], dtype: torch.dtype, batch: tuple[int, ...] = ()) -> Call:
        device = self.logits.device
        precise = self.solver == "exact" or simplices.uses_kernels(device)
        key = (self.routes.network, torch.float64 if precise else dtype, device)
        if key not in self._defaults:
            self._defaults[key] = inputs.Defaults(*key)
        return pose(self.routes, self._defaults[key], given, self._settings(dtype, batch))

    def lower_level(self, **given: Any) -> LowerLevel:
        """The problem that a call with these arguments solves."""
        return self._pose(*self._gather(given)).problem

    def reset(self) -> None:
        super().reset()
        self._last_trips = None

    def _settle(self, call: Call) -> tuple[Call, Solution]:
        """Solve. With elastic demand, the exact solver starts from the last call's trips."""
        problem, last = call.problem, self._last_trips
        if problem.curve is None or self.solver != "exact" or not self.warm_start:
            return call, self._solve(problem)
        if last is not None and last.shape == problem.demand.shape:
            problem = problem._replace(demand=problem.demand.new_tensor(last))
        solution = self._solve(problem)
        if self.training and not self._falls_short(solution):
            self._last_trips = solution.demand.numpy(force=True).copy()
        return call, solution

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
        eta: float | Tensor | None = None,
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
            eta: In place of the layer's, (...).
        """
        given: dict[str, Any] = {"capacity": capacity, "free_flow_time": free_flow_time, "b": b}
        given |= {"power": power}
        given |= {"toll": toll, "price": price, "preload": preload, "turn_penalty": turn_penalty}
        given |= {"turn_capacity": turn_capacity, "turn_b": turn_b, "turn_power": turn_power}
        given |= {"pce": pce, "toll_factor": toll_factor, "distance_factor": distance_factor}
        given |= {"demand": demand, "cost": cost, "closed": closed, "eta": eta}
        if torch.compiler.is_compiling():
            from . import compiled

            if compiled.is_one_graph():
                return compiled.equilibrium(self, given)
        return self._call(given)

    @eager
    def _call(self, given: dict[str, Any]) -> Equilibrium:
        with without_autocast(self.logits.device):
            given, dtype = self._gather(given)
            if not is_transformed():
                return self._equilibrium(dtype, given, ())
            closed = given.pop("closed", None)
            closed = plain(closed) if isinstance(closed, Tensor) else closed
            found = probed(self.routes.network, given, self._settings(dtype), self.logits.device)

            def solve(own: dict[str, Any], batch: tuple[int, ...]) -> Equilibrium:
                return self._equilibrium(dtype, own | {"closed": closed}, batch)

            call = plain_call(solve, given | found.functions, found.batch)
            return Lifted(call, given["demand"] if "demand" in found.functions else None)

    def _equilibrium(
        self, dtype: torch.dtype, given: dict[str, Any], batch: tuple[int, ...]
    ) -> Equilibrium:
        call, solution = self._settle(self._pose(given, dtype, batch))
        routes, problem = self.routes, call.problem
        if solution.simplices is not routes.simplices:
            routes = Routes.of(routes.network, solution.simplices)
        equilibrium = Equilibrium(routes, call, solution, dtype)
        if self._falls_short(solution):
            rows = problem.in_rows(solution.short_rows())
            raise ConvergenceError(self._shortfall(problem, equilibrium, rows), equilibrium)
        if self._remember(problem, solution) and self.grow_routes:
            self.routes = routes
        return equilibrium

    def _shortfall(self, problem: LowerLevel, last: Equilibrium, rows: str) -> str:
        if problem.bpr is None and problem.dtype != torch.float64:
            remedy = "The cost works in float32: make it float64, or raise tol to about 1e-5."
        elif problem.curve is not None:
            remedy = "Raise tol, or check that the demand curve is smooth, and works in float64."
        elif last.iterations >= self.max_iterations:
            remedy = "Raise max_iterations or tol."
        else:
            remedy = "It no longer improves: raise tol, or check that costs do not fall with flow."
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
                "For the exact solver, use torch.func.jacfwd or jacrev."
            )
        with without_autocast(self.logits.device), torch.enable_grad():
            given, dtype = self._gather(given)
            problem, start = self.descent_start(self._pose(given, dtype).problem)
            return forward_mode.jacobian(problem, start, self.steps, self.step_size, y).to(dtype)

    def _identity(self) -> dict[str, Tensor]:
        return warm_start.route_state(self.routes)

    def _adopt(self, state: dict[str, Tensor]) -> int:
        self.routes = warm_start.routes_from_state(self.routes, state)
        return len(self.routes)
