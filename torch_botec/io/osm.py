"""Links from OpenStreetMap, whose tags are often blank, and our defaults for those.

The defaults are round figures for a first look at a town. They are no calibration.
"""

from __future__ import annotations

import re

import numpy as np

from ..kernels.jit import Array
from .table import Table
from .text import plain_name

# km/h, vehicles an hour in a lane, and lanes in one direction.
DEFAULTS = {
    "motorway": (110, 2000, 2),
    "trunk": (80, 1800, 2),
    "primary": (60, 1200, 1),
    "secondary": (50, 1000, 1),
    "tertiary": (40, 800, 1),
    "unclassified": (30, 600, 1),
    "road": (30, 600, 1),
    "residential": (30, 600, 1),
    "living_street": (15, 300, 1),
    "service": (15, 300, 1),
    "track": (15, 300, 1),
    "connector": (30, 100_000, 1),
    "centroid_connector": (30, 100_000, 1),
}
_NO_CARS = {"footway", "cycleway", "path", "steps", "pedestrian", "bridleway", "busway", "railway"}
_NO_CARS |= {"construction", "proposed", "corridor", "platform", "aeroway", "elevator"}
_RAMP_SPEED = 50.0


def is_osm(table: Table) -> bool:
    titles = {plain_name(title) for title in table.header}
    return bool(titles & {"osmid", "osmwayid", "highway"}) or titles >= {"u", "v", "reversed"}


def _mean_of(cell: str) -> str:
    """A tag may list several values, or give a speed in miles."""
    found = re.findall(r"(\d+(?:\.\d+)?)\s*(mph)?", cell)
    values = [float(value) * (1.609344 if miles else 1) for value, miles in found]
    return repr(sum(values) / len(values)) if values else ""


def tidy(table: Table) -> None:
    """Make numbers of the tags."""
    for name in ("max_speed", "lanes"):
        if name in table and not table.number.comma_is_decimal:
            table.rewrite(name, dict(enumerate(map(_mean_of, table.cells(name)))))


def _figures(cell: str) -> tuple[float, float, float]:
    kinds = re.findall(r"\w+", cell.casefold())
    for kind in kinds:
        if kind in DEFAULTS:
            return DEFAULTS[kind]
        if kind.removesuffix("_link") in DEFAULTS:
            speed, capacity, _ = DEFAULTS[kind.removesuffix("_link")]
            return min(speed, _RAMP_SPEED), capacity, 1
    return (0, 0, 0) if kinds and set(kinds) <= _NO_CARS else (np.nan, np.nan, np.nan)


def by_road_type(table: Table) -> Array:
    """Each row's speed, lane capacity and lanes: (3, rows). 0 is not for cars, and NaN unknown."""
    found = np.full((len(table), 3), np.nan)
    for name in ("road_type", "facility_type", "link_type"):
        cells = table.cells(name)
        known = {cell: _figures(cell) for cell in set(cells)}
        found = np.where(np.isnan(found), np.array([known[cell] for cell in cells]), found)
    return found.T
