"""Tables that are not text, as CSV text: workbooks, data frames and graphs.

They then take the same way as a file does, and a row's number is its line.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from ..network.checks import LIMITS, check_size
from .text import Source, fault


def needed(module: str, extra: str, source: object) -> Any:
    """A library that only an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        message = f"this kind of file needs the `{extra}` extra: pip install {module}."
        raise fault(source, None, message) from None


def as_text(rows: Iterable[Sequence[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def from_records(records: Sequence[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for record in records for name in record))
    return as_text([names, *([record.get(name) for name in names] for record in records)])


def _cells(source: Source, title: str) -> Iterator[list[Any]]:
    """A formula that was never calculated stays a formula, so that it is not taken for a blank."""
    assert source.path is not None
    load = partial(needed("openpyxl", "excel", source).load_workbook, read_only=True)
    data = source.path.read_bytes()
    sheets = [load(io.BytesIO(data), data_only=values)[title] for values in (True, False)]
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    for values, written in zip(*(s.iter_rows(values_only=True) for s in sheets), strict=True):
        yield [own if value is None else value for value, own in zip(values, written, strict=True)]


def _sheet(source: Source, title: str) -> str:
    return as_text(_cells(source, title))


def sheets(source: Source) -> list[Source]:
    """Those of a workbook that hold anything."""
    assert source.path is not None
    library = needed("openpyxl", "excel", source)
    try:
        book = library.load_workbook(io.BytesIO(source.path.read_bytes()), read_only=True)
        filled = [s.title for s in book.worksheets if any(map(any, s.iter_rows(values_only=True)))]
    except Exception as error:  # a damaged workbook can fail in any of its parsers' ways
        raise fault(source, None, f"is damaged, or is no workbook: {error}") from None
    return [
        Source(
            f"{source}/{title}",
            title.casefold().replace(".", "_"),
            make=partial(_sheet, source, title),
        )
        for title in filled
    ]


def frame(table: Any, role: str) -> Source:
    """A pandas data frame or series. Its index counts if it has a name, or heads a matrix."""
    if len(table) > LIMITS["links"]:
        check_size("links" if role == "links" else "OD pairs", len(table), f"The {role} frame")
    labels = list(getattr(table, "columns", ()))
    is_matrix = role == "demand" and bool(set(labels) & set(table.index[:10_000]))
    is_matrix |= role == "demand" and all(str(label).isdigit() for label in labels)
    index = is_matrix or any(name is not None and name not in labels for name in table.index.names)
    return Source(f"the {role} frame", role, make=partial(table.to_csv, index=index))


def graph(streets: Any, label: str) -> list[Source]:
    """A networkx graph, as OSMnx makes them."""
    edges = streets.to_directed(as_view=True).edges(data=True)
    links = [{"u": tail, "v": head} | data | {"oneway": True} for tail, head, data in edges]
    for link, (*_, data) in zip(links, edges, strict=True):
        link.pop("id", None)  # GraphML's key among parallel edges
        link["lanes_are_for_both_ways"] = str(data.get("oneway", True)) == "False"
    nodes = [{"node": node} | data for node, data in streets.nodes(data=True)]
    return [
        Source(f"{label}, edges", "links", make=partial(from_records, links)),
        Source(f"{label}, nodes", "nodes", make=partial(from_records, nodes)),
    ]


def graphml(source: Source) -> list[Source]:
    import networkx

    try:
        return graph(networkx.read_graphml(source.path, force_multigraph=True), source.label)
    except (OSError, SyntaxError, networkx.NetworkXError) as error:
        raise fault(source, None, f"cannot be read as GraphML: {error}") from None
