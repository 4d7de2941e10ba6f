"""Design, tolls and calibration with classes, turns and elastic demand."""

import pytest
import torch
from models import whole_model
from support import close, tensor

import torch_botec as tb


def one_road(**options):
    """u = 1 + q, and trips of 9 − u. The marginal cost 1 + 2 q meets the curve at q = 8 / 3."""
    trips = {"origin": "a", "destination": "b", "demand": [4]}
    return tb.Network("a", "b", free_flow_time=1, capacity=1, b=1, power=1, **trips | options)


@pytest.mark.parametrize(("money", "toll"), [(False, 8 / 3), (True, 4 / 3)])
def test_with_elastic_demand_the_best_toll_is_pigous(money, toll):
    problem = tb.problems.TollSetting(
        one_road(toll_factor=2), money=money, demand=lambda u: (9 - u).clamp_min(0)
    )
    tb.optimize(problem, starts=2)
    after = problem.wardrop()
    close(problem.toll, [toll], 1e-5)
    close(after.parts["welfare_lost"], -8 / 3 / (1 + money), 1e-7)
    who = problem.by_class(after.equilibrium)
    close(who["gain"] + who["paid"], [8 / 3 / (1 + money)], 1e-7)
    close(problem.revenue(after.equilibrium), toll * 8 / 3, 1e-5)


def test_a_toll_in_money_sorts_the_classes_and_says_who_pays():
    """The least time has 1.5 on the road that congests. The last rich driver there saves 1.5."""
    classes = [
        tb.TravellerClass("poor", {("a", "b"): 2}, toll_factor=2),
        tb.TravellerClass("rich", {("a", "b"): 2}, toll_factor=0.5),
    ]
    network = tb.Network(
        "aa", "bb", free_flow_time=[1, 4], capacity=1, b=[1, 0], power=1, classes=classes
    )
    problem = tb.problems.TollSetting(network, [1], money=True)
    tb.optimize(problem)
    close(problem.toll, [3, 0], 2e-3)
    close(problem.by_class(problem.wardrop().equilibrium)["paid"], [0, 4.5], 1e-3)


def test_with_elastic_demand_a_design_maximises_surplus_less_investment():
    """At capacity c there are 8 c / (1 + c) trips, whose surplus has slope 64 c / (1 + c)³."""
    problem = tb.problems.CapacityDesign(
        one_road(), [1], price=3.0, elastic=lambda *_: lambda u: 9 - u
    )
    tb.optimize(problem, starts=2)
    close(problem.expansion, [2], 1e-4)


@pytest.mark.parametrize("elastic", [None, -0.5])
@pytest.mark.parametrize("kind", ["design", "tolls", "calibration"])
def test_each_problem_has_the_gradient_of_finite_differences_on_a_whole_model(kind, elastic):
    network = whole_model(3)
    options = {
        "elastic": elastic,
        "demand": None if kind == "calibration" else tensor([[1], [0.8]]) * network.demand,
    }
    if kind == "design":
        problem = tb.problems.CapacityDesign(network, [1, 2, 3], price=1.0, **options)
    elif kind == "tolls":
        problem = tb.problems.TollSetting(network, money=True, objective="welfare", **options)
    else:
        seen = {"turn_counts": {network.turns[1]: 1.0}, "times": {1: 3.0, network.pairs[0]: 9.0}}
        fit = ["demand", "pce", "toll_factor", "turn_penalty"]
        problem = tb.problems.Calibration(
            network, {2: 1.0, (3, "truck"): 0.5}, fit, **seen, holdout=0, **options
        )
    problem.layer.tol, random = 1e-13, torch.Generator().manual_seed(0)
    here, step = (
        size * torch.rand(len(problem.y), generator=random).double() for size in (0.1, 1e-5)
    )

    def objective(y):
        problem.y.data = y
        return problem().objective

    (gradient,) = torch.autograd.grad(objective(here), problem.y)
    close(gradient @ step, (objective(here + step) - objective(here - step)) / 2, 1e-4)


def test_counts_by_class_turning_counts_and_times_recover_what_was_planted(tmp_path):
    network = whole_model(3)
    demand = network.demand * tensor([1.0, 1.5])[network.pair_class]
    truth = tb.assign(network, demand=demand, turn_penalty=2 * network.turn_penalty, gap=1e-12)
    tables = {
        "counts": [
            "link,class,count",
            *(f"{i + 1},truck,{x}" for i, x in enumerate(truth.class_flow[1].tolist())),
            f"1,all,{truth.class_flow[:, 0].sum()}",
        ],
        "turn_counts": [
            "from_link,to_link,count",
            *(
                f"{p},{q},{x}"
                for (p, q), x in zip(network.turns, truth.turn_flow.tolist(), strict=True)
            ),
        ],
        "times": [
            "origin,destination,class,time",
            *(
                ",".join(map(str, [*p, t]))
                for p, t in zip(network.pairs, truth.od_time.tolist(), strict=True)
            ),
        ],
    }
    for name, rows in tables.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(rows))
    problem = tb.problems.Calibration(
        network,
        fit=["demand", "turn_penalty"],
        **{name: tmp_path / f"{name}.csv" for name in tables},
    )
    tb.optimize(problem, iterations=150, starts=1)
    close(problem.fitted().demand, demand, 0.01)
    close(problem.factors()["turn_penalty"].mean(), 2, 0.01)
    assert max(problem.errors(problem.wardrop().equilibrium).values()) < 0.03
