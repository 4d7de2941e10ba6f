"""A function of plain tensors, as one that every transform of torch can take, to any order.

The function need only support reverse mode, repeatedly. Each derivative of it is again such a
function, and each vmap one more leading dimension, so one `autograd.Function` serves them all. A
forward derivative is the transpose of a reverse one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .modes import differentiating, is_wrapped, unstack

Tensors = list[Tensor]
# (inputs, instances, order) -> leaves and outputs, whose graph is right up to that order. With more
# than one instance, as under vmap, all have the instances as a first dimension.
Graph = Callable[[Tensors, int, int], tuple[Tensors, Tensors]]
Twin = Callable[[Tensors, int], Sequence[Tensor]]  # (leaves, order) -> outputs
# Whether the graph of a backward pass will be differentiated by its adjoints alone.
_only_adjoints = ContextVar("only_adjoints", default=False)


@contextmanager
def _setting(only_adjoints: bool) -> Iterator[None]:
    token = _only_adjoints.set(only_adjoints)
    try:
        yield
    finally:
        _only_adjoints.reset(token)


def pull(outputs: Tensors, leaves: Tensors, bars: Tensors, again: bool = False) -> Tensors:
    """The leaves' adjoints. They and `bars` have directions first. `again` records a graph."""
    used = [i for i, output in enumerate(outputs) if output.requires_grad]
    wanted, count = [leaf for leaf in leaves if leaf.requires_grad], len(bars[0])

    def grad(seeds: Tensors, stacked: bool) -> Sequence[Tensor | None]:
        ends = [outputs[i] for i in used]
        return torch.autograd.grad(ends, wanted, seeds, True, again, True, True, stacked)

    found: Sequence[Tensor | None] = [None] * len(wanted)
    if used and wanted and count == 1:
        found = [g if g is None else g[None] for g in grad([bars[i][0] for i in used], False)]
    elif used and wanted:
        found = grad([bars[i] for i in used], True)
    known = {id(leaf): g for leaf, g in zip(wanted, found, strict=True) if g is not None}
    return [
        known[id(leaf)] if id(leaf) in known else leaf.new_zeros(count, *leaf.shape)
        for leaf in leaves
    ]


def transposed(outputs: Tensors, leaves: Tensors, last: bool = True) -> tuple[Tensors, Tensors]:
    """A graph whose reverse derivative is the forward derivative of this one.

    Unless that is the `last` derivative, the graph also depends on the leaves.
    """
    # Any adjoint would do. One without a pattern brings out the warnings that a loss could.
    bars = [torch.arange(1, o.numel() + 1).to(o).sin().view_as(o).requires_grad_() for o in outputs]
    with _setting(last):
        return [own[0] for own in pull(outputs, leaves, [bar[None] for bar in bars], True)], bars


@dataclass(frozen=True)
class _Derivative:
    """Its arguments are the function's own inputs, then the seeds of each derivative in turn."""

    graph: Graph
    counts: tuple[int, ...]  # of the arguments up to the inputs, and up to each derivative's seeds
    reverse: tuple[bool, ...] = ()
    dims: int = 0  # how many leading dimensions vmap has given every argument

    def further(self, seeds: int, reverse: bool) -> _Derivative:
        counts = (*self.counts, self.counts[-1] + seeds)
        return replace(self, counts=counts, reverse=(*self.reverse, reverse))

    def _once(self, arguments: Tensors, instances: int) -> Tensors:
        """Only the last seeds, and the results, have directions first."""
        leaves, outputs = self.graph(arguments[: self.counts[0]], instances, len(self.reverse))
        for depth, reverse in enumerate(self.reverse, 1):
            seeds = arguments[self.counts[depth - 1] : self.counts[depth]]
            last = depth == len(self.reverse)
            ends = (outputs, leaves) if reverse else transposed(outputs, leaves, last)
            if last:
                return pull(*ends, seeds)
            seeds = [seed.detach().clone().requires_grad_() for seed in seeds]
            outputs = [own[0] for own in pull(*ends, [seed[None] for seed in seeds], True)]
            leaves = [*leaves, *seeds]
        return [output[None] for output in outputs]

    def evaluate(self, arguments: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Sort vmap's dimensions by what varies along them: the inputs, which make instances; the
        last seeds alone, which share one backward pass; or earlier seeds, which need one each.
        """
        dims, last = range(self.dims), self.counts[-2] if self.reverse else self.counts[0]
        sizes = [max(own.shape[d] for own in arguments) for d in dims]

        def kind(d: int) -> int:
            first = next((i for i, own in enumerate(arguments) if own.shape[d] > 1), last)
            return 2 if first < self.counts[0] else 0 if first < last else 1

        order = sorted(dims, key=kind)
        passes, directions, instances = (
            math.prod(sizes[d] for d in dims if kind(d) == own) for own in range(3)
        )

        def sorted_out(own: Tensor) -> Tensor:
            shape = own.shape[self.dims :]
            own = own.expand((*sizes, *shape)).movedim(order, list(dims))
            return own.reshape(passes, directions, *[instances] * (instances > 1), *shape)

        def restored(rows: Sequence[Tensor]) -> Tensor:
            shape = rows[0].shape[1 + (instances > 1) :]
            own = torch.stack(list(rows)).reshape(tuple(sizes[d] for d in order) + shape)
            return own.movedim(list(dims), order).detach()

        given, found = [sorted_out(own.detach()) for own in arguments], []
        with differentiating(), _setting(False):
            for p in range(passes):
                own = [*(a[p, 0] for a in given[:last]), *(a[p] for a in given[last:])]
                found.append([result.detach() for result in self._once(own, instances)])
        return tuple(map(restored, zip(*found, strict=True)))

    def seeded(self, arguments: Sequence[Tensor], seeds: Sequence[Tensor], reverse: bool) -> Any:
        if _only_adjoints.get() and reverse and not self.reverse and not self.dims:
            leaves, outputs = self.graph([own.detach() for own in arguments], 1, 1)
            return [own[0] for own in pull(outputs, leaves, [seed[None] for seed in seeds], True)]
        further = self.further(len(seeds), reverse)
        if any(map(is_wrapped, seeds)) or not (stacked := unstack(seeds)):
            return _Apply.apply(further, *arguments, *seeds)
        given = *(own[None] for own in arguments), *stacked[0]
        return tuple(map(stacked[1], _Apply.apply(replace(further, dims=self.dims + 1), *given)))


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(derivative: _Derivative, *arguments: Tensor) -> Any:
        return derivative.evaluate(arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.derivative, *arguments = inputs
        ctx.save_for_backward(*arguments)
        ctx.save_for_forward(*arguments)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> Any:
        return None, *ctx.derivative.seeded(ctx.saved_tensors, bars, reverse=True)

    @staticmethod
    def jvp(ctx: Any, *dots: Any) -> Any:
        return ctx.derivative.seeded(ctx.saved_tensors, dots[1:], reverse=False)

    @staticmethod
    def vmap(info: Any, in_dims: Any, derivative: _Derivative, *arguments: Tensor) -> Any:
        pairs = zip(arguments, in_dims[1:], strict=True)
        given = [own[None] if dim is None else own.movedim(dim, 0) for own, dim in pairs]
        found = _Apply.apply(replace(derivative, dims=derivative.dims + 1), *given)
        return found, (0,) * len(found)


def lifted(graph: Graph, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The outputs of `graph`, as functions of `inputs` under whichever transforms are active."""
    return _Apply.apply(_Derivative(graph, (len(inputs),)), *inputs)


def _fresh(twin: Twin) -> Graph:
    def graph(inputs: Tensors, instances: int, order: int) -> tuple[Tensors, Tensors]:
        leaves = [own.clone().requires_grad_(order > 0) for own in inputs]
        return leaves, list(twin(leaves, order))

    return graph


def recomputed(twin: Twin, *inputs: Tensor) -> tuple[Tensor, ...]:
    """The outputs of `twin`. No graph is kept: each derivative runs it again, for its own order."""
    return lifted(_fresh(twin), inputs)


class _Twinned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, given: tuple[Twin, int], *tensors: Tensor) -> Any:
        ctx.twin, ctx.count = given
        ctx.save_for_backward(*tensors[: ctx.count])
        outputs = tensors[ctx.count :]
        ctx.shapes = [output.shape for output in outputs]
        ctx.set_materialize_grads(False)
        return tuple(output.detach() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> Any:
        if not torch.is_grad_enabled():
            return None, *[None] * ctx.count, *bars
        return (
            None,
            *twin_adjoints(ctx.twin, ctx.saved_tensors, bars, ctx.shapes),
            *[None] * len(bars),
        )


def twin_adjoints(
    twin: Twin,
    inputs: Sequence[Tensor],
    bars: Sequence[Tensor | None],
    shapes: Sequence[torch.Size],
) -> Sequence[Tensor | None]:
    """The adjoints of the inputs, with a graph. `bars` are those of outputs of these shapes."""
    first = next((bar for bar in bars if bar is not None), None)
    if first is None:
        return [None] * len(inputs)
    like: Any = {"dtype": first.dtype, "device": first.device}
    pairs = zip(bars, shapes, strict=True)
    seeds = [torch.zeros(shape, **like) if bar is None else bar for bar, shape in pairs]
    return _Derivative(_fresh(twin), (len(inputs),)).seeded(inputs, seeds, reverse=True)


def twinned(outputs: Sequence[Tensor], twin: Twin, inputs: Tensors) -> tuple[Tensor, ...]:
    """`outputs`, whose own graph is quick but gives first derivatives only.

    A backward pass that records a graph goes through `twin` instead, which computes the same from
    `inputs`.
    """
    return _Twinned.apply((twin, len(inputs)), *inputs, *outputs)
