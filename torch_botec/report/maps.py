"""Maps as pictures: volume over capacity, with width for flow, and the change in flow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..kernels.jit import Array
from ..network.checks import as_column
from ..network.network import Network
from .layout import INVENTED, Layout, lay_out
from .plots import canvas, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED_NODES = 40
_LONGEST_NAME = 12  # characters; longer ones would cover the streets
_MOST_LABELS = 16
_MOST_ARROWS = 150
LOAD_COLOURS = ("#9ecae1", "#74c476", "#f0c419", "#f16913", "#a50f15")
MORE, LESS = "#c0392b", "#2166ac"


def _draw(axes: Any, layout: Layout, widths: Array, colours: Array, order: Array) -> None:
    """The widest links get arrows. On a large map, the side that a link is drawn on must do."""
    from matplotlib.collections import LineCollection

    lines = [layout.lines[link] for link in order]
    axes.add_collection(LineCollection(lines, colors=colours[order], linewidths=widths[order]))
    lengths = np.array([np.hypot(*(line[-1] - line[0])) for line in layout.lines])
    long_enough = np.flatnonzero(lengths > 0.025 * layout.size)
    marked = long_enough[np.argsort(-widths[long_enough])[:_MOST_ARROWS]]
    if len(marked):
        arrows: dict[str, Any] = {
            "pivot": "mid",
            "angles": "xy",
            "units": "inches",
            "scale_units": "inches",
        }
        arrows |= {"scale": 16, "width": 0.01, "headwidth": 5, "headlength": 6, "headaxislength": 5}
        axes.quiver(
            *layout.middles[marked].T, *layout.headings[marked].T, color="0.15", zorder=3, **arrows
        )
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _name_nodes(axes: Any, network: Network, spots: Array) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.7"}
    style = {"ha": "center", "va": "center", "fontsize": 7, "bbox": box, "zorder": 4}
    for node, spot in zip(network.node_ids, spots, strict=True):
        if len(str(node)) <= _LONGEST_NAME:
            axes.annotate(text(node), spot, **style)


def _outline(axes: Any, layout: Layout, widths: Array, amounts: Array) -> None:
    """Mark the links that a decision changes. Their labels stand beside them."""
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    changed = np.flatnonzero(np.abs(amounts) > 1e-6 * np.abs(amounts).max())
    lines = [layout.lines[link] for link in changed]
    axes.add_collection(
        LineCollection(lines, colors="navy", linewidths=widths[changed] + 2.2, zorder=1)
    )
    for link in changed if len(changed) <= _MOST_LABELS else ():
        spot = layout.middles[link] + 0.04 * layout.size * layout.headings[link, ::-1] * (1, -1)
        words = _amount(amounts[link])
        label = axes.annotate(
            words, spot, ha="center", va="center", color="navy", fontsize=8, zorder=5
        )
        label.set_path_effects([withStroke(linewidth=2.5, foreground="white")])


def _key(axes: Any, entries: Mapping[str, tuple[Any, float]]) -> None:
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=colour, linewidth=width) for colour, width in entries.values()]
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": len(entries)}
    axes.legend(lines, entries, frameon=False, fontsize="small", **place)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _draw_change(axes: Any, layout: Layout, before: Array, after: Array, widest: float) -> None:
    from matplotlib.colors import to_rgba_array

    change = after - before
    top = max(np.abs(change).max(), 0.01 * after.max()) or 1.0  # so that rounding does not show
    kind = np.where(np.abs(change) < 0.01 * top, 0, np.where(change > 0, 1, 2))
    widths, colours = 0.3 + widest * np.abs(change) / top, to_rgba_array(["0.8", MORE, LESS])[kind]
    _draw(axes, layout, widths, colours, np.argsort(widths))
    _key(axes, {f"{_amount(top)} more": (MORE, widest), f"{_amount(top)} less": (LESS, widest)})
    axes.set_title("Change in flow")


def load_map(
    network: Network,
    ratios: Mapping[str, Tensor],
    *,
    flows: Mapping[str, Tensor] | None = None,
    decision: Tensor | None = None,
    decision_name: str = "decision",
) -> Figure:
    """Maps side by side, one for each title in `ratios`: volume over capacity, (links,).

    A link's width is its flow, from `flows` or else from its ratio. With two maps and `flows`, a
    third shows the change. The last of the ratios' maps outlines where `decision` is not 0.
    """
    from matplotlib import cm, colors

    if not ratios:
        raise InputError("ratios is empty. Give a title and its values, as in {'Today': ratio}.")

    def column(name: str, values: Any) -> Array:
        return np.nan_to_num(as_column(name, values, network.num_links, "link"), posinf=0.0)

    loads = {title: column(title, ratio) for title, ratio in ratios.items()}
    capacity = column("capacity", network.capacity)
    volumes = [column(t, flows[t]) if flows else own * capacity for t, own in loads.items()]
    widest, most = float(np.clip(60 / network.num_links**0.4, 2.0, 6.0)), np.max(volumes) or 1.0
    layout, compared = lay_out(network, 0.0016 * widest), bool(flows) and len(loads) == 2
    top = max(1.0, *(np.quantile(own, 0.98) for own in loads.values()))
    scale = cm.ScalarMappable(
        colors.Normalize(0, top), colors.LinearSegmentedColormap.from_list("load", LOAD_COLOURS)
    )
    figure, all_axes = canvas(len(loads) + compared, width=5.6, height=5.9)
    for axes, (title, own), volume in zip(all_axes, loads.items(), volumes, strict=False):
        widths = 0.25 + widest * volume / most
        _draw(axes, layout, widths, scale.to_rgba(own), np.argsort(own))
        _key(
            axes,
            {f"flow {_amount(most * part)}": ("0.4", 0.25 + widest * part) for part in (0.25, 1)},
        )
        axes.set_title(text(title))
    if decision is not None:
        _outline(axes, layout, widths, column("decision", decision))
        axes.set_title(text(f"{title} (outlined: {decision_name})"))
    figure.colorbar(scale, ax=axes, label="volume / capacity", shrink=0.6, extend="max")
    if compared:
        _draw_change(all_axes[-1], layout, volumes[0], volumes[1], widest)
    for axes in all_axes if len(layout.nodes) <= _MOST_NAMED_NODES else ():
        _name_nodes(axes, network, layout.nodes)
    note = "Each direction is drawn on its right-hand side. " + INVENTED * layout.is_invented
    figure.supxlabel(note, fontsize="small", color="0.3")
    return figure
