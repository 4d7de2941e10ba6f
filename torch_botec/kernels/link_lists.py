"""Lists of links that stay where they were written.

A region's routes fill gigabytes, and an iteration changes few of them. So a solver holds each one
by its address, and only a finished set is packed into an `Incidence`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .incidence import Incidence, offsets, total
from .jit import Array, inline, loop, primitive, signed
from .threads import in_parts

LINK_BYTES = 4
LISTS_PER_THREAD = 20_000
_LISTS_A_PIECE = 250_000


@primitive
def links_at(_: Any, address: Any, length: Any) -> Any:
    """The links at an address, as a view that must not outlive their buffer."""
    kind = types.Array(types.uint32, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(kind)(context, builder)
        size = context.get_constant(types.intp, LINK_BYTES)
        data = builder.inttoptr(args[0], view.data.type)
        layout = {"strides": [size], "itemsize": size, "meminfo": None}
        context.populate_array(view, data=data, shape=[args[1]], **layout)
        return view._getvalue()  # noqa: SLF001 (Numba's way to return a structure)

    return kind(types.int64, types.int64), generate


@primitive
def prefetch(_: Any, address: Any) -> Any:
    """Start to load what is at an address. Any number is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [builder.inttoptr(args[0], pointer), number(0), number(3), number(1)]
        )
        return context.get_dummy_value()

    return types.none(types.int64), generate


@inline
def look_ahead(address: Array, i: int) -> None:
    """Lists lie scattered, so the processor cannot guess which one comes soon after the i-th."""
    if i + 6 < len(address):
        prefetch(address[i + 6])
        prefetch(address[i + 6] + 64)
        prefetch(address[i + 6] + 128)
        prefetch(address[i + 6] + 192)


@loop
def _totals(address: Array, length: Array, link_values: Array, result: Array) -> None:
    for i in range(len(result)):
        look_ahead(address, i)
        result[i] = total(link_values, links_at(address[i], length[i]))


@loop
def _load(address: Array, length: Array, amounts: Array, result: Array) -> None:
    for i in range(len(amounts)):
        look_ahead(address, i)
        amount = amounts[i]
        if amount != 0.0:
            links = links_at(address[i], length[i])
            for j in range(len(links)):
                result[links[j]] += amount


@loop
def _pack(address: Array, start: Array, target: int) -> None:
    for i in range(len(address)):
        look_ahead(address, i)
        length = start[i + 1] - start[i]
        links, copy = links_at(address[i], length), links_at(target + LINK_BYTES * start[i], length)
        for j in range(length):
            copy[j] = links[j]


@loop
def address_of(buffer: Array) -> int:
    return signed(buffer.ctypes.data)


def _copy(address: Array, start: Array, target: Array) -> None:
    def job(first: int, last: int) -> None:
        _pack(address[first:last], start[first : last + 1], address_of(target))

    in_parts(len(address), LISTS_PER_THREAD, job)


class LinkLists(NamedTuple):
    """List i is the `length[i]` links at `address[i]`, which lies in one of the `buffers`."""

    address: Array  # int64
    length: Array  # int64
    buffers: Sequence[Array]  # uint32

    def __reduce__(self) -> Any:
        raise TypeError("Addresses cannot be copied. Pack the lists first.")

    @classmethod
    def of(cls, routes: Incidence) -> LinkLists:
        first, last = routes.start[:-1], routes.start[1:]
        return cls(address_of(routes.links) + LINK_BYTES * first, last - first, [routes.links])

    def select(self, index: Array | slice) -> LinkLists:
        return LinkLists(self.address[index], self.length[index], self.buffers)

    def totals(self, link_values: Array) -> Array:
        """Add up along each list: (links,) -> (lists,)."""
        result = np.empty(len(self.address))

        def job(first: int, last: int) -> None:
            own = slice(first, last)
            _totals(self.address[own], self.length[own], link_values, result[own])

        in_parts(len(result), LISTS_PER_THREAD, job)
        return result

    def load(self, amounts: Array, num_links: int) -> Array:
        """Put each list's amount on its links: (lists,) -> (links,)."""

        def job(first: int, last: int) -> Array:
            own, result = slice(first, last), np.zeros(num_links)
            _load(self.address[own], self.length[own], amounts[own], result)
            return result

        return reduce(np.add, in_parts(len(amounts), LISTS_PER_THREAD, job))

    def pack(self, pair_start: Array, num_links: int) -> Incidence:
        """The lists as routes, side by side in one buffer."""
        start = offsets(self.length)
        links = np.empty(start[-1], np.uint32)
        _copy(self.address, start, links)
        return Incidence(pair_start, start, links, num_links)

    def pack_by_pair(self, num_links: int) -> Incidence:
        """For one list a pair: a route for each pair whose list is not empty."""
        found = self.length > 0
        return self.select(found).pack(offsets(found), num_links)


def compact(address: Array, length: Array, buffers: list[Any], whole: Array | None) -> LinkLists:
    """Copy lists side by side, into `whole` or into new buffers. This empties `buffers`.

    Each is let go as soon as its last list is copied, so a region is never held twice.
    """
    begin = np.array([address_of(buffer) for buffer in buffers])
    order, needed = np.argsort(begin), np.zeros(len(buffers), np.int64)
    needed[order[np.searchsorted(begin[order], address, "right") - 1]] = np.arange(len(address))
    start, moved, pieces = offsets(length), np.empty_like(address), []
    for first in range(0, len(address), _LISTS_A_PIECE):
        own = slice(first, first + _LISTS_A_PIECE)
        inside = start[first : own.stop + 1] - start[first]
        piece = np.empty(inside[-1], np.uint32) if whole is None else whole[start[first] :]
        _copy(address[own], inside, piece)
        moved[own] = address_of(piece) + LINK_BYTES * inside[:-1]
        pieces.append(piece)
        for done in np.flatnonzero(needed < own.stop):
            buffers[done] = None
    return LinkLists(moved, length, pieces if whole is None else [whole])


def chain(parts: Sequence[LinkLists]) -> LinkLists:
    """The lists of each part, one after the other."""
    address, length, buffers = zip(*parts, strict=True)
    kept = [buffer for own in buffers for buffer in own]
    return LinkLists(np.concatenate(address), np.concatenate(length), kept)


def arrange(pair: Array, start: Array, links: Array, pairs: int, num_links: int) -> Incidence:
    """Sort routes, given in any order with their pairs, by pair. Ties keep their order."""
    lists = LinkLists.of(Incidence(start, start, links, num_links))
    pair_start = offsets(np.bincount(pair, minlength=pairs))
    return lists.select(np.argsort(pair, kind="stable")).pack(pair_start, num_links)
