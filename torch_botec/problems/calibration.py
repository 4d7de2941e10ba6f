"""Fitting demand or cost parameters to link counts."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..io.link_values import FLOW
from ..layer import Equilibrium
from ..network.network import Network
from ..optim import Box, Problem
from .links import ChosenLinks

FITTED = ("demand", "capacity", "free_flow_time", "b", "power")
_SHARED_SPREAD = 100.0  # the many counts decide a factor that everything shares
_WIDEST = {"power": math.log(4)}  # a factor's logarithm stays within this, or else within ln 100


class Calibration(Problem):
    """Find the most probable factors on the network's own figures, given counts.

    `y` holds the factors' logarithms. Each fitted quantity has one factor for the whole network.
    Demand also has one for each origin, destination and pair, so that a count informs other pairs.
    The objective is (Σ (count error / its deviation)² + Σ (log factor / prior)²) / counts.

    Args:
        counts: Counts by link id, or a CSV file with the columns link (or tail and head) and count.
        fit: Any of "demand", "capacity", "free_flow_time", "b" and "power".
        per_link: Give each link a factor of its own, too.
        prior: The standard deviation of the logarithm of a pair's or link's factor. That of
            a zone's factor is half of it.
        noise: The standard deviation of an average count, over that count. It grows with the
            square root of the count.
        holdout: The share of the counts that is kept out of the fit, or those links' ids.
        seed: Draws the held-out links.
        options: `layer` and `loss`, as for `Problem`.
    """

    most_starts = 2

    def __init__(
        self,
        network: Network,
        counts: Mapping[Any, float] | str | os.PathLike[str],
        fit: str | Sequence[str] = "demand",
        *,
        per_link: bool = False,
        prior: float = 0.25,
        noise: float = 0.05,
        holdout: float | Sequence[Hashable] = 0.2,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        self.fit = [fit] if isinstance(fit, str) else list(dict.fromkeys(fit))
        if not self.fit or not set(self.fit) <= set(FITTED):
            raise InputError(f"fit is {fit!r}. It must name some of {', '.join(FITTED)}.")
        if self.demand is not None:
            raise InputError("Calibration takes no demand scenarios: the counts are of one.")
        for name, value in (("prior", prior), ("noise", noise)):
            if not value > 0:
                raise InputError(f"{name} is {value!r}. It must be positive.")
        given = {"flow": list(counts.values()) if isinstance(counts, Mapping) else None}
        chosen = ChosenLinks(network, counts, FLOW, given)
        self.index, self.counts = chosen.index, chosen.column("flow")
        chosen.refuse(self.counts.isnan(), "has no count. Give it one, or remove the row.")
        bad = (self.counts < 0) | self.counts.isinf()
        chosen.refuse(bad, "has count {}. It must be finite, and 0 or more.", self.counts)
        self.held_out = self._hold_out(holdout, seed)
        mean = self.counts[~self.held_out].mean()
        if not mean > 0:
            raise InputError("No positive count is left to fit. Add counts, or hold out fewer.")
        self.deviation = noise * (mean * (self.counts + 0.1 * mean)).sqrt()
        self._groups = {name: self._group(name, per_link) for name in self.fit}
        spreads, widest = [], []
        for name, groups in self._groups.items():
            for level, group in enumerate(groups):
                size = int(group.max()) + 1
                own = prior if level == len(groups) - 1 else prior / 2
                spreads.append(torch.full((size,), own if level else _SHARED_SPREAD))
                widest.append(torch.full((size,), _WIDEST.get(name, math.log(100))))
        self.spread, self._sizes = torch.cat(spreads).double(), [len(s) for s in spreads]
        # A factor on many trips moves the flows more, so its steps are shorter.
        scale = torch.cat([g.bincount() for gs in self._groups.values() for g in gs]) ** -0.25
        limit = torch.cat(widest) / scale
        self.declare(torch.zeros_like(self.spread), Box(-limit, limit), scale)

    def _hold_out(self, holdout: float | Sequence[Hashable], seed: int) -> Tensor:
        count = len(self.index)
        if isinstance(holdout, int | float):
            if not 0 <= holdout < 1:
                raise InputError(f"holdout is {holdout!r}. It must be at least 0, and below 1.")
            order = torch.randperm(count, generator=torch.Generator().manual_seed(seed))
            return order < min(round(holdout * count), count - 1)
        named = ChosenLinks(self.network, holdout, {}, {})
        named.refuse(~torch.isin(named.index, self.index), "is held out, but has no count.")
        return torch.isin(self.index, named.index)

    def _group(self, name: str, per_link: bool) -> list[Tensor]:
        """For each level of factors, which of them applies to each pair or link."""
        each = torch.arange(len(getattr(self.network, name)))
        if name != "demand":
            return [0 * each, each] if per_link else [0 * each]
        ends = torch.tensor(self.network.pair_zones).T
        return [0 * each, *(side.unique(return_inverse=True)[1] for side in ends), each]

    def factors(self, decision: Tensor | None = None) -> dict[str, Tensor]:
        """What each fitted quantity is multiplied by, for each pair or link."""
        parts = iter((self.decision.detach() if decision is None else decision).split(self._sizes))
        return {
            name: torch.stack([next(parts)[group] for group in groups]).sum(0).exp()
            for name, groups in self._groups.items()
        }

    def fitted(self) -> Network:
        """The network with the fitted figures."""
        return self.network.replace(**self.inputs(self.decision.detach()))

    def errors(self, equilibrium: Equilibrium) -> dict[str, float]:
        """The root mean square count error of the "fitted" links, and of any "held_out" ones."""
        error = equilibrium.link_flow.detach()[self.index] - self.counts
        sets = {"fitted": error[~self.held_out], "held_out": error[self.held_out]}
        return {name: float(e.square().mean().sqrt()) for name, e in sets.items() if len(e)}

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        found = {}
        for name, factor in self.factors(decision).items():
            own = getattr(self.network, name)
            found[name] = torch.where(own.isinf(), own, own.nan_to_num(posinf=0.0) * factor)
        return found

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        error = (equilibrium.link_flow[self.index] - self.counts) / self.deviation
        return {"counts": error[~self.held_out].square().mean()}

    def penalty(self, decision: Tensor) -> dict[str, Tensor]:
        return {"prior": (decision / self.spread).square().sum() / (~self.held_out).sum()}

    def random_start(self, generator: torch.Generator) -> Tensor:
        return (super().random_start(generator) - 0.5) * self.spread.clamp_max(1) / self.scale

    def watched(self) -> dict[str, float]:
        return {f"mean_factor/{name}": float(f.mean()) for name, f in self.factors().items()}
