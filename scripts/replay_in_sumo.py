"""Replay the plans of a signals run in SUMO, and print the delays beside the model's.

    torch-botec experiment=signals hydra.run.dir=outputs/signals
    python scripts/replay_in_sumo.py outputs/signals

It needs the `sumo` extra. Each plan is driven with the route flows of its own equilibrium. Delay
is SUMO's time loss plus the wait to enter the network, in vehicle-hours an hour.
"""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import tempfile
from pathlib import Path
from xml.etree import ElementTree as ET


def run(program: str, folder: Path, *arguments: str) -> None:
    import sumo

    command = [str(Path(sumo.SUMO_HOME, "bin", program)), "--xml-validation", "never", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{program} failed in {folder}:\n{done.stderr}")


def simulate(folder: Path, seed: int) -> tuple[float, int, int]:
    """The hours of delay, the stops, and the vehicles that SUMO had to lift out of a jam."""
    with tempfile.TemporaryDirectory() as scratch:
        trips, totals = Path(scratch, "trips.xml"), Path(scratch, "totals.xml")
        outputs = ("--tripinfo-output", str(trips), "--statistic-output", str(totals))
        run("sumo", folder, "-c", "area.sumocfg", "--seed", str(seed), *outputs)
        rows = [row.attrib for row in ET.parse(trips).iter("tripinfo")]
        lifted = int(next(ET.parse(totals).iter("teleports")).attrib["total"])
    hours = sum(float(row["timeLoss"]) + float(row["departDelay"]) for row in rows) / 3600
    return hours, sum(int(row["waitingCount"]) for row in rows), lifted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="the output folder of experiment=signals")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plans", nargs="+", help="by default all")
    arguments = parser.parse_args()
    if arguments.seeds < 2 or not (arguments.run / "sumo").is_dir():
        parser.error("give a run with a sumo folder, and two seeds or more")
    result = json.loads((arguments.run / "result.json").read_text())
    print("| plan | model's delay | SUMO's delay, mean ± deviation | SUMO's halts | teleports |")
    print("| --- | --- | --- | --- | --- |")
    for name, model in result["rounded_plans"].items():
        if arguments.plans and name not in arguments.plans:
            continue
        folder, period = arguments.run / "sumo" / name, result["period"]
        run("netconvert", folder, "-c", "area.netccfg")
        hours, stops, lifted = zip(
            *(simulate(folder, s) for s in range(arguments.seeds)), strict=True
        )
        mean, deviation = statistics.mean(hours) / period, statistics.stdev(hours) / period
        cells = (
            f"{mean:.1f} ± {deviation:.1f} | {statistics.mean(stops) / period:,.0f} | {sum(lifted)}"
        )
        print(f"| {name} | {model.get('delay', float('nan')):.1f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
