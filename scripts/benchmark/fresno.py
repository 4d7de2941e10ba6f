"""Rows for a calibration to real counts, in five folds."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from instances import folder, published
from measure import Row

import torch_botec as tb
from torch_botec.problems.count_checks import geh

_FOLDS = 5
_FITS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "robust": {"robust": True},
    "cross-validated prior": {"prior": "auto"},
}


def held_out_errors() -> Iterator[Row]:
    network, path = published("Fresno"), folder() / "Fresno" / "counts.csv"
    warnings.simplefilter("ignore", tb.InputWarning)
    whole = tb.problems.Calibration(network, path, holdout=0)
    count, index = whole.counts, whole.index
    fold = torch.randperm(len(count), generator=torch.Generator().manual_seed(0)) % _FOLDS

    def row(name: str, flow: torch.Tensor) -> Row:
        squares = (flow - count).square().mean()
        return Row(
            f"Fresno, held out, {name}",
            f"error {squares.sqrt():,.0f}",
            f"GEH below 5: {(geh(flow, count) < 5).double().mean():.0%}",
            f"R² {1 - squares / count.var(correction=0):.2f}",
        )

    yield row("the mean count", torch.stack([count[fold != own].mean() for own in fold]))
    yield row("the prior", tb.assign(network).link_flow[index])
    for name, options in _FITS.items():
        flow = torch.empty_like(count)
        for own in range(_FOLDS):
            hidden = [network.link_ids[i] for i in index[fold == own]]
            problem = tb.problems.Calibration(network, path, holdout=hidden, **options)
            tb.optimize(problem)
            flow[fold == own] = problem.wardrop().equilibrium.link_flow[index[fold == own]]
        yield row(name, flow)
