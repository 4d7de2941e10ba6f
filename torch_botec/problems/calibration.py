"""Fitting demand or cost parameters to counts and travel times."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..layer import Equilibrium
from ..network.classes import FIGURES
from ..network.network import Network
from ..optim import Box, Problem
from . import observations
from .links import ChosenLinks
from .observations import Given, Observed

FITTED = ("demand", "capacity", "free_flow_time", "b", "power", "turn_penalty", *FIGURES)
_SHARED_SPREAD = 100.0  # the many counts decide a factor that everything shares
_WIDEST = {"power": math.log(4)}  # a factor's logarithm stays within this, or else within ln 100
_SOURCES = {"counts": "", "turn_counts": "turns_", "times": "times_"}  # and their errors' prefixes


class Calibration(Problem):
    """Find the most probable factors on the network's own figures, given what was observed.

    `y` holds the factors' logarithms. Each fitted quantity has one factor for the whole network,
    or one for each class. Demand also has one for each origin, destination and pair, so that a
    count informs other pairs. The objective is
    (Σ (error / its deviation)² + Σ (log factor / prior)²) / observations.

    Args:
        counts: Vehicles by link id or by (link id, class); or a CSV file with the columns link (or
            tail and head), count, and perhaps class.
        fit: Any of "demand", "capacity", "free_flow_time", "b", "power", "turn_penalty", "pce",
            "toll_factor" and "distance_factor".
        turn_counts: Vehicles by (from link, to link), or a file with from_link, to_link and count.
        times: Travel times by link id or by OD pair, or a file with a column time.
        per_link: Give each link, and each turn, a factor of its own, too.
        prior: The standard deviation of the logarithm of a pair's or link's factor. That of
            a zone's factor is half of it.
        noise: The standard deviation of an average observation, over its value. It grows with the
            square root of the value.
        holdout: The share of each kind of observation that is kept out of the fit, or the ids of
            the links whose observations are.
        seed: Draws what is held out.
        options: `layer`, `loss` and `elastic`, as for `Problem`.
    """

    most_starts = 2

    def __init__(
        self,
        network: Network,
        counts: Given | None = None,
        fit: str | Sequence[str] = "demand",
        *,
        turn_counts: Given | None = None,
        times: Given | None = None,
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
        if empty := [
            name for name in self.fit if name in FITTED[5:] and not getattr(network, name).any()
        ]:
            raise InputError(
                f"{empty[0]} is 0 throughout, so no factor can fit it. Give it a start."
            )
        if "pce" in self.fit and not network.classes:
            raise InputError("Only a class has a pce to fit. Give the network classes.")
        if self.demand is not None:
            raise InputError("Calibration takes no demand scenarios: the counts are of one.")
        for name, value in (("prior", prior), ("noise", noise)):
            if not value > 0:
                raise InputError(f"{name} is {value!r}. It must be positive.")
        self.observed = self._observe(counts, turn_counts, times)
        self._held_out = self._hold_out(holdout, seed)
        self._deviation = {}
        for name, own in self.observed.items():
            mean = own.values[~self._held_out[name]].mean()
            if not mean > 0:
                raise InputError(
                    f"No positive value of {name} is left to fit. Add some, or hold out fewer."
                )
            self._deviation[name] = noise * (mean * (own.values + 0.1 * mean)).sqrt()
        self._used = sum(int((~out).sum()) for out in self._held_out.values())
        if "counts" in self.observed:
            self.index, self.counts = self.observed["counts"].link, self.observed["counts"].values
            self.held_out, self.deviation = self._held_out["counts"], self._deviation["counts"]
        self._groups = {name: self._group(name, per_link) for name in self.fit}
        spreads, widest = [], []
        for name, groups in self._groups.items():
            for level, group in enumerate(groups):
                size = int(group.max()) + 1
                usual = prior if level == len(groups) - 1 else prior / 2
                spreads.append(torch.full((size,), usual if level else _SHARED_SPREAD))
                widest.append(torch.full((size,), _WIDEST.get(name, math.log(100))))
        self.spread, self._sizes = torch.cat(spreads).double(), [len(s) for s in spreads]
        # A factor on many trips moves the flows more, so its steps are shorter.
        sizes = torch.cat([g.bincount() for gs in self._groups.values() for g in gs])
        scale = sizes.clamp_min(1) ** -0.25
        limit = torch.cat(widest) / scale
        self.declare(torch.zeros_like(self.spread), Box(-limit, limit), scale)

    def _observe(
        self, counts: Given | None, turn_counts: Given | None, times: Given | None
    ) -> dict[str, Observed]:
        network, found = self.network, {}
        if counts is not None:
            all_are_cars = bool((network.pce == 1).all()) and "pce" not in self.fit
            found["counts"] = observations.link_counts(network, counts, all_are_cars)
        if turn_counts is not None:
            found["turn_counts"] = observations.turning_counts(network, turn_counts)
        if times is not None:
            found["times"] = observations.travel_times(network, times)
        if not found:
            raise InputError("There is nothing to fit to. Give counts, turn_counts or times.")
        return found

    def _hold_out(self, holdout: float | Sequence[Hashable], seed: int) -> dict[str, Tensor]:
        if not isinstance(holdout, int | float):
            named = ChosenLinks(self.network, holdout, {}, {})
            seen = torch.cat([own.link for own in self.observed.values()])
            named.refuse(~torch.isin(named.index, seen), "is held out, but has no count.")
            return {name: torch.isin(own.link, named.index) for name, own in self.observed.items()}
        if not 0 <= holdout < 1:
            raise InputError(f"holdout is {holdout!r}. It must be at least 0, and below 1.")
        found, random = {}, torch.Generator().manual_seed(seed)
        for name, own in self.observed.items():
            count = len(own.values)
            order = torch.randperm(count, generator=random)
            found[name] = order < min(round(holdout * count), count - 1)
        return found

    def _group(self, name: str, per_link: bool) -> list[Tensor]:
        """For each level of factors, which of them applies to each pair, link, turn or class."""
        each = torch.arange(len(getattr(self.network, name)))
        if name in FIGURES:
            return [each]
        if name != "demand":
            return [0 * each, each] if per_link else [0 * each]
        ends = torch.tensor(self.network.pair_zones).T
        zones = (side.unique(return_inverse=True)[1] for side in ends)
        return [self.network.pair_class, *zones, each]

    def factors(self, decision: Tensor | None = None) -> dict[str, Tensor]:
        """What each fitted quantity is multiplied by, for each pair, link, turn or class."""
        parts = iter((self.decision.detach() if decision is None else decision).split(self._sizes))
        return {
            name: torch.stack([next(parts)[group] for group in groups]).sum(0).exp()
            for name, groups in self._groups.items()
        }

    def _figures(self, decision: Tensor) -> dict[str, Tensor]:
        found = {}
        for name, factor in self.factors(decision).items():
            own = getattr(self.network, name)
            found[name] = torch.where(own.isinf(), own, own.nan_to_num(posinf=0.0) * factor)
        return found

    def fitted(self) -> Network:
        """The network with the fitted figures."""
        network, changes = self.network, dict[str, Any](self._figures(self.decision.detach()))
        if "turn_penalty" in changes:
            rows = zip(
                network.arguments()["turns"], changes.pop("turn_penalty").tolist(), strict=True
            )
            changes["turns"] = [(*row[:2], penalty, *row[3:]) for row, penalty in rows]
        figures = {name: changes.pop(name).tolist() for name in FIGURES if name in changes}
        if network.classes:
            changes["classes"] = [
                dataclasses.replace(own, **{name: values[k] for name, values in figures.items()})
                for k, own in enumerate(network.classes)
            ]
        else:
            changes |= {name: values[0] for name, values in figures.items()}
        return network.replace(**changes)

    def errors(self, equilibrium: Equilibrium) -> dict[str, float]:
        """The root mean square error of the "fitted" counts, and of any "held_out" ones.

        Those of turning counts and of times have "turns_" and "times_" before their names.
        """
        found = {}
        for name, own in self.observed.items():
            error, out = own.model(equilibrium).detach() - own.values, self._held_out[name]
            for part, values in (("fitted", error[~out]), ("held_out", error[out])):
                if len(values):
                    found[_SOURCES[name] + part] = float(values.square().mean().sqrt())
        return found

    def inputs(self, decision: Tensor) -> dict[str, Any]:
        found = dict[str, Any](self._figures(decision))
        if (curve := self._curve) is not None and "demand" in found:
            factor = self.factors(decision)["demand"]
            found["demand"] = lambda cost: factor * curve(cost)
        return found

    def outcome(self, equilibrium: Equilibrium, decision: Tensor) -> dict[str, Tensor]:
        parts = {}
        for name, own in self.observed.items():
            error = (own.model(equilibrium) - own.values) / self._deviation[name]
            parts[name] = error[~self._held_out[name]].square().sum() / self._used
        return parts

    def penalty(self, decision: Tensor) -> dict[str, Tensor]:
        return {"prior": (decision / self.spread).square().sum() / self._used}

    def checkpoint_identity(self) -> dict[str, Any]:
        found = super().checkpoint_identity()
        for name, own in self.observed.items():
            weight = 2 + torch.arange(len(own.values)).sin().double()
            found[f"the {name}"] = float(weight @ (own.values + own.kind + self._held_out[name]))
        return found

    def random_start(self, generator: torch.Generator) -> Tensor:
        return (super().random_start(generator) - 0.5) * self.spread.clamp_max(1) / self.scale

    def watched(self) -> dict[str, float]:
        return {f"mean_factor/{name}": float(f.mean()) for name, f in self.factors().items()}
