"""Separable link costs that the sweeps can evaluate: BPR itself, or a line through any other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ...kernels import bpr
from ...kernels.jit import Array
from ...kernels.simplices import to_array
from ..lower_level import Linearisation
from . import levelling
from .krylov import dot

_PROBES = 3


class BprModel(NamedTuple):
    table: Array

    def links(self, flow: Array) -> levelling.Links:
        cost, slope, anchor = np.full((3, len(flow)), np.nan)
        mark = np.zeros(len(flow), np.int8)
        links = levelling.Links(self.table, flow.copy(), cost, slope, anchor, mark)
        levelling.refresh(links)
        return links

    def potential(self, flow: Array) -> float:
        """Beckmann's objective."""
        _, free, _, power, toll = self.table
        return dot(flow, free + toll + (bpr.evaluate(self.table, flow)[0] - free) / (power + 1))


class LinearModel(NamedTuple):
    flow: Array
    cost: Array
    slope: Array

    def links(self, flow: Array) -> levelling.Links:
        cost, mark = self.cost + self.slope * (flow - self.flow), np.zeros(len(flow), np.int8)
        return levelling.Links(np.empty((5, 0)), flow.copy(), cost, self.slope, self.flow, mark)

    def potential(self, flow: Array) -> float:
        change = flow - self.flow
        return dot(change, self.cost + 0.5 * self.slope * change)


def slopes(costs: Linearisation) -> tuple[Array, bool]:
    """Each link's slope, and whether the cost is separable and does not fall.

    For any other, the slope returned stands for the link's whole column of J, so that steps taken
    with it err on the short side.
    """
    diagonal, separable = costs.diagonal()
    slope, ones, random = to_array(diagonal), torch.ones_like(diagonal), np.random.default_rng(0)
    if separable and slope.min() >= -torch.finfo(costs.problem.dtype).eps * np.abs(slope).max():
        return slope.clip(0.0), True
    bound = np.abs(slope)
    for signs in random.choice([-1.0, 1.0], (_PROBES, slope.shape[1])):
        bound = np.maximum(bound, np.abs(to_array(costs.pull(ones * ones.new_tensor(signs)))))
    return bound, False
