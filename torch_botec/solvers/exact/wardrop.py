"""Wardrop's equilibrium while it is solved: routes that grow, and shifts on their detours.

The shifts see only a line through each link's cost, which is drawn anew after every step. So any
cost takes the same way, and needs no kernel of its own.
"""

from __future__ import annotations

import numpy as np

from ...kernels.incidence import Incidence, dot, offsets
from ...kernels.jit import Array
from ...kernels.link_lists import LinkLists, compact
from ...kernels.simplices import Simplices
from ..fold import Sharing
from ..route_sets import Search, below, relative
from . import detours, shifts
from . import wardrop_kernels as kernels
from .costs import Costs, Steps
from .shifts import Shifts

_MOST_ROUNDS = 10  # of taking stock, between two searches
_SMALL_ROUND_GOAL = 3e-5
_FEW_PAIRS = 1000
_MOST_LINES = 6  # in a round
_ROUND_GOAL = 0.1  # of its first excess, after which other bases and bounds would serve better
_MOST_RETREATS = 40
_UNUSED_A_PAIR, _UNUSED_IN_ANY_CASE = 0.5, 20_000  # routes that are kept without flow
# Beyond this, memory comes first: a shift puts a few pairs on a new route, not all a little.
_MANY_PAIRS = 1_000_000
_UNUSED_IF_SHARED = 2.6  # a pair, when many pairs share each detour and its shifts cost little
_MOST_DEAD = 100_000_000  # links of dropped routes
_ROUNDING = 2e-17  # of the total cost: an excess that no step can remove


def _empty_columns(size: int) -> kernels.RouteColumns:
    return kernels.RouteColumns(*(np.empty(size, kind) for kind in (int, int, int, float, float)))


class Wardrop:
    """One problem at η = 0. With a `search`, its routes grow.

    `flow`, and the costs that it is given, are those of the resources.
    """

    def __init__(
        self,
        where: Simplices,
        demand: Array,
        logits: Array,
        search: Search | None,
        sharing: Sharing,
    ) -> None:
        self.demand, self.search, self.num_links = demand, search, where.num_links
        self.pair_start = where.incidence.pair_start
        self._packed: Simplices | None = where
        lists, share = LinkLists.of(where.incidence), np.exp(logits)
        share /= np.bincount(where.pair, share)[where.pair]
        self.sharing = sharing
        if sharing.own is None:
            self._link_keys = detours.link_keys(self.num_links)
            keys = where.derived(detours.route_keys)
        else:
            self._link_keys = detours.shared_keys(sharing)
            keys = detours.keys_of(lists, self._link_keys)
        self.routes = kernels.RouteColumns(*lists[:2], keys, share, demand[where.pair])
        self.buffers = list(lists.buffers)
        self.detours: detours.DetourSet | None = None
        self.found: tuple[LinkLists, Array, Array] | None = None  # with route costs, and a reach
        self._moved = 0.0
        self.load()

    @property
    def lists(self) -> LinkLists:
        return LinkLists(self.routes.address, self.routes.length, self.buffers)

    @property
    def where(self) -> Simplices:
        if self._packed is None:
            self.detours = self.found = None
            links = np.empty(self.routes.length.sum(), np.uint32)
            self._compact(links)
            routes = Incidence(self.pair_start, offsets(self.routes.length), links, self.num_links)
            self._packed = Simplices(routes)
        return self._packed

    def _compact(self, whole: Array | None) -> None:
        """Free the routes that were dropped."""
        lists = compact(self.routes.address, self.routes.length, self.buffers, whole)
        self.routes, self.buffers = self.routes._replace(address=lists.address), list(lists.buffers)

    @property
    def shares(self) -> Array:
        return self.routes.share

    @property
    def logits(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.shares)

    def load(self) -> None:
        self.link_flow = self.lists.load(self.routes.trips * self.shares, self.num_links)
        self.flow = self.sharing.fold.add(self.link_flow)

    def measure(self, cost: Array, look: bool) -> float:
        """The residual; if `look`, and routes may grow, against all routes of the network."""
        cost = self.sharing.cost(cost)
        route_cost, least = self.lists.totals(cost), np.empty(len(self.demand))
        excess = kernels.survey(self.pair_start, self.routes, route_cost, least)
        if not look or self.search is None:
            residual = relative(excess, self.link_flow, cost)
            if self.is_small():  # the next call may move the costs as far as this one has
                self._moved = max(self._moved, residual)
            return residual
        shortest, found = self.search(cost, below(least))
        residual = relative(excess + dot(self.demand, least - shortest), self.link_flow, cost)
        # Costs can still move by about the root of the gap. An unused route within that is kept,
        # because finding it again would take a whole iteration.
        near = min(max(residual, self._moved) ** 0.5, self._nearest(route_cost, shortest))
        self.found = found, route_cost, shortest + near * np.abs(shortest)
        return residual

    def _nearest(self, route_cost: Array, shortest: Array) -> float:
        """The excess, as a share of its pair's cost, up to which there is room for a route."""
        pairs = len(shortest)
        most = max(int(_UNUSED_A_PAIR * pairs), _UNUSED_IN_ANY_CASE)
        if pairs > _MANY_PAIRS:
            most = max(most, int(_UNUSED_IF_SHARED * pairs - 2.4 * len(self.detours or ())))
        if len(route_cost) <= most or len(unused := np.flatnonzero(self.shares == 0)) <= most:
            return np.inf
        least = shortest[np.searchsorted(self.pair_start, unused, "right") - 1]
        return np.partition((route_cost[unused] - least) / (np.abs(least) + 1e-300), most)[most]

    def is_small(self) -> bool:
        """Whether an iteration's time goes into its calls more than into its work."""
        return len(self.demand) < _FEW_PAIRS

    def is_complete(self) -> bool:
        """Whether a small residual is enough, or routes that were found must enter first."""
        return True

    def admit(self) -> None:
        """Let in the routes that were found, and drop the unused ones that are too dear."""
        if self.found is None:
            return
        (lists, route_cost, reach), self.found = self.found, None
        keys = detours.keys_of(lists, self._link_keys)
        found = kernels.RouteColumns(*lists[:2], keys, self.demand, self.demand)
        start, new = np.zeros_like(self.pair_start), _empty_columns(len(route_cost) + len(reach))
        count = kernels.renew(self.pair_start, self.routes, route_cost, reach, found, start, new)
        self.routes = kernels.RouteColumns(*(column[:count] for column in new))
        self.pair_start, self.buffers, self._packed = start, [*self.buffers, *lists.buffers], None
        del lists
        if sum(map(len, self.buffers)) > self.routes.length.sum() + _MOST_DEAD:
            self._compact(None)

    def improve(self, at: Costs, goal: float) -> Steps[None]:
        """Bring the residual on the present routes towards `goal`."""
        size = dot(self.link_flow, np.abs(self.sharing.cost(at.cost)))
        goal, least = max(goal, _ROUNDING) * size, np.inf
        own = self.sharing.own
        constant = None if own is None else self.lists.totals(own)
        for _ in range(_MOST_ROUNDS):
            at, least = yield from self._round(at, constant, size, goal, least)
            if least <= goal:
                break
        self.load()

    def _take_stock(
        self, at: Costs, constant: Array | None
    ) -> tuple[detours.Detours, kernels.Entries, Shifts]:
        """The detours between each pair's routes and its largest, with bounds yet to be filled."""
        route, base = detours.alternatives(self.pair_start, self.shares, -1.0)
        if self.detours is not None and self.detours.is_wasteful():
            self.detours = None
        self.detours = found = detours.DetourSet(
            self.lists,
            self.routes.key,
            route,
            base,
            len(self.flow),
            self.detours,
            self.sharing.fold.resource,
        )
        entries = kernels.Entries(
            found.route, found.base, found.row, found.sign, np.empty(len(route))
        )
        low, high, amount, offset = np.zeros((4, len(found)))
        if constant is not None:
            offset[found.row] = found.sign * (constant[route] - constant[base])
        dearer = detours.differences(found.rows, at.cost) + offset
        return found.rows, entries, Shifts(low, high, amount, dearer, offset)

    def _round(
        self, at: Costs, constant: Array | None, size: float, goal: float, least: float
    ) -> Steps[tuple[Costs, float]]:
        """Returns the costs after it, and the least excess so far, or 0 to end the rounds."""
        rows, entries, box = self._take_stock(at, constant)
        excess = kernels.take_stock(entries, self.routes, box)
        if excess <= goal or excess > 2 * least:
            return at, 0.0
        round_goal = _SMALL_ROUND_GOAL if self.is_small() else _ROUND_GOAL
        aim, left = max(0.5 * goal, round_goal * excess), shifts.excess_of(box)
        for _ in range(_MOST_LINES):
            # A line is off by the square of the step, so a large excess is levelled roughly.
            reached = max(0.7 * aim, left * min(0.3, 3 * (left / size) ** 0.5))
            amount = shifts.level(rows, box, at.cost, at.slope, min(reached, 0.5 * left))
            at, box = yield from self._step(rows, at, box, amount)
            left = shifts.excess_of(box)
            if left <= aim:
                break
        in_turn = np.abs(box.amount) if len(self.demand) > _MANY_PAIRS else np.empty(0)
        done = kernels.distribute(entries, box, self.routes, in_turn) <= goal
        return at, 0.0 if done else min(least, excess)

    def _step(
        self, rows: detours.Detours, at: Costs, box: Shifts, amount: Array
    ) -> Steps[tuple[Costs, Shifts]]:
        """Go towards `amount`, but not so far that the true costs push back hard."""
        step = amount - box.amount
        change, fall = detours.combine(rows, step, len(self.flow)), -dot(box.dearer, step)
        length = 1.0
        for tried in range(_MOST_RETREATS):
            flow = np.maximum(self.flow + length * change, 0.0)
            there = yield flow, False
            rise = dot(change, there.cost - at.cost)
            if -np.inf < rise <= 1.5 * fall or not fall > 0:
                break
            shorter = min(max(fall / rise, 0.3), 0.7) if rise > 0 else 0.3
            length *= shorter ** (1 + tried // 3)  # a curve like x^0.05 needs a step of 1e-26
        else:
            return (yield self.flow, True), box
        self.flow = flow
        if length < 1:
            amount = box.amount + length * step
        dearer = detours.differences(rows, there.cost) + box.offset
        return there, Shifts(box.low, box.high, amount, dearer, box.offset)

    def finish(self, cost: Array) -> None:
        """Route the pairs without trips, which no residual can see."""
        if (self.demand == 0).any():
            self.admit()
            pair, route_cost = self.where.pair, self.lists.totals(self.sharing.cost(cost))
            best = route_cost == np.minimum.reduceat(route_cost, self.pair_start[:-1])[pair]
            idle = self.routes.trips == 0
            self.shares[idle] = (best / np.bincount(pair, best)[pair])[idle]
