"""Demand curves: modules from each pair's cost (..., pairs) to its trips, for `layer(demand=...)`.

Each goes through a known point: `trips` are made at `cost`. Arguments keep their graphs, as those
of the link costs do.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .figures import FigureModule, as_figure

__all__ = ["BinaryLogit", "ConstantElasticity"]


class _Curve(FigureModule):
    _unit = "pair"
    trips: Tensor
    cost: Tensor

    def _keep(self, name: str, value: Tensor | float, least: float, most: float, rule: str) -> None:
        value = as_figure(value)
        bad = ~((value >= least) & (value <= most) & value.isfinite())
        self._refuse(name, value, bad, f"It must be {rule}.")
        self._register(name, value)


class ConstantElasticity(_Curve):
    """trips · (u / cost)^elasticity at a cost of u. An elasticity of 0 keeps trips fixed."""

    elasticity: Tensor

    def __init__(self, trips: Tensor, cost: Tensor, elasticity: Tensor | float) -> None:
        super().__init__()
        self._keep("trips", trips, 0, math.inf, "0 or more")
        self._keep("cost", cost, 0, math.inf, "0 or more")
        self._keep("elasticity", elasticity, -math.inf, 0, "0 or less, or the curve would rise")

    def forward(self, cost: Tensor) -> Tensor:
        free = self.cost == 0  # such a pair has no ratio of costs
        ratio = torch.where(free, 1.0, cost) / torch.where(free, 1.0, self.cost)
        return self.trips * ratio**self.elasticity


class BinaryLogit(_Curve):
    """A choice between driving and another mode, whose own cost stays as it is.

    At `cost`, the `trips` are this `share` of all who travel. A cost that is higher by 1 / `scale`
    lowers the odds of driving by a factor of e. For a mode with a known cost, give that as `cost`,
    half of all travellers as `trips`, and a share of 0.5.
    """

    share: Tensor
    scale: Tensor

    def __init__(
        self, trips: Tensor, cost: Tensor, share: Tensor | float, scale: Tensor | float
    ) -> None:
        super().__init__()
        self._keep("trips", trips, 0, math.inf, "0 or more")
        self._keep("cost", cost, -math.inf, math.inf, "finite")
        self._keep("share", share, 1e-30, 1 - 1e-7, "above 0, and below 1")
        self._keep("scale", scale, 0, math.inf, "0 or more, or the curve would rise")

    def forward(self, cost: Tensor) -> Tensor:
        odds = self.share.logit() - self.scale * (cost - self.cost)
        return self.trips / self.share * odds.sigmoid()
