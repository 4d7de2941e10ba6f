"""The search where only a few entries of `y` may differ from 0: which, and how large.

A quadratic model of the objective, from its second derivatives, proposes entries to add or to swap.
A short descent then tries each proposal. Where none gains, a few entries change at random.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..autodiff.derivatives import pull
from .constraints.at_most import AtMost
from .loop import Descent, Loop

_POOL = 40  # entries outside the present ones that the model knows
_TRIALS = 4  # proposals of one model
_EVALUATIONS = 14  # of a trial
_MOST_DROPPED = 12  # entries whose swap is considered
_PATIENCE = 0.5  # of the iterations, without a gain
_LAST_SHARE = 0.06  # of the iterations, for the best set's own descent
_TINY = 1e-9


class _Model:
    """f(y + d) ≈ f + g·d + ½ dᵀHd on the entries `pool`, of which the first `count` are in use."""

    def __init__(self, loop: Loop, limit: AtMost, y: Tensor) -> None:
        problem, chosen = loop.problem, limit.chosen(y)
        loop.place(y)
        with torch.enable_grad():
            objective = problem().objective
            (gradient,) = torch.autograd.grad(objective, problem.y, create_graph=True)
            wish = limit.whole.tangent(y, -gradient.detach()).abs().masked_fill(chosen, 0.0)
            others = wish.argsort(descending=True)[: _POOL + limit.count // 2]
            self.pool = torch.cat([chosen.nonzero()[:, 0], others[wish[others] > 0]])
            self.y, self.limit, self.count = y, limit, int(chosen.sum())
            if not len(self.pool):
                return
            units = torch.nn.functional.one_hot(self.pool, len(y)).double()
            hessian = pull([gradient], [problem.y], [units])[0][:, self.pool]
        sizes, vectors = torch.linalg.eigh((hessian + hessian.T).nan_to_num(0.0, 0.0, 0.0) / 2)
        self.gradient = gradient.detach()[self.pool]
        least = 1e-4 * sizes.abs().max() + 0.01 * self.gradient.abs().max() + 1e-300
        self.hessian = vectors * sizes.abs().clamp_min(least) @ vectors.T

    def _best_on(self, sets: Tensor) -> tuple[Tensor, Tensor]:
        """For each row of places in the pool: the model's least value there, and the point."""
        box, now = self.limit.box, self.y[self.pool]
        low, high = box.lower[self.pool][sets], box.upper[self.pool][sets]
        right, block = (
            (self.hessian @ now - self.gradient)[sets],
            self.hessian[sets[..., None], sets[:, None]],
        )
        found = torch.linalg.solve(block, right).clamp(low, high)
        for i in list(range(sets.shape[1])) * 3:  # the others make up for those at a bound
            step = (right[:, i] - (block[:, i] * found).sum(1)) / block[:, i, i]
            found[:, i] = (found[:, i] + step).clamp(low[:, i], high[:, i])
        value = ((block @ found[..., None])[..., 0] / 2 - right).mul(found).sum(1)
        return value, found

    def _ranked(
        self, kept: list[list[int]], taken: list[int]
    ) -> Iterator[tuple[list[int], Tensor]]:
        """Each of `kept` with one more entry, best first, as places and a whole `y`."""
        sets = [[*own, j] for own in kept for j in range(len(self.pool)) if j not in taken]
        if not sets:
            return
        value, found = self._best_on(torch.tensor(sets))
        for k in value.argsort().tolist():
            places = self.pool[sets[k]]
            inward = torch.where(self.limit.box.upper[places] > 0, _TINY, -_TINY)
            yield (
                sets[k],
                torch.zeros_like(self.y).index_copy(
                    0, places, torch.where(found[k] == 0, inward, found[k])
                ),
            )

    def proposals(self) -> Iterator[Tensor]:
        used, room = list(range(self.count)), self.limit.count - self.count
        if len(self.pool) == self.count:
            return
        if room > 1:
            grown = used
            for _ in range(min(math.ceil(room / 3), len(self.pool) - self.count)):
                grown, y = next(self._ranked([grown], grown))
            yield y
        weakest = (
            (self.y[self.pool] ** 2 * self.hessian.diagonal())[: self.count].argsort().tolist()
        )
        dropped = [i for i in weakest if not self.limit.forced[self.pool[i]]][:_MOST_DROPPED]
        kept = [used] if room else [[j for j in used if j != i] for i in dropped]
        yield from (y for _, y in self._ranked(kept, used))


def _descend(loop: Loop, limit: AtMost, y: Tensor, most: float) -> Descent:
    loop.problem.constraint = limit.face(limit.chosen(y))
    try:
        return loop.descend(y, most)
    finally:
        loop.problem.constraint = limit


def _key(limit: AtMost, y: Tensor) -> tuple[int, ...]:
    return tuple(limit.chosen(y).nonzero()[:, 0].tolist())


def _shaken(loop: Loop, limit: AtMost, y: Tensor, random: torch.Generator) -> Tensor:
    """With some entries dropped, and often one added: it may pay only once it is large."""
    chosen = limit.chosen(y)
    used, unused = (own.nonzero()[:, 0] for own in (chosen & ~limit.forced, ~chosen))
    fewest = int(chosen.sum() == limit.count)
    count = int(torch.randint(fewest, 2 + len(used) // 2, (), generator=random))
    y = y.index_fill(0, used[torch.randperm(len(used), generator=random)[:count]], 0.0)
    if not count or torch.rand((), generator=random) < 0.5:
        added = unused[torch.randperm(len(unused), generator=random)[:1]]
        y[added] = loop.problem.random_start(random)[added]
    return y


def search(loop: Loop, limit: AtMost, good: list[Tensor], seed: int) -> None:
    settings, random, tried = (
        loop.settings,
        torch.Generator().manual_seed(seed),
        set[tuple[int, ...]](),
    )
    best = present = _descend(loop, limit, loop.start, 1)
    spent = gained_at = 1

    def attempt(y: Tensor) -> Descent:
        nonlocal best, spent, gained_at
        tried.add(_key(limit, y))
        found = _descend(loop, limit, y, _EVALUATIONS)
        spent += found.evaluations
        if found.objective < best.objective - 1e-5 * abs(best.objective):
            gained_at = spent
        best = found if found.objective < best.objective else best
        return found

    def goes_on() -> bool:
        return (
            spent < (1 - _LAST_SHARE) * settings.iterations - _EVALUATIONS
            and best.status != "optimal"
        )

    for y in good[:1]:
        attempt(y)
    while goes_on() and spent - gained_at < _PATIENCE * settings.iterations:
        fresh = (
            y for y in _Model(loop, limit, present.y).proposals() if _key(limit, y) not in tried
        )
        for _, y in zip(range(_TRIALS), fresh, strict=False):
            if goes_on() and (found := attempt(y)).objective < present.objective - 1e-6 * abs(
                present.objective
            ):
                present = found
                break
        else:
            present = attempt(_shaken(loop, limit, best.y, random)) if goes_on() else present
    _descend(loop, limit, best.y, 200)
