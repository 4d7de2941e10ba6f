import pytest
import torch
from models import cars_and_trucks, priced_links, whole_model
from scipy.optimize import brentq
from support import close, exact_layer, tensor

import torch_botec as tb
from torch_botec.network.demand_curves import BinaryLogit, ConstantElasticity

CURVES = {
    "constant": lambda trips, cost: ConstantElasticity(trips, cost, -0.5),
    "steep": lambda trips, cost: ConstantElasticity(trips, cost, -3.0),
    "logit": lambda trips, cost: BinaryLogit(trips, cost, 0.7, 0.5),
    "linear, down to 0": lambda trips, cost: lambda u: (trips * (4 - 3 * u / cost)).clamp_min(0),
    "partly fixed": lambda trips, cost: ConstantElasticity(trips, cost, -1.0 * (trips > 100)),
}


def one_road():
    trips = {"origin": "a", "destination": "b", "demand": [1]}
    return tb.Network("a", "b", free_flow_time=1, capacity=1, b=1, power=1, toll_factor=2, **trips)


@pytest.mark.parametrize("solver", ["exact", "mirror_descent"])
def test_a_linear_curve_on_one_road_has_its_closed_form(solver):
    """q = 9 − u and u = 1 + q + 2 p give q = 4 − p."""
    routes = tb.shortest_routes(one_road(), 1)
    layer = tb.TrafficEquilibriumLayer(routes, eta=0, solver=solver, tol=1e-12, steps=200)
    price, reach = tensor([1.0]).requires_grad_(), tensor(9.0).requires_grad_()
    before, after = (layer(price=p, demand=lambda u: reach - u) for p in (0.0, price))
    close(after.od_flow, [3])
    close(after.consumer_surplus(before), [(9 - 16) / 2])
    close(after.welfare(before, money=True), -3.5 / 2 + 3)
    gradients = torch.autograd.grad(after.od_flow, (price, reach))
    close(torch.hstack(gradients), [-1, 0.5], 1e-7)


def test_the_shipped_curves_have_their_closed_forms():
    logit = BinaryLogit(tensor([5.0]), tensor([3.0]), 0.5, 2.0)
    trips = brentq(lambda q: 10 / (1 + torch.e ** (2 * (1 + q - 3))) - q, 0, 10)
    result, before = tb.assign(one_road(), demand=logit, gap=1e-12), tb.assign(one_road())
    close(result.od_flow, [trips])
    logsums = [torch.logaddexp(-2 * e.od_cost, tensor(-6.0)) for e in (result, before)]
    close(result.consumer_surplus(before), 10 / 2 * (logsums[0] - logsums[1]))
    unit = tb.assign(one_road(), demand=ConstantElasticity(tensor([3.0]), tensor([4.0]), -1.0))
    close(unit.consumer_surplus(before), [12 * tensor(2 / 4).log()], 1e-7)


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize(("eta", "entropy"), [(0, "pair"), (2.0, "traveller"), (200.0, "pair")])
def test_the_trips_lie_on_their_curve_and_are_in_equilibrium(curve, eta, entropy):
    network = cars_and_trucks()
    routes = tb.shortest_routes(network, 3)
    layer = tb.TrafficEquilibriumLayer(
        routes, eta=eta, entropy=entropy, solver="exact", tol=1e-10, grow_routes=eta == 0
    )
    demand = CURVES[curve](network.demand, layer().od_cost)
    result = layer(price=5 * priced_links(), demand=demand)
    close(result.od_flow, demand(result.od_cost), 1e-7)
    close(result.link_flow, layer(price=5 * priced_links(), demand=result.od_flow).link_flow, 1e-6)
    assert result.od_flow.sum() < network.demand.sum()


@pytest.mark.parametrize("curve", ["constant", "steep", "logit"])
@pytest.mark.parametrize("entropy", ["pair", "traveller"])
def test_mirror_descent_approaches_the_exact_solver(curve, entropy):
    network = whole_model(1)
    routes, settings = tb.shortest_routes(network, 3), {"eta": 1.0, "entropy": entropy}
    exact = tb.TrafficEquilibriumLayer(routes, solver="exact", **settings)
    demand = CURVES[curve](network.demand, 0.8 * exact().od_cost)
    found = tb.TrafficEquilibriumLayer(routes, steps=500, **settings)(demand=demand)
    close(found.link_flow, exact(demand=demand).link_flow, 1e-4)
    assert found.residual < 1e-4


def test_the_jacobian_of_elastic_steps_is_autograds():
    network, y = whole_model(1), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 3), eta=1.0, steps=5)

    def inputs(y):
        return {"price": y[0], "demand": lambda u: network.demand * (y[1] - u / 20).exp()}

    expected = torch.autograd.functional.jacobian(lambda y: layer(**inputs(y)).route_share, y)
    close(layer.jacobian(y, **inputs(y)), expected)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_batch_of_curves_equals_its_entries_and_a_warm_start_takes_no_step(mode):
    network = tb.datasets.sioux_falls()
    layer, usual = exact_layer(network, warm_start=True, tol=1e-10), tb.assign(network).od_cost
    elasticity = tensor([[-0.2], [-1.0]])
    with mode():
        curve = ConstantElasticity(network.demand, 0.8 * usual, elasticity)
        together = layer(demand=curve)
        assert layer(demand=curve).iterations == 0
        assert not together.od_flow.requires_grad
    for row, own in zip(together.od_flow, elasticity, strict=True):
        close(
            row,
            tb.assign(network, demand=ConstantElasticity(network.demand, 0.8 * usual, own)).od_flow,
            1e-6,
        )


def test_a_float32_module_is_a_curve_and_trains():
    net = torch.nn.Linear(1, 1)
    net.load_state_dict({"weight": torch.tensor([[-1.0]]), "bias": torch.tensor([9.0])})
    result = tb.assign(one_road(), demand=net, gap=1e-6)
    result.od_flow.sum().backward()
    close(result.od_flow, [4], 1e-5)
    close(net.bias.grad, [0.5], 1e-4)


@pytest.mark.parametrize("solver", ["exact", "mirror_descent"])
@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (lambda u: 0.1 * u, "pair a -> b rises"),
        (lambda u: 1 - u, "pair a -> b gives -1 trips"),
        (lambda u: u * torch.nan, "gives nan trips"),
        (lambda u: 9 - u.detach(), "no gradient"),
        (lambda u: 3.0, "demand returned float"),
    ],
)
def test_a_bad_curve_is_refused_with_its_pair(solver, curve, message):
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(one_road(), 1), eta=0, solver=solver)
    with pytest.raises(tb.InputError, match=message):
        layer(demand=curve)
    with pytest.raises(tb.InputError, match="would rise"):
        ConstantElasticity(tensor([1.0]), tensor([1.0]), 0.3)
