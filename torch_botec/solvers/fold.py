"""Columns of P that congest one resource together, as the classes on a link do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Array


class Fold(NamedTuple):
    """F: each column's `resource`, of `size` in all. By default each column is its own.

    The resources carry F x, and a column costs its resource's time plus a constant of its own.
    """

    resource: Array | None = None
    size: int = 0

    def add(self, values: Array) -> Array:
        """F v: (columns,) -> (resources,)."""
        return values if self.resource is None else np.bincount(self.resource, values, self.size)

    def spread(self, values: Array) -> Array:
        """Fᵀv: (resources,) -> (columns,)."""
        return values if self.resource is None else values[self.resource]

    def add_tensor(self, values: Tensor) -> Tensor:
        if self.resource is None:
            return values
        zeros = values.new_zeros(*values.shape[:-1], self.size)
        return zeros.index_add(-1, self._index(values), values)

    def spread_tensor(self, values: Tensor) -> Tensor:
        return values if self.resource is None else values.index_select(-1, self._index(values))

    def _index(self, like: Tensor) -> Tensor:
        return torch.as_tensor(np.asarray(self.resource, np.int64), device=like.device)


class Sharing(NamedTuple):
    """One problem's fold, and each column's `own` cost, unless the resources' costs have it."""

    fold: Fold
    own: Array | None

    def cost(self, resource_cost: Array) -> Array:
        """(resources,) -> (columns,)."""
        return resource_cost if self.own is None else self.fold.spread(resource_cost) + self.own
