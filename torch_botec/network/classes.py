"""Classes of travellers, such as trucks or an income group."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import InputError, RowError, listing
from ..kernels.jit import Array
from . import checks

FIGURES = ("pce", "toll_factor", "distance_factor")


class Unset(float):
    """A default, which gives way to a figure from a file. The caller's own 0 does not."""


NONE, ONE = Unset(0), Unset(1)


@dataclass(frozen=True, eq=False)
class TravellerClass:
    """Travellers with their own trips, who weigh costs alike and may use the same links.

    A figure that is given as a tensor keeps its graph, and gets a gradient through the layer.

    Args:
        name: As it stands in `allowed_uses`, and in the results.
        demand: For `read_network`, what that takes as its demand. For `Network`, trips by
            (origin, destination), or one number for each of its origins and destinations.
        pce: The passenger car equivalent: how many cars congest a link as much as one vehicle.
        toll_factor, distance_factor: The time that a unit of money, or of length, is worth.
        banned: The ids of the links that the class may not use.
        banned_turns: The listed turns, as (from link, to link), that it may not take.
        price: What it pays on top of every class's price, by link id.
        matrix: Which of an OMX file's matrices. By default its only one, or that of this name.
    """

    name: Hashable
    demand: Any = field(repr=False)
    _: KW_ONLY
    pce: float | Tensor = ONE
    toll_factor: float | Tensor = NONE
    distance_factor: float | Tensor = NONE
    banned: Iterable[Hashable] = ()
    banned_turns: Iterable[tuple[Hashable, Hashable]] = ()
    price: Mapping[Any, float] = field(default_factory=dict)
    matrix: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "banned", checks.one_or_more(self.banned))
        object.__setattr__(self, "banned_turns", tuple(map(tuple, self.banned_turns)))
        for name in FIGURES:
            try:
                value = self.figure(name)
            except (TypeError, ValueError, RuntimeError):
                value = math.nan
            if not 0 <= value < math.inf or (name == "pce" and value == 0):
                least = "above 0" if name == "pce" else "0 or more"
                raise InputError(
                    f"Class {self.name} has {name} {getattr(self, name)!r}. "
                    f"It must be one finite number, {least}."
                )

    def figure(self, name: str) -> float:
        value = getattr(self, name)
        return float(value.detach() if isinstance(value, Tensor) else value + 0.0)

    def with_defaults(self, **figures: float) -> TravellerClass:
        """The class with these figures wherever it has none of its own."""
        unset: dict[str, Any] = {
            name: value for name, value in figures.items() if isinstance(getattr(self, name), Unset)
        }
        return replace(self, **unset)


def checked(classes: Any) -> tuple[TravellerClass, ...]:
    found = (classes,) if isinstance(classes, TravellerClass | str) else tuple(classes or ())
    names: set[str] = set()
    for own in found:
        if not isinstance(own, TravellerClass):
            raise InputError(f"classes holds {own!r}. Give a list of TravellerClass.")
        if str(own.name) in names:
            raise InputError(f"Two classes are named {own.name}. Give each its own name.")
        names.add(str(own.name))
    return found


Rows = tuple[tuple[Hashable, ...], tuple[Hashable, ...], Any, Array]


def _numbers(classes: Sequence[TravellerClass], names: tuple[Hashable, ...]) -> Array:
    number = {own.name: k for k, own in enumerate(classes)}
    found = np.array([number.get(name, -1) for name in names], int)
    if (found < 0).any():
        row, known = int(found.argmin()), listing(number, len(number))
        message = f"There are trips of class {names[row]!r}, but the classes are {known}."
        raise RowError(message, "demand", row)
    return found


def rows_of_trips(
    classes: Sequence[TravellerClass], origin: Any, destination: Any, demand: Any, pair_class: Any
) -> Rows:
    """Every row's origin, destination, trips and class number, from wherever they are given."""
    origin, destination, names = map(checks.as_ids, (origin, destination, pair_class))
    if all(own.demand is None for own in classes):
        if (classes or names) and len(names) != len(origin):
            raise InputError(
                f"There are {len(origin)} origins, and {len(names)} entries of pair_class. "
                "Name the class of each row, or give each class its own demand."
            )
        kind = _numbers(classes, names) if names else np.zeros(len(origin), int)
        return origin, destination, demand, kind
    if np.size(checks.as_array("demand", demand, "OD pair")):
        raise InputError("demand has no effect beside classes that have their own. Drop one.")
    origins, destinations, trips = list[Hashable](), list[Hashable](), []
    for own in classes:
        name = f"The demand of class {own.name}"
        if isinstance(own.demand, Mapping):
            origins += [pair[0] for pair in own.demand]
            destinations += [pair[1] for pair in own.demand]
            trips.append(checks.as_column(name, [*own.demand.values()], len(own.demand), "pair"))
        elif own.demand is None or isinstance(own.demand, str) or hasattr(own.demand, "suffix"):
            raise InputError(f"{name} is {own.demand!r}. Give trips, or a file to read_network.")
        else:
            origins += origin
            destinations += destination
            trips.append(checks.as_column(name, own.demand, len(origin), "OD pair"))
    kind = np.repeat(np.arange(len(classes)), [len(own) for own in trips])
    return tuple(origins), tuple(destinations), np.concatenate(trips), kind
