"""A product of simplices with its incidence: all that a solver knows of the routes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..autodiff.linear import Linear
from .incidence import Incidence, gather, pair_of_route, scatter, split
from .jit import Array

T = TypeVar("T")


def uses_kernels(device: torch.device) -> bool:
    """Whether tensors on `device` go to the Numba kernels, or else to plain torch."""
    return device.type == "cpu"


class Simplices:
    """An incidence with differentiable operations. Derived structures are built on demand."""

    def __init__(self, incidence: Incidence) -> None:
        self.incidence = incidence
        self.num_pairs = len(incidence.pair_start) - 1
        self.num_routes = len(incidence.start) - 1
        self.num_links = incidence.num_links
        self._derived: dict[tuple[Hashable, ...], Any] = {}
        self._indices: dict[tuple[str, torch.device], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[Incidence]]:
        return Simplices, (self.incidence,)

    @cached_property
    def pair(self) -> Array:
        """The pair of each route: (routes,)."""
        return pair_of_route(self.incidence)

    @cached_property
    def _split(self) -> tuple[Incidence, Incidence]:
        return split(self.incidence)

    @property
    def stripped(self) -> Incidence:
        """The routes without the links that all routes of their pair use."""
        return self._split[0]

    @property
    def common(self) -> Incidence:
        """The links that all routes of a pair use, as one route a pair."""
        return self._split[1]

    def derived(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """build(self, *arguments), made once: where a solver keeps its own form of the routes."""
        key = (build, *arguments)
        if key not in self._derived:
            self._derived[key] = build(self, *arguments)
        return self._derived[key]

    def _index(self, name: str, device: torch.device) -> Tensor:
        if (name, device) not in self._indices:
            if name == "route":
                array = np.repeat(np.arange(self.num_routes), np.diff(self.incidence.start))
            else:
                array = self.pair if name == "pair" else self.incidence.links.astype(np.int64)
            with torch.inference_mode(False):
                self._indices[name, device] = torch.as_tensor(array, device=device)
        return self._indices[name, device]

    def _add(self, values: Tensor, name: str, size: int) -> Tensor:
        zeros = values.new_zeros(*values.shape[:-1], size)
        return zeros.index_add(-1, self._index(name, values.device), values)

    def _pick(self, values: Tensor, name: str) -> Tensor:
        return values.index_select(-1, self._index(name, values.device))

    @property
    def _product(self) -> Linear:
        return Linear.of_vectors(partial(gather, self.incidence), partial(scatter, self.incidence))

    def route_sum(self, link_values: Tensor) -> Tensor:
        """Add up along routes, P c: (..., links) -> (..., routes)."""
        if uses_kernels(link_values.device):
            return self._product(link_values)
        return self._add(self._pick(link_values, "link"), "route", self.num_routes)

    def link_sum(self, route_values: Tensor) -> Tensor:
        """Load routes onto links, Pᵀf: (..., routes) -> (..., links)."""
        if uses_kernels(route_values.device):
            return self._product.transpose()(route_values)
        return self._add(self._pick(route_values, "route"), "link", self.num_links)

    def pair_sum(self, route_values: Tensor) -> Tensor:
        """(..., routes) -> (..., pairs)."""
        return self._add(route_values, "pair", self.num_pairs)

    def pair_max(self, route_values: Tensor) -> Tensor:
        """(..., routes) -> (..., pairs), without a gradient."""
        values = route_values.detach()
        index = self._index("pair", values.device).expand_as(values)
        lowest = values.new_full((*values.shape[:-1], self.num_pairs), -torch.inf)
        return lowest.scatter_reduce(-1, index, values, "amax")

    def spread(self, pair_values: Tensor) -> Tensor:
        """Give each route its pair's value: (..., pairs) -> (..., routes)."""
        return self._pick(pair_values, "pair")

    def log_softmax(self, logits: Tensor) -> Tensor:
        """Normalise logits within each pair: (..., routes)."""
        shifted = logits - self.spread(self.pair_max(logits))
        return shifted - self.spread(self.pair_sum(shifted.exp()).log())

    def softmax_product(self, shares: Tensor, values: Tensor) -> Tensor:
        """B v, with B = blockdiag(diag(h) − h hᵀ): (..., routes)."""
        return shares * (values - self.spread(self.pair_sum(shares * values)))
