"""A sparse matrix that is close to the entropy's Hessian S, and its factors.

Flows on detours range from thousands of trips to none, which no diagonal scaling can follow. Here
each way counts as one choice, against the most likely route to its junction.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...kernels.jit import Array
from ...kernels.link_lists import LinkLists
from ..fold import Fold
from ..route_sets import Forks
from .detours import DetourSet

_RIDGE = 1e-13  # of the diagonal: S is singular


def _matrix(found: DetourSet, fold: Fold) -> Any:
    """Z, (rows, resources)."""
    from scipy import sparse

    rows = found.rows
    packed = LinkLists(rows.address, rows.plus + rows.minus, []).pack(rows.plus, found.num_links)
    signs = np.repeat(np.tile([1.0, -1.0], len(found)), np.column_stack(rows[1:]).ravel())
    links = packed.links if fold.resource is None else fold.resource[packed.links]
    shape = len(found), fold.size or found.num_links
    matrix = sparse.csr_matrix((signs, links, packed.start), shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


class HessianFactors:
    """Links that lie on the same detours act as one, so only the first of each kind is `kept`."""

    def __init__(self, forks: Forks, junction: Array, found: DetourSet, fold: Fold) -> None:
        from scipy import sparse

        matrix = _matrix(found, fold).tocsc()
        self.forks, self.junction, self.num_links = forks, junction, matrix.shape[1]
        kind = np.abs(matrix.T @ np.random.default_rng(0).random(len(found)))
        kept = np.unique(kind, return_index=True)[1]
        self.kept = kept[kind[kept] != 0]
        self.detours = matrix[:, self.kept]
        self.ways = sparse.csr_matrix(
            (found.sign, (found.route, found.row)), (len(junction), len(found))
        )

    def _against_likeliest(self, share: Array) -> Any:
        """Each way less the most likely route to its junction, in detours: (ways, rows)."""
        from scipy import sparse

        likeliest = np.lexsort((-share, self.junction))[self.forks.start[:-1]]
        route = sparse.vstack(
            [sparse.csr_matrix((1, self.ways.shape[1])), self.ways[likeliest]], "csr"
        )
        before = np.append(0, self.forks.before[likeliest])
        while before.any():  # each round doubles the stretch that is added up
            route, before = route + route[before], before[before]
        return self.ways + route[self.forks.before] - route[self.junction]

    def factor(self, share: Array, flow: Array, damping: float) -> None:
        """Factor the matrix at these shares, plus `damping` on its diagonal."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        choices = self._against_likeliest(share)
        by_detour = choices.T @ sparse.diags(flow * (1 - share)) @ choices
        by_link = self.detours.T @ by_detour @ self.detours
        self._least = _RIDGE * by_link.diagonal()
        matrix = (by_link + sparse.diags(self._least + damping)).tocsc()
        self._factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def ridge(self, damping: float) -> Array:
        """What S needs on its diagonal to be definite: (links,)."""
        result = np.zeros(self.num_links)
        result[self.kept] = self._least + damping
        return result

    def solve(self, right: Array) -> Array:
        result = np.zeros(self.num_links)
        result[self.kept] = self._factors.solve(right[self.kept])
        return result
