"""Where nodes and links are drawn."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..io.geo import is_degrees
from ..kernels.jit import Array
from ..network.network import Network

_PIVOTS = 40
INVENTED = "The network has no coordinates, so this layout is invented."
# Inventing one takes seconds, and a report needs it for both its picture and its page.
_invented_for: WeakKeyDictionary[Network, Array] = WeakKeyDictionary()


class Layout(NamedTuple):
    """In a plane with one scale. `lines` are the links' points, moved to their right."""

    nodes: Array
    lines: list[Array]
    middles: Array
    headings: Array
    size: float
    is_invented: bool


def _invented(network: Network) -> Array:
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


def _own_spots(network: Network) -> Array | None:
    """The network's own, if it has enough. A node without any stands among its neighbours."""
    known, (tail, head) = network.coordinates, network.topology[:2]
    spots = np.array([known.get(node, (np.nan, np.nan)) for node in network.node_ids])
    missing = np.isnan(spots[:, 0])
    if missing.mean() > 0.3 or not np.nanstd(spots, 0).any():
        return None
    ends, others = np.append(tail, head), np.append(head, tail)
    useful = missing[ends] & ~missing[others]
    sums, counts = np.zeros_like(spots), np.bincount(ends[useful], minlength=len(spots))
    np.add.at(sums, ends[useful], spots[others[useful]])
    spots[missing] = np.where(
        counts[:, None] > 0, sums / counts.clip(1)[:, None], np.nanmean(spots, 0)
    )[missing]
    return spots


def lay_out(network: Network, gap: float) -> Layout:
    """The two directions of a street stand apart by at most `gap` of the whole map's size."""
    own, (tail, head) = _own_spots(network), network.topology[:2]
    if own is None and network not in _invented_for:
        _invented_for[network] = _invented(network)
    spots, shapes = (_invented_for[network], {}) if own is None else (own, network.geometry)
    scale = np.ones(2)
    if own is not None and is_degrees(spots):  # meridians draw together towards the poles
        scale[0] = np.cos(np.radians(spots[:, 1].mean()))
    spots = spots * scale
    along, size = spots[head] - spots[tail], float(np.ptp(spots, axis=0).max()) or 1.0
    length = np.hypot(*along.T)
    headings = along / length.clip(1e-300)[:, None]
    aside = headings[:, ::-1] * (1, -1) * min(gap * size, 0.08 * np.median(length))
    lines = list(np.stack([spots[tail], spots[head]], 1) + aside[:, None])
    middles = (spots[tail] + spots[head]) / 2 + aside
    for link, points in shapes.items():
        i = network.link_index(link)
        # A shape in another coordinate system than the nodes' would lie far off.
        if len(points) > 2 and np.hypot(*(points[0] * scale - spots[tail[i]])) < 0.1 * size:
            lines[i] = points * scale + aside[i]
            middles[i] = lines[i][[(len(points) - 1) // 2, len(points) // 2]].mean(0)
    return Layout(spots, lines, middles, headings, size, own is None)
