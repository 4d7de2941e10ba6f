"""Maps of volume over capacity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..kernels.jit import Array
from ..network.checks import as_column
from ..network.network import Network
from .plots import canvas, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED_NODES = 40
_MOST_LABELS = 16
_PIVOTS = 40
_COLOURS = ("#9ecae1", "#74c476", "#f0c419", "#f16913", "#a50f15")


def _layout(network: Network) -> Array:
    """Positions from the number of links between nodes."""
    import networkx
    from scipy import sparse
    from scipy.sparse import csgraph

    count, (tail, head) = len(network.node_ids), network.topology[:2]
    graph = sparse.csr_matrix((np.ones(len(tail)), (tail, head)), (count, count))
    pivots = np.linspace(0, count - 1, _PIVOTS).astype(int)
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots)
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    spots = centred.T @ np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    if count > 500:
        return spots
    start = spots / np.abs(spots).max() + np.random.default_rng(0).normal(0, 0.01, spots.shape)
    placed = networkx.kamada_kawai_layout(
        networkx.Graph(graph), pos=dict(enumerate(start)), weight=None
    )
    return np.array([placed[node] for node in range(count)])


def _positions(network: Network) -> Array:
    known = network.coordinates
    spots = np.array([known.get(node, (np.nan, np.nan)) for node in network.node_ids])
    if np.isnan(spots[:, 0]).mean() > 0.3 or not np.nanstd(spots, 0).any():
        return _layout(network)
    return spots


def _name_nodes(axes: Any, network: Network, spots: Array) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.7"}
    for node, spot in zip(network.node_ids, spots, strict=True):
        axes.annotate(text(node), spot, ha="center", va="center", fontsize=7, bbox=box)


def _outline(axes: Any, segments: Array, aside: Array, width: float, amounts: Array) -> None:
    """Mark the links that a decision changes. Their labels stand `aside` of them."""
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    sizes = np.abs(amounts)
    changed = np.flatnonzero(sizes > 1e-6 * sizes.max())
    widths = width + (0.8 + 0.7 * width) * (sizes[changed] / sizes.max()) ** 0.5
    axes.add_collection(
        LineCollection(list(segments[changed]), colors="navy", linewidths=widths, zorder=1)
    )
    if len(changed) > _MOST_LABELS:
        return
    for link in changed:
        spot = segments[link].mean(0) + aside[link]
        label = axes.annotate(
            f"{amounts[link]:.3g}", spot, ha="center", va="center", color="navy", fontsize=8
        )
        label.set_path_effects([withStroke(linewidth=2.5, foreground="white")])


def load_map(
    network: Network,
    ratios: Mapping[str, Tensor],
    *,
    decision: Tensor | None = None,
    decision_name: str = "decision",
) -> Figure:
    """Maps side by side, one for each title in `ratios`: volume over capacity, (links,).

    The last map outlines the links on which `decision`, (links,), is not 0.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap

    if not ratios:
        raise InputError("ratios is empty. Give a title and its values, as in {'Today': ratio}.")
    spots, (tail, head) = _positions(network), network.topology[:2]
    along, size = spots[head] - spots[tail], np.max(np.nanmax(spots, 0) - np.nanmin(spots, 0))
    width = float(np.clip(25 / network.num_links**0.5, 0.4, 3.0))
    # Each direction is drawn on its right-hand side.
    side = along[:, ::-1] * (1, -1) / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-300)
    segments = np.stack([spots[tail], spots[head]], 1) + (0.0025 * width * size * side)[:, None]
    values = {
        title: np.nan_to_num(as_column(title, ratio, network.num_links, "link"), posinf=0.0)
        for title, ratio in ratios.items()
    }
    top = max(1.0, *(np.quantile(own, 0.98) for own in values.values()))
    colours = LinearSegmentedColormap.from_list("load", _COLOURS)
    figure, all_axes = canvas(len(values), width=5.6, height=5.6)
    for axes, (title, own) in zip(all_axes, values.items(), strict=True):
        order = np.argsort(own)
        drawn = LineCollection(
            list(segments[order]), array=own[order], cmap=colours, linewidths=width
        )
        drawn.set_clim(0, top)
        axes.add_collection(drawn)
        axes.autoscale()
        axes.set(title=text(title), aspect="equal")
        axes.set_axis_off()
        if len(spots) <= _MOST_NAMED_NODES:
            _name_nodes(axes, network, spots)
    figure.colorbar(drawn, ax=all_axes, label="volume / capacity", shrink=0.7, extend="max")
    if decision is not None:
        amounts = as_column("decision", decision, network.num_links, "link")
        _outline(axes, segments, 0.035 * size * side, width, amounts)
        axes.set_title(text(f"{title} (outlined: {decision_name})"))
    return figure
