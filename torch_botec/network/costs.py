"""Link cost functions: modules from link flows (..., links) to link times, for `layer(cost=...)`.

An argument given as an `nn.Parameter` is a parameter of the module; any other tensor keeps its
graph, so it may be computed from what is being trained.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..autodiff.modes import is_wrapped
from ..errors import InputError
from .figures import FigureModule, as_figure

__all__ = ["BPR", "Akcelik", "Conical", "MonotoneMLP"]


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


def table_time(flow: Tensor, *rows: Tensor) -> Tensor:
    """The times that `kernels.bpr` gives for these rows: BPR's four, or a hyperbola's five."""
    if len(rows) == 4:
        return bpr_time(flow, *rows)
    capacity, free, b, linear, rounding = rows
    ratio = flow / capacity
    return free + b * (ratio - 1 + ((ratio - 1) ** 2 + linear * ratio + rounding).sqrt())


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
            if (value := getattr(self, name)).requires_grad or is_wrapped(value):
                self._require(name, value, *limit)

    def _free(self) -> Tensor:
        # A closed link carries no flow; the layer reports its infinite time.
        return self.free_flow_time.masked_fill(self.free_flow_time.isinf(), 0.0)


class _Tabled(_LinkCost):
    """A curve that the kernels know."""

    def _rows(self) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def forward(self, flow: Tensor) -> Tensor:
        self._check_learned()
        dtype = torch.promote_types(torch.result_type(flow, self.capacity), torch.float32)
        return table_time(flow, *(row.to(dtype) for row in self._rows()))


class BPR(_Tabled):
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

    def _rows(self) -> tuple[Tensor, ...]:
        if self.capacity.requires_grad or is_wrapped(self.capacity):
            self._require_capacity(self.capacity)
        return self.capacity, self._free(), self.b, self.power


class Conical(_Tabled):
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

    def _rows(self) -> tuple[Tensor, ...]:
        free, alpha = self._free().double(), self.alpha.double()
        beta, zero = (2 * alpha - 1) / (2 * alpha - 2), free.new_zeros(())
        return self.capacity, free * (2 - beta), free * alpha, zero, (beta / alpha) ** 2


class Akcelik(_Tabled):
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

    def _rows(self) -> tuple[Tensor, ...]:
        noise = 8 * self.delay.double() / (self.capacity.double() * self.period)
        scale = self.units_per_hour * self.period / 4
        return self.capacity, self._free(), scale, noise, noise.new_zeros(())


class MonotoneMLP(_LinkCost):
    """A learned curve that always rises: t₀ (1 + g(v) − g(0)), with v = flow / capacity.

    g has one layer of `hidden` units with positive weights. Half are softplus, which bend upwards,
    and half are sigmoids, which level off. It starts near BPR. All links share g, unless they have
    `features`, (links, k), from which each takes its own mix of the units.
    """

    features: Tensor | None

    def __init__(
        self,
        free_flow_time: Tensor,
        capacity: Tensor,
        hidden: int = 16,
        features: Tensor | None = None,
    ) -> None:
        super().__init__()
        self._keep("free_flow_time", free_flow_time, 0)
        self._keep("capacity", capacity, 0, strict=True)
        if not isinstance(hidden, int) or hidden < 2:
            raise InputError(
                f"MonotoneMLP: hidden is {hidden!r}. It must be a whole number, 2 or more."
            )
        like: Any = {
            "dtype": torch.promote_types(self.capacity.dtype, torch.float32),
            "device": self.capacity.device,
        }
        bends = torch.linspace(0.5, 2.5, hidden - hidden // 2, **like)
        steps = torch.linspace(0.1, 2.0, hidden // 2, **like)
        # A bend at k adds the curvature of 0.15 v⁴ near k.
        weight = torch.cat(
            [1.8 * bends**2 * 2.2 / len(bends), torch.full_like(steps, 0.05 / hidden)]
        )
        self.knot = nn.Parameter(torch.cat([bends, steps]))
        self.log_sharpness = nn.Parameter(torch.full_like(weight, 2.0))
        self.log_weight = nn.Parameter(weight.log())
        self.register_buffer("features", features if features is None else features.to(**like))
        if features is not None:
            if features.shape[:-1] != self.capacity.shape[-1:] or not features.isfinite().all():
                raise InputError(
                    f"MonotoneMLP: features has shape {tuple(features.shape)}. It must be finite "
                    "numbers of shape (links, k), with one row for each capacity."
                )
            self.mix = nn.Parameter(torch.zeros(features.shape[1], hidden, **like))

    def _units(self, ratio: Tensor) -> Tensor:
        sharpness, count = self.log_sharpness.exp(), len(self.knot) - len(self.knot) // 2
        inner = sharpness * (ratio[..., None] - self.knot)
        bends = -nn.functional.logsigmoid(-inner[..., :count]) / sharpness[:count]
        return torch.cat([bends, inner[..., count:].sigmoid()], -1)

    def forward(self, flow: Tensor) -> Tensor:
        self._check_learned()
        ratio, log_weight = flow / self.capacity, 1.0 * self.log_weight
        if self.features is not None:
            log_weight = log_weight + self.features @ self.mix
        risen = self._units(ratio) - self._units(ratio.new_zeros(()))
        return self._free() * (1 + (log_weight.exp() * risen).sum(-1))


def table_of(cost: Any, links: int, hyperbolas: bool) -> tuple[Tensor, ...] | None:
    """The rows of one of our curves, (..., links), unless a subclass or a hook has changed it."""
    if type(cost) not in ((BPR, Conical, Akcelik) if hyperbolas else (BPR,)):
        return None
    if cost._forward_hooks or cost._forward_pre_hooks or "forward" in vars(cost):  # noqa: SLF001
        return None
    cost._check_learned()  # noqa: SLF001
    rows = cost._rows()  # noqa: SLF001
    if any(row.shape[-1:] not in ((), (1,), (links,)) for row in rows):
        return None
    return tuple(
        row if row.shape[-1:] == (links,) else row.expand(*row.shape[:-1], links) for row in rows
    )
