"""Measure torch_botec and its peers side by side, and print the table of docs/performance.md.

    python scripts/benchmark [PART ...]

Every answer is checked against the other side's before it is timed. Everything is in float64, on
one thread unless the row says otherwise, and after compilation.
"""

import argparse

import assignment
import choices
import fresno
import jitter
import planners
import projection
import recursion
import region
import scaling
import streets
import torch
import training

PARTS = {
    "sioux-falls": recursion.sioux_falls,
    "chicago": recursion.chicago,
    "long-run": recursion.long_run,
    "floor": recursion.floor,
    "training": training.all_rows,
    "peers": assignment.against_peers,
    "release": region.against_release,
    "warm": region.warm,
    "costs": region.other_costs,
    "select-link": region.proportional,
    "region-threads": region.two_threads,
    "chicago-regional": region.largest,
    "jitter": jitter.failures,
    "classes": planners.classes_and_turns,
    "reading": planners.reading,
    "fresno": fresno.held_out_errors,
    "gradients": assignment.gradients,
    "design-step": assignment.design_step,
    "projection": projection.signal_plans,
    "signals": streets.all_rows,
    "rerouting": streets.rerouting,
    "ten-projects": choices.ten_projects,
    "twenty-projects": choices.twenty_projects,
    "larger-projects": choices.larger_networks,
    "chicago-projects": choices.chicago_projects,
    "tolls": choices.few_tolls,
    "threads": scaling.threads,
    "size": scaling.size,
    "start-up": scaling.start_up,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    torch.set_num_threads(1)
    print("| work | ours | against | ratio | target |\n| --- | --- | --- | --- | --- |")
    for part in parts:
        for row in PARTS[part]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
