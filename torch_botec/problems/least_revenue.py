"""Of the tolls that give the same flows, those that charge least: a linear program, for HiGHS.

Its unknown is the change in the tolls. A pair's used routes must stay equally dear, and no other
may become cheaper. The second kind of row is added only once a search finds it broken.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..autodiff.linear import to_array
from ..errors import ConvergenceError
from ..kernels.incidence import Incidence, gather
from ..kernels.jit import Array
from ..layer import Equilibrium
from ..layer.model import on_arcs

_USED_SHARE = 1e-7
_SLACK = 1e-7  # of the mean trip's cost, by which a route may be cheaper
_MOST_ROUNDS = 300


def _matrix(routes: Incidence) -> Any:
    from scipy import sparse

    shape = len(routes.start) - 1, routes.num_links
    return sparse.csr_matrix(
        (np.ones(len(routes.links)), routes.links.astype(np.int64), routes.start), shape
    )


def _distinct(rows: Any, sides: Array) -> tuple[Any, Array]:
    """Of rows that are the same, the one with the least side. Empty rows go."""
    keys = (rows @ np.random.default_rng(0).random(rows.shape[1])).round(11)
    order = np.lexsort((sides, keys))
    kept = order[np.unique(keys[order], return_index=True)[1]]
    kept = kept[keys[kept] != 0]
    return rows[kept], sides[kept]


class _Scenario:
    """`felt` is (arcs, tolls): the time that a unit of each toll is worth on each arc."""

    def __init__(
        self, routes: Incidence, shares: Array, trips: Array, cost: Array, felt: Any, elastic: bool
    ) -> None:
        pair = np.repeat(np.arange(len(trips)), np.diff(routes.pair_start))
        base, whole = np.lexsort((-shares, pair))[routes.pair_start[:-1]], _matrix(routes)
        self.cost, self.felt, self.travelled = cost, felt, trips > 0
        self.base, self.base_cost = whole[base] @ felt, gather(routes, cost)[base]
        self.slack = _SLACK * np.average(self.base_cost, weights=trips + 1e-300)
        tied = gather(routes, cost) <= self.base_cost[pair] + 1000 * self.slack
        used = np.flatnonzero((shares > _USED_SHARE) & self.travelled[pair] & tied)
        self.equal = [
            whole[used] @ felt - self.base[pair[used]],
            *[self.base[self.travelled]] * elastic,
        ]

    def broken(self, search: Any, change: Array) -> tuple[Any, Array]:
        """Rows A and sides b, with A · change ≤ b, of the routes that have become too cheap."""
        bound = np.where(
            self.travelled, self.base_cost + self.base @ change - 2 * self.slack, -np.inf
        )
        found = search((self.cost + self.felt @ change).clip(0.0), bound)[1]
        routes, pairs = found.pack_by_pair(len(self.cost)), np.flatnonzero(found.length)
        dearer = gather(routes, self.cost) - self.base_cost[pairs]
        return self.base[pairs] - _matrix(routes) @ self.felt, dearer.clip(0.0)


def cheapest_change(
    found: Equilibrium,
    member: Any,
    factor: Array,
    paid: Array,
    low: Array,
    high: Array,
    elastic: bool,
) -> Array:
    """The change in the tolls, within `low` and `high`, with the least `paid` · change.

    `member` is (links, tolls), and `factor` the time that a unit is worth to each class. With
    `elastic` demand, each pair's cost stays as it is.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    network, routes = found.network, found.solver_routes.simplices.incidence
    arcs, count = network.access.arcs, network.num_links
    link = to_array(on_arcs(arcs, torch.arange(1.0, count + 1)[None])).astype(int)
    worth = to_array(on_arcs(arcs, torch.from_numpy(factor)[:, None].expand(-1, count)))
    felt = sparse.csr_matrix(
        sparse.diags(worth) @ sparse.vstack([0 * member[:1], member], "csr")[link]
    )
    scenarios = [_Scenario(routes, *row, felt, elastic) for row in found.solver_state()]
    for own in scenarios:  # a subsidy may not make a link's cost negative
        entries = felt.tocoo()
        np.maximum.at(
            low,
            entries.col[entries.data > 0],
            -(own.cost[entries.row] / entries.data.clip(1e-300))[entries.data > 0].clip(0.0),
        )
    equal = sparse.vstack([rows for own in scenarios for rows in own.equal], "csr")
    equal, zeros = _distinct(equal, np.zeros(equal.shape[0]))
    rows, sides = sparse.csr_matrix((0, len(paid))), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        # An unused link's toll earns nothing, and should still be as low as it can.
        goal = paid / paid.max(initial=1e-300) + 1e-7
        solved = linprog(
            goal, rows, sides, equal, zeros, np.column_stack([low, high]), method="highs"
        )
        if not solved.success:
            raise ConvergenceError(f"The tolls of least revenue were not found: {solved.message}")
        more, their = zip(
            *(own.broken(network.route_search, solved.x) for own in scenarios), strict=True
        )
        new, theirs = _distinct(sparse.vstack(more, "csr"), np.concatenate(their))
        if not (new @ solved.x > theirs + scenarios[0].slack).any():
            return solved.x
        rows, sides = _distinct(sparse.vstack([rows, new], "csr"), np.append(sides, theirs))
    raise ConvergenceError(f"The tolls of least revenue were not found in {_MOST_ROUNDS} rounds.")
