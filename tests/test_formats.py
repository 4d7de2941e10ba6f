"""Files that releases wrote still open. They are never written again."""

import json
from functools import partial

import pytest
import torch
from command import call
from support import DATA, close

import torch_botec as tb
from torch_botec.problems import CapacityDesign
from torch_botec.problems.signals import Junction, SignalGroup, Signals, read_signals
from torch_botec.storage import FORMATS

STORED = DATA / "formats"
BRAESS_ROUTES = {(1, 2, (1, 3)), (1, 2, (2, 5)), (1, 2, (1, 4, 5))}
METHODS = {"adam": partial(torch.optim.Adam, lr=0.2), "lbfgsb": "lbfgsb"}


def one_road():
    """6 (1 + 6 / (1 + y)) + 4 y is least at y = 2, where it is 26."""
    trips = {"origin": [1], "destination": [2], "demand": [6]}
    road = tb.Network([1], [2], free_flow_time=1, capacity=1, b=1, power=1, **trips)
    return CapacityDesign(road, [1], price=4)


def test_every_version_of_every_format_has_a_file():
    for kind, latest in FORMATS.items():
        for version in range(1, latest + 1):
            assert list(STORED.glob(f"{kind}_v{version}*")), (kind, version)


def test_version_1_routes():
    assert set(tb.read_routes(tb.datasets.braess(), STORED / "routes_v1.csv")) == BRAESS_ROUTES


def test_version_2_routes_have_classes():
    car, truck = (tb.TravellerClass(name, {("a", "b"): 3}) for name in ("car", "truck"))
    network = tb.Network("aa", "bb", free_flow_time=[1, 2], capacity=1, classes=[car, truck])
    routes = tb.read_routes(network, STORED / "routes_v2.csv")
    assert [route[2:] for route in routes] == [("car", (1,)), ("car", (2,)), ("truck", (2,))]


def test_a_version_1_state_dict_brings_its_routes_and_warm_start():
    routes = tb.shortest_routes(tb.datasets.braess(), 1)
    layer = tb.TrafficEquilibriumLayer(routes, eta=0, steps=0, warm_start=True)
    layer.load_state_dict(torch.load(STORED / "state_dict_v1.pt", weights_only=True))
    found = layer()
    shares = {route[2]: s for route, s in zip(found.routes, found.route_share, strict=True)}
    assert set(layer.routes) == BRAESS_ROUTES
    # It was stored with a toll of 6.5 on link 4, which leaves one trip of six on that route.
    close([shares[1, 3], shares[2, 5], shares[1, 4, 5]], [2.5 / 6, 2.5 / 6, 1 / 6], 1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_a_version_1_checkpoint_goes_on_as_if_never_stopped(name):
    path = STORED / f"checkpoint_v1_{name}.pt"
    options = {"method": METHODS[name], "iterations": 150, "starts": 1}
    resumed, fresh = (
        tb.optimize(one_road(), resume=path, **options),
        tb.optimize(one_road(), **options),
    )
    assert resumed.history[:4] == torch.load(path, weights_only=True)["history"]
    close(*([record["objective"] for record in r.history[:8]] for r in (resumed, fresh)))
    close(resumed.objective, 26, 1e-6)


def test_results_keep_every_key_of_version_1(tmp_path):
    stored = json.loads((STORED / "result_v1.json").read_text())
    present = call(tmp_path, "iterations=2")
    assert {k: type(present[k]) for k in stored} == {k: type(v) for k, v in stored.items()}
    assert present["objective"] == pytest.approx(stored["objective"])


def test_version_1_junctions():
    groups = [SignalGroup("main", {1: 1800, "side road": 900}), SignalGroup("walk", {}, 12)]
    junction = Junction("A1", groups, {("main", "walk"): 5, ("walk", "main"): 8})
    assert read_signals(STORED / "signals_v1.yaml") == Signals([junction], 60, 1000, (50, 100))
