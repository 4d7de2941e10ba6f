import math

import pytest
import torch
from support import close, random_network, tensor
from torch import nn

import torch_botec as tb

TIME, CAPACITY = tensor([2.0]), tensor([1800.0])


def test_bpr_has_its_textbook_values():
    close(tb.costs.BPR(TIME, CAPACITY)(tensor([0, 1800, 3600])), [2, 2.3, 6.8])


def test_the_conical_curve_meets_spiess_conditions():
    flow = tensor([0, 1800]).requires_grad_()
    time = tb.costs.Conical(TIME, CAPACITY, alpha=5.0)(flow)
    time.sum().backward()
    close(time, [2, 4])
    close(flow.grad[1], 2 * 5 / 1800)


def test_akcelik_has_its_values_at_zero_and_at_capacity():
    time = tb.costs.Akcelik(TIME, CAPACITY, delay=0.4)(tensor([0, 1800]))
    close(time, [2, 2 + 15 * math.sqrt(3.2 / 1800)])


@pytest.mark.parametrize("kind", [tb.costs.BPR, tb.costs.Conical, tb.costs.Akcelik])
def test_parameters_register_and_bad_ones_are_named(kind):
    capacity = nn.Parameter(CAPACITY.clone())
    assert [id(p) for p in kind(TIME, capacity).parameters()] == [id(capacity)]
    with pytest.raises(tb.InputError, match="capacity is 0 at link position 1"):
        kind(TIME, torch.tensor([1.0, 0.0]))


@pytest.mark.parametrize("solver", ["mirror_descent", "exact"])
@pytest.mark.parametrize("kind", [tb.costs.BPR, tb.costs.Conical, tb.costs.Akcelik])
def test_a_curve_in_the_kernels_is_the_same_as_in_python(kind, solver):
    network = random_network(2)
    options = {"eta": 0.5, "steps": 20, "step_size": 1e-4, "solver": solver, "tol": 1e-12}
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 3), **options)
    figures = [network.free_flow_time, 3 * network.capacity, 2 + network.b]
    cost = kind(*(own.requires_grad_() for own in figures))
    losses = [layer(cost=own).total_travel_time for own in (cost, lambda x: cost(x))]
    close(*losses)
    for pair in zip(*(torch.autograd.grad(loss, figures) for loss in losses), strict=True):
        close(*pair, 1e-7)


def test_the_neural_cost_rises_whatever_its_weights_are():
    torch.manual_seed(0)
    cost = tb.costs.MonotoneMLP(
        torch.ones(4).double(), torch.ones(4).double(), features=torch.randn(4, 3)
    )
    flow = torch.linspace(0, 2, 41).double()[:, None].expand(-1, 4)
    assert ((cost(flow) / (1 + 0.15 * flow**4) - 1).abs() < 0.1).all()
    for _ in range(10):
        for weight in cost.parameters():
            torch.nn.init.normal_(weight, std=2)
        close(cost(flow)[0], torch.ones(4))
        assert (cost(flow).diff(dim=0) >= 0).all()


def test_the_neural_cost_and_eta_are_learned_from_flows():
    network = random_network(2)
    routes, figures = tb.shortest_routes(network, 3), (network.free_flow_time, 2 * network.capacity)
    demand = torch.linspace(0.2, 1.2, 6).double()[:, None] * network.demand
    layer = tb.TrafficEquilibriumLayer(routes, eta=0.4, entropy="traveller", solver="exact")
    seen = layer(demand=demand, cost=tb.costs.Conical(*figures)).link_flow
    cost, log_eta = tb.costs.MonotoneMLP(*figures, hidden=6), torch.zeros((), requires_grad=True)
    optimizer, errors = torch.optim.Adam([*cost.parameters(), log_eta], 0.1), []
    for _ in range(40):
        optimizer.zero_grad()
        errors.append(
            (layer(demand=demand, cost=cost, eta=log_eta.exp()).link_flow - seen).square().mean()
        )
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < 0.05 * errors[0]
    assert 0.3 < log_eta.exp() < 0.55
