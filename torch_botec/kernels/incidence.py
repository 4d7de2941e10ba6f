"""The route-link incidence P of a product of simplices, and the passes over it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from .jit import Array, inline, inner, kernel, loop, primitive


class Incidence(NamedTuple):
    """Pair i has routes pair_start[i]:pair_start[i + 1]; route r has links[start[r]:start[r + 1]].

    Link numbers are unsigned, which spares every gather a test for a negative index.
    """

    pair_start: Array  # int64 (pairs + 1,)
    start: Array  # int64 (routes + 1,)
    links: Array  # uint32 (entries,)
    num_links: int


def offsets(counts: Array) -> Array:
    """Where each of a series of runs starts, and where the last one ends."""
    return np.concatenate(([0], np.cumsum(counts, dtype=np.int64)))


def pair_of_route(incidence: Incidence) -> Array:
    """The pair that each route serves: (routes,)."""
    counts = np.diff(incidence.pair_start)
    return np.repeat(np.arange(len(counts)), counts)


@primitive
def links_of(_: Any, incidence: Any, route: Any) -> Any:
    """A route's links, as a view that must not outlive the incidence.

    Unlike a slice it has no reference count, whose updates would cost more than a short route.
    """
    start_type, links_type = incidence[1], incidence[2]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, links = (
            context.make_array(kind)(context, builder, builder.extract_value(args[0], field))
            for field, kind in ((1, start_type), (2, links_type))
        )
        at = context.cast(builder, args[1], route, types.intp)
        first, last = (
            builder.load(builder.gep(start.data, [builder.add(at, at.type(i))])) for i in (0, 1)
        )
        view = context.make_array(links_type)(context, builder)
        data, shape = builder.gep(links.data, [first]), [builder.sub(last, first)]
        layout = {"strides": links.strides, "itemsize": links.itemsize, "meminfo": None}
        context.populate_array(view, data=data, shape=shape, **layout)
        return view._getvalue()  # noqa: SLF001 (Numba's way to return a structure)

    return links_type(incidence, route), generate


@inline
def total(values: Array, links: Array) -> float:
    """Two sums take turns, so that neither waits for the other's additions."""
    count, one = np.uint64(len(links)), np.uint64(1)
    j, even, odd = np.uint64(0), 0.0, 0.0
    while j + one < count:
        even += values[links[j]]
        odd += values[links[j + one]]
        j += one + one
    if j < count:
        even += values[links[j]]
    return even + odd


@loop
def dot(first: Array, second: Array) -> float:
    """An inner product that leaves BLAS, and its threads, alone."""
    even = odd = 0.0
    for i in range(len(first) // 2):
        even += first[2 * i] * second[2 * i]
        odd += first[2 * i + 1] * second[2 * i + 1]
    return even + odd + (first[-1] * second[-1] if len(first) % 2 else 0.0)


@inline
def copy_into(target: Array, position: int, source: Array) -> int:
    """Copy `source` to target[position:], and return where it ends."""
    for j in range(len(source)):
        target[np.uint64(position + j)] = source[j]
    return position + len(source)


@inner
def same(first: Array, second: Array) -> bool:
    if len(first) != len(second):
        return False
    j = 0
    while j < len(first) and first[j] == second[j]:
        j += 1
    return j == len(first)


@loop
def _gather(incidence: Incidence, link_values: Array, result: Array) -> None:
    for route in range(len(result)):
        result[route] = total(link_values, links_of(incidence, route))


def gather(incidence: Incidence, link_values: Array) -> Array:
    """P c: (links,) -> (routes,)."""
    result = np.empty(len(incidence.start) - 1)
    _gather(incidence, link_values, result)
    return result


@loop
def _scatter(incidence: Incidence, route_values: Array, result: Array) -> None:
    for route in range(len(route_values)):
        value = route_values[route]
        if value != 0.0:
            links = links_of(incidence, route)
            for j in range(len(links)):
                result[links[j]] += value


def scatter(incidence: Incidence, route_values: Array) -> Array:
    """Pᵀ f: (routes,) -> (links,)."""
    result = np.zeros(incidence.num_links)
    _scatter(incidence, route_values, result)
    return result


@loop
def _split(routes: Incidence, own: Incidence, shared: Incidence, uses: Array) -> None:
    end = shared_end = 0
    for pair in range(len(routes.pair_start) - 1):
        first, last = routes.pair_start[pair], routes.pair_start[pair + 1]
        for entry in range(routes.start[first], routes.start[last]):
            uses[routes.links[entry]] += 1
        for route in range(first, last):
            for entry in range(routes.start[route], routes.start[route + 1]):
                link = routes.links[entry]
                if uses[link] < last - first:
                    own.links[end] = link
                    end += 1
                elif route == first:
                    shared.links[shared_end] = link
                    shared_end += 1
            own.start[route + 1] = end
        shared.start[pair + 1] = shared_end
        for entry in range(routes.start[first], routes.start[last]):
            uses[routes.links[entry]] = 0


def split(routes: Incidence) -> tuple[Incidence, Incidence]:
    """Each route without the links that all of its pair's use; and those, as one route a pair."""
    pair_start, start, links, num_links = routes
    each = np.arange(len(pair_start))
    own = Incidence(pair_start, np.zeros_like(start), np.empty_like(links), num_links)
    shared = Incidence(each, np.zeros_like(each), np.empty_like(links), num_links)
    _split(routes, own, shared, np.zeros(num_links, np.int64))
    return own._replace(links=own.links[: own.start[-1]]), shared._replace(
        links=shared.links[: shared.start[-1]]
    )


@kernel
def union(old: Incidence, keep: Array, new: Incidence) -> tuple[Incidence, Array, Array]:
    """The routes of `old` marked in `keep`, and those of `new` that are not among them.

    Also returns where each old and each new route now stands; -1 for one that was dropped.
    """
    pairs = len(old.pair_start) - 1
    pair_start = np.zeros(pairs + 1, np.int64)
    start = np.zeros(len(old.start) + len(new.start), np.int64)
    links = np.empty(len(old.links) + len(new.links), np.uint32)
    old_place = np.full(len(old.start) - 1, -1)
    new_place = np.full(len(new.start) - 1, -1)
    count = 0
    # Old routes are copied in unbroken runs, since most pairs do not change.
    run_from, run_to, run_at = 0, 0, 0
    for pair in range(pairs):
        for route in range(old.pair_start[pair], old.pair_start[pair + 1]):
            if keep[route]:
                if old.start[route] != run_to or start[count] != run_at + run_to - run_from:
                    copy_into(links, run_at, old.links[run_from:run_to])
                    run_from, run_at = old.start[route], start[count]
                run_to = old.start[route + 1]
                start[count + 1] = start[count] + run_to - old.start[route]
                old_place[route] = count
                count += 1
        for route in range(new.pair_start[pair], new.pair_start[pair + 1]):
            for other in range(old.pair_start[pair], old.pair_start[pair + 1]):
                if keep[other] and same(links_of(old, other), links_of(new, route)):
                    new_place[route] = old_place[other]
            if new_place[route] < 0:
                start[count + 1] = copy_into(links, start[count], links_of(new, route))
                new_place[route] = count
                count += 1
        pair_start[pair + 1] = count
    copy_into(links, run_at, old.links[run_from:run_to])
    merged = Incidence(pair_start, start[: count + 1], links[: start[count]], old.num_links)
    return merged, old_place, new_place
