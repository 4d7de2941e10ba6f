"""One run of the search: its clock, its history, its checkpoint and its result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from ...optim import checkpoint as checkpoints
from ...optim.loop import CHECKPOINT_SHARE, OutOfIterations, Record
from .search import Search

_RECORD_EVERY = 0.5  # seconds, or a hundredth of the time so far


class Selection(NamedTuple):
    """What `ProjectSelection.solve` found.

    No allowed set has an objective below `lower_bound`, and `gap` is its distance, as a share of
    the objective. Both are None where there is no valid bound, and `why_no_bound` then says why.
    `status` is "optimal", or "limit" if time ran out.
    """

    built: list[Hashable]
    objective: float
    initial_objective: float
    spending: float
    lower_bound: float | None
    gap: float | None
    why_no_bound: str | None
    status: str
    solves: int
    nodes: int
    history: list[Record]
    seconds: float


class Run:
    def __init__(
        self,
        search: Search,
        identity: dict[str, Any],
        path: checkpoints.PathLike | None,
        callback: Callable[[Record], Any] | None,
        time_limit: float,
        most_solves: float,
    ) -> None:
        self.search, self.identity, self.path, self.callback = search, identity, path, callback
        self.time_limit, self.most_solves = time_limit, most_solves
        self.history: list[Record] = []
        self._began, self._record_at, self._save_at = time.perf_counter(), 0.0, 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def restore(self, path: checkpoints.PathLike) -> None:
        stored = checkpoints.load(path)
        checkpoints.require_same(path, stored["identity"], self.identity)
        self.search.restore(stored["search"])
        self.history, self._began = stored["history"], self._began - stored["seconds"]
        for record in self.history if self.callback else ():
            self.callback(record)  # type: ignore[misc]

    def save(self) -> None:
        if self.path is not None:
            began = self.seconds
            state = {
                "identity": self.identity,
                "search": self.search.state(),
                "history": self.history,
            }
            checkpoints.save(self.path, state | {"seconds": began})
            self._save_at = began + max((self.seconds - began) / CHECKPOINT_SHARE, 1.0)

    def record(self) -> None:
        search, seconds = self.search, self.seconds
        record = {"iteration": len(self.history), "objective": search.objective, "seconds": seconds}
        record |= {"solves": len(search.values), "nodes": search.nodes}
        if math.isfinite(search.lower_bound):
            record["lower_bound"] = search.lower_bound
        self.history.append(record)
        self._record_at = seconds + max(_RECORD_EVERY, seconds / 100)
        if self.callback:
            self.callback(record)

    def pause(self) -> None:
        seconds = self.seconds
        if seconds >= self._record_at or self.search.objective != self.history[-1]["objective"]:
            self.record()
        if seconds >= self.time_limit or len(self.search.values) >= self.most_solves:
            raise OutOfIterations
        if seconds >= self._save_at:
            self.save()

    def result(self, why_no_bound: str | None) -> Selection:
        search, own = self.search, self.search.portfolio
        bound = search.lower_bound if math.isfinite(search.lower_bound) else None
        return Selection(
            own.ids(search.best),
            search.objective,
            search.values[0],
            own.spending(search.best),
            bound,
            None if bound is None else (search.objective - bound) / (abs(search.objective) or 1.0),
            why_no_bound if bound is None else None,
            "optimal" if search.is_proved else "limit",
            len(search.values),
            search.nodes,
            self.history,
            self.seconds,
        )
