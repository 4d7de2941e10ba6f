"""Link cost functions: modules from link flows (..., links) to link times, for `layer(cost=...)`.

An argument given as an `nn.Parameter` is a parameter of the module; any other tensor keeps its
graph, so it may be computed from what is being trained.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .figures import FigureModule, as_figure

__all__ = ["BPR", "Akcelik", "Conical"]


def bpr_time(
    flow: Tensor, capacity: Tensor, free_flow_time: Tensor, b: Tensor, power: Tensor
) -> Tensor:
    """t₀ (1 + b (x / capacity)^power), with finite gradients at zero flow and at power 0."""
    bounded = capacity > 0
    ratio = torch.where(bounded, flow, 0.0) / torch.where(bounded, capacity, 1.0)
    loaded = ratio > torch.finfo(ratio.dtype).tiny ** 0.9
    empty = torch.where(power == 1, ratio, (power == 0).to(ratio.dtype))
    load = torch.where(loaded, torch.where(loaded, ratio, 1.0) ** power, empty)
    return free_flow_time * (1 + b * load)


class _LinkCost(FigureModule):
    _unit = "link"
    free_flow_time: Tensor
    capacity: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._limits: dict[str, tuple[float, bool]] = {}

    def _require(self, name: str, value: Tensor, least: float, strict: bool) -> None:
        remedy = f"It must be {'above' if strict else 'at least'} {least:g}."
        if isinstance(value, nn.Parameter):
            remedy += " Keep it so while it is learned: see project_after_step."
        self._refuse(name, value, ~(value > least if strict else value >= least), remedy)

    def _keep(self, name: str, value: Tensor | float, least: float, strict: bool = False) -> None:
        value = as_figure(value)
        self._require(name, value, least, strict)
        self._limits[name] = least, strict
        self._register(name, value)

    def _check_learned(self) -> None:
        """An optimizer changes figures in place, after the constructor has checked them."""
        for name, limit in self._limits.items():
            if (value := getattr(self, name)).requires_grad:
                self._require(name, value, *limit)

    def _free(self) -> Tensor:
        # A closed link carries no flow; the layer reports its infinite time.
        return self.free_flow_time.masked_fill(self.free_flow_time.isinf(), 0.0)


class BPR(_LinkCost):
    """The Bureau of Public Roads curve: t₀ (1 + b v^power), with v = flow / capacity."""

    b: Tensor
    power: Tensor

    def __init__(
        self,
        free_flow_time: Tensor,
        capacity: Tensor,
        b: Tensor | float = 0.15,
        power: Tensor | float = 4.0,
    ) -> None:
        super().__init__()
        self._keep("free_flow_time", free_flow_time, 0)
        self._keep("b", b, 0)
        self._keep("power", power, 0)
        self._require_capacity(capacity)
        self._keep("capacity", capacity, 0)

    def _require_capacity(self, capacity: Tensor) -> None:
        congestible = self._free() * self.b * self.power > 0
        self._require("capacity", torch.where(congestible, capacity, 1.0), 0, strict=True)

    def forward(self, flow: Tensor) -> Tensor:
        self._check_learned()
        if self.capacity.requires_grad and not self.capacity.all():
            self._require_capacity(self.capacity)
        return bpr_time(flow, self.capacity, self._free(), self.b, self.power)


class Conical(_LinkCost):
    """Spiess's curve: t₀ (2 + √(α²(1 − v)² + β²) − α(1 − v) − β), β = (2α − 1) / (2α − 2).

    The time doubles at capacity, where the slope in v is α t₀, and grows linearly beyond it.
    """

    alpha: Tensor

    def __init__(
        self, free_flow_time: Tensor, capacity: Tensor, alpha: Tensor | float = 4.0
    ) -> None:
        super().__init__()
        self._keep("free_flow_time", free_flow_time, 0)
        self._keep("capacity", capacity, 0, strict=True)
        self._keep("alpha", alpha, 1, strict=True)

    def forward(self, flow: Tensor) -> Tensor:
        self._check_learned()
        beta = (2 * self.alpha - 1) / (2 * self.alpha - 2)
        spare = self.alpha * (1 - flow / self.capacity)
        return self._free() * (2 + (spare**2 + beta**2).sqrt() - spare - beta)


class Akcelik(_LinkCost):
    """Akçelik's curve: t₀ + (T / 4) (v − 1 + √((v − 1)² + 8 J v / (capacity · T))).

    `delay` is J. Flows and capacities are per hour, `period` is T in hours, and
    `units_per_hour` turns the queueing time into the units of t₀: 60 for minutes.
    """

    delay: Tensor
    period: Tensor
    units_per_hour: Tensor

    def __init__(
        self,
        free_flow_time: Tensor,
        capacity: Tensor,
        delay: Tensor | float = 0.1,
        period: Tensor | float = 1.0,
        units_per_hour: float = 60.0,
    ) -> None:
        super().__init__()
        self._keep("free_flow_time", free_flow_time, 0)
        self._keep("capacity", capacity, 0, strict=True)
        self._keep("delay", delay, 0, strict=True)
        self._keep("period", period, 0, strict=True)
        self._keep("units_per_hour", units_per_hour, 0, strict=True)

    def forward(self, flow: Tensor) -> Tensor:
        self._check_learned()
        ratio = flow / self.capacity
        noise = 8 * self.delay * ratio / (self.capacity * self.period)
        hours = self.period / 4 * (ratio - 1 + ((ratio - 1) ** 2 + noise).sqrt())
        return self._free() + self.units_per_hour * hours
