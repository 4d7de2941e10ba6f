"""The adjoints of many directions at once, as for a Jacobian's rows, by one factorisation.

It serves a separable cost on a network whose links, squared, fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from ...kernels.jit import Array
from .adjoint import Point
from .detours import DetourSet, combine, differences
from .logit_response import Response

_MOST_LINKS = 3000
_LEAST_DIRECTIONS = 4
_PRODUCTS_A_SOLVE = 20  # what one direction takes by iteration, roughly
_WORST_CONDITION = 1e7


def pays(point: Point, flow_bars: Array) -> bool:
    directions, links = flow_bars.shape
    enough = directions >= max(_LEAST_DIRECTIONS, links / _PRODUCTS_A_SOLVE)
    return enough and links <= _MOST_LINKS and point.pull is None and np.isfinite(flow_bars.sum())


def _matrix(product: Callable[[Array], Array], size: int) -> torch.Tensor:
    """Of a symmetric map. Torch's algebra keeps to torch's number of threads."""
    return torch.from_numpy(np.array([product(unit) for unit in np.eye(size)]))


def logit_adjoints(point: Point, response: Response, flow_bars: Array) -> Array:
    """c̄ = −(I + S J)⁻¹ S x̄: (directions, links) -> the same."""
    size = flow_bars.shape[1]
    choice, slopes = _matrix(response, size), _matrix(point.pull_back, size)
    system = torch.eye(size, dtype=choice.dtype) + choice @ slopes
    return -torch.linalg.solve(system, choice @ torch.from_numpy(flow_bars).T).T.numpy()


def wardrop_adjoints(point: Point, shifts: DetourSet, flow_bars: Array) -> Array | None:
    """c̄ = −Q (QᵀJQ)⁻¹ Qᵀx̄, for a basis Q of the shifts. None if some meet constant times only."""
    size, rows = flow_bars.shape[1], shifts.rows
    sizes, vectors = torch.linalg.eigh(
        _matrix(lambda v: combine(rows, differences(rows, v), size), size)
    )
    basis = vectors[:, sizes > 1e-10 * sizes[-1]]
    steepness, vectors = torch.linalg.eigh(basis.T @ _matrix(point.pull_back, size) @ basis)
    if not len(steepness) or not steepness[0] * _WORST_CONDITION > steepness[-1]:
        return None
    basis = basis @ vectors
    return (-(torch.from_numpy(flow_bars) @ basis / steepness) @ basis.T).numpy()
