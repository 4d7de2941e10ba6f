"""GeoJSON, GeoPackage and shapefile layers as tables, and the shapes of links."""

from __future__ import annotations

import json
import re
from functools import partial
from typing import Any

import numpy as np

from ..kernels.jit import Array
from ..network.checks import check_size
from .frames import as_text, from_records, needed
from .text import Source, fault, read_text

_EARTH = 6_371_008.8  # its mean radius, in metres
_POINT = re.compile(r"[(,]\s*([-+.\deE]+)\s+([-+.\deE]+)")


def wkt(kind: str, points: Any) -> str:
    """Well-known text."""
    return f"{kind} ({', '.join(f'{float(x)!r} {float(y)!r}' for x, y, *_ in points)})"


def points_of(text: str) -> Array | None:
    """The points of any shape in well-known text: (n, 2)."""
    try:
        found = np.array(_POINT.findall(text), float)
    except ValueError:
        return None
    return found if len(found) else None


def is_degrees(points: Array) -> bool:
    """Whether these could be longitudes and latitudes of one region."""
    inside = (np.abs(points) <= (180, 90)).all() and np.ptp(points, axis=0).max() < 20
    return bool(inside and (points != points.round(2)).any())


def lengths(shapes: list[Array]) -> Array:
    """In metres if the points are degrees, and otherwise in their own unit."""
    degrees, found = is_degrees(np.concatenate(shapes)), []
    for points in shapes:
        steps = np.diff(points, axis=0)
        if degrees:
            steps = _EARTH * np.radians(steps) * (np.cos(np.radians(points[:, 1].mean())), 1)
        found.append(np.hypot(*steps.T).sum())
    return np.array(found)


def _feature(feature: dict[str, Any]) -> tuple[bool, dict[str, Any]]:
    """Whether it is a point, and its row."""
    shape, row = feature.get("geometry") or {}, dict(feature.get("properties") or {})
    kind, points = shape.get("type"), shape.get("coordinates", ())
    if kind == "Point":
        return True, row | {"geometry": wkt("POINT", [points])}
    if kind == "MultiLineString":
        points = [point for part in points for point in part]
    return False, row | {"geometry": wkt("LINESTRING", points) if "Line" in str(kind) else None}


def _geojson(source: Source) -> list[Source]:
    try:
        rows = [_feature(own) for own in json.loads(read_text(source))["features"]]
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise fault(
            source, None, f"is truncated, or no GeoJSON feature collection: {error}"
        ) from None
    parts = {
        "links": [row for point, row in rows if not point],
        "nodes": [row for point, row in rows if point],
    }
    return [
        Source(source.label, name, make=partial(from_records, own))
        for name, own in parts.items()
        if own
    ]


def _layer(source: Source, name: str) -> str:
    reader, shapely = needed("pyogrio", "geo", source), needed("shapely", "geo", source)
    check_size("links", reader.read_info(source.path, layer=name)["features"], source.label)
    about, _, shapes, fields = reader.raw.read(source.path, layer=name)
    columns = dict(zip(about["fields"], (field.tolist() for field in fields), strict=True))
    if shapes is not None:
        columns["geometry"] = shapely.to_wkt(shapely.from_wkb(shapes), rounding_precision=-1)
    return as_text([list(columns), *zip(*columns.values(), strict=True)])


def layers(source: Source) -> list[Source]:
    """A file's only layer of lines is its links, and its only one of points its nodes."""
    if source.name.endswith("json"):
        return _geojson(source)
    reader = needed("pyogrio", "geo", source)
    try:
        kinds = {name: str(kind) for name, kind in reader.list_layers(source.path)}
    except reader.errors.DataSourceError as error:
        raise fault(source, None, f"cannot be read: {error}") from None
    roles = {}
    for word, role in (("Line", "links"), ("Point", "nodes")):
        if len(own := [name for name, kind in kinds.items() if word in kind]) == 1:
            roles[own[0]] = role
    return [
        Source(
            f"{source}/{name}" if len(kinds) > 1 else source.label,
            roles.get(name, name.casefold()),
            make=partial(_layer, source, name),
        )
        for name in kinds
    ]
