"""A user's demand curve, as the solvers see it: in car units, on a flat batch, and checked."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.modes import differentiating
from ..errors import InputError
from ..network.network import Network
from .inputs import checked_result


def trips_at(function: Callable[[Tensor], Tensor], cost: Tensor) -> Tensor:
    return checked_result("demand", function(cost), "costs", cost, "the trips of each OD pair")


class DemandCurve(NamedTuple):
    """`function` takes costs of this `dtype`, (*batch, pairs). `pce` is (flat batch, pairs)."""

    function: Callable[[Tensor], Tensor]
    network: Network
    batch: tuple[int, ...]
    dtype: torch.dtype
    pce: Tensor

    def _refuse(self, bad: Tensor, values: Tensor, cost: Tensor, fault: str) -> None:
        if bad.any():
            row, pair = bad.nonzero()[0].tolist()
            what = fault.format(
                values[row, pair].item(), f"at a cost of {cost[row, pair].item():g}"
            )
            raise InputError(f"demand: the curve of {self.network.describe_pair(pair)} {what}")

    def trips(self, cost: Tensor) -> Tensor:
        """In vehicles: (flat batch, pairs) -> the same."""
        given = cost.to(self.dtype).reshape(*self.batch, -1)
        trips = self.function(given).expand_as(given).reshape_as(cost).to(cost.dtype)
        fault = "gives {:g} trips {}. They must be finite, and 0 or more."
        self._refuse(~((trips >= 0) & (trips < torch.inf)), trips, cost, fault)
        return trips

    def __call__(self, pair_cost: Tensor) -> Tensor:
        return self.pce * self.trips(pair_cost)

    def check(self, pair_cost: Tensor) -> None:
        with differentiating():
            cost = pair_cost.detach().clone().requires_grad_()
            trips = self.trips(cost)
            if not trips.requires_grad:
                self._refuse_without_slope(cost.detach(), trips)
                return
            (slope,) = torch.autograd.grad(trips.sum(), cost, materialize_grads=True)
        fault = "has slope {:g} {}. It must be differentiable at every cost."
        self._refuse(~slope.isfinite(), slope, cost, fault)
        rising = slope * cost.abs() > 1e3 * torch.finfo(self.dtype).eps * trips.amax()
        fault = "rises, with slope {:g} {}. Trips must fall as the cost rises, or stay."
        self._refuse(rising, slope, cost, fault)

    def _refuse_without_slope(self, cost: Tensor, trips: Tensor) -> None:
        change = self.trips(1.01 * cost) - trips
        fault = "changes by {:g} trips {}, but has no gradient. Write it with torch operations."
        self._refuse(change != 0, change, cost, fault)
