"""SUMO scenarios in, and plans out."""

import gzip
import subprocess
from pathlib import Path
from xml.etree import ElementTree as ET

import pytest
import torch
from command import call, table
from support import close, public

import torch_botec as tb
from torch_botec.io.sumo.simulator import Simulated, simulate
from torch_botec.problems import signals
from torch_botec.problems.signals import verdict

sumo = pytest.importorskip("sumo", reason="the sumo extra is not installed")
ROUTES = """<routes>
  <vType id="bus" vClass="bus"/>
  <route id="east" edges="left0A0 A0B0 B0right0"/>
  <routeDistribution id="mix">
    <route edges="bottom0A0 A0top0" probability="3"/>
    <route edges="bottom0A0 A0B0 B0top1" probability="1"/>
  </routeDistribution>
  <flow id="main" route="east" begin="0" end="0:10:00" vehsPerHour="720"/>
  <flow id="back" from="right0B0" to="A0left0" begin="0" end="600" period="exp(0.1)"/>
  <flow id="side" route="mix" begin="0" end="600" number="24"/>
  <trip id="one" type="bus" depart="5" from="top1B0" to="A0left0" via="B0A0"/>
  <vehicle id="late" depart="700" route="east"/>
</routes>"""


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    path = tmp_path_factory.mktemp("net") / "two.net.xml"
    options = (
        "--grid --grid.x-number 2 --grid.y-number 1 --grid.length 120 --grid.attach-length 200"
    )
    command = [Path(sumo.SUMO_HOME, "bin", "netgenerate"), *options.split(), "--tls.set", "A0,B0"]
    subprocess.run([*command, "-o", path], check=True, capture_output=True)
    return path.read_text()


def written(folder, net, routes=ROUTES, more="<additional/>"):
    (folder / "two.net.xml.gz").write_bytes(gzip.compress(net.encode()))
    (folder / "two.rou.xml").write_text(routes, encoding="utf-8-sig")
    (folder / "two.add.xml").write_text(more)
    names = {
        "net-file": "two.net.xml.gz",
        "route-files": "two.rou.xml",
        "a": "two.add.xml",
        "end": 600,
    }
    inner = "".join(f'<{key} value="{value}"/>' for key, value in names.items())
    (folder / "two.sumocfg").write_text(f"<configuration>{inner}</configuration>")
    return folder / "two.sumocfg"


def test_trips_routes_and_flows_become_hourly_demand(tmp_path, net):
    network = tb.read_network(written(tmp_path, net))
    assert dict(zip(network.pairs, network.demand.tolist(), strict=True)) == pytest.approx(
        {
            ("left0A0 start", "B0right0 end", "passenger"): 720,
            ("right0B0 start", "A0left0 end", "passenger"): 360,
            ("bottom0A0 start", "A0top0 end", "passenger"): 108,
            ("bottom0A0 start", "B0top1 end", "passenger"): 36,
            ("top1B0 start", "A0left0 end", "bus"): 6,
        }
    )
    close(tb.assign(network).link_flow[network.link_index("left0A0>A0B0")], 720)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('route="mix"', 'route="none"', "<flow id='side'> refers to 'none'"),
        ("A0B0 B0right0", "B0right0", "<flow id='main'> goes from edge 'left0A0' to 'B0right0'"),
        ('to="A0left0" begin', 'to="nowhere" begin', "takes edge 'nowhere'"),
        ('from="top1B0"', 'fromTaz="7"', "duarouter"),
        ('number="24"', 'number="many"', "number='many'"),
        ("</routes>", "", r"two.rou.xml, line \d+: is not valid XML"),
    ],
)
def test_a_fault_is_named_with_its_element(tmp_path, net, old, new, message):
    with pytest.raises(tb.InputError, match=message):
        signals.read_scenario(written(tmp_path, net, ROUTES.replace(old, new)))


def test_an_actuated_program_and_what_is_left_out_are_reported(tmp_path, net):
    net = net.replace('id="A0" type="static"', 'id="A0" type="actuated"')
    with pytest.warns(tb.InputWarning) as said:
        scenario = signals.read_scenario(
            written(tmp_path, net, ROUTES.replace("</routes>", "<person/></routes>"))
        )
    assert scenario.retimed == ("B0",)
    assert [str(own.message).partition(". ")[0].rpartition(": ")[2] for own in said] == [
        "1 <person>.",
        "Signal A0 is actuated",
    ]


def test_the_gradient_goes_through_the_equilibrium_and_the_queues():
    problem = signals.ProgramControl(
        signals.read_scenario(public("sumo/ingolstadt7/ingolstadt7.sumocfg"))
    )
    random, problem.layer.tol = torch.Generator().manual_seed(0), 1e-12
    y = problem.good_starts()[4] + 0.003 * torch.rand(len(problem.y), generator=random)
    direction, values = torch.randn(len(y), generator=random).double(), []
    for step in (1e-8, -1e-8, 0):
        problem.y.data.copy_(y + step * direction)
        values.append(problem().objective)
    close(
        torch.autograd.grad(values[2], problem.y)[0] @ direction,
        (values[0] - values[1]) / 2e-8,
        1e-3,
    )


def test_the_command_writes_a_plan_that_keeps_the_stages_and_wins_in_sumo(
    tmp_path, net, monkeypatch
):
    monkeypatch.setattr(verdict, "_WORK", 1e5)
    net = net.replace('duration="42"', 'duration="42" minDur="12"')
    path = written(tmp_path, net)
    found = call(
        tmp_path / "run",
        "experiment=signals",
        "network=files",
        f"network.path={path}",
        "iterations=60",
    )
    assert found["checked"]
    assert found["improved"]
    old, new = (
        {own.get("id"): own for own in root.iter("tlLogic")}
        for root in (ET.fromstring(net), ET.parse(tmp_path / "run" / "plan.add.xml"))
    )
    assert new.keys() == {"A0", "B0"}
    for name in new:
        for before, after in zip(old[name], new[name], strict=True):
            assert after.get("state") == before.get("state")
            if "y" in before.get("state"):
                assert after.get("duration") == before.get("duration")
            else:
                assert int(after.get("duration")) >= 12
    scenario = signals.read_scenario(path)
    planned = signals.read_scenario(
        written(tmp_path, net, more=(tmp_path / "run" / "plan.add.xml").read_text())
    )
    (tmp_path / "two.add.xml").write_text("<additional/>")
    delays = [
        simulate(scenario.configuration, own.programs.values(), 1).delay
        for own in (scenario, planned)
    ]
    assert delays[1] < 0.8 * delays[0]
    assert {"saturation", "delay", "queue", "delay_before"} <= table(
        tmp_path / "run" / "approaches.csv"
    ).keys()


@pytest.mark.parametrize("others", [Simulated(31.0, 0, 1e6), Simulated(20.0, 2, 1e6)])
def test_the_existing_plan_stays_if_no_other_wins_without_more_teleports(
    tmp_path, net, monkeypatch, others
):
    problem = signals.ProgramControl(signals.read_scenario(written(tmp_path, net)))
    assert problem.programs == problem.existing_programs
    tb.optimize(problem, iterations=30)
    assert signals.choose_programs(problem)[1:3] == (True, False)
    monkeypatch.setattr(
        verdict,
        "simulate",
        lambda _, programs, seed: others if programs else Simulated(30.0, 0, 1e6),
    )
    assert signals.choose_programs(problem, check=True)[:3] == (
        problem.existing_programs,
        False,
        True,
    )
