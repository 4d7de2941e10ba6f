"""Which programs to put on the street: the search's best by the model, or by a check in SUMO."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from statistics import fmean
from typing import Any, NamedTuple

from ...io.sumo.simulator import Simulated, simulate
from ...network.streets import Program
from .program_control import ProgramControl

_MOST_PLANS = 14
_WORK = 1.5e7  # vehicle-seconds that a check may simulate; SUMO takes about a minute for 1e7
_ALIKE = 0.04  # cycles within this share of each other
_MOST_SEEDS = 6
_FIRST_SEED = 7001
_MORE_TELEPORTS = 0.75  # a run, above today's


class Verdict(NamedTuple):
    """`programs` are today's unless `improved`. `candidates` has a row for each plan considered."""

    programs: dict[str, Program]
    improved: bool
    checked: bool
    candidates: list[dict[str, Any]]


def _longest_cycle(programs: dict[str, Program]) -> float:
    return max(own.cycle for own in programs.values())


def shortlist(problem: ProgramControl) -> list[dict[str, Any]]:
    """Today's programs, and then the others by the model's objective, the varied ones first."""
    stages = problem.stages
    plans = {"Webster": problem.webster_programs()}
    for y in (problem.y, *problem.minima):
        if (own := stages.programs_of(stages.whole(y))) not in plans.values():
            plans[f"search {len(plans)}"] = own
    rows: list[dict[str, Any]] = [
        {"plan": name, "programs": own} | problem.score(own) for name, own in plans.items()
    ]
    today = problem.existing_programs
    rows.sort(key=lambda row: row["objective"])
    # Descents that end at one cycle mostly share their faults, so others get their turn first.
    seen, varied, alike = Counter[int](), [], []
    for row in rows:
        band = round(math.log(_longest_cycle(row["programs"])) / _ALIKE)
        seen[band] += 1
        if seen[band] <= 2:
            varied.append(row)
        else:
            alike.append(row)
    rows = varied + alike
    return [{"plan": "existing", "programs": today} | problem.score(today), *rows[:_MOST_PLANS]]


def _race(
    problem: ProgramControl, rows: list[dict[str, Any]], seed: int, tick: Callable[[], Any]
) -> int:
    """Every plan runs once, the better half again, and so on. Returns the winner's place."""
    runs: list[list[Simulated]] = [[] for _ in rows]

    def run(k: int) -> None:
        # Today's may be actuated, so SUMO runs its own.
        programs = rows[k]["programs"].values() if k else ()
        own = _FIRST_SEED + _MOST_SEEDS * seed + len(runs[k])
        runs[k].append(simulate(problem.scenario.configuration, programs, own))
        rows[k]["sumo_delay"] = fmean(found.delay for found in runs[k])
        rows[k]["sumo_teleports"] = fmean(found.teleports for found in runs[k])
        rows[k]["sumo_runs"] = len(runs[k])
        tick()

    def standing(k: int) -> tuple[bool, float]:
        return rows[k]["sumo_teleports"] > rows[0]["sumo_teleports"] + _MORE_TELEPORTS, rows[k][
            "sumo_delay"
        ]

    run(0)
    left = max(int(_WORK / max(runs[0][0].work, 1.0)) - 1, 2)
    racing = list(range(1, min(len(rows), 1 + max(left // 2, min(left, 3)))))
    for seeds in range(1, _MOST_SEEDS + 1):
        due = [k for k in (0, *racing) if len(runs[k]) < seeds]
        if len(due) > left:
            break
        for k in due:
            run(k)
        left -= len(due)
        racing = sorted(racing, key=standing)[: max(math.ceil(0.6 * len(racing)), 2)]
    return min((0, *racing), key=standing)


def choose_programs(
    problem: ProgramControl,
    *,
    check: bool = False,
    seed: int = 0,
    callback: Callable[[], Any] | None = None,
) -> Verdict:
    """The best of the last search's plans in whole seconds, or today's if none beats it.

    With `check`, SUMO decides among the best few, by delay. A plan with more teleports than today's
    comes last. `callback` is called after each simulation.
    """
    rows = shortlist(problem)
    if check:
        best = _race(problem, rows, seed, callback or (lambda: None))
    else:
        best = min(range(len(rows)), key=lambda k: rows[k]["objective"])
    programs = rows[best]["programs"]
    for k, row in enumerate(rows):
        row |= {
            "chosen": k == best,
            "cycle": _longest_cycle(row.pop("programs")),
        }
    return Verdict(programs, best > 0, check, rows)
