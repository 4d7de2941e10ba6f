"""The links and nodes of an AequilibraE project, which is a SpatiaLite database."""

from __future__ import annotations

import contextlib
import sqlite3
import struct
from functools import partial
from typing import Any

import numpy as np

from .frames import from_records
from .geo import wkt
from .text import Source, fault

DATABASE = "project_database.sqlite"
_UNITS = {"distance": "length (m)", "speed_ab": "speed_ab (kph)", "speed_ba": "speed_ba (kph)"}
_KIND_AT = 39  # a SpatiaLite shape starts with its byte order, its system and its bounds


def _shape(blob: bytes | None) -> str | None:
    if not blob:
        return None
    order = "<" if blob[1] else ">"
    kind, count = struct.unpack_from(f"{order}2i", blob, _KIND_AT)
    if kind == 1:
        return wkt("POINT", [struct.unpack_from(f"{order}2d", blob, _KIND_AT + 4)])
    if kind == 2:
        return wkt(
            "LINESTRING", np.frombuffer(blob, f"{order}f8", 2 * count, _KIND_AT + 8).reshape(-1, 2)
        )
    return None


def _rows(source: Source, table: str) -> list[dict[str, Any]]:
    assert source.path is not None
    try:
        address = f"{source.path.resolve().as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            database.row_factory = sqlite3.Row
            return [dict(row) for row in database.execute(f"select * from {table}")]
    except sqlite3.Error as error:
        raise fault(source, None, f"is no AequilibraE project: {error}.") from None


def _links(source: Source) -> str:
    names, rows = {row["mode_id"]: row["mode_name"] for row in _rows(source, "modes")}, []
    for row in _rows(source, "links"):
        uses = ";".join(names.get(mode, mode) for mode in row.pop("modes"))
        row |= {"allowed_uses": uses, "geometry": _shape(row["geometry"])}
        rows.append({_UNITS.get(name, name): value for name, value in row.items()})
    return from_records(rows)


def _nodes(source: Source) -> str:
    rows = _rows(source, "nodes")
    return from_records([row | {"geometry": _shape(row["geometry"])} for row in rows])


def tables(source: Source) -> list[Source]:
    return [
        Source(f"{source}/links", "links", make=partial(_links, source)),
        Source(f"{source}/nodes", "nodes", make=partial(_nodes, source)),
    ]
