"""Problems on which a solver that levels pair by pair makes no headway."""

import copy
import pickle

import pytest
import torch
from scipy.optimize import brentq
from support import close, imbalance, public, published, tensor

import torch_botec as tb
from torch_botec.kernels import link_lists
from torch_botec.network.search import route_search
from torch_botec.solvers.exact import detours, shifts


def solved(network, **given):
    result = tb.assign(network, gap=1e-10, **given)
    assert result.relative_gap() <= 1e-10
    assert imbalance(network, result.link_flow) < 1e-12
    return result


@pytest.mark.parametrize("size", [1e-6, 1e-5, 1e-3])
def test_winnipeg_converges_when_noise_breaks_its_ties(size):
    network, random = published("Winnipeg"), torch.Generator().manual_seed(0)
    noise = torch.randn(network.num_links, dtype=torch.float64, generator=random)
    assert solved(network, free_flow_time=network.free_flow_time * (1 + size * noise))


def test_a_network_far_over_capacity_converges():
    assert solved(published("Terrassa-Asymmetric"))


@pytest.mark.parametrize("power", [0.05, 0.3, 0.7])
@pytest.mark.parametrize("as_cost", [False, True])
def test_a_curve_with_an_infinite_slope_at_no_flow_converges(power, as_cost):
    trips = {"origin": [1], "destination": [2], "demand": [1]}
    network = tb.Network(
        [1, 1], [2, 2], free_flow_time=[1, 1.9], capacity=1, b=1, power=power, **trips
    )
    cost = tb.costs.BPR(network.free_flow_time, network.capacity, 1.0, power)
    slower = brentq(lambda x: 1 + (1 - x) ** power - 1.9 * (1 + x**power), 0, 1, xtol=1e-300)
    close(solved(network, cost=cost if as_cost else None).link_flow, [1 - slower, slower], 1e-8)


def test_a_calibration_of_every_figure_solves_each_trial_point():
    fit, counts = ["demand", "free_flow_time", "capacity"], public("Fresno") / "counts.csv"
    problem = tb.problems.Calibration(published("Fresno"), counts, fit, per_link=True)
    problem.layer.tol = 1e-10
    result = tb.optimize(problem, iterations=6, starts=1)
    assert result.objective < result.initial_objective


def test_two_threads_repeat_exactly_and_agree_with_one(monkeypatch, two_threads):
    for module in (detours, shifts):
        monkeypatch.setattr(module, "ROWS_PER_THREAD", 10)
    monkeypatch.setattr(link_lists, "LISTS_PER_THREAD", 10)
    monkeypatch.setattr(route_search, "_ARCS_PER_THREAD", 100)
    first, second = (solved(tb.datasets.sioux_falls()).link_flow for _ in range(2))
    assert torch.equal(first, second)
    close(first[[15, 28]], tensor([12492.925, 11047.094]), 1e-7)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_result_can_be_copied_before_and_after_its_routes_are_listed(duplicate):
    result = tb.assign(tb.datasets.sioux_falls())
    before = duplicate(result)
    close(before.route_flow, result.route_flow)
    close(duplicate(result).select_link([16]), before.select_link([16]))


def test_the_sparing_shifts_of_a_large_region_reach_the_same_equilibrium(monkeypatch):
    monkeypatch.setattr("torch_botec.solvers.exact.wardrop._MANY_PAIRS", 0)
    found = tb.assign(tb.datasets.sioux_falls(), gap=1e-11)
    assert found.relative_gap() <= 1e-11
    assert float(found.total_travel_time) == pytest.approx(7_480_225.3, rel=1e-7)  # published
