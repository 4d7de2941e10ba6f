"""How well flows fit counts, and which counts no flows can fit."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..layer import Equilibrium
from ..network.network import Network
from ..storage import columns_of_rows
from .observations import Observed

Columns = dict[str, list[Any]]
_GOOD_GEH, _BAD_GEH = 5.0, 10.0
_DEVIATIONS = 3.0


def geh(flow: Tensor, count: Tensor) -> Tensor:
    """√(2 (flow − count)² / (flow + count)). Its usual marks are for vehicles an hour."""
    return (2 * (flow - count).square() / (flow + count).clamp_min(1e-300)).sqrt()


@torch.no_grad()
def scores(counts: Observed, held_out: Tensor, after: Equilibrium, before: Equilibrium) -> Columns:
    mean, rows = counts.values[~held_out].mean().expand_as(counts.values), list[Any]()
    models = {"fit": counts.model(after), "prior": counts.model(before), "mean count": mean}
    for name, chosen in (("fitted", ~held_out), ("held out", held_out)):
        count = counts.values[chosen]
        for model, flows in models.items() if len(count) else ():
            squares, measure = (flows[chosen] - count).square(), geh(flows[chosen], count)
            spread = float((count - count.mean()).square().sum())
            r_squared = 1 - float(squares.sum()) / spread if spread else None
            figures = squares.mean().sqrt(), measure.mean(), (measure < _GOOD_GEH).double().mean()
            rows.append((name, model, *map(float, figures), r_squared))
    (name, _, fit, *_), *others = rows[-3:]
    for _, model, error, *_ in others:
        if fit >= error > 0:
            warn(
                f"On the {name} counts, the fit does not beat the {model}: its root mean "
                "square error "
                f"is {fit:,.4g}, against {error:,.4g}. Do not rely on it."
            )
    return columns_of_rows(
        ("counts", "model", "error", "mean_geh", "share_geh_below_5", "r_squared"), rows
    )


def _unbalanced(network: Network, counts: Observed, deviation: Tensor) -> dict[int, str]:
    """Where no trips start or end, no side of a node can exceed one that is counted whole."""
    tail, head, is_open, _, origin, destination = network.topology
    row_of = {link: row for row, link in enumerate(counts.link.tolist()) if counts.kind[row] < 0}
    sides = defaultdict[int, list[list[int]]](lambda: [[], []])
    found: dict[int, str] = {}
    for link in is_open.nonzero()[0].tolist():
        sides[head[link]][0].append(link)
        sides[tail[link]][1].append(link)
    for node in sorted(
        {end[link] for link in row_of for end in (tail, head)} - {*origin, *destination}
    ):
        for some, whole in (sides[node], sides[node][::-1]):
            if all(link in row_of for link in whole):
                more, less = ([row_of[k] for k in side if k in row_of] for side in (some, whole))
                excess = float(counts.values[more].sum() - counts.values[less].sum())
                if excess > _DEVIATIONS * float(deviation[more + less].norm()):
                    reason = f"the counts at node {network.node_ids[node]} differ by {excess:,.0f}"
                    found |= dict.fromkeys(more + less, reason)
    return found


@torch.no_grad()
def bad_counts(
    counts: Observed, deviation: Tensor, held_out: Tensor, after: Equilibrium
) -> Columns:
    network, flow = after.network, counts.model(after)
    measure, reasons = geh(flow, counts.values), dict[int, str]()
    far = (measure > _BAD_GEH) & ((flow - counts.values).abs() > _DEVIATIONS * deviation)
    for row in (far & ~held_out).nonzero()[:, 0].tolist():
        reasons[row] = "no trips take this link" if flow[row] == 0 else "the fit stays far from it"
    reasons |= _unbalanced(network, counts, deviation)
    rows = []
    for row in sorted(reasons, key=lambda row: -measure[row]):
        link, kind = int(counts.link[row]), int(counts.kind[row])
        figures = map(float, (counts.values[row], flow[row], measure[row]))
        rows.append(
            (
                network.link_ids[link],
                "all" if kind < 0 else network.class_names[kind],
                *figures,
                reasons[row],
            )
        )
    return columns_of_rows(("link", "class", "count", "flow", "geh", "reason"), rows)
