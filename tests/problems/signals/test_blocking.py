"""The model in which queues block, against queueing theory and finite differences."""

import numpy as np
import pytest
import torch
from support import DATA, close, tensor

import torch_botec as tb
from torch_botec.network.streets import LaneGroup, Movement, Streets
from torch_botec.problems import signals
from torch_botec.problems.signals import blocking
from torch_botec.problems.signals.blocking_kernels import GATE, PERMITTED, PROTECTED


@pytest.fixture
def fluid(monkeypatch):
    """Without the terms for chance and for braking, closed forms hold."""
    monkeypatch.setattr(blocking, "_CHANCE", 0.0)
    monkeypatch.setattr(blocking, "_STOP_SECONDS", 0.0)


def street(number, metres=300.0):
    return LaneGroup(number, metres, metres / 14, 0.5, metres / 7.5)


def queued(streets, movement, source, sink, windows, yielding=()):
    """`windows` has each head's start, end and cycle."""
    heads = np.arange(len(windows))
    kinds = np.r_[0 * heads + GATE, np.where(np.isin(heads, yielding), PERMITTED, PROTECTED)]
    greens = blocking.Greens(
        np.tile(heads, 2), kinds, torch.as_tensor(windows).double().repeat(2, 1)
    )
    traffic = blocking.Traffic(*(torch.as_tensor(own).double() for own in (movement, source, sink)))
    horizon = blocking.steady(streets.size, 3600, 360, 720)
    return blocking.Blocking(streets, len(heads), 3600)(traffic, greens, horizon)


ONE = Streets(2, [street(0), street(1)], [Movement(0, 1, 0.5, 1.1, 0)])


def test_an_even_flow_has_websters_uniform_delay(fluid):
    found = queued(ONE, [0.15], [0.15, 0], [0, 0.15], [[0, 30, 60]])
    close(found.delay / 0.15, 60 * 0.5**2 / (2 * (1 - 0.3)), 0.02)
    close(found.degree[0], 0.6, 1e-3)


def test_an_overload_grows_over_the_whole_period(fluid):
    found = queued(ONE, [0.3], [0.3, 0], [0, 0.3], [[0, 30, 60]])
    close(found.delay, (0.3 - 0.25) * 3600 / 2, 0.06)


def test_a_full_exit_holds_back_traffic_that_does_not_need_it(fluid):
    def waiting(metres):
        movements = [
            Movement(0, 1, 0.5, 1.1, -1),
            Movement(0, 3, 0.5, 1.1, -1),
            Movement(1, 2, 0.5, 1.1, 0),
        ]
        streets = Streets(4, [street(0), street(1, metres), street(2), street(3)], movements)
        return queued(streets, [0.1, 0.3, 0.1], [0.4, 0, 0, 0], [0, 0, 0.1, 0.3], [[0, 30, 120]])

    assert waiting(300).waiting[0] < 0.01
    assert waiting(20).waiting[0] > 10


def test_a_turn_that_gives_way_has_the_capacity_of_the_gaps_and_blocks_a_shared_lane(fluid):
    def found(group):
        groups = [street(0), street(0), street(1), street(2), street(3)]
        movements = [
            Movement(0, 2, 0.5, 1.1, 0, (2,)),
            Movement(group, 3, 0.5, 1.1, 1),
            Movement(2, 2, 0.5, 1.1, 1),
        ]
        flows = [0.03, 0.2, 0.2], [0.23, 0.2, 0, 0], [0, 0, 0.23, 0.2]
        return queued(Streets(4, groups, movements), *flows, [[0, 60, 60]] * 2, yielding=[0])

    close(found(1).degree[0], 0.03 / (0.65 * 0.5 * np.exp(-10 * 0.2)), 0.01)
    assert found(0).degree[0] > 1 > found(1).degree.max()


def test_the_gradient_is_that_of_finite_differences():
    movements = [Movement(0, 1, 0.5, 1.1, 0), Movement(0, 3, 0.4, 2.0, 2, (3,))]
    movements += [Movement(1, 2, 0.5, 1.1, 1), Movement(4, 1, 0.5, 1.1, 0)]
    streets = Streets(
        5, [street(0, 90), street(1, 25), street(2), street(3), street(4, 60)], movements
    )
    flows = (
        tensor([0.11, 0.04, 0.16, 0.08]),
        tensor([0.16, 0.01, 0, 0, 0.08]),
        tensor([0.01, 0.04, 0.16, 0.04, 0]),
    )
    windows = tensor([[0.3, 31.7, 61.137], [20.6, 44.2, 61.137], [0.4, 38.3, 61.137]])

    def loss(*given):
        found = queued(streets, *given, yielding=[2])
        return found.delay + 20 * found.stops.sum()

    given = [own.requires_grad_() for own in (*flows, windows)]
    assert torch.autograd.gradcheck(loss, given, eps=1e-8, atol=1e-3, rtol=1e-4)


def crossroads():
    """Link 1 comes from the west, and turns left into 6 against link 3."""
    spots = {"w": (-1, 0), "x": (0, 0), "e": (1, 0), "s": (0, -1), "n": (0, 1)}
    trips = {"origin": "wwes", "destination": "enwn", "demand": [400, 150, 500, 300]}
    return tb.Network(
        "wxexsx", "xexwxn", free_flow_time=20, capacity=900, **trips, coordinates=spots
    )


def test_a_junction_file_has_movements_and_an_existing_plan(tmp_path):
    read = signals.read_signals(DATA / "formats" / "signals_v2.yaml")
    signals.write_signals(read, tmp_path / "again.yaml")
    assert signals.read_signals(tmp_path / "again.yaml") == read
    problem = signals.SignalControl(crossroads(), read)
    close(torch.cat([problem.plan.cycle[None], problem.plan.green]), [100, 30, 30, 60])
    before = problem.wardrop()
    table = problem.approaches(problem.plan, before.equilibrium)
    assert table["flow"] == pytest.approx([550, 500, 300], abs=0.01)
    assert table["saturation"][1] == pytest.approx(500 / (1800 * 0.3), rel=0.01)
    assert tb.optimize(problem, iterations=40).objective < 0.7 * before.objective
    assert problem.layout.violation(problem.rounded_plan()) == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("links: {1: 1800, 3: 1800}", "links: {3: 1800}", "no signal for the turn from link 1"),
        ("to: [6]", "to: [3]", "no turn from link 1"),
        ("gives_way: [main]", "gives_way: [nobody]", "no group 'nobody'"),
        ("existing_cycle: 100", "", "part of an existing plan"),
    ],
)
def test_a_junction_that_cannot_be_represented_is_named(tmp_path, old, new, message):
    text = (DATA / "formats" / "signals_v2.yaml").read_text()
    (tmp_path / "bad.yaml").write_text(text.replace(old, new))
    with pytest.raises(tb.InputError, match=f"line \\d+: junction x has {message}"):
        signals.SignalControl(crossroads(), signals.read_signals(tmp_path / "bad.yaml"))


def test_a_released_signal_checkpoint_resumes_on_its_own_model():
    junctions = signals.two_stage_signals(crossroads(), seconds_per_time_unit=1)
    stored = DATA / "formats" / "checkpoint_v1_signals.pt"
    resumed = tb.optimize(
        signals.SignalControl(crossroads(), junctions), iterations=12, resume=stored
    )
    close(
        resumed.objective,
        tb.optimize(signals.SignalControl(crossroads(), junctions), iterations=12).objective,
        1e-5,
    )
    with pytest.raises(tb.InputError, match="with blocking"):
        tb.optimize(signals.SignalControl(crossroads(), junctions, blocking=True), resume=stored)
