"""What SUMO makes of an export."""

import subprocess
from pathlib import Path
from xml.etree import ElementTree as ET

import pytest
from support import DATA, tensor

import torch_botec as tb
from torch_botec.problems import signals

sumo = pytest.importorskip("sumo", reason="the sumo extra is not installed")


def run(program, folder, *arguments):
    binary = Path(sumo.SUMO_HOME, "bin", program)
    subprocess.run(
        [binary, "--xml-validation", "never", *arguments],
        cwd=folder,
        check=True,
        capture_output=True,
    )


def discharged(folder, saturation, green=30):
    """Vehicles an hour of green that leave an approach which always has a queue."""
    spots = {"w": (-1, 0), "x": (0, 0), "e": (1, 0), "s": (0, -1), "n": (0, 1)}
    trips = {"origin": "ws", "destination": "en", "demand": [green / 60 * saturation, 10]}
    network = tb.Network(
        "wxsx", "xexn", free_flow_time=40, capacity=2700, **trips, coordinates=spots
    )
    groups = [signals.SignalGroup("main", {1: saturation}), signals.SignalGroup("side", {3: 1800})]
    junction = signals.Junction("x", groups, {("main", "side"): 5})
    problem = signals.SignalControl(network, signals.Signals([junction], 1.0))
    signals.export_sumo(
        problem,
        folder,
        signals.Plan(tensor(80), tensor([0, green + 5]), tensor([green, 70 - green])),
    )
    run("netconvert", folder, "-c", "area.netccfg")
    run("sumo", folder, "-c", "area.sumocfg", "--end", "2800", "--tripinfo-output", "trips.xml")
    trips = ET.parse(folder / "trips.xml").iter("tripinfo")
    count = sum(
        own.get("departLane").startswith("1_") and float(own.get("arrival")) >= 400 for own in trips
    )
    return count * 3600 / (2400 * green / 80)


@pytest.mark.parametrize("saturation", [1000, 1800, 2600, 3900])
def test_the_export_reproduces_saturation_flows(tmp_path, saturation):
    assert discharged(tmp_path, saturation) == pytest.approx(saturation, rel=0.06)


def test_movements_get_lanes_and_signals_of_their_own(tmp_path):
    spots = {"w": (-1, 0), "x": (0, 0), "e": (1, 0), "s": (0, -1), "n": (0, 1)}
    trips = {"origin": "wwes", "destination": "enwn", "demand": [400, 150, 500, 300]}
    network = tb.Network(
        "wxexsx", "xexwxn", free_flow_time=20, capacity=900, **trips, coordinates=spots
    )
    problem = signals.SignalControl(
        network, signals.read_signals(DATA / "formats" / "signals_v2.yaml")
    )
    signals.export_sumo(problem, tmp_path)
    run("netconvert", tmp_path, "-c", "area.netccfg")
    run("sumo", tmp_path, "-c", "area.sumocfg", "--end", "300")
    net = ET.parse(tmp_path / "area.net.xml")
    green = next(net.iter("phase")).get("state")
    turns = [own for own in net.iter("connection") if own.get("from") == "1"]
    assert {(c.get("to"), c.get("fromLane"), green[int(c.get("linkIndex"))]) for c in turns} == {
        ("2", "0", "G"),
        ("6", "1", "g"),
    }
