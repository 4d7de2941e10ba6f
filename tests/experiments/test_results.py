"""What the command writes for a planner, on networks whose answers are known by hand."""

import json

import pytest
from command import call, numbers, table
from support import close

import torch_botec as tb

# Times are 10 + x / 10 and 20 + x / 10, so 300 cars split 200 to 100, at a time of 30.
LINKS = """link,from,to,free_flow_time,capacity,b,power,length
in,0,1,0,1,0,1,0
fast,1,2,10,100,1,1,4
slow,1,2,20,200,1,1,6
"""
CLASSES = "class,demand,pce,banned\ncar,../car.csv,1,\ntruck,../truck.csv,2,fast\n"


@pytest.fixture
def town(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "links.csv": LINKS,
        "nodes.csv": "node,lon,lat\n0,8.5,47.3\n1,8.6,47.3\n2,8.7,47.4\n",
        "car.csv": "origin,destination,trips\n0,2,300\n",
        "truck.csv": "origin,destination,trips\n0,2,100\n",
        "more/classes.csv": CLASSES,
        "more/turns.csv": "from_link,to_link,penalty\nin,fast,4\n",
    }
    (tmp_path / "more").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    def run(*arguments, demand="network.demand=car.csv"):
        where = "network=files", "network.path=links.csv", "network.nodes=nodes.csv", demand
        return call(tmp_path / "run", *where, *arguments)

    return run


def test_an_assignment_gives_ratios_delays_skims_shapes_and_select_link(town, tmp_path):
    town("experiment=assign", "output.select_link=[slow]")
    run = tmp_path / "run"
    close(numbers(run / "links.csv", "volume_over_capacity")[1:], [2, 0.5])
    close(numbers(run / "links.csv", "delay"), [0, 20, 10])
    close(numbers(run / "select_link.csv", "trips"), [100])
    skims = table(run / "skims.csv")
    row = list(zip(skims["origin"], skims["destination"], strict=True)).index(("0", "2"))
    close([float(skims[name][row]) for name in ("time", "length")], [30, 14 / 3])
    feature = json.loads((run / "links.geojson").read_text())["features"][1]
    assert feature["geometry"]["coordinates"] == [[8.6, 47.3], [8.7, 47.4]]
    close(feature["properties"]["flow"], 200)


def test_scenarios_each_get_a_column(town, tmp_path):
    town("experiment=assign", "scenarios.factors=[1,2]")
    close(numbers(tmp_path / "run/links.csv", "flow_scenario_2"), [600, 350, 250])
    close(numbers(tmp_path / "run/links.csv", "flow"), [450, 275, 175])


def test_classes_and_turns_come_from_their_files(town, tmp_path):
    town(
        "experiment=assign",
        "network.turns=more/turns.csv",
        demand="network.classes=more/classes.csv",
    )
    # 14 + x / 10 = 20 + (500 − x) / 10
    close(numbers(tmp_path / "run/links.csv", "flow_car"), [300, 280, 20])
    close(numbers(tmp_path / "run/links.csv", "flow_truck"), [100, 0, 100])
    close(numbers(tmp_path / "run/turn_flows.csv", "flow"), [280])
    close(tb.assign(tb.read_network(tmp_path / "run/links.csv")).link_flow, [500, 280, 220])


@pytest.mark.parametrize(
    ("change", "flows"),
    [
        (["change.closed=[fast]"], [300, 0, 300]),
        (["change.preload={fast:40}"], [300, 180, 120]),
        (["change.price={fast:2}", "network.toll_factor=3"], [300, 170, 130]),
        (["assign.system_optimum=true"], [300, 175, 125]),
        # q = 9000 / u and u = 20 + q / 10
        (["change.closed=[fast]", "elastic.elasticity=-1"], [216.227766, 0, 216.227766]),
    ],
)
def test_a_change_is_shown_beside_the_flows_before_it(town, tmp_path, change, flows):
    town("experiment=assign", *change)
    close(numbers(tmp_path / "run/links.csv", "flow"), flows, 1e-6)
    close(numbers(tmp_path / "run/links.csv", "flow_before"), [300, 200, 100], 1e-6)


@pytest.mark.parametrize(
    "decision",
    [
        ["experiment=design", "design.links=[slow]", "design.price=1", "design.budget=50"],
        ["experiment=tolls", "tolls.links=[fast]"],
        ["experiment=tolls", "tolls.links=[fast]", "tolls.money=true", "network.toll_factor=2"],
    ],
)
def test_links_csv_reads_back_as_the_network_after_the_decision(town, tmp_path, decision):
    found = town(*decision)
    flows = numbers(tmp_path / "run/links.csv", "flow")
    assert flows[1] < 190
    close(tb.assign(tb.read_network(tmp_path / "run/links.csv"), gap=1e-12).link_flow, flows, 1e-6)
    summary = " ".join(found["summary"])
    assert decision[1].partition("[")[2][:-1] in summary
    assert "Total travel time falls" in summary
