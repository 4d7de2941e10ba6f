"""How logit route choice answers a change in link costs: δx = −S δc, S = Σ (ξ w / η) PᵀBP."""

from __future__ import annotations

import numpy as np

from ...kernels.jit import Array, loop
from ...kernels.link_lists import LinkLists
from ...kernels.simplices import Simplices
from ..fold import Fold
from . import detours
from .krylov import Krylov, conjugate_residuals, norm

_NEGLIGIBLE_SHARE = 1e-24


def centred(where: Simplices, shares: Array, values: Array) -> Array:
    """Route values less their pair's mean under `shares`."""
    return values - np.bincount(where.pair, shares * values)[where.pair]


@loop
def _respond(
    base: Array, row: Array, sign: Array, share: Array, scale: Array, values: Array, amounts: Array
) -> None:
    """From Z v, the amounts q with Zᵀq = S v. The first five are by alternative."""
    first = 0
    while first < len(share):
        last, mean = first, 0.0
        while last < len(share) and base[last] == base[first]:
            mean += share[last] * sign[last] * values[row[last]]
            last += 1
        for j in range(first, last):
            amounts[row[j]] += scale[j] * share[j] * (values[row[j]] - sign[j] * mean)
        first = last


class Response:
    """S at some shares. `scale` is ξ w / η, by pair."""

    def __init__(self, where: Simplices, shares: Array, scale: Array, fold: Fold) -> None:
        self.fold = fold
        route, base = detours.alternatives(where.incidence.pair_start, shares, _NEGLIGIBLE_SHARE)
        lists, keys = LinkLists.of(where.incidence), where.derived(detours.route_keys)
        self.detours = detours.DetourSet(lists, keys, route, base, where.num_links)
        self.share, self.scale = shares[route], scale[where.pair[route]]

    def __call__(self, link_values: Array) -> Array:
        found, amounts = self.detours, np.zeros(len(self.detours))
        values = detours.differences(found.rows, link_values)
        _respond(found.base, found.row, found.sign, self.share, self.scale, values, amounts)
        return detours.combine(found.rows, amounts, found.num_links)

    def settle(self, slope: Array, push: Array, tol: float, most: int) -> Krylov:
        """Solve δx = push − S diag(slope) δx for v = s δx, s = √slope: (I + s S s) v = s push.

        As η falls, `push` and S grow while v does not, so the tolerance is relative to v.
        All three are by resource.
        """
        root = np.sqrt(slope)
        floor = 1e-15 * norm(root * push)

        def apply(v: Array) -> Array:
            return v + root * self.fold.add(self(self.fold.spread(root * v)))

        return conjugate_residuals(apply, root * push, lambda v: tol * norm(v) + floor, most)
