"""Logit route choice for eight problems abreast: each slot of a vector is one of them.

The logits are z = decay · z₀ − w ∘ P u. `load` gives Pᵀ(ξ ∘ softmax z), and `respond` the product
with S = Σ ξ w PᵀBP. All slots take the same routes, so no addition needs a mask.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .incidence import Incidence, links_of
from .jit import Array, inline, inner, loop
from .simplices import Simplices
from .stems import Stems, stems
from .threads import for_each, thread_count
from .vectors import WIDTH, across, aligned, exp_negative, get, if_less, larger, put, splat

LEAST_ROWS = 4  # in fewer slots than these, a vector is better filled with pairs
_ROUTES_PER_THREAD = 20_000
_NOTHING = np.empty(0)
_SAFE = 1e30  # the range of a sum of weights, above and below 1
_COSTS, _SHARES, _SUMS, _SCALES, _MEANS, _FACTORS = range(6)  # the rows of a workspace


class Group(NamedTuple):
    """Eight problems: a vector a pair, or a route."""

    demand: Array
    weight: Array
    start: Array  # empty for the uniform start
    shift: Array  # what is added to the logits, so that their exponentials stay in range


@inner
def _along(tree: Stems, block: int, link_values: Array, nodes: Array) -> None:
    first, last = tree.first_node[block], tree.first_node[block + 1]
    parent, link = tree.parent[first:last], tree.link[first:last]
    put(nodes, 0, splat(0.0))
    for node in range(np.uint64(1), np.uint64(len(link))):
        put(nodes, node, get(nodes, parent[node]) + get(link_values, link[node]))


@inner
def _onto(tree: Stems, block: int, sums: Array, link_values: Array) -> None:
    """Add what has been loaded at the routes' ends to their links."""
    first, last = tree.first_node[block], tree.first_node[block + 1]
    parent, link = tree.parent[first:last], tree.link[first:last]
    bare = tree.bare[tree.first_bare[block] : tree.first_bare[block + 1]]
    for i in range(len(bare)):
        put(sums, bare[i], splat(0.0))
    node, one = np.uint64(len(link) - 1), np.uint64(1)
    while node:
        value, before, own = get(sums, node), parent[node], link[node]
        put(sums, before, get(sums, before) + value)
        put(link_values, own, get(link_values, own) + value)
        node -= one


@inline
def _routes(tree: Stems, pair: int, base: int) -> tuple[Any, Any]:
    first, last = tree.first_route[np.uint64(pair)], tree.first_route[np.uint64(pair + 1)]
    return np.uint64(first - base), np.uint64(last - base)


@inner
def _weights(tree: Stems, block: int, who: Group, decay: Array, state: Array, work: Array) -> None:
    """exp(z − shift) for a block's routes, 1 over its sum for each pair, and P u at the nodes.

    A pair keeps its shift from call to call. Only when a sum leaves the safe range is it set anew,
    to the largest logit.
    """
    costs, shares, scales, rate = work[_COSTS], work[_SHARES], work[_SCALES], get(decay, 0)
    _along(tree, block, state, costs)
    pairs = range(tree.first_pair[block], tree.first_pair[block + 1])
    base = tree.first_route[pairs.start]
    end, start = tree.end[base : tree.first_route[pairs.stop]], who.start[WIDTH * base :]
    owner, weight, shift, most = tree.pair[base:], who.weight, who.shift, splat(100.0)
    for attempt in range(2):
        for route in range(np.uint64(len(end))):
            logit = get(shift, owner[route]) - get(weight, owner[route]) * get(costs, end[route])
            if len(start):
                logit = logit + rate * get(start, route)
            put(shares, route, if_less(most, logit, most, logit))
        for route in range(len(end)):
            put(shares, route, exp_negative(get(shares, route)))
        extreme = splat(0.0)
        for pair in pairs:
            (route, last), total = _routes(tree, pair, base), splat(0.0)
            while route < last:
                total, route = total + get(shares, route), route + np.uint64(1)
            scale = 1.0 / total
            put(scales, pair - pairs.start, scale)
            extreme = extreme + (total + scale)
        if attempt or across(extreme) < _SAFE:
            return
        for pair in pairs:
            (first, last), top = _routes(tree, pair, base), splat(-np.inf)
            for route in range(first, last):
                logit = rate * get(start, route) if len(start) else splat(0.0)
                top = larger(logit - get(weight, pair) * get(costs, end[route]), top)
            put(shift, pair, 0.0 - top)


@loop
def load(tree: Stems, who: Group, decay: Array, state: Array, work: Array, flow: Array) -> None:
    shares, scales, sums = work[_SHARES], work[_SCALES], work[_SUMS]
    for link in range(len(flow) // WIDTH):
        put(flow, link, splat(0.0))
    for block in range(len(tree.first_pair) - 1):
        _weights(tree, block, who, decay, state, work)
        first, last = tree.first_pair[block], tree.first_pair[block + 1]
        base = tree.first_route[first]
        end, owner = tree.end[base : tree.first_route[last]], tree.pair[base:]
        for pair in range(first, last):
            put(scales, pair - first, get(scales, pair - first) * get(who.demand, pair))
        for route in range(np.uint64(len(end))):
            put(sums, end[route], get(scales, owner[route] - first) * get(shares, route))
        _onto(tree, block, sums, flow)


@loop
def respond(
    tree: Stems,
    who: Group,
    decay: Array,
    state: Array,
    work: Array,
    flow_bars: Array,
    responses: Array,
    demand_bars: Array,
    weighted: bool,
) -> None:
    """Set each of the `responses` to S x̄, and add to the `demand_bars`, unless they are empty."""
    costs, shares, scales, sums = work[_COSTS], work[_SHARES], work[_SCALES], work[_SUMS]
    means, factors = work[_MEANS], work[_FACTORS]
    for k in range(len(responses)):
        for link in range(responses.shape[1] // WIDTH):
            put(responses[k], link, splat(0.0))
    for block in range(len(tree.first_pair) - 1):
        _weights(tree, block, who, decay, state, work)
        first, last = tree.first_pair[block], tree.first_pair[block + 1]
        base = tree.first_route[first]
        end, owner = tree.end[base : tree.first_route[last]], tree.pair[base:]
        for pair in range(first, last):
            factor = get(who.demand, pair) * get(who.weight, pair) * get(scales, pair - first)
            put(factors, pair - first, factor)
        for k in range(len(responses)):
            _along(tree, block, flow_bars[k], sums)
            for pair in range(first, last):
                (route, stop), mean = _routes(tree, pair, base), splat(0.0)
                while route < stop:
                    mean = mean + get(shares, route) * get(sums, end[route])
                    route += np.uint64(1)
                put(means, pair - first, mean * get(scales, pair - first))
            for pair in range(first, last if demand_bars.size else first):
                mean, (route, stop) = get(means, pair - first), _routes(tree, pair, base)
                bar, trips = mean, get(who.demand, pair) * get(scales, pair - first)
                while weighted and route < stop:
                    moved = get(shares, route) * (get(sums, end[route]) - mean)
                    bar, route = bar - trips * moved * get(costs, end[route]), route + np.uint64(1)
                put(demand_bars[k], pair, get(demand_bars[k], pair) + bar)
            for route in range(np.uint64(len(end))):
                own, node = owner[route] - first, end[route]
                moved = get(shares, route) * (get(sums, node) - get(means, own))
                put(sums, node, get(factors, own) * moved)
            _onto(tree, block, sums, responses[k])


@inner
def _add_products(
    links: Array, count: int, left: Array, right: Array, size: int, matrix: Array
) -> None:
    """To the entries of these links, on one side of the diagonal or the other, add left · right."""
    for i in range(count):
        row, value = size * links[i], get(left, links[i])
        for j in range(i + 1):
            at = row + links[j]
            put(matrix, at, get(matrix, at) + value * get(right, links[j]))


@loop
def half_matrix(
    tree: Stems,
    routes: Incidence,
    who: Group,
    decay: Array,
    state: Array,
    work: Array,
    spare: Array,
    seen: Array,
    matrix: Array,
) -> None:
    """Add H to `matrix`, where S = H + Hᵀ − diag(H). `spare` is two link vectors of zeros.

    `seen` has a row of marks, all 0, and a row for a list of links.
    """
    shares, scales, size, mean, scaled = (
        work[_SHARES],
        work[_SCALES],
        routes.num_links,
        spare[0],
        spare[1],
    )
    for block in range(len(tree.first_pair) - 1):
        _weights(tree, block, who, decay, state, work)
        first = tree.first_pair[block]
        for pair in range(first, tree.first_pair[block + 1]):
            factor, count = get(who.demand, pair) * get(who.weight, pair), 0
            for route in range(routes.pair_start[pair], routes.pair_start[pair + 1]):
                share = get(shares, route - routes.pair_start[first]) * get(scales, pair - first)
                links = links_of(routes, route)
                for i in range(len(links)):
                    link = links[i]
                    if not seen[0, link]:
                        seen[0, link], seen[1, count], count = 1, link, count + 1
                    put(mean, link, get(mean, link) + share)
                    for j in range(i + 1):
                        at = size * link + links[j]
                        put(matrix, at, get(matrix, at) + factor * share)
            for i in range(count):
                put(scaled, seen[1, i], 0.0 - factor * get(mean, seen[1, i]))
            _add_products(seen[1], count, scaled, mean, size, matrix)
            for i in range(count):
                seen[0, seen[1, i]] = 0
                put(mean, seen[1, i], splat(0.0))


def slots(count: int) -> Array:
    """Which of `count` rows stands in each slot: (groups, 8). Spare slots repeat the last row."""
    return np.arange(-(-count // WIDTH) * WIDTH).clip(None, count - 1).reshape(-1, WIDTH)


def into_slots(values: Array, rows: Array) -> Array:
    """values[rows], (..., 8, n), as (..., n · 8)."""
    result = aligned(*rows.shape[:-1], values.shape[1], WIDTH)
    result[:] = values[rows].swapaxes(-1, -2)
    return result.reshape(*rows.shape[:-1], -1)


def out_of_slots(values: Array) -> Array:
    """(..., n · 8) -> (..., 8, n)."""
    return values.reshape(*values.shape[:-1], -1, WIDTH).swapaxes(-1, -2)


class Abreast:
    """The problems `rows`, (groups, 8), of a batch whose arrays are all (batch, n)."""

    def __init__(
        self, where: Simplices, demand: Array, weighted: bool, start: Array | None, rows: Array
    ) -> None:
        self.where, self.weighted, self.rows = where, weighted, rows
        self.tree: Stems = where.derived(stems)
        demands = into_slots(demand, rows)
        weights = demands if weighted else [np.ones(demands.shape[1])] * len(rows)
        starts = [_NOTHING] * len(rows) if start is None else into_slots(start, rows)
        shifts = aligned(*demands.shape)
        shifts[:] = 0.0
        self.groups = list(map(Group, demands, weights, starts, shifts))
        self.work = aligned(len(rows), 6, WIDTH * self.tree.room)

    def each(self, steps: int, job: Callable[[int], Any]) -> None:
        """Run job(group) for all, on as many threads as pay for `steps` passes over the routes."""
        work = len(self.rows) * self.where.num_routes * steps
        for_each(len(self.rows), thread_count(work, _ROUTES_PER_THREAD), job)

    def _by_row(self, values: Array, count: int) -> Array:
        return np.ascontiguousarray(out_of_slots(values)).reshape(self.rows.size, -1)[:count]

    def load(self, state: Array, decay: Array) -> Array:
        states, rates = into_slots(state, self.rows), decay[self.rows]
        flows = aligned(*states.shape)
        self.each(
            1,
            lambda g: load(self.tree, self.groups[g], rates[g], states[g], self.work[g], flows[g]),
        )
        return self._by_row(flows, len(state))

    def matrices(self, g: int, state: Array, decay: Array) -> Array:
        """S for group g's slots, at (8, links) and (8,): (8, links, links)."""
        size = self.where.num_links
        half, spare = np.zeros(WIDTH * size**2), np.zeros((2, WIDTH * size))
        at = self.groups[g], decay, state.T.flatten(), self.work[g], spare
        half_matrix(self.tree, self.where.stripped, *at, np.zeros((2, size), np.int64), half)
        square = half.reshape(size, size, WIDTH)
        whole = square + square.swapaxes(0, 1)
        whole[np.diag_indices(size)] /= 2
        return np.ascontiguousarray(whole.transpose(2, 0, 1))

    def respond(
        self, state: Array, decay: Array, flow_bar: Array, demand_bar: Array | None
    ) -> Array:
        """S x̄. The adjoint of the demand is added to `demand_bar`."""
        states, rates = into_slots(state, self.rows), decay[self.rows]
        bars, responses = (
            into_slots(flow_bar, self.rows[:, None]),
            aligned(len(rates), 1, states.shape[1]),
        )
        pairs = np.zeros((len(rates), 1, 0 if demand_bar is None else WIDTH * self.where.num_pairs))

        def job(g: int) -> None:
            at = self.tree, self.groups[g], rates[g], states[g], self.work[g]
            respond(*at, bars[g], responses[g], pairs[g], self.weighted)

        self.each(1, job)
        if demand_bar is not None:
            demand_bar += self._by_row(pairs, len(state))
        return self._by_row(responses, len(state))
