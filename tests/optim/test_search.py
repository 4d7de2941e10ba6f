import errno
from functools import partial
from pathlib import Path

import pytest
import torch
from support import REFERENCE, close

import torch_botec as tb
from torch_botec.optim import loop
from torch_botec.problems import CapacityDesign

ADAM = partial(torch.optim.Adam, lr=0.05)
DECAY = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.97)


def paper(routes, **options):
    layer = tb.TrafficEquilibriumLayer(routes, eta=0.01, steps=40, warm_start=True, **options)
    return CapacityDesign.sioux_falls(layer=layer, scaled=False)


def timeless(history):
    return [{k: v for k, v in record.items() if k != "seconds"} for record in history]


def test_the_loop_is_algorithm_1(reference_routes):
    problem, expected = paper(reference_routes), REFERENCE["algorithm_1"]["40"]
    result = tb.optimize(
        problem, torch.optim.SGD, iterations=100, good_starts=False, alpha=[0.5], beta=[0.25]
    )
    assert result.objective == pytest.approx(expected["last_objective"], abs=1e-7)
    assert problem.decision.tolist() == pytest.approx(expected["expansion"], abs=1e-7)
    assert problem.wardrop().objective == pytest.approx(expected["wardrop_objective"], abs=1e-5)


def test_step_sizes_may_change_each_iteration(reference_routes):
    ours, twin = paper(reference_routes), paper(reference_routes)
    alpha, beta = [0.1, 0.3, 0.2], lambda k: 0.5 / (k + 1)
    tb.optimize(ours, torch.optim.SGD, iterations=4, good_starts=False, alpha=alpha, beta=beta)
    for k, twin.layer.step_size in enumerate([*alpha, 0.2]):
        (gradient,) = torch.autograd.grad(twin().objective, twin.y)
        twin.y.data = (twin.y - beta(k) * gradient).clamp(0, 25).detach()
    close(ours.y, twin.y)


@pytest.mark.parametrize(
    "method", ["lbfgsb", "spectral", ADAM, partial(torch.optim.LBFGS, max_iter=5)]
)
def test_every_method_descends_and_ends_at_its_best_iterate(method):
    problem = CapacityDesign.sioux_falls()
    result = tb.optimize(problem, method, iterations=80, starts=1)
    assert result.objective == min(r.get("objective", 1e9) for r in result.history) < 81.2
    close(problem.wardrop().objective, result.objective, 1e-6)


def test_a_descent_stops_when_it_is_stationary(reference_routes):
    layer = tb.TrafficEquilibriumLayer(reference_routes, eta=0.1, solver="exact", tol=1e-12)
    result = tb.optimize(CapacityDesign.sioux_falls(layer=layer), starts=1)
    assert result.status == "stationary"
    assert len(result.history) < 60


def test_continuation_sees_a_route_that_gives_wardrop_no_gradient():
    """A toll on the first link helps only once it is high enough to fill the second."""
    network = tb.Network(
        [1, 1],
        [2, 2],
        free_flow_time=[1, 2.3],
        capacity=1,
        b=[1, 0.01],
        power=4,
        origin=[1],
        destination=[2],
        demand=[1],
    )
    found = [
        tb.optimize(
            tb.problems.TollSetting(network, [1]), starts=1, good_starts=False, continuation=levels
        ).objective
        for levels in ((), (0.05, 0.01))
    ]
    flow = torch.linspace(0, 1, 100_001, dtype=torch.float64)
    best = (flow * (1 + flow**4) + 2.3 * (1 - flow) * (1 + 0.01 * (1 - flow) ** 4)).min()
    close(found, [2.0, best], 1e-6)


class Interrupt(Exception):
    pass


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"method": "lbfgsb"}),
        ({"budget": 3000.0}, {"method": "spectral", "continuation": [0.02]}),
        ({}, {"method": ADAM, "scheduler": DECAY, "starts": 3}),
    ],
)
def test_a_run_that_is_interrupted_again_and_again_ends_the_same(
    tmp_path, monkeypatch, changes, options
):
    monkeypatch.setattr(loop, "CHECKPOINT_SHARE", 1e9)

    def run(**more):
        def noisy(equilibrium, decision):
            return equilibrium.total_travel_time * (1 + 1e-9 * torch.rand(()).double())

        problem = CapacityDesign.sioux_falls(loss=noisy, **changes)
        return tb.optimize(problem, iterations=110, **options, **more), problem.y

    def stop_at(stop, record):
        if record["iteration"] == stop:
            raise Interrupt

    torch.manual_seed(0)
    expected, expected_y = run()
    path = tmp_path / "checkpoint.pt"
    torch.manual_seed(0)
    for stop in (0, 1, 2, 9, 30, 47, 66, 90):
        with pytest.raises(Interrupt):
            run(checkpoint=path, resume=path if stop else None, callback=partial(stop_at, stop))
        torch.manual_seed(stop + 1)
    for _ in range(2):
        result, y = run(checkpoint=path, resume=path)
        assert timeless(result.history) == timeless(expected.history)
        assert torch.equal(y, expected_y)


def test_a_finished_run_can_be_extended(tmp_path, reference_routes):
    def run(iterations, **more):
        problem = paper(reference_routes, step_size=0.5)
        tb.optimize(problem, ADAM, iterations=iterations, good_starts=False, **more)
        return problem.y

    run(4, checkpoint=tmp_path / "c.pt")
    assert torch.equal(run(9, resume=tmp_path / "c.pt"), run(9))


def test_another_network_problem_or_file_is_refused(tmp_path):
    path, network = tmp_path / "c.pt", tb.datasets.sioux_falls_design()
    tb.optimize(CapacityDesign.sioux_falls(), iterations=3, checkpoint=path)
    for changes, message in [
        ({"network": network.replace(demand=1.1 * network.demand)}, "another network"),
        ({"theta": 0.002}, "theta has changed"),
        ({"upper": 20.0}, "upper has changed"),
    ]:
        with pytest.raises(tb.InputError, match=message):
            tb.optimize(CapacityDesign.sioux_falls(**changes), resume=path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(tb.InputError, match="damaged"):
        tb.optimize(CapacityDesign.sioux_falls(), resume=path)


@pytest.mark.parametrize("fault", ["full disk", "non-finite loss"])
def test_a_fault_leaves_the_last_good_checkpoint(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(loop, "CHECKPOINT_SHARE", 1e9)
    path, factor, write = tmp_path / "c.pt", [1.0], Path.write_bytes

    def half_written(self, data):
        write(self, data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    def strike(record):
        if record["iteration"] == 5 and fault == "full disk":
            monkeypatch.setattr(Path, "write_bytes", half_written)
        elif record["iteration"] == 5:
            factor[0] = torch.nan

    def run(**more):
        problem = CapacityDesign.sioux_falls(loss=lambda e, _: factor[0] * e.total_travel_time)
        return tb.optimize(problem, iterations=12, **more).objective

    with pytest.raises((OSError, tb.ConvergenceError), match=r"intact|not finite at iteration 6"):
        run(checkpoint=path, callback=strike)
    factor[0] = 1.0
    assert list(tmp_path.iterdir()) == [path]
    assert run(resume=path) == run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method is 'newton'"),
        ({"iterations": 0}, "iterations is 0"),
        ({"beta": [0.1]}, "no learning rate"),
        ({"continuation": [0.1, -1]}, "positive numbers"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(tb.InputError, match=message):
        tb.optimize(CapacityDesign.sioux_falls(), **options)


def test_a_slow_descent_far_behind_the_best_is_given_up():
    class TwoValleys(tb.optim.Problem):
        """Level at 0 below y = 0. Above it, a narrow valley that falls only to 1000."""

        def __init__(self):
            super().__init__(tb.datasets.braess())
            self.declare(-torch.ones(40))

        def inputs(self, decision):
            return {}

        def outcome(self, equilibrium, decision):
            valley = 1000 + torch.logspace(-4, 2, 40).double() @ (decision - 2) ** 2
            return {"loss": valley * (decision[0] > 0)}

    options = {"starts": 3, "continuation": (), "iterations": 900, "tol": 1e-12}
    result = tb.optimize(TwoValleys(), "spectral", **options)
    assert result.objective == 0
    assert 25 < len(result.history) < 150
