import pytest
import torch
from support import CANDIDATES, PRICES, close, public, published, tensor

import torch_botec as tb
from torch_botec.problems import CapacityDesign, SocialCost

ROAD = tb.Network(
    [1],
    [2],
    free_flow_time=1,
    capacity=1,
    b=1,
    power=1,
    length=3,
    origin=[1],
    destination=[2],
    demand=[6],
)


def test_sioux_falls_reaches_the_best_known_design():
    problem = CapacityDesign.sioux_falls()
    tb.optimize(problem)
    y, network = problem.decision.detach(), problem.network
    true = tb.assign(network, gap=1e-12, capacity=network.capacity.index_add(0, CANDIDATES, y))
    assert true.total_travel_time + 0.001 * PRICES @ y**2 <= 80.745


@pytest.mark.parametrize(("trips", "best"), [(5, 199.6253), (10, 522.6439)])
def test_the_sixteen_link_cases_reach_the_best_known(trips, best):
    network = published("sixteen_link.csv")
    network = network.replace(origin=[1, 6], destination=[6, 1], demand=[trips, 2 * trips])
    problem = CapacityDesign(network, public("sixteen_link.csv"), upper=2 * trips)
    tb.optimize(problem)
    close(problem.wardrop().objective, best, 1e-4)


@pytest.mark.parametrize(
    ("options", "expansion"),
    [
        ({"price": 4}, 2),  # 36 / (1 + y)² = 4
        ({"price": 4, "theta": 0.25}, 5),
        ({"price": 1, "investment": "quadratic"}, 2),  # 36 / (1 + y)² = 2 y
        ({"price": 2, "budget": 3}, 1.5),
        ({"price": 2, "budget": 18, "investment": "quadratic"}, 3),
        ({"price": 4, "upper": 0.5}, 0.5),
        ({"price": 4, "loss": SocialCost(time_weight=4, length_cost=1)}, 5),
        ({"price": 1, "demand": tensor([[2], [4]]), "weights": [5, 1]}, 5),
    ],
)
def test_one_road_is_widened_as_calculus_says(options, expansion):
    problem = CapacityDesign(ROAD, [1], **options)
    tb.optimize(problem, starts=1)
    close(problem.expansion, [expansion], 1e-4)


def test_the_planners_cost_counts_distance():
    problem = CapacityDesign(ROAD, [1], price=1, loss=SocialCost(2, 0.5, 1))
    close(problem().objective, 6 * (2 * 7 + 1.5 + 1))


def test_defaults_are_announced_and_give_the_same_design_in_any_units():
    network, designs = tb.datasets.sioux_falls(), []
    other = network.replace(
        capacity=network.capacity / 1024,
        demand=network.demand / 1024,
        free_flow_time=network.free_flow_time * 64,
    )
    for own in (network, other):
        with pytest.warns(tb.InputWarning, match="most congested|No prices"):
            problem = CapacityDesign(own, count=4)
        result = tb.optimize(problem, iterations=30)
        designs.append(problem.expansion / own.capacity)
        assert result.objective < 0.97 * result.initial_objective
    close(*designs, 1e-3)
    congestion = tb.assign(network).link_flow / network.capacity
    assert set(problem.index.tolist()) == set(congestion.topk(4).indices.tolist())


def test_mirror_descent_needs_no_tuning_either():
    routes = tb.shortest_routes(tb.datasets.sioux_falls_design(), 5)
    layer = tb.TrafficEquilibriumLayer(routes, eta=0.01, warm_start=True)
    problem = CapacityDesign.sioux_falls(layer=layer)
    tb.optimize(problem)
    assert problem.wardrop().objective < 81.6


def test_a_file_may_name_links_by_their_nodes_and_leave_blanks(tmp_path):
    (tmp_path / "c.csv").write_text("From;To;Max;Cost\n6;8;2,5;3\n7;8;;4\n")
    problem = CapacityDesign(tb.datasets.sioux_falls(), tmp_path / "c.csv", upper=9)
    assert problem.index.tolist() == [15, 16]
    close(problem.constraint.upper * problem.scale, [2.5, 9])
    close(problem.price, [3, 4])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,5,1,1", "line 3: link 2 .* lower bound 5 and upper bound 1"),
        ("99,0,1,1", "line 3: The network has no link 99"),
        ("2,4,9,2", "line 3: link 2 .* to 11, above the budget of 10"),
        ("2,0,1,", "line 3: link 2 .* no price"),
        ("2,0,1,-1", "line 3: link 2 .* price -1"),
        ("1,0,1,1", "line 3: link 1 .* twice"),
    ],
)
def test_bad_candidates_are_refused_by_row_before_any_solve(tmp_path, monkeypatch, row, message):
    (tmp_path / "c.csv").write_text(f"link,lower,upper,price\n1,3,9,1\n{row}\n")
    monkeypatch.setattr(tb.TrafficEquilibriumLayer, "_solve", None)
    with pytest.raises(tb.InputError, match=message):
        CapacityDesign(tb.datasets.sioux_falls(), tmp_path / "c.csv", budget=10)


def test_a_loss_of_the_wrong_shape_is_named():
    with pytest.raises(tb.InputError, match=r"loss returned shape \(\)"):
        CapacityDesign(ROAD, [1], price=1, demand=torch.ones(2, 1), loss=lambda e, y: y.sum())()
