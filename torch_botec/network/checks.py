"""What a network's figures must satisfy, and the limits on its size."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import InputError, RowError
from ..kernels.jit import Array

LINK_COLUMNS = ("capacity", "free_flow_time", "b", "power", "length", "fixed_cost")
MORE_COLUMNS = ("fixed_price", "preload")
LIMITS = {"links": 5_000_000, "nodes": 5_000_000, "zones": 50_000, "OD pairs": 100_000_000}


def check_size(what: str, count: int, place: str = "The network") -> None:
    """Refuse more links, nodes, zones or OD pairs than the package supports."""
    if count > LIMITS[what]:
        raise InputError(
            f"{place} has {count:,} {what}, and the limit is {LIMITS[what]:,}. "
            "Correct the count, or aggregate the network."
        )


def as_ids(values: Any) -> tuple[Hashable, ...]:
    """Ids as plain Python values."""
    if hasattr(values, "tolist"):
        return tuple(values.tolist())
    return tuple(v.item() if isinstance(v, np.generic) else v for v in values)


def one_or_more(ids: Any) -> tuple[Hashable, ...]:
    """Several ids, from a collection of them or from one."""
    if hasattr(ids, "tolist"):
        ids = ids.tolist()
    return as_ids([ids] if isinstance(ids, str) or not isinstance(ids, Iterable) else ids)


def as_array(name: str, values: Any, unit: str) -> Array:
    """A private float64 copy."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, one for each {unit}: {error}") from None


def as_column(name: str, values: Any, count: int, unit: str) -> Array:
    """A private float64 copy with `count` entries; one number stands for all."""
    array = as_array(name, values, unit)
    if array.ndim == 0:
        return np.full(count, float(array))
    if array.shape != (count,):
        raise InputError(
            f"{name} has shape {array.shape}, but there are {count} {unit}s. "
            f"Give one value for each {unit}, or one for all."
        )
    return array


def check_unique(ids: Sequence[Hashable], describe: Callable[[int], str]) -> None:
    seen: set[Hashable] = set()
    for row, link in enumerate(ids):
        if link in seen:
            raise RowError(f"{describe(row)} repeats an id. Give each link its own.", "links", row)
        seen.add(link)


def check_column(
    name: str, values: Array, table: str, describe: Callable[[int], str], infinite: bool = False
) -> None:
    """Refuse a missing or negative value, and an infinite one unless that has a meaning."""
    bad = ~(values >= 0) if infinite else ~((values >= 0) & (values < np.inf))
    if bad.any():
        row = int(bad.argmax())
        fault = f"no {name}" if np.isnan(values[row]) else f"{name} {values[row]:g}"
        kind = "a number" if infinite else "a finite number"
        raise RowError(f"{describe(row)} has {fault}. Give it {kind}, 0 or more.", table, row)


def check_links(columns: dict[str, Array], describe: Callable[[int], str]) -> None:
    """Check the link columns, and fill the blanks that nothing depends on."""
    time, capacity, b, power = (columns[k] for k in ("free_flow_time", "capacity", "b", "power"))
    closed = time == np.inf
    for name, values in columns.items():
        if name != "free_flow_time":
            values[closed & ~np.isfinite(values)] = 0.0
    power[np.isnan(power) & (b == 0)] = 0.0
    constant = closed | (time == 0) | (b == 0) | (power == 0)
    capacity[np.isnan(capacity) & constant] = 0.0
    for name, values in columns.items():
        amounts = np.abs(values) if name in ("fixed_price", "fixed_cost") else values
        check_column(name, amounts, "links", describe, name in ("free_flow_time", "capacity"))
    undefined = (capacity == 0) & ~constant
    if undefined.any():
        row = int(undefined.argmax())
        raise RowError(
            f"{describe(row)} has capacity 0 and b = {b[row]:g}, so its time is undefined. "
            "Give it a capacity, or set b = 0 for a constant time.",
            "links",
            row,
        )
