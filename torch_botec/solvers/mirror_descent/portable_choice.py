"""Logit route choice in plain torch, for devices that the Numba kernels do not serve."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...kernels.jit import Array
from ...kernels.simplices import Simplices


def logits_at(
    where: Simplices,
    start: Tensor | None,
    decay: Array | Tensor,
    weight: Tensor | None,
    state: Tensor,
) -> Tensor:
    """z = decay · z₀ − w ∘ P u, normalised, and with a graph."""
    logits = -where.route_sum(state)
    if weight is not None:
        logits = logits * where.spread(weight)
    if start is not None:
        logits = logits + torch.as_tensor(decay).to(state)[:, None] * start.to(state)
    return where.log_softmax(logits)


def shares_at(*arguments: Any) -> Tensor:
    return logits_at(*arguments).exp()


class PortableChoice:
    """Route choice with logits z = decay · z₀ − w ∘ P u, for a batch of link vectors u.

    `demand` is (batch, pairs), and `start`, z₀, is (batch, routes) or None for uniform.
    The weight w is the demand if `weighted`, else 1.
    """

    def __init__(
        self, simplices: Simplices, demand: Tensor, weighted: bool, start: Tensor | None
    ) -> None:
        self.simplices, self.weighted = simplices, weighted
        self.dtype = demand.dtype
        self.demand = simplices.spread(demand.detach())
        self.weight = self.demand if weighted else torch.ones_like(self.demand)
        self.start = torch.zeros_like(self.demand) if start is None else start.to(demand)

    def _shares(self, state: Tensor, decay: Tensor) -> Tensor:
        logits = decay[:, None] * self.start - self.weight * self.simplices.route_sum(state)
        return self.simplices.log_softmax(logits).exp()

    def load(self, state: Tensor, decay: Tensor) -> Tensor:
        """Link flows x = Pᵀ(ξ ∘ softmax z): (batch, links)."""
        return self.simplices.link_sum(self.demand * self._shares(state, decay))

    def new_pair_bar(self, wanted: bool) -> Any:
        """Where `respond` adds up the adjoint of the demand."""
        return self.simplices.pair_sum(torch.zeros_like(self.demand)) if wanted else None

    def respond(self, state: Tensor, decay: Tensor, flow_bar: Tensor, pair_bar: Any) -> Tensor:
        """S x̄, with S = Σ ξ w PᵀBP = −∂x/∂u: (batch, links)."""
        simplices, shares = self.simplices, self._shares(state, decay)
        route_bar = simplices.route_sum(flow_bar)
        logit_bar = self.demand * simplices.softmax_product(shares, route_bar)
        if pair_bar is not None:
            pair_bar += simplices.pair_sum(shares * route_bar)
            if self.weighted:
                pair_bar -= simplices.pair_sum(logit_bar * simplices.route_sum(state))
        return simplices.link_sum(self.weight * logit_bar)

    def demand_bar(self, pair_bar: Any, flow_bar_sum: Tensor) -> Tensor:
        """The adjoint of the demand, given the sum of the x̄ that `respond` saw: (batch, pairs)."""
        return pair_bar
