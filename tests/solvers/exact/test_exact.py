import dense
import networkx as nx
import numpy as np
import pytest
import torch
from support import (
    PRICES,
    REFERENCE,
    beckmann,
    close,
    design_objective,
    exact_layer,
    imbalance,
    inputs_of,
    public,
    published,
    random_network,
    tensor,
)

import torch_botec as tb
from torch_botec.solvers.exact import adjoint

MIX = 0.01 * torch.rand(20, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
COSTS = {
    "BPR": lambda n, c: tb.costs.BPR(n.free_flow_time, c, n.b, n.power),
    "conical": lambda n, c: tb.costs.Conical(n.free_flow_time, c),
    "Akcelik": lambda n, c: tb.costs.Akcelik(n.free_flow_time, c, units_per_hour=5),
    "coupled": lambda n, c: lambda x: n.free_flow_time + (x + x @ MIX) / c,
}
MODES = [(0, "pair"), (0.3, "pair"), (0.3, "traveller"), (1e-3, "traveller")]


def test_braess_has_its_closed_form_and_its_paradox():
    network = tb.datasets.braess()
    result = tb.assign(network, gap=1e-12)
    close(result.link_flow, [4, 2, 2, 2, 4], 1e-8)
    close(result.od_cost, [92], 1e-8)
    close(tb.assign(network, toll=tensor([0, 0, 0, 1e3, 0])).od_cost, [83], 1e-7)


def test_the_converged_reference_values(reference_routes):
    layer = tb.TrafficEquilibriumLayer(reference_routes, eta=0.01, solver="exact")
    y = torch.zeros_like(PRICES, requires_grad=True)
    objective = design_objective(layer, y)
    objective.backward()
    assert objective.item() == pytest.approx(REFERENCE["converged"]["objective"], abs=1e-5)
    assert y.grad.tolist() == pytest.approx(REFERENCE["converged"]["gradient"], abs=1e-5)


def test_the_wardrop_reference_values():
    y = torch.zeros_like(PRICES, requires_grad=True)
    objective = design_objective(exact_layer(tb.datasets.sioux_falls_design(), tol=1e-8), y)
    objective.backward()
    assert objective.item() == pytest.approx(REFERENCE["wardrop"]["objective"], abs=1e-5)
    assert y.grad.tolist() == pytest.approx(REFERENCE["wardrop"]["gradient"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("SiouxFalls", 4231335.287107440),
        ("Anaheim", None),
        ("Winnipeg", 827911.494629963),
        ("Chicago-Sketch", 17313018.7387477),
    ],
)
def test_published_equilibria_are_reached(name, objective):
    network = published(name)
    result = tb.assign(network, gap=1e-10)
    if objective is None:
        objective = beckmann(network, tb.read_flows(network, public(name) / "Anaheim_flow.tntp"))
    assert result.relative_gap() <= 1e-10
    assert beckmann(network, result.link_flow) == pytest.approx(objective, rel=1e-9)
    assert imbalance(network, result.link_flow) < 1e-12


@pytest.mark.parametrize(
    "name", ["Berlin-Center", "Eastern-Massachusetts", "Winnipeg-Asymmetric", "Braess-Example"]
)
def test_other_networks_reach_the_gap(name):
    result = tb.assign(published(name))
    assert result.relative_gap() <= 1e-8
    assert imbalance(published(name), result.link_flow) < 1e-12


@pytest.mark.parametrize("name", ["Anaheim", "Winnipeg"])
@pytest.mark.parametrize("key", ["capacity", "toll", "demand"])
def test_gradients_agree_with_finite_differences_on_real_networks(name, key):
    network = published(name)
    layer = exact_layer(network, tol=1e-14, warm_start=True)
    size = network.free_flow_time if key == "toll" else getattr(network, key)
    base, direction = size * torch.rand(2, len(size), generator=torch.Generator().manual_seed(0))
    # Without tolls, empty routes tie with used ones, and a toll has only one-sided derivatives.
    value = (0.05 * base if key == "toll" else size.clone()).requires_grad_()
    layer(**{key: value}).total_travel_time.backward()
    with torch.no_grad():
        ends = [layer(**{key: value + h * direction}).total_travel_time for h in (1e-6, -1e-6)]
    close(value.grad @ direction, (ends[0] - ends[1]) / 2e-6, 1e-3)


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(("eta", "entropy"), MODES)
def test_every_cost_meets_the_equilibrium_conditions_and_gradcheck(cost, eta, entropy):
    network = random_network(0)
    routes = tb.shortest_routes(network, 4)
    layer = tb.TrafficEquilibriumLayer(routes, eta=eta, entropy=entropy, solver="exact", tol=1e-13)
    time = COSTS[cost](network, network.capacity)
    shares, (incidence, member) = layer(cost=time).route_share, dense.matrices(routes)
    trips = member @ network.demand
    costs = (incidence @ time(incidence.T @ (trips * shares))).view(-1, 4)
    if eta:
        weight = trips.view(-1, 4) if entropy == "pair" else 1
        close(shares, (-weight * costs / eta).softmax(1).flatten(), 1e-7)
    else:
        assert shares @ (costs - costs.amin(1, keepdim=True)).flatten() < 1e-10

    def run(capacity, toll, demand):
        result = layer(cost=COSTS[cost](network, capacity), toll=toll, demand=demand)
        return result.link_flow, result.od_cost, *([result.route_share] if eta else [])

    given = inputs_of(network)
    arguments = [given[k] for k in ("capacity", "toll", "demand")]
    assert torch.autograd.gradcheck(run, arguments, eps=1e-5, fast_mode=True)


@pytest.mark.parametrize(("eta", "entropy"), MODES)
def test_gradcheck_passes_for_the_bpr_inputs(eta, entropy):
    network = random_network(3)
    routes = tb.shortest_routes(network, 4)
    layer = tb.TrafficEquilibriumLayer(routes, eta=eta, entropy=entropy, solver="exact", tol=1e-14)
    given = inputs_of(network)

    def run(*values):
        result = layer(**dict(zip(given, values, strict=True)))
        return result.link_flow, result.total_travel_time, result.od_cost

    assert torch.autograd.gradcheck(run, list(given.values()), eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("entropy", ["pair", "traveller"])
@pytest.mark.parametrize("eta", [1e3, 1.0, 1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("dataset", [tb.datasets.sioux_falls, tb.datasets.sioux_falls_design])
def test_any_eta_converges_from_a_cold_start_in_any_units(dataset, eta, entropy):
    routes = tb.shortest_routes(dataset(), 5)
    capacity = routes.network.capacity.requires_grad_()
    layer = tb.TrafficEquilibriumLayer(routes, eta=eta, entropy=entropy, solver="exact")
    result = layer(capacity=capacity)
    result.total_travel_time.backward()
    assert result.residual <= 1e-8
    assert capacity.grad.isfinite().all()


def test_a_small_eta_with_grown_routes_is_near_wardrop():
    network = tb.datasets.sioux_falls_design()
    result = exact_layer(network, eta=1e-5, entropy="traveller", tol=1e-8)()
    close(result.total_travel_time, REFERENCE["wardrop"]["objective"], 1e-4)


def test_a_shortfall_raises_with_the_last_iterate():
    with pytest.raises(tb.ConvergenceError, match="max_iterations") as caught:
        exact_layer(tb.datasets.sioux_falls(), max_iterations=2)()
    assert 1e-12 < caught.value.equilibrium.relative_gap() < 1


def test_a_backward_shortfall_raises(monkeypatch):
    network = tb.datasets.sioux_falls()
    result = tb.assign(network, capacity=network.capacity.requires_grad_())
    result.total_travel_time.backward(retain_graph=True)
    assert result.backward_report.iterations > 2
    assert result.backward_report.residual <= 1e-8
    monkeypatch.setattr(adjoint, "_MOST_ITERATIONS", 2)
    with pytest.raises(tb.ConvergenceError, match="backward"):
        result.total_travel_time.backward()


def test_a_loss_on_flows_that_are_not_unique_warns():
    network = tb.Network(
        [1, 1], [2, 2], free_flow_time=1, capacity=1, b=0, origin=[1], destination=[2], demand=[1]
    )
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 2), eta=0, solver="exact")
    result = layer(toll=torch.zeros(2, requires_grad=True))
    with pytest.warns(tb.ConvergenceWarning, match="does not determine"):
        result.link_flow[0].backward()


def test_a_batch_with_grown_routes_equals_its_entries():
    network = tb.datasets.sioux_falls_design()
    demand = (network.demand * tensor([[0.3], [1.2]])).requires_grad_()
    together = exact_layer(network)(demand=demand).total_travel_time
    apart = torch.stack([exact_layer(network)(demand=row).total_travel_time for row in demand])
    close(together, apart)
    close(*(torch.autograd.grad(loss.sum(), demand)[0] for loss in (together, apart)), 1e-6)


def test_a_pair_without_trips_still_has_its_cost_and_gradient():
    network = tb.datasets.braess()
    demand = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    result = tb.assign(network, demand=demand)
    result.total_travel_time.backward()
    close(result.od_cost, [10], 1e-7)
    close(demand.grad, [10], 1e-7)


def test_a_subsidy_is_allowed_and_a_negative_loop_is_named():
    network = random_network(0)
    toll = torch.zeros(20, dtype=torch.float64)
    toll[0] = -2.1
    assert tb.assign(network, toll=toll).relative_gap() <= 1e-8
    with pytest.raises(tb.InputError, match=r"link \d+ .* loop"):
        tb.assign(network, toll=toll - 50)


def test_warm_starts_keep_routes_and_prune_the_dead():
    network = tb.datasets.sioux_falls_design()
    layer = exact_layer(network, warm_start=True, tol=1e-8)
    cold, grown = layer().iterations, len(layer.routes)
    assert layer().iterations == 0 < cold
    for _ in range(2):
        layer(demand=0.01 * network.demand)
    assert network.num_pairs <= len(layer.routes) < grown


def test_a_grid_with_many_near_ties_needs_few_route_searches():
    """Dropping each unused route at once takes many."""
    random = np.random.default_rng(0)
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(30, 30)).to_directed()
    tail, head = np.array(graph.edges).T
    zones = random.choice(len(graph), 120, replace=False)
    origin, destination = (zones[i] for i in np.nonzero(~np.eye(len(zones), dtype=bool)))
    network = tb.Network(
        tail,
        head,
        free_flow_time=random.uniform(0.8, 1.2, len(tail)),
        capacity=np.full(len(tail), 100.0),
        origin=origin,
        destination=destination,
        demand=random.uniform(0.3, 0.9, len(origin)),
    )
    equilibrium = tb.assign(network)
    assert equilibrium.relative_gap() <= 1e-8
    assert equilibrium.iterations <= 18
