"""Units of length and speed, as callers and column names spell them."""

from __future__ import annotations

import re

from ..errors import InputError
from .text import plain_name

MILE = 1609.344
METRES = {
    "mile mi": MILE,
    "kilometer kilometre km": 1e3,
    "meter metre m": 1.0,
    "foot feet ft": 0.3048,
}
METRES_AN_HOUR = {"mph milesperhour": MILE, "kph kmh kmph kmhr": 1e3, "mps ms": 3600.0}


def _known(unit: str, units: dict[str, float]) -> float | None:
    spellings = {plain_name(unit), plain_name(unit).removesuffix("s")}
    return next((size for names, size in units.items() if spellings & set(names.split())), None)


def size_of(argument: str, unit: str | None, units: dict[str, float]) -> float | None:
    """In metres, or in metres an hour. None if no unit is given."""
    if not unit:
        return None
    if (size := _known(unit, units)) is None:
        choices = ", ".join(names.split()[0] for names in units)
        raise InputError(f"The unit {unit!r} is not known. Pass {argument}= one of {choices}.")
    return size


def in_title(title: str, units: dict[str, float]) -> float | None:
    """The unit that a column's name ends in, as in length_km or speed (km/h)."""
    found = re.search(r"[(\[_ ]([a-z/]+)[)\]]?$", title.casefold())
    return _known(found[1], units) if found else None


def name_of(size: float, units: dict[str, float]) -> str:
    return next(names.split()[0] for names, own in units.items() if own == size)
