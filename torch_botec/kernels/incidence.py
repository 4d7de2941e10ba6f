"""The route-link incidence P of a product of simplices, and the passes over it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from .jit import Array, inline, kernel, loop, primitive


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
    result = 0.0
    for j in range(len(links)):
        result += values[links[j]]
    return result


@inline
def copy_into(target: Array, position: int, source: Array) -> int:
    """Copy `source` to target[position:], and return where it ends."""
    window = target[position : position + len(source)]
    for j in range(len(source)):
        window[j] = source[j]
    return position + len(source)


@loop
def same(first: Array, second: Array) -> bool:
    if len(first) != len(second):
        return False
    j = 0
    while j < len(first) and first[j] == second[j]:
        j += 1
    return j == len(first)


@kernel
def with_room(buffer: Array, size: int) -> Array:
    """`buffer`, or a larger copy of it that holds at least `size` entries."""
    if size <= len(buffer):
        return buffer
    larger = np.empty(2 * size, buffer.dtype)
    copy_into(larger, 0, buffer)
    return larger


@kernel
def gather(incidence: Incidence, link_values: Array) -> Array:
    """P c: (links,) -> (routes,)."""
    result = np.empty(len(incidence.start) - 1)
    for route in range(len(result)):
        result[route] = total(link_values, links_of(incidence, route))
    return result


@kernel
def scatter(incidence: Incidence, route_values: Array) -> Array:
    """Pᵀ f: (routes,) -> (links,)."""
    result = np.zeros(incidence.num_links)
    for route in range(len(route_values)):
        value = route_values[route]
        if value != 0.0:
            links = links_of(incidence, route)
            for j in range(len(links)):
                result[links[j]] += value
    return result


@kernel
def strip(incidence: Incidence) -> Incidence:
    """Each route without the links that all routes of its pair use: what choice depends on."""
    pair_start = incidence.pair_start
    start = np.zeros(len(incidence.start), np.int64)
    kept = np.empty(len(incidence.links) + 1, np.uint32)
    uses = np.zeros(incidence.num_links, np.int32)
    end = 0
    for pair in range(len(pair_start) - 1):
        first, last = pair_start[pair], pair_start[pair + 1]
        if last - first == 1:
            start[last] = end
            continue
        entries = incidence.links[incidence.start[first] : incidence.start[last]]
        for j in range(len(entries)):
            uses[entries[j]] += 1
        for route in range(first, last):
            links = links_of(incidence, route)
            for j in range(len(links)):
                kept[end] = links[j]
                end += uses[links[j]] < last - first
            start[route + 1] = end
        for j in range(len(entries)):
            uses[entries[j]] = 0
    return Incidence(pair_start, start, kept[:end], incidence.num_links)


@kernel
def common(incidence: Incidence, stripped: Incidence) -> Incidence:
    """What `strip` left out, as one route a pair."""
    pairs = len(incidence.pair_start) - 1
    start = np.zeros(pairs + 1, np.int64)
    kept = np.empty(len(incidence.links), np.uint32)
    end = 0
    for pair in range(pairs):
        own = links_of(stripped, incidence.pair_start[pair])
        seen = 0
        for link in links_of(incidence, incidence.pair_start[pair]):
            if seen < len(own) and own[seen] == link:
                seen += 1
            else:
                kept[end] = link
                end += 1
        start[pair + 1] = end
    return Incidence(np.arange(pairs + 1), start, kept[:end].copy(), incidence.num_links)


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


@kernel
def arrange(pair: Array, start: Array, links: Array, pairs: int, num_links: int) -> Incidence:
    """Sort routes, given in any order with their pairs, by pair. Ties keep their order."""
    pair_start = np.zeros(pairs + 1, np.int64)
    for route in range(len(pair)):
        pair_start[pair[route] + 1] += 1
    for i in range(pairs):
        pair_start[i + 1] += pair_start[i]
    free = pair_start.copy()
    order = np.empty(len(pair), np.int64)
    for route in range(len(pair)):
        order[free[pair[route]]] = route
        free[pair[route]] += 1
    new_start = np.zeros(len(pair) + 1, np.int64)
    new_links = np.empty(len(links), np.uint32)
    for place, old in enumerate(order):
        row = links[start[old] : start[old + 1]]
        new_start[place + 1] = copy_into(new_links, new_start[place], row)
    return Incidence(pair_start, new_start, new_links, num_links)
