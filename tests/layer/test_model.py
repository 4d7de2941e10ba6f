"""Classes, turns, preloads and closures, alone and together."""

import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import Plain, cars_and_trucks, priced_links, whole_model
from support import close, exact_layer, tensor

import torch_botec as tb

SOLVERS = {
    "Wardrop": {"eta": 0, "solver": "exact", "tol": 1e-14},
    "logit": {"eta": 0.3, "entropy": "traveller", "solver": "exact", "tol": 1e-14},
    "pair logit": {"eta": 0.3, "solver": "exact", "tol": 1e-14},
    "descent": {"eta": 0.3, "entropy": "traveller", "steps": 12},
    "descent at 0": {"eta": 0, "steps": 12},
}
PRICE = torch.linspace(0, 0.4, 20, dtype=torch.float64)


def reference_case(name):
    network = tb.datasets.sioux_falls()
    if name == "classes":
        return cars_and_trucks(), {"price": priced_links()}
    if name == "turns":
        turns = {(4, 16): math.inf, (25, 29): math.inf, (32, 28): 4, (43, 26): 2.5}
        return network.replace(turns=turns, u_turns=False), {}
    if name == "preload":
        return network, {"preload": 0.2 * network.capacity}
    if name == "elastic":
        curve = tb.demand_curves.ConstantElasticity(
            network.demand, tb.assign(network, gap=1e-12).od_cost, -0.5
        )
        return network.replace(toll_factor=0.05), {"price": priced_links(), "demand": curve}
    return network, {}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("as published", [7480225.345, 12492.925, 11047.094, 360600]),
        ("classes", [8787615.316, 12606.016, 11279.816, 0.9 * 360600]),
        ("turns", [7590867.231, 11684.387, 11076.148, 360600]),
        ("preload", [9343928.696, 13021.678, 10954.654, 360600]),
        ("elastic", [7201712.966, 10674.067, 9377.336, 356072.903]),
    ],
)
def test_the_reference_values(name, expected):
    network, inputs = reference_case(name)
    result = tb.assign(network, gap=1e-12, **inputs)
    found = [result.total_travel_time, *result.link_flow[[15, 28]], result.od_flow.sum()]
    assert [float(value) for value in found] == pytest.approx(expected, rel=1e-7)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_every_result_at_wardrops_equilibrium_is_that_of_a_plain_calculation(seed, classes, turns):
    network = whole_model(seed, classes, turns)
    result = tb.assign(network, price=PRICE, gap=1e-13)
    routes, flow = tb.Routes(network, result.routes), result.route_flow
    plain = Plain(network, routes, flow, PRICE)
    least = tensor([plain.least(*pair) for pair in network.pairs])
    assert flow @ (plain.along(plain.cost) - least[routes.pair_index]) < 1e-6
    close(result.od_cost, least, 1e-6)
    close(result.link_flow, plain.link_flow, 1e-7)
    close(result.class_flow, plain.class_flow, 1e-7)
    assert result.turn_flow.tolist() == pytest.approx(plain.turn_flow.tolist(), abs=1e-6)
    times = flow * plain.along(plain.time.expand(2, -1))
    by_class = (
        torch.zeros(network.num_classes).double().index_add(0, torch.tensor(plain.kinds), times)
    )
    close(result.vehicle_time, by_class, 1e-6)
    close(result.total_travel_time + result.total_turn_time, network.pce @ by_class, 1e-6)
    close(result.vehicle_distance, plain.class_flow @ network.length, 1e-7)
    close(result.revenue, (plain.class_flow * plain.money).sum(1), 1e-7)
    link = int(result.link_flow.argmax())
    close(network.by_class(result.select_link([link + 1])), plain.class_flow[:, link], 1e-7)


@pytest.mark.parametrize("solver", ["exact", "mirror_descent"])
@pytest.mark.parametrize("entropy", ["pair", "traveller"])
@pytest.mark.parametrize("as_cost", [False, True])
@pytest.mark.parametrize("seed", [0, 1])
def test_above_eta_0_the_shares_are_the_logits(solver, entropy, as_cost, seed):
    network = whole_model(seed)
    routes = tb.shortest_routes(network, 4)
    layer = tb.TrafficEquilibriumLayer(
        routes, eta=2, entropy=entropy, solver=solver, steps=400, tol=1e-12
    )
    cost = tb.costs.BPR(network.free_flow_time, network.capacity, network.b, network.power)
    result = layer(price=PRICE, cost=cost if as_cost else None)
    plain = Plain(network, routes, result.route_flow, PRICE)
    weight = (
        network.demand * network.pce[network.pair_class] if entropy == "pair" else torch.ones(8)
    )
    utility = -weight[routes.pair_index] * plain.along(plain.cost) / 2
    shares = [utility[routes.pair_index == pair].softmax(0) for pair in range(network.num_pairs)]
    close(result.route_share, torch.cat(shares), 1e-4)
    close(result.class_flow, plain.class_flow)
    close(result.turn_flow, plain.turn_flow)


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_input_gets_the_gradient_of_finite_differences(solver, elastic):
    network = whole_model(3)
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 4), **SOLVERS[solver])
    layer.grow_routes, before = solver == "Wardrop", layer()
    names = (
        "capacity",
        "preload",
        "turn_penalty",
        "turn_b",
        "turn_power",
        "pce",
        "toll_factor",
        "distance_factor",
    )
    inputs = {name: getattr(network, name) for name in names}
    inputs |= {"price": PRICE + 0.1, "demand": network.demand}
    sizes = [values.nan_to_num(posinf=0.0) for values in inputs.values()]
    delayed = network.turn_capacity.isfinite()

    def run(more, elasticity, *changes):
        moved = zip(inputs, sizes, changes, strict=True)
        own = {name: inputs[name] + size * change for name, size, change in moved}
        own["turn_capacity"] = torch.where(delayed, 1 + more, torch.inf)
        if elastic:
            own["demand"] = tb.demand_curves.ConstantElasticity(
                own["demand"], before.od_cost, elasticity
            )
        result = layer(**own)
        flows = result.link_flow, result.class_flow, result.turn_flow, result.od_flow
        totals = result.od_cost, result.vehicle_time, result.total_turn_time, result.revenue
        return *flows, *totals, result.select_link([2]), result.welfare(before), result.skims().time

    point = [tensor(0.0), tensor(-0.5), *map(torch.zeros_like, sizes)]
    point = [value.requires_grad_() for value in point]
    random = torch.Generator().manual_seed(0)

    def like(values):
        return torch.randn(values.shape, dtype=torch.float64, generator=random)

    results = run(*point)
    weights = [like(values) for values in results]

    def loss(results):
        return sum((w * values).sum() for w, values in zip(weights, results, strict=True))

    gradients = torch.autograd.grad(loss(results), point, materialize_grads=True)
    with torch.no_grad():
        for i, gradient in enumerate(gradients):
            step = 1e-6 * like(gradient)
            ahead, behind = (
                loss(run(*point[:i], point[i] + s, *point[i + 1 :])) for s in (step, -step)
            )
            assert float((gradient * step).sum()) == pytest.approx(
                float(ahead - behind) / 2, rel=1e-4, abs=1e-10
            )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_batch_equals_its_entries(solver, backend):
    network = whole_model(5)
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 4), **SOLVERS[solver])
    scale = tensor([[1.0], [1.5]])
    inputs = {
        name: scale * getattr(network, name)
        for name in ("pce", "preload", "turn_penalty", "toll_factor")
    }
    together = layer(**inputs, price=scale * PRICE)
    for b in range(2):
        alone = layer(
            **{name: values[b] for name, values in inputs.items()}, price=scale[b] * PRICE
        )
        for name in ("class_flow", "turn_flow", "vehicle_time", "od_cost", "revenue"):
            close(getattr(together, name)[b], getattr(alone, name), 1e-6)
        close(together.skims().money[b], alone.skims().money, 1e-6)


@pytest.mark.parametrize(
    "settings",
    [{}, {"eta": 0.01, "entropy": "traveller"}, {"solver": "mirror_descent", "steps": 400}],
)
def test_grown_routes_and_warm_starts_reach_wardrops_flows_and_survive_a_state_dict(settings):
    network = whole_model(2)
    layer, fresh = (exact_layer(network, warm_start=True, **settings) for _ in range(2))
    layer(price=5 * PRICE)
    for _ in range(3):
        result = layer()
    close(result.link_flow, tb.assign(network).link_flow, 0.01 if settings else 1e-6)
    fresh.load_state_dict(layer.state_dict())
    assert list(fresh.routes) == list(layer.routes)
    close(pickle.loads(pickle.dumps(fresh))().link_flow, copy.deepcopy(layer)().link_flow)
    with pytest.raises(tb.InputError, match="another network"):
        exact_layer(network.replace(u_turns=True)).load_state_dict(layer.state_dict())


def test_a_figure_that_a_class_holds_as_a_tensor_gets_its_gradient():
    factor = tensor(0.02).requires_grad_()
    network = tb.datasets.sioux_falls()
    own = network.replace(classes=[tb.TravellerClass("car", network.demand, toll_factor=factor)])
    toll = (0.02 * priced_links()).requires_grad_()
    tb.assign(own, price=priced_links()).total_travel_time.backward()
    tb.assign(network, toll=toll).total_travel_time.backward()
    close(factor.grad, toll.grad @ priced_links(), 1e-6)


def test_classes_that_feel_the_same_share_every_link_in_proportion():
    network = tb.datasets.sioux_falls()
    classes = [
        tb.TravellerClass("car", 0.5 * network.demand),
        tb.TravellerClass("bus", 0.25 * network.demand, pce=2),
    ]
    layer = exact_layer(network.replace(classes=classes), warm_start=True)
    layer(price=priced_links(), toll_factor=tensor([0.0, 0.1]))
    close(
        layer().class_flow, tensor([[0.5], [0.25]]) * tb.assign(network, gap=1e-12).link_flow, 1e-7
    )


def test_those_who_value_their_time_take_the_tolled_road():
    """1 + x + 0.5 · 1 = 1 + (3 − x) for the rich, of whom there are two."""
    classes = [
        tb.TravellerClass("poor", {("a", "b"): 1}, toll_factor=2),
        tb.TravellerClass("rich", {("a", "b"): 2}, toll_factor=0.5),
    ]
    network = tb.Network("aa", "bb", free_flow_time=1, capacity=1, b=1, power=1, classes=classes)
    price = tensor([1.0, 0.0]).requires_grad_()
    result = tb.assign(network, price=price, gap=1e-13)
    assert network.pairs == (("a", "b", "poor"), ("a", "b", "rich"))
    close(result.class_flow, [[0, 1], [1.25, 0.75]])
    close(torch.autograd.grad(result.class_flow[1, 0], price)[0], [-0.25, 0.25], 1e-7)
    before = tb.assign(network, gap=1e-13)
    close(result.consumer_surplus(before), [-0.25, -0.5])
    close(result.welfare(before, money=True), -0.25 / 2 - 0.5 / 0.5 + 1.25)
    close(result.welfare(before), before.total_travel_time - result.total_travel_time)


def test_skims_cover_pairs_without_trips_and_add_up_to_the_totals():
    network = whole_model(4)
    result = tb.assign(network, price=PRICE, gap=1e-13)
    plain, skims = Plain(network, result.routes, result.route_flow, PRICE), result.skims(range(6))
    least = [
        [[plain.least(o, d, c) * (o != d) for d in range(6)] for o in range(6)]
        for c in ("car", "truck")
    ]
    close(skims.cost, least, 1e-6)
    felt = (
        network.toll_factor[:, None, None] * skims.money
        + network.distance_factor[:, None, None] * skims.length
    )
    close(skims.time + felt, least, 1e-6)
    cells = network.pair_class, *torch.tensor([pair[:2] for pair in network.pairs]).T
    close(network.by_class(network.demand * skims.time[cells]), result.vehicle_time, 1e-7)
    close(network.by_class(network.demand * skims.length[cells]), result.vehicle_distance, 1e-7)
    close(
        tb.assign(tb.datasets.braess()).skims().time.nan_to_num(posinf=-1),
        [[[0, 92], [-1, 0]]],
        1e-7,
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("grow", [False, True])
def test_a_closed_link_carries_nothing_for_one_call(solver, grow):
    routes = tb.shortest_routes(tb.datasets.braess(), 1 if grow else 3)
    settings = SOLVERS[solver] | {"steps": 500, "eta": SOLVERS[solver]["eta"] / 10}
    layer = tb.TrafficEquilibriumLayer(routes, **settings, grow_routes=grow, warm_start=True)
    for _ in range(2):
        shut = layer(closed=[4])
        close(shut.link_flow, [3, 3, 3, 0, 3], 1e-4)
        assert shut.link_flow[3] == 0 and shut.link_time[3].isinf() and shut.relative_gap() < 1e-4
        close(layer().link_flow, [4, 2, 2, 2, 4], 0.01)
    with pytest.raises(tb.InputError, match="no route for pair 1 -> 2"):
        layer(closed=torch.tensor([True, True, False, False, False]))


def test_a_call_can_ban_a_turn_and_lift_a_ban():
    network = tb.datasets.braess()
    close(
        tb.assign(network.replace(turns=[(1, 4)]), turn_penalty=math.inf).link_flow,
        [3, 3, 3, 0, 3],
        1e-6,
    )
    banned = network.replace(turns=[(1, 4, math.inf)])
    close(tb.assign(banned).link_flow, [3, 3, 3, 0, 3], 1e-6)
    close(tb.assign(banned, turn_penalty=0.0).turn_flow, [2], 1e-6)


def test_the_system_optimum_is_the_published_one_and_its_tolls_bring_it_about():
    network = tb.datasets.sioux_falls()
    best = tb.system_optimum(network, gap=1e-12)
    toll = best.link_cost - best.link_time
    close(best.total_travel_time, 7194256, 1e-7)
    close(toll @ best.link_flow, 14492931, 1e-6)
    close(tb.assign(network, toll=toll, gap=1e-12).link_flow, best.link_flow, 1e-7)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_system_optimum_of_a_whole_model_leaves_nothing_to_gain(seed):
    network = whole_model(seed)
    capacity = network.capacity.requires_grad_()
    best = tb.system_optimum(network, gap=1e-13, capacity=capacity)
    least = best.total_travel_time + best.total_turn_time
    for scale in (0, 0.5, 1):
        other = tb.assign(network, toll=scale * (best.link_cost - best.link_time).detach())
        assert other.total_travel_time + other.total_turn_time >= least
    # By the envelope theorem, the flows' own change counts for nothing.
    time = tb.costs.BPR(network.free_flow_time, capacity, network.b, network.power)
    frozen = best.link_flow.detach() @ time(best.link_flow.detach() + network.preload)
    close(*(torch.autograd.grad(total, capacity)[0] for total in (least, frozen)), 1e-6)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"pce": [1, 0]}, "pce is 0 for class truck"),
        ({"toll_factor": [1, 1, 1]}, "has 2 classes"),
        ({"preload": -1.0}, "preload is -1 for link 1 "),
        ({"price": math.inf}, "closed="),
        ({"turn_penalty": math.nan}, "turn_penalty is nan for the turn from link"),
        ({"turn_capacity": 1.0}, "no delay of its own"),
        ({"closed": [99]}, "no link 99"),
    ],
)
def test_a_bad_input_is_refused_by_name(inputs, message):
    with pytest.raises(tb.InputError, match=message):
        tb.assign(whole_model(0), **inputs)


def test_a_price_that_nobody_feels_is_reported():
    with pytest.warns(tb.InputWarning, match="toll_factor is 0"):
        tb.assign(tb.datasets.braess(), price=1.0)
