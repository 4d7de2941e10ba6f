"""Runs SUMO on a scenario, with programs of ours."""

from __future__ import annotations

import math
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as ET

from ...errors import InputError
from ...network.streets import Program
from .files import Configuration
from .programs import write_programs

_DRAINING = 600.0  # seconds after the end, so that a plan cannot gain by leaving queues behind


class Simulated(NamedTuple):
    delay: float  # seconds a vehicle: time lost, and the wait to enter
    teleports: int
    work: float  # the vehicle-seconds that were simulated


def find_sumo() -> str | None:
    home = os.environ.get("SUMO_HOME")
    if not home and find_spec("sumo"):
        home = getattr(import_module("sumo"), "SUMO_HOME", None)
    return (home and shutil.which("sumo", path=str(Path(home, "bin")))) or shutil.which("sumo")


def simulate(scenario: Configuration, programs: Iterable[Program], seed: int) -> Simulated:
    if not (binary := find_sumo()):
        raise InputError("The check needs SUMO. Install torch_botec[sumo], or set SUMO_HOME.")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        # Detectors write beside their own file, so they are loaded from copies.
        files = [
            str(shutil.copy(own, scratch / f"{k}.{own.name}"))
            for k, own in enumerate(scenario.additional)
        ]
        write_programs(programs, scratch / "plan.add.xml", "torch_botec_check")
        options = {
            "net-file": scenario.net.resolve(),
            "route-files": ",".join(str(own.resolve()) for own in scenario.routes),
            "additional-files": ",".join([*files, "plan.add.xml"]),
            "begin": scenario.begin,
            "end": scenario.end + _DRAINING if scenario.end < math.inf else -1,
            "scale": scenario.scale,
            "seed": seed,
            "tripinfo-output": "trips.xml",
            "statistic-output": "totals.xml",
        }
        options |= dict.fromkeys(
            ("xml-validation", "xml-validation.net", "xml-validation.routes"), "never"
        )
        flags = [
            "no-step-log",
            "no-warnings",
            "tripinfo-output.write-unfinished",
            "tripinfo-output.write-undeparted",
        ]
        command = [
            binary,
            *(f"--{k}={v}" for k, v in options.items() if v != ""),
            *(f"--{k}" for k in flags),
        ]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if done.returncode:
            raise InputError(f"SUMO cannot run {scenario.path}: {done.stderr.strip()[-500:]}")
        trips = [own.attrib for own in ET.parse(scratch / "trips.xml").iter("tripinfo")]
        teleports = int(next(ET.parse(scratch / "totals.xml").iter("teleports")).attrib["total"])
    delays = []
    for trip in trips:
        depart, late = float(trip["depart"]), float(trip["departDelay"])
        if (depart if depart >= 0 else scenario.end + _DRAINING) - late < scenario.end:
            delays.append(float(trip["timeLoss"]) + late)
    work = sum(max(float(trip["duration"]), 0.0) for trip in trips)
    return Simulated(sum(delays) / max(len(delays), 1), teleports, work)
