"""A few links out of many, least revenue, groups, and lower bounds."""

import itertools

import pytest
import torch
from support import close, random_network

import torch_botec as tb
from torch_botec.problems import CapacityDesign, TollSetting


def test_the_least_revenue_on_sioux_falls_is_hearn_and_ramanas():
    problem = TollSetting(tb.datasets.sioux_falls(), least_revenue=True)
    tb.optimize(problem)
    found = problem.wardrop()
    close(found.objective, 7_194_256, 1e-6)
    close(problem.revenue(found.equilibrium), 2_066_638, 1e-5)


@pytest.mark.parametrize("kind", ["scenarios", "money", "elastic", "subsidies"])
def test_least_revenue_keeps_the_flows(kind):
    network = random_network(1, pairs=5)
    trips = dict(zip(network.pairs, (network.demand / 2).tolist(), strict=True))
    classes = [
        tb.TravellerClass(name, trips, toll_factor=factor) for name, factor in (("a", 1), ("b", 3))
    ]
    options = {
        "scenarios": {"demand": torch.tensor([[0.8], [1.1]]) * network.demand},
        "money": {"money": True},
        "elastic": {"elastic": -0.3},
        "subsidies": {"lower": -0.2},
    }
    problem = TollSetting(
        network.replace(classes=classes) if kind == "money" else network, **options[kind]
    )
    problem.y.data.copy_(problem.constraint.project(problem.good_starts()[0] + 0.1))
    before = problem.wardrop().equilibrium
    revenue = problem.revenue(before)
    problem.minimise_revenue()
    after = problem.wardrop().equilibrium
    close(after.link_flow, before.link_flow, 1e-5)
    assert problem.revenue(after) <= revenue * (1.0001 if kind == "elastic" else 0.9)


@pytest.mark.parametrize("kind", ["tolls", "design"])
def test_two_links_are_as_good_as_the_best_pair(kind, tmp_path):
    network, links = random_network(5, pairs=6), [1, 3, 5, 8, 13, 15]

    def make(links, most=None):
        if kind == "tolls":
            return TollSetting(network, links, count=most)
        return CapacityDesign(network, links, price=1.0, budget=1.5, most_links=most)

    best = min(
        tb.optimize(make(pair), iterations=30).objective
        for pair in itertools.combinations(links, 2)
    )
    problem, path = make(links, 2), tmp_path / "checkpoint.pt"
    tb.optimize(make(links, 2), iterations=60, checkpoint=path)
    found = tb.optimize(problem, iterations=300, resume=path)
    assert problem.lower_bound() <= found.objective <= best * (1 + 1e-4)
    assert problem.y.count_nonzero() <= 2
    with pytest.raises(tb.InputError, match="at most 2 links"):
        tb.optimize(make(links, 3), resume=path)


def test_a_cordon_has_one_toll(tmp_path):
    network = tb.datasets.sioux_falls()
    (tmp_path / "tolls.csv").write_text("link,group\n16,ring\n19,ring\n29,\n")
    for problem in (
        TollSetting(network, [16, 19, 29], groups={"ring": [16, 19]}),
        TollSetting(network, tmp_path / "tolls.csv"),
    ):
        problem.y.data += torch.tensor([1.0, 2.0]).double() / problem.scale
        close(problem.toll[[15, 18, 28]], [1, 1, 2])
    with pytest.raises(tb.InputError, match="in another group"):
        TollSetting(network, groups={"a": [1, 2], "b": [2]})


def test_the_design_bound_is_exact_on_one_link():
    """The time is 2 (1 + 2 / (1 + y)), which with a price of y is least at y = 1."""
    network = tb.Network(
        "a",
        "b",
        free_flow_time=1,
        capacity=1,
        b=1,
        power=1,
        origin="a",
        destination="b",
        demand=[2],
    )
    close(CapacityDesign(network, [1], price=1.0).lower_bound(), 5, 1e-4)
    close(CapacityDesign(network, [1], price=1.0, budget=0.6).lower_bound(), 4.5, 1e-4)
    assert (
        CapacityDesign(
            network, [1], price=1.0, loss=lambda found, y: found.link_flow[0]
        ).lower_bound()
        is None
    )
    assert 75 < CapacityDesign.sioux_falls().lower_bound() < 80.7404


def test_no_tolls_beat_the_welfare_bound_and_marginal_ones_reach_it():
    problem = TollSetting(random_network(2), elastic=-0.4)
    found = tb.optimize(problem, iterations=80)
    assert found.objective * (1 - 2e-3) <= problem.lower_bound() <= found.objective * (1 + 1e-7)
