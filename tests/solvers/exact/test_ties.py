"""Gradients and route flows where routes tie."""

import itertools
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import close, exact_layer, published, tensor

import torch_botec as tb
from torch_botec.solvers.exact import proportional

LINEAR = {"free_flow_time": 1, "capacity": 1, "b": 1, "power": 1}
COLUMNS = ("tail", "head", "link_ids", "capacity", "free_flow_time", "b", "power")


def two_stages():
    return tb.Network("AABB", "BBCC", **LINEAR, origin="A", destination="C", demand=[2])


def grid(rows, columns, trips, **changes):
    """Equal two-way streets."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns)).to_directed()
    origin, destination, demand = zip(*trips, strict=True)
    pairs = {"origin": origin, "destination": destination, "demand": demand}
    return tb.Network(*np.array(graph.edges).T, **LINEAR | changes, **pairs)


def tied_network(seed):
    """A small grid with whole figures, some streets doubled, and a few pairs."""
    random = np.random.default_rng(seed)
    rows, columns = random.integers(2, 5, 2)
    ends = [random.choice(rows * columns, 2, replace=False) for _ in range(random.integers(1, 4))]
    trips = [(*pair, random.integers(1, 5)) for pair in {tuple(pair) for pair in ends}]
    network = grid(rows, columns, trips, power=random.choice([1, 2]))
    links = np.append(np.arange(network.num_links), random.choice(network.num_links, seed % 4))
    doubled = {k: np.asarray(getattr(network, k))[links] for k in COLUMNS}
    return network.replace(**doubled | {"link_ids": None, "length": 0, "fixed_cost": 0})


def shuffled(network, seed):
    """The same network with its links and pairs in another order, and those orders."""
    random = np.random.default_rng(seed)
    links, pairs = random.permutation(network.num_links), random.permutation(network.num_pairs)
    changes = {k: np.asarray(getattr(network, k))[links] for k in (*COLUMNS, "fixed_cost")}
    origin, destination = np.array(network.pairs)[pairs].T
    changes |= {"origin": origin, "destination": destination, "demand": network.demand[pairs]}
    return network.replace(**changes), links, pairs


def from_elsewhere(network, seed, tol=1e-12):
    """A layer whose routes and warm start come from other tolls."""
    layer = exact_layer(network, warm_start=True, tol=tol)
    generator = torch.Generator().manual_seed(seed)
    layer(toll=3 * network.free_flow_time * torch.rand(network.num_links, generator=generator))
    return layer


def by_route(result):
    return dict(zip(result.routes, result.route_flow.tolist(), strict=True))


def test_a_toll_moves_only_the_choice_that_it_lies_on():
    def flows(toll):
        return tb.assign(two_stages(), toll=toll).link_flow

    jacobian = torch.autograd.functional.jacobian(flows, torch.zeros(4, dtype=torch.float64))
    close(jacobian, torch.block_diag(*[tensor([[-0.5, 0.5], [0.5, -0.5]])] * 2))


@pytest.mark.parametrize("grow", [True, False])
def test_two_pairs_that_could_swap_their_roads_both_answer_a_toll(grow):
    """Each pair keeps to one of two equal roads, which is an equilibrium, but not the only one."""
    trips = {"origin": "PQ", "destination": "CD", "demand": [1, 1]}
    network = tb.Network("PQAABB", "AABBCD", **LINEAR, **trips)
    routes = tb.shortest_routes(network, 2)
    layer = tb.TrafficEquilibriumLayer(
        routes, eta=0, solver="exact", warm_start=True, grow_routes=grow
    )
    own = [(origin == "P") == (3 in links) for origin, _, links in routes]
    layer.logits = tensor(own).log()
    toll = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    result = layer(toll=toll)
    assert result.iterations == 0
    close(result.select_link([3]), [0.5, 0.5])
    result.link_flow[2].backward()
    close(toll.grad, [0, 0, -0.5, 0.5, 0, 0])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["capacity", "toll", "demand"]))
def test_where_both_one_sided_derivatives_agree_autograd_gives_them(seed, name):
    network, random = tied_network(seed), torch.Generator().manual_seed(seed)
    value = getattr(network, "fixed_cost" if name == "toll" else name)
    weights = torch.randn(network.num_links, dtype=torch.float64, generator=random)
    steps = 1e-6 * torch.eye(len(value), dtype=torch.float64)
    here, ahead, behind = (
        tb.assign(network, gap=1e-14, **{name: value + s}).link_flow for s in (0, steps, -steps)
    )
    smooth = (ahead - 2 * here + behind).abs().amax(1) < 1e-10
    expected = (ahead - behind) @ weights / 2e-6
    other, links, pairs = shuffled(network, seed)
    order = pairs if name == "demand" else links
    every = tb.shortest_routes(network, 250)
    cases = [
        (exact_layer(network, tol=1e-8), slice(None), slice(None)),
        (from_elsewhere(network, seed, 1e-8), slice(None), slice(None)),
        (tb.TrafficEquilibriumLayer(every, eta=0, solver="exact"), slice(None), slice(None)),
        (exact_layer(other), links, order),
    ]
    for layer, own_links, own in cases:
        variable = value[own].clone().requires_grad_()
        (layer(**{name: variable}).link_flow @ weights[own_links]).backward()
        assert ((variable.grad - expected[own]).abs() * smooth[own]).max() < 1e-4


def test_a_grid_of_equal_streets_has_the_gradient_of_an_electrical_network():
    """All forward streets are used, so shifts are the circulations on them."""
    network = grid(6, 6, [(0, 35, 3)])
    toll = torch.zeros(network.num_links, dtype=torch.float64, requires_grad=True)
    weights = torch.randn(
        len(toll), dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    (tb.assign(network, toll=toll).link_flow @ weights).backward()
    tail, head = np.array(network.tail), np.array(network.head)
    nodes = torch.eye(36, dtype=torch.float64)
    incidence = (nodes[tail] - nodes[head])[tail < head]
    own = weights[tail < head]
    close(toll.grad[tail < head], incidence @ torch.linalg.pinv(incidence) @ own - own, 1e-6)
    assert not toll.grad[tail > head].any()


def test_independent_choices_are_combined_in_proportion():
    network = two_stages().replace(capacity=[1, 3, 1, 4])
    expected = {
        ("A", "C", (first, second)): 2 * p * q
        for (first, p), (second, q) in itertools.product(
            [(1, 0.25), (2, 0.75)], [(3, 0.2), (4, 0.8)]
        )
    }
    result = tb.assign(network, gap=1e-12)
    assert by_route(result) == pytest.approx(expected)
    close(result.select_link([1, 3]), [2 * (1 - 0.75 * 0.8)])
    close(result.select_link(2), [1.5])


@given(st.integers(0, 10**6))
def test_route_flows_have_the_greatest_entropy_from_any_start_and_in_any_order(seed):
    network = tied_network(seed)
    result = tb.assign(network, gap=1e-14)
    close(result.routes.link_flow(result.route_flow), result.link_flow, 1e-7)
    # The optimality conditions: log flows are sums of link and pair values, on all possible routes.
    every = tb.shortest_routes(network, 250)
    found = by_route(result)
    flow = np.array([found.get(route, 0.0) for route in every])
    links = every.route_cost(torch.eye(network.num_links, dtype=torch.float64)).numpy()
    rows = np.vstack([links, np.eye(network.num_pairs)[every.pair_index].T])
    used = flow > 1e-4
    values = np.linalg.lstsq(rows[:, used].T, np.log(flow[used]), rcond=None)[0]
    assert np.abs(values @ rows[:, used] - np.log(flow[used])).max() < 1e-7
    assert -linprog(-1.0 * (flow == 0), A_eq=rows, b_eq=rows @ flow).fun < 1e-5
    fixed = tb.TrafficEquilibriumLayer(every, eta=0, solver="exact", tol=1e-14)
    for layer in (from_elsewhere(network, seed), exact_layer(shuffled(network, seed)[0]), fixed):
        other = by_route(layer())
        assert np.abs([other.get(route, 0.0) for route in every] - flow).max() < 1e-5


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim", "Chicago-Sketch"])
def test_select_link_on_real_networks_depends_on_neither_start_nor_order(name):
    network = published(name)
    result = tb.assign(network, gap=1e-12)
    other, _, pairs = shuffled(network, 0)
    again = from_elsewhere(other, 0)()
    for link in result.link_flow.topk(60).indices[::6].tolist():
        trips = result.select_link([network.link_ids[link]])
        close(trips.sum(), result.link_flow[link], 1e-8)
        close(again.select_link([network.link_ids[link]]), trips[pairs], 1e-4)
    close(result.routes.link_flow(result.route_flow), result.link_flow, 1e-7)


def test_on_sioux_falls_every_cheapest_route_has_flow():
    network = tb.datasets.sioux_falls()
    result = tb.assign(network, gap=1e-12)
    many = tb.shortest_routes(network, 20, link_cost=result.link_cost)
    ties = many.route_cost(result.link_cost) < result.od_cost[many.pair_index] + 1e-6
    assert set(result.routes) == {route for route, tied in zip(many, ties, strict=True) if tied}
    assert result.route_flow.min() > 0.1


@pytest.mark.parametrize("grow", [True, False])
def test_proportional_flows_pass_gradcheck(grow):
    network = grid(3, 3, [(0, 8, 4), (1, 8, 2), (0, 5, 3)])
    layer = tb.TrafficEquilibriumLayer(
        tb.shortest_routes(network, 12), eta=0, solver="exact", tol=1e-15, grow_routes=grow
    )

    def run(capacity, demand):
        result = layer(capacity=capacity, demand=demand)
        return result.route_flow, result.select_link([4, 9])

    capacity = 1 + 0.1 * torch.linspace(0, 30, network.num_links, dtype=torch.float64).sin()
    given = capacity.requires_grad_(), network.demand.requires_grad_()
    assert torch.autograd.gradcheck(run, given, eps=1e-4, atol=1e-4, fast_mode=True)


def test_a_batch_has_each_problems_own_proportions():
    network = two_stages()
    batch = tb.assign(network, toll=tensor([[0, 0, 0, 0], [9, 0, 0, 0]]), gap=1e-12)
    second = dict(zip(batch.routes, batch.route_flow[1].tolist(), strict=True))
    assert second == pytest.approx({route: float(2 in route[2]) for route in batch.routes})
    close(batch.select_link([1, 3]), [[1.5], [1]])


@pytest.mark.parametrize("solver", ["mirror_descent", "exact"])
def test_select_link_adds_up_the_routes_of_a_logit_equilibrium(solver):
    routes = tb.shortest_routes(tb.datasets.braess(), 3)
    result = tb.TrafficEquilibriumLayer(routes, eta=50, solver=solver)()
    expected = sum(flow for (*_, links), flow in by_route(result).items() if {3, 4} & set(links))
    close(result.select_link([3, 4]), [expected])
    with pytest.raises(tb.InputError, match="no link 9"):
        result.select_link([9])


def test_select_link_needs_no_list_of_routes_and_too_long_a_list_is_reported(monkeypatch):
    monkeypatch.setattr(proportional, "MOST_ENTRIES", 1000)
    result = tb.assign(grid(8, 8, [(0, 63, 2)]), gap=1e-12)
    close(result.select_link([1]), [1], 1e-7)
    with pytest.warns(tb.ConvergenceWarning, match="too many to list"):
        close(result.routes.link_flow(result.route_flow), result.link_flow)


@given(st.integers(0, 10**6))
def test_free_two_way_links_make_no_loops(seed):
    network, random = tied_network(seed), np.random.default_rng(seed)
    free = {
        frozenset(ends)
        for ends in zip(network.tail, network.head, strict=True)
        if random.random() < 0.25
    }
    time = [
        float(frozenset(ends) not in free) for ends in zip(network.tail, network.head, strict=True)
    ]
    network = network.replace(free_flow_time=time)
    result = from_elsewhere(network, seed)()
    close(tb.Routes(network, result.routes).link_flow(result.route_flow), result.link_flow, 1e-7)
    toll = (0 * network.capacity).requires_grad_()
    paid = network.free_flow_time * torch.from_numpy(random.normal(size=len(toll)))
    direction = network.free_flow_time * torch.from_numpy(random.normal(size=len(toll)))
    with warnings.catch_warnings(action="error"):
        (tb.assign(network, toll=toll).link_flow @ paid).backward()
    here, ahead, behind = (
        network.free_flow_time * tb.assign(network, gap=1e-14, toll=h * direction).link_flow
        for h in (0, 1e-6, -1e-6)
    )
    if (ahead - 2 * here + behind).abs().max() < 1e-10:
        assert float(toll.grad @ direction) == pytest.approx(
            float((ahead - behind) @ paid / 2e-6), abs=1e-4
        )
