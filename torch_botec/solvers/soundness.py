"""Checks of a cost in Python at the solution: it must not fall, nor couple a batch's rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..errors import ConvergenceWarning, InputError, warn
from .lower_level import Linearisation, LowerLevel


def linearised(problem: LowerLevel, flow: Tensor) -> Linearisation:
    costs = Linearisation(problem.folded(), problem.fold.add_tensor(flow.detach()), check=False)
    costs.strict = False
    return costs


def _rounding(costs: Linearisation) -> float:
    return max(1000 * torch.finfo(costs.problem.dtype).eps, 1e-9)


def require_separate_rows(costs: Linearisation) -> None:
    """If rows are separate, a factor on each row of c̄ comes out as that on the same row of Jᵀc̄."""
    if len(costs.flow) == 1:
        return
    random = torch.Generator().manual_seed(0)
    probe = (1 + torch.rand(costs.cost.shape, generator=random)).to(costs.cost)
    factor = torch.linspace(1, 2, len(probe)).to(probe)[:, None]
    plain = costs.pull(probe)
    if (costs.pull(factor * probe) - factor * plain).abs().max() > _rounding(
        costs
    ) * plain.abs().max():
        raise InputError(
            "cost: one row of the batch depends on another row's flows, but the exact solver takes "
            "each row as a problem of its own. For travellers who share the roads, use classes: "
            "see TravellerClass."
        )


def require_rising(costs: Linearisation) -> None:
    """Refuse a cost that falls as all flows grow, and warn of one that falls on some links."""
    flow = costs.flow.detach()
    change = flow * costs.pull(flow)  # adds up to xᵀJx
    noise = _rounding(costs) * (flow * costs.cost.detach()).abs().sum(1)
    falling = change < -noise[:, None]
    if not falling.any():
        return
    row, link = divmod(int(change.nan_to_num().argmin()), change.shape[1])
    where = f"the time of {costs.problem.describe(link)} falls as flow rises, at flow "
    where += f"{flow[row, link]:g}"
    if (change.sum(1) < -noise).any():
        raise InputError(
            f"cost: {where}. The equilibrium is then not stable, and has no gradient. Use a cost "
            "that does not fall."
        )
    if costs.diagonal()[1]:
        warn(
            f"cost: {where}. The equilibrium may be one of several, and its gradient may mislead. "
            "Use a cost that does not fall.",
            ConvergenceWarning,
        )
