"""An `Equilibrium` whose tensors are those of a call on plain tensors, lifted into a transform."""

# ruff: noqa: SLF001 (one kind of Equilibrium reads another)

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..autodiff.calls import PlainCall
from .equilibrium import Equilibrium
from .model import Function
from .skims import Skims

T = TypeVar("T")
# The results with gradients, and what each has after the batch dimensions.
RESULTS = {
    **dict.fromkeys(("link_flow", "link_time", "link_cost"), ("links",)),
    **dict.fromkeys(("class_flow", "class_cost"), ("classes", "links")),
    **dict.fromkeys(("turn_flow", "turn_time"), ("turns",)),
    **dict.fromkeys(("route_share", "route_flow"), ("routes",)),
    **dict.fromkeys(("od_flow", "od_cost", "od_time"), ("pairs",)),
    **dict.fromkeys(("total_travel_time", "total_turn_time"), ()),
    **dict.fromkeys(("vehicle_time", "vehicle_distance", "revenue"), ("classes",)),
}


def _relay(name: str) -> Any:
    return property(lambda self: self._read(name), doc=getattr(Equilibrium, name).__doc__)


class Lifted(Equilibrium):
    """`curve` is the demand function of the call, as its caller gave it."""

    def __init__(self, plain: PlainCall[Equilibrium], curve: Function | None) -> None:
        self._plain, self._curve = plain, curve
        own = plain.result
        self.network, self.iterations, self.backward_report = (
            own.network,
            own.iterations,
            own.backward_report,
        )
        self.routes, self.solver_routes = own.routes, own.solver_routes
        self._batch, self._dtype, self._cache = own._batch[plain.stacked :], own._dtype, {}

    def _as_in_the_call(self, compute: Callable[[], T]) -> T:
        return compute()

    _in_the_calls_mode = _as_in_the_call

    def _read(self, name: str) -> Tensor:
        return self._once(name, lambda: self._plain.lift(lambda own: getattr(own, name)))

    def _precise(self, name: str) -> Tensor:
        return self._plain.lift(lambda own: own._precise(name))

    def _trips_at(self, cost: Tensor) -> Tensor | None:
        curve = self._plain.result._call.curve
        return None if curve is None or self._curve is None else self._curve(cost.to(curve.dtype))

    def select_link(self, links: Iterable[Hashable] | Hashable) -> Tensor:
        return self._plain.lift(lambda own: own.select_link(links))

    def skims(self, zones: Iterable[Hashable] | None = None) -> Skims:
        names: list[tuple[Hashable, ...]] = []

        def read(own: Equilibrium) -> Tensor:
            found = own.skims(zones)
            names.append(found.zones)
            return torch.stack(found[1:], -1)

        values = self._plain.lift(read)
        return Skims(names[0], *values.unbind(-1))

    def _figure(self, read: Callable[[Any], Tensor]) -> Tensor:
        """A result that has no gradient."""
        return self._plain.lift(read).detach()

    def relative_gap(self) -> Tensor:
        return self._figure(Equilibrium.relative_gap)

    @property
    def residual(self) -> Tensor:
        return self._figure(lambda own: own.residual)

    @property
    def converged(self) -> Tensor:
        return self._figure(lambda own: own.converged.float()) > 0

    @property
    def step_sizes(self) -> Tensor | None:
        if self._plain.result._solution.step_sizes is None:
            return None
        return self._figure(lambda own: own.step_sizes)

    @property
    def residual_history(self) -> Tensor | None:
        if self._plain.result._solution.residuals is None:
            return None
        return self._figure(lambda own: own.residual_history.movedim(0, -1)).movedim(-1, 0)


for _name in RESULTS:
    setattr(Lifted, _name, _relay(_name))
