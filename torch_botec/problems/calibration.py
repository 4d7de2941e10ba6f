"""Fitting demand or cost parameters to counts and travel times."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..layer import Equilibrium
from ..network.classes import FIGURES
from ..network.network import Network
from ..optim import Box, Problem, optimize
from . import count_checks, observations
from .links import ChosenLinks
from .observations import Given, Observed

FITTED = ("demand", "capacity", "free_flow_time", "b", "power", "turn_penalty", *FIGURES)
_SHARED_SPREAD = 100.0  # the many counts decide a factor that everything shares
_WIDEST = {"power": math.log(4)}  # a factor's logarithm stays within this, or else within ln 100
_PRIORS = (0.01, 0.03, 0.1, 0.25, 0.6)
_FOLDS, _TRIAL_ITERATIONS = 5, 30
_DEGREES = 4.0  # of freedom, in the robust loss
_SOURCES = {"counts": "", "turn_counts": "turns_", "times": "times_"}  # and their errors' prefixes


class Calibration(Problem):
    """Find the most probable factors on the network's own figures, given what was observed.

    `y` holds the factors' logarithms. Each fitted quantity has one factor for the whole network,
    or one for each class. Demand also has one for each origin, destination and pair, so that a
    count informs other pairs. The objective is
    (Σ (error / its deviation)² + Σ (log factor / prior)²) / observations.

    Args:
        counts: Vehicles by link id or by (link id, class); or a CSV file with the columns link (or
            tail and head), count, and perhaps class. Several days are averaged, and blanks are
            left out.
        fit: Any of "demand", "capacity", "free_flow_time", "b", "power", "turn_penalty", "pce",
            "toll_factor" and "distance_factor".
        turn_counts: Vehicles by (from link, to link), or a file with from_link, to_link and count.
        times: Travel times by link id or by OD pair, or a file with a column time.
        per_link: Give each link, and each turn, a factor of its own, too.
        prior: The standard deviation of the logarithm of a pair's or link's factor. That of
            a zone's factor is half of it. "auto" chooses it by cross-validation.
        robust: Weigh errors as Student's t does, so that a few bad counts cannot drag the fit.
        noise: The standard deviation of an average observation, over its value. It grows with the
            square root of the value.
        holdout: The share of each kind of observation that is kept out of the fit, or the ids of
            the links whose observations are.
        seed: Draws what is held out.
        options: `layer`, `loss` and `elastic`, as for `Problem`.

    Attributes:
        prior, validation: The prior in use, and with "auto", each one's cross-validated error.
    """

    most_starts = 2
    title = "Calibration"

    def __init__(
        self,
        network: Network,
        counts: Given | None = None,
        fit: str | Sequence[str] = "demand",
        *,
        turn_counts: Given | None = None,
        times: Given | None = None,
        per_link: bool = False,
        prior: float | str = 0.25,
        robust: bool = False,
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
        if not (prior == "auto" or (isinstance(prior, Real) and prior > 0)):
            raise InputError(f"prior is {prior!r}. It must be positive, or 'auto'.")
        if not noise > 0:
            raise InputError(f"noise is {noise!r}. It must be positive.")
        self.robust = robust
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
        if "counts" in self.observed:
            self.index, self.counts = self.observed["counts"].link, self.observed["counts"].values
            self.held_out, self.deviation = self._held_out["counts"], self._deviation["counts"]
        self._groups = {name: self._group(name, per_link) for name in self.fit}
        spreads, widest = [], []
        for name, groups in self._groups.items():
            for level, group in enumerate(groups):
                size = int(group.max()) + 1
                usual = 1.0 if level == len(groups) - 1 else 0.5
                spreads.append(torch.full((size,), usual if level else 0.0))
                widest.append(torch.full((size,), _WIDEST.get(name, math.log(100))))
        self._of_the_prior, self._sizes = torch.cat(spreads), [len(s) for s in spreads]
        # A factor on many trips moves the flows more, so its steps are shorter.
        sizes = torch.cat([g.bincount() for gs in self._groups.values() for g in gs])
        scale = sizes.clamp_min(1) ** -0.25
        limit = torch.cat(widest) / scale
        self.declare(torch.zeros_like(limit), Box(-limit, limit), scale)
        self.validation: dict[float, float] = {}
        if prior == "auto":
            self.validation = self._cross_validate(seed)
            prior = min(self.validation, key=self.validation.__getitem__)
        self._weigh(float(prior))

    @property
    def _used(self) -> int:
        """How many observations are fitted."""
        return sum(int((~out).sum()) for out in self._held_out.values())

    def _weigh(self, prior: float) -> None:
        own = self._of_the_prior
        self.prior, self.spread = prior, torch.where(own > 0, prior * own, _SHARED_SPREAD).double()

    def _cross_validate(self, seed: int) -> dict[float, float]:
        """Each prior's error on observations that its fit did not see, over their mean value.

        Those that are held out play no part, so they still judge the choice.
        """
        random, held_out, used = torch.Generator().manual_seed(seed), self._held_out, self._used
        folds = {
            k: torch.randperm(len(out), generator=random) % _FOLDS for k, out in held_out.items()
        }
        if used < 2 * _FOLDS:
            raise InputError(f"prior='auto' needs {2 * _FOLDS} observations, and there are {used}.")
        errors = dict.fromkeys(_PRIORS, 0.0)
        for fold in range(_FOLDS):
            self._held_out = {name: out | (folds[name] == fold) for name, out in held_out.items()}
            self.y.data.zero_()
            for prior in _PRIORS:  # each starts from the fit of the stricter one before
                self._weigh(prior)
                optimize(self, iterations=_TRIAL_ITERATIONS, starts=1, continuation=[])
                found = self.wardrop().equilibrium
                for name, own in self.observed.items():
                    unseen = (folds[name] == fold) & ~held_out[name]
                    error = (own.model(found) - own.values)[unseen] / own.values[
                        ~held_out[name]
                    ].mean()
                    errors[prior] += float(error.square().sum()) / used
        self._held_out = held_out
        self.y.data.zero_()
        self.layer.reset()
        return {prior: error**0.5 for prior, error in errors.items()}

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

    def decided(self) -> Network:
        return self.fitted()

    def scores(self, equilibrium: Equilibrium) -> dict[str, list[Any]]:
        """A table of the fit to the link counts, beside the prior's and that of their mean alone.

        It warns if the fit does not beat both on the held-out counts, or on all if none is.
        """
        return count_checks.scores(self._counts(), self.held_out, equilibrium, self.before)

    def bad_counts(self, equilibrium: Equilibrium) -> dict[str, list[Any]]:
        """The link counts that the network cannot reconcile, with the reason for each."""
        return count_checks.bad_counts(self._counts(), self.deviation, self.held_out, equilibrium)

    def _counts(self) -> Observed:
        if "counts" not in self.observed:
            raise InputError("This calibration has no link counts. See `errors` for the others.")
        return self.observed["counts"]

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
            squares = error[~self._held_out[name]].square()
            if self.robust:
                squares = _DEGREES * (squares / _DEGREES).log1p()
            parts[name] = squares.sum() / self._used
        return parts

    def penalty(self, decision: Tensor) -> dict[str, Tensor]:
        return {"prior": (decision / self.spread).square().sum() / self._used}

    def random_start(self, generator: torch.Generator) -> Tensor:
        return (super().random_start(generator) - 0.5) * self.spread.clamp_max(1) / self.scale

    def watched(self) -> dict[str, float]:
        return {f"mean_factor/{name}": float(f.mean()) for name, f in self.factors().items()}
