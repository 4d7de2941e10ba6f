"""What every solver takes and returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..autodiff.closures import rebuilt, tensors_in
from ..autodiff.derivatives import Twin, pull, transposed, twinned
from ..autodiff.linear import to_array
from ..autodiff.modes import differentiating
from ..errors import InputError, listing
from ..kernels.bpr import TOLL
from ..kernels.jit import Array
from ..kernels.simplices import Simplices
from .fold import Fold
from .route_sets import Search


class Curve(Protocol):
    """Elastic demand."""

    def __call__(self, pair_cost: Tensor) -> Tensor:
        """The demand at each pair's mean cost: (flat batch, pairs) -> the same."""

    def check(self, pair_cost: Tensor) -> None:
        """Refuse a curve that rises there."""


class LowerLevel(NamedTuple):
    """A batch of equilibrium problems. Solvers see the batch as one flat dimension.

    A link is a column of P here. What congests is a resource, which several links may share.
    """

    simplices: Simplices
    eta: float  # the largest, if the rows differ
    weighted: bool  # is the weight w the demand (pair entropy), or 1 (traveller entropy)?
    batch: tuple[int, ...]
    dtype: torch.dtype  # of the flows that `time` takes
    demand: Tensor  # (flat batch, pairs); with a `curve`, where to start from
    time: Callable[[Tensor], Tensor]  # (*batch, resources) -> the same
    surcharge: Tensor  # tolls and fixed costs; broadcasts to (*batch, links)
    bpr: tuple[Tensor, ...] | None  # the rows of `kernels.bpr` but the toll, if they give `time`
    describe: Callable[[int], str]  # names a resource in messages
    fold: Fold = Fold()
    preload: Tensor | None = None  # what `time` adds to the resources' flows
    curve: Curve | None = None
    search: Search | None = None  # what finds new routes, if they may grow
    place: Array | None = None  # where the warm start's routes stand, if some are left out
    dispersion: Tensor | None = None  # each row's η, (flat batch, 1), if it came as a tensor

    def etas(self) -> Array:
        """Each row's η: (flat batch,)."""
        if self.dispersion is None:
            return np.full(len(self.demand), self.eta)
        return to_array(self.dispersion)[:, 0].copy()

    def eta_column(self) -> Tensor | float:
        """η with its graph. It broadcasts to (flat batch, n)."""
        return self.eta if self.dispersion is None else self.dispersion

    @property
    def is_plain_bpr(self) -> bool:
        """Whether each link's cost is BPR in its own flow alone."""
        return self.bpr is not None and self.fold.resource is None and self.preload is None

    def in_rows(self, flat: Sequence[int]) -> str:
        """For a message: these rows of the flat batch, as the caller numbers them."""
        if not self.batch or not len(flat):
            return ""
        rows = np.array(np.unravel_index(flat, self.batch)).T.tolist()
        names = [own[0] if len(own) == 1 else tuple(own) for own in rows]
        return f", in batch row {listing(names, len(names))}"

    def describe_link(self, link: int) -> str:
        return self.describe(link if self.fold.resource is None else int(self.fold.resource[link]))

    def folded(self) -> LowerLevel:
        """The resources as links, without the costs that differ among those that share one."""
        if self.fold.resource is None:
            return self
        return self._replace(fold=Fold(), surcharge=self.surcharge.new_zeros(self.fold.size))

    def flat(self, values: Tensor) -> Tensor:
        """What broadcasts to (*batch, n), as (flat batch, n)."""
        return values.expand(*self.batch, -1).reshape(len(self.demand), values.shape[-1])

    def link_time(self, flow: Tensor, check: bool = True) -> Tensor:
        """(..., flat batch, links) -> the resources' times, in the dtype of `flow`."""
        flow = self.fold.add_tensor(flow)
        given = flow.to(self.dtype).reshape(*flow.shape[:-2], *self.batch, -1)
        time = self.time(given).expand_as(given).reshape_as(flow).to(flow.dtype)
        if check and not torch.isfinite(time.detach().sum()):
            require_finite("time", time, flow, self.describe)
        return time

    def cost_at(self, time: Tensor) -> Tensor:
        """Time plus surcharge: (..., flat batch, resources) -> (..., flat batch, links)."""
        surcharge = self.flat(self.surcharge) if self.surcharge.ndim > 1 else self.surcharge
        return self.fold.spread_tensor(time) + surcharge.to(time.dtype)

    def link_cost(self, flow: Tensor, check: bool = True) -> Tensor:
        """(..., flat batch, links) -> the same."""
        return self.cost_at(self.link_time(flow, check))

    def requires_grad(self, flow: Tensor) -> bool:
        """Whether anything that the equilibrium depends on wants a gradient."""
        inputs = (self.demand, self.surcharge, self.preload, self.dispersion, *(self.bpr or ()))
        if any(tensor is not None and tensor.requires_grad for tensor in inputs):
            return True
        return self.bpr is None and self.link_cost(flow).requires_grad

    def inputs(self) -> list[Tensor]:
        """All that wants a gradient, with what the user's functions close over."""
        if self.bpr is None or self.curve is not None:
            return tensors_in(self, lambda tensor: tensor.requires_grad)
        given = (self.demand, self.surcharge, self.preload, self.dispersion, *self.bpr)
        return list({id(t): t for t in given if t is not None and t.requires_grad}.values())

    def with_twin(
        self, outputs: Sequence[Tensor], twin: Callable[[LowerLevel, int], Sequence[Tensor]]
    ) -> tuple[Tensor, ...]:
        """Give further derivatives to `outputs`. twin(problem, order) computes them in torch."""
        inputs = self.inputs()
        return twinned(outputs, self.of_leaves(twin, inputs), inputs)

    def of_leaves(
        self, twin: Callable[[LowerLevel, int], Sequence[Tensor]], inputs: list[Tensor]
    ) -> Twin:
        return lambda leaves, order: twin(rebuilt(self, inputs, leaves), order)

    def table_rows(self) -> tuple[Tensor, ...]:
        assert self.bpr is not None
        return *self.bpr[:TOLL], self.surcharge, *self.bpr[TOLL:]

    def table(self) -> Array:
        """The BPR parameters and the surcharge, for the kernels: (flat batch, rows, links)."""
        rows = self.table_rows()
        table = np.empty((*self.batch, len(rows), self.surcharge.shape[-1]))
        for row, tensor in enumerate(rows):
            table[..., row, :] = tensor.numpy(force=True)
        return table.reshape(-1, *table.shape[-2:])

    def preloads(self) -> Sequence[Array | None]:
        """Each problem's."""
        if self.preload is None:
            return [None] * len(self.demand)
        return list(to_array(self.flat(self.preload)))


def require_finite(what: str, values: Tensor, flow: Tensor, describe: Callable[[int], str]) -> None:
    values, flow = values.flatten(0, -2), flow.flatten(0, -2)
    if not values.isfinite().all():
        row, link = (~values.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"cost: the {what} of {describe(link)} is {values[row, link].item()} at flow "
            f"{flow[row, link].item():g}. A cost must be finite and differentiable at every "
            "flow that the demand can put on a link."
        )


class Linearisation:
    """The link costs at some flows, and products with their transposed Jacobian J."""

    def __init__(self, problem: LowerLevel, flow: Tensor, check: bool = True) -> None:
        self.problem, self.strict = problem, True  # if not, a slope need not be finite
        with differentiating():
            self.flow = flow.detach().clone().requires_grad_()
            self.cost = problem.link_cost(self.flow, check)

    def pull(self, cost_bar: Tensor) -> Tensor:
        """Jᵀc̄: (flat batch, links) -> the same."""
        flow_bar = None
        if self.cost.requires_grad:
            (flow_bar,) = torch.autograd.grad(
                self.cost, self.flow, cost_bar, retain_graph=True, allow_unused=True
            )
        if flow_bar is None:
            return torch.zeros_like(cost_bar)
        if not torch.isfinite(flow_bar.sum()):
            # A curve like √x has no slope at 0, and a link without flow has none to shift.
            flow_bar = flow_bar.masked_fill(~torch.isfinite(flow_bar) & (self.flow == 0), 0.0)
            if self.strict and torch.isfinite(cost_bar).all():
                require_finite("slope", flow_bar, self.flow, self.problem.describe_link)
        return flow_bar

    @cached_property
    def _transposed(self) -> tuple[list[Tensor], list[Tensor]]:
        with differentiating():
            return transposed([self.cost], [self.flow])

    def push(self, flow_dot: Tensor) -> Tensor:
        """J ẋ: (flat batch, links) -> the same."""
        return pull(*self._transposed, [flow_dot[None]])[0][0].nan_to_num(0.0, 0.0, 0.0)

    def diagonal(self) -> tuple[Tensor, bool]:
        """Jᵀ1, and whether that is all of J: a separable cost has Jᵀv = (Jᵀ1) ∘ v for every v."""
        slope = self.pull(torch.ones_like(self.cost))
        probe = slope.new_tensor(np.random.default_rng(0).uniform(1.0, 2.0, slope.shape))
        size = slope.abs()
        rounding = max(100 * torch.finfo(self.problem.dtype).eps, 1e-12)
        noise = rounding * (size + 1e-3 * size.max())
        return slope, bool(((self.pull(probe) - slope * probe).abs() <= noise).all())


@dataclass
class BackwardReport:
    """How the last backward solve of the exact solver went; the worst over a batch."""

    iterations: int = 0
    residual: float = 0.0


class RouteFlows(Protocol):
    """Other route flows than the solver loaded. `flow` and `demand` are the solved ones."""

    def routes(self) -> Simplices: ...

    def shares(self, flow: Tensor, demand: Tensor) -> Tensor: ...

    def part_using(self, flow: Tensor, demand: Tensor, chosen: Array) -> Tensor: ...

    def link_flow(self, flow: Tensor, demand: Tensor) -> Tensor: ...

    def pair_mean(self, flow: Tensor, demand: Tensor, link_values: Tensor) -> Tensor: ...


class Solution(NamedTuple):
    """Tensors have the flat batch first. Route-sized results are worked out only when asked for."""

    simplices: Simplices
    flow: Tensor
    time: Tensor  # of the resources
    demand: Tensor
    shares: Callable[[], Tensor]
    logits: Callable[[], Tensor]  # normalised
    iterations: int
    step_sizes: Array | None = None  # (flat batch, steps), from mirror descent
    residuals: Array | None = None  # (iterations + 1, flat batch), from a solver with a tolerance
    backward: BackwardReport | None = None
    proportional: RouteFlows | None = None  # at Wardrop's equilibrium
    converged: Array | None = None  # (flat batch,), unless all rows are

    def mask(self) -> Tensor:
        """Which rows have converged: (flat batch,)."""
        found = np.ones(len(self.flow), bool) if self.converged is None else self.converged
        return torch.tensor(found, device=self.flow.device)

    def short_rows(self) -> list[int]:
        return (~self.mask()).nonzero()[:, 0].tolist()
