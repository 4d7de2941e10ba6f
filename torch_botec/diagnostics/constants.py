"""The constants of the paper's guarantees, in logarithms where they would underflow."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..solvers.lower_level import LowerLevel
from .operators import Curvature, spectral_norm

_SAMPLES = 64


class Constants(NamedTuple):
    """`str()` of one says whether the run lies inside the guarantee.

    Attributes:
        gradient_bound, hessian_bound: Ω_g and L_g, for the 2-norms of ∇_h g and ∇²_h g at this y.
        sampled: Whether those are the largest values seen at some vertices, not proven bounds.
        log_share_bound: ln ν.
        log_step_bound: ln ᾱ.
        rate: λ = 1 − ηα / 2.
        least_steps: ln(5/9) / ln(1 − ηα), the part of D⁰ that can be computed.
        faults: The conditions that the run misses.
    """

    gradient_bound: float
    hessian_bound: float
    sampled: bool
    log_share_bound: float
    log_step_bound: float
    rate: float
    least_steps: float
    faults: tuple[str, ...]

    @property
    def inside(self) -> bool:
        """Whether the run meets every condition that can be checked."""
        return not self.faults

    def __str__(self) -> str:
        if self.faults:
            return f"The run lies outside the paper's guarantee: {'; '.join(self.faults)}."
        doubt = ", with Ω_g and L_g estimated from samples" if self.sampled else ""
        return f"The run lies inside the paper's guarantee, as far as D⁰ can be computed{doubt}."


def _sizes(problem: LowerLevel, at: Curvature, shift: Tensor | float) -> tuple[float, float]:
    gradient = at.route_gradient((at.costs.cost.detach() - shift).abs())
    return float(gradient.norm()), spectral_norm(at, problem.simplices.num_routes)


def bounds(problem: LowerLevel, traffic: bool) -> tuple[float, float, bool]:
    """Ω_g, L_g, and whether they are only sampled."""
    where, random = problem.simplices, torch.Generator().manual_seed(0)
    if problem.is_plain_bpr and len(problem.table_rows()) == 5:
        _, _, _, power, toll = problem.table()[0]
        if ((power == 0) | (power >= 1)).all() and (toll >= 0).all():
            # Times and slopes rise with flow, and no link carries more than the pairs that use it.
            routes = where.incidence
            keys = np.repeat(where.pair, np.diff(routes.start)) * where.num_links + routes.links
            pair, link = np.divmod(np.unique(keys), where.num_links)
            most = np.bincount(link, problem.demand.detach().numpy()[0, pair], where.num_links)
            at = Curvature(problem, torch.zeros(0), torch.from_numpy(most)[None])
            return *_sizes(problem, at, 0.0), False
    seen = []
    for sharpness in (0.0, *[1e9] * _SAMPLES):
        logits = sharpness * torch.rand(1, where.num_routes, generator=random, dtype=torch.float64)
        at = Curvature(problem, where.log_softmax(logits).exp())
        seen.append(_sizes(problem, at, 0.0 if traffic else problem.surcharge))
    return max(s[0] for s in seen), max(s[1] for s in seen), True


def _power_of_ten(logarithm: float) -> str:
    return (
        f"{math.exp(logarithm):.3g}" if logarithm > -600 else f"10^{logarithm / math.log(10):.4g}"
    )


def constants(
    problem: LowerLevel, found: tuple[float, float, bool], alphas: Tensor, faults: list[str]
) -> Constants:
    (omega, hessian, _), eta = found, problem.eta
    alpha, least = float(alphas.max()), float(alphas.min())
    log_share = -2 * omega / eta - math.log(np.diff(problem.simplices.incidence.pair_start).max())
    log_hessian = math.log(hessian) if hessian else -math.inf
    first = -float(np.logaddexp(log_hessian, math.log(eta) - log_share))
    log_step = min(first, math.log(eta / (2 * hessian**2 + 2 * eta**2)))
    needed = math.log(5 / 9) / math.log1p(-eta * least)
    if math.log(alpha) > log_step:
        faults = [*faults, f"α = {alpha:g} is above ᾱ = {_power_of_ten(log_step)}"]
    if len(alphas) < needed:
        faults = [*faults, f"D = {len(alphas)} is below D⁰ ≥ {math.ceil(needed):,}"]
    if least < alpha:
        faults = [*faults, "α changes from step to step"]
    return Constants(*found, log_share, log_step, 1 - eta * least / 2, needed, tuple(faults))
