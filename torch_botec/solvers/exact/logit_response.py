"""How logit route choice answers a change in link costs: δx = −S δc, S = Σ (ξ w / η) PᵀBP."""

from __future__ import annotations

import numpy as np

from ...kernels.jit import Array
from ...kernels.simplices import Simplices
from . import detours
from .krylov import Krylov, conjugate_residuals, norm

_NEGLIGIBLE_SHARE = 1e-24


def centred(where: Simplices, shares: Array, values: Array) -> Array:
    """Route values less their pair's mean under `shares`."""
    return values - np.bincount(where.pair, shares * values)[where.pair]


class Response:
    """S at some shares. `scale` is ξ w / η, by pair."""

    def __init__(self, where: Simplices, shares: Array, scale: Array) -> None:
        self.shifts = detours.find(where.stripped, shares, _NEGLIGIBLE_SHARE)
        self.share = shares[self.shifts.route]
        self.scale = scale[where.pair[self.shifts.route]]

    def __call__(self, link_values: Array) -> Array:
        return detours.respond(self.shifts, self.share, self.scale, link_values)

    def settle(self, slope: Array, push: Array, tol: float, most: int) -> Krylov:
        """Solve δx = push − S diag(slope) δx for v = s δx, s = √slope: (I + s S s) v = s push.

        As η falls, `push` and S grow while v does not, so the tolerance is relative to v.
        """
        root = np.sqrt(slope)
        floor = 1e-15 * norm(root * push)
        return conjugate_residuals(
            lambda v: v + root * self(root * v), root * push, lambda v: tol * norm(v) + floor, most
        )
