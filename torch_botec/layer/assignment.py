"""Wardrop's equilibrium and the system optimum, each in one call."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..autodiff.modes import differentiating
from ..errors import InputError
from ..network.network import Network
from ..network.routes import first_routes
from ..progress import showing_gap
from ..solvers.lower_level import LowerLevel, Solution
from .equilibrium import Equilibrium
from .model import Call, Function, call_bpr, on_arcs
from .traffic import TrafficEquilibriumLayer


def _marginal_time(time: Function, flow: Tensor) -> Tensor:
    """The gradient of Σ x t(x)."""
    graph = torch.is_grad_enabled() and (flow.requires_grad or time(flow).requires_grad)
    with differentiating():
        x = flow if flow.requires_grad else flow.clone().requires_grad_()
        return torch.autograd.grad((x * time(x)).sum(), x, create_graph=graph)[0]


def _with_marginal_times(problem: LowerLevel) -> LowerLevel:
    if problem.bpr is None or len(problem.bpr) != 4 or problem.preload is not None:
        return problem._replace(time=partial(_marginal_time, problem.time), bpr=None)
    capacity, free, b, power = problem.bpr
    bpr = capacity, free, b * (1 + power), power
    return problem._replace(time=partial(call_bpr, bpr), bpr=bpr)


class PlannerLayer(TrafficEquilibriumLayer):
    """Travellers who feel the time that they cost everyone, and nothing else."""

    def _settle(self, call: Call) -> tuple[Call, Solution]:
        access, true = self.routes.network.access, call.problem
        delayed = torch.as_tensor(access.turns.delayed, device=true.demand.device)
        nothing = torch.zeros_like(call.figures["length"])[None]
        constant = on_arcs(
            access.arcs, nothing, call.figures["turn_penalty"].masked_fill(delayed, 0)
        )
        solution = self._solve(_with_marginal_times(true)._replace(surcharge=constant))
        time = true.link_time(solution.flow)
        toll = true.fold.spread_tensor(solution.time - time).reshape(*true.batch, -1)
        links = (solution.time - time)[:, : nothing.shape[1]].reshape(*true.batch, -1)
        call = call._replace(problem=true._replace(surcharge=constant + toll), marginal_toll=links)
        return call, solution._replace(time=time)


def _solve(
    kind: type[TrafficEquilibriumLayer], network: Network, gap: float, progress: bool, given: Any
) -> Equilibrium:
    if not isinstance(gap, int | float) or not gap > 0:
        raise InputError(f"gap is {gap!r}. It must be a positive number.")
    layer = kind(first_routes(network), eta=0.0, solver="exact", tol=gap, grow_routes=True)
    with showing_gap(gap, progress):
        return layer(**given)


def assign(
    network: Network, *, gap: float = 1e-8, progress: bool = True, **given: Any
) -> Equilibrium:
    """The Wardrop equilibrium over all routes, to a relative gap of `gap`.

    With `progress`, a solve that takes over two seconds shows its gap on standard error.
    Further arguments, such as `toll` or `cost`, are those of a call of the layer.
    """
    return _solve(TrafficEquilibriumLayer, network, gap, progress, given)


def system_optimum(
    network: Network, *, gap: float = 1e-8, progress: bool = True, **given: Any
) -> Equilibrium:
    """The flows with the least `total_travel_time` + `total_turn_time`. Arguments as for `assign`.

    Bans hold, and tolls, prices and lengths play no part. The result's times are the true ones.
    Its costs are marginal times, so `link_cost` − `link_time` is the marginal-cost toll.
    """
    if unused := sorted(given.keys() & {"toll", "price", "toll_factor", "distance_factor"}):
        raise InputError(f"{unused[0]} has no effect on the system optimum. Leave it out.")
    return _solve(PlannerLayer, network, gap, progress, given)
