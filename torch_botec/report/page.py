"""The report as one HTML page. Whatever comes from the user is escaped where it is put in."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .layout import INVENTED, lay_out
from .maps import LESS, LOAD_COLOURS, MORE
from .summary import changed_links, figure

if TYPE_CHECKING:
    from .report import Report

_MOST_ROWS = 40
_SHOWN_TABLES = {
    "by_class": "By class",
    "count_fit": "Fit to the counts",
    "bad_counts": "Counts that do not fit",
    "plan": "Signal plan",
}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f'<td class="number">{figure(value) if math.isfinite(value) else ""}</td>'
    return f"<td>{escape('' if value is None else str(value))}</td>"


def _table(columns: Mapping[str, Sequence[Any]]) -> str:
    rows = list(zip(*columns.values(), strict=True))
    numeric = [any(isinstance(value, float) for value in own) for own in columns.values()]
    names = (escape(name.replace("_", " ")) for name in columns)
    head = "".join(
        f'<th class="{"number" * n}">{name}</th>' for name, n in zip(names, numeric, strict=True)
    )
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows[:_MOST_ROWS])
    more = f"<p>The tables beside this page have all {len(rows):,} rows.</p>" * (
        len(rows) > _MOST_ROWS
    )
    return f'<div class="wide"><table><tr>{head}</tr>{body}</table></div>{more}'


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def _totals(report: Report) -> str:
    units, before, after = zip(*report.totals.values(), strict=True)
    columns: dict[str, Any] = {"": list(report.totals), "unit": units}
    if before[0] is None:
        return _table(columns | {"value": after})
    change = [
        f"{now / then - 1:+.1%}" if then else "" for then, now in zip(before, after, strict=True)
    ]
    return _table(columns | {"before": before, "after": after, "change": change})


def _some_links(report: Report) -> tuple[str, str]:
    """The links that the decision changes, or else the most loaded."""
    links, names = report.links, ["link", "tail", "head", *report.decision]
    names += [
        name
        for name in ("flow_before", "flow", "capacity", "volume_over_capacity", "delay")
        if name in links
    ]
    title, rows = (
        "The most loaded links",
        np.argsort(links["volume_over_capacity"])[::-1][:15].tolist(),
    )
    if report.decision:
        title, rows = "The decision", changed_links(next(iter(report.decision.values())))
    return title, _table(
        {name: [links[name][i] for i in rows] for name in names}
    ) if rows else "<p>Nothing changes.</p>"


def _rounded(values: Any, digits: int = 6) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values]


def _data(report: Report, ratio_before: Tensor | None) -> dict[str, Any]:
    network, links = report.network, report.links
    layout = lay_out(network, 0.004)
    corner, unit = layout.nodes.min(0), 1e6 / layout.size

    def placed(points: Any) -> list[int]:
        return ((points - corner) * unit).round().astype(int).ravel().tolist()

    figures = [
        *report.decision,
        "flow",
        "flow_before",
        "capacity",
        "volume_over_capacity",
        "time",
        "delay",
    ]
    figures += [f"flow_{name}" for name in network.class_names]
    shown = {name: _rounded(links[name]) for name in figures if name in links}
    history = {}
    for name in ("objective", "residual"):
        if records := [record for record in report.history if name in record]:
            history = {
                "name": name,
                "x": [r["iteration"] for r in records],
                "y": _rounded((r[name] for r in records), 10),
            }
            break
    return {
        "names": [
            escape(network.describe_link(i).replace("->", "→"), quote=False)
            for i in range(network.num_links)
        ],
        "lines": [placed(line) for line in layout.lines],
        "middles": placed(layout.middles),
        "figures": shown,
        "labels": {name: escape(name.replace("_", " "), quote=False) for name in shown},
        "ratioBefore": None if ratio_before is None else _rounded(ratio_before.tolist()),
        "decided": changed_links(next(iter(report.decision.values()))) if report.decision else [],
        "colours": {"load": LOAD_COLOURS, "more": MORE, "less": LESS},
        "note": INVENTED if layout.is_invented else "",
        "history": history,
    }


def render(report: Report, ratio_before: Tensor | None) -> str:
    from plotly.offline import get_plotlyjs

    sections = [_some_links(report)]
    sections += [
        (title, _table(report.tables[name]))
        for name, title in _SHOWN_TABLES.items()
        if name in report.tables
    ]
    read = f"<p>{escape(repr(report.network))}</p>"
    if (reading := report.reading) is not None:
        read += _table({"figure": list(reading.fields), "source": list(reading.fields.values())})
        read += _list(f"Not used: {item}" for item in reading.unused)
    own = files(__package__)
    return Template((own / "page.html").read_text(encoding="utf-8")).substitute(
        title=escape(report.title),
        summary=_list(report.lines),
        warnings=_list(report.warnings) if report.warnings else "<p>None.</p>",
        totals=_totals(report),
        sections="".join(f"<h2>{title}</h2>{content}" for title, content in sections),
        read=read,
        # With every < spelt out, no id can end the script.
        data=json.dumps(_data(report, ratio_before), separators=(",", ":")).replace("<", "\\u003c"),
        plotly=get_plotlyjs(),
        script=(own / "page.js").read_text(encoding="utf-8"),
    )
