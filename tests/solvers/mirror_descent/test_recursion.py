import dense
import pytest
import torch
from support import (
    INPUTS,
    PRICES,
    REFERENCE,
    close,
    design_objective,
    inputs_of,
    random_network,
    tensor,
)

import torch_botec as tb
from torch_botec.solvers.mirror_descent import compiled_choice

ENTROPIES = ["pair", "traveller"]


def small(seed=0, **options):
    options = {"eta": 0.2, "steps": 12, "step_size": 0.01} | options
    return tb.TrafficEquilibriumLayer(tb.shortest_routes(random_network(seed), 4), **options)


@pytest.mark.parametrize("steps", [40, 100])
def test_objective_and_gradient_match_the_reference(reference_routes, backend, steps):
    layer = tb.TrafficEquilibriumLayer(reference_routes, eta=0.01, steps=steps, step_size=0.5)
    y = torch.zeros_like(PRICES, requires_grad=True)
    objective = design_objective(layer, y)
    objective.backward()
    expected = REFERENCE["from_uniform_start"][str(steps)]
    assert objective.item() == pytest.approx(expected["objective"], abs=1e-7)
    assert y.grad.tolist() == pytest.approx(expected["gradient"], abs=1e-7)


@pytest.mark.parametrize("steps", [40, 60, 80, 100, 120])
def test_algorithm_1_matches_the_reference(reference_routes, steps):
    layer = tb.TrafficEquilibriumLayer(
        reference_routes, eta=0.01, steps=steps, step_size=0.5, warm_start=True
    )
    y = torch.zeros_like(PRICES, requires_grad=True)
    optimizer = torch.optim.SGD([y], lr=0.25)
    tb.project_after_step(optimizer, y, tb.Box(0.0, 25.0))
    for _ in range(100):
        optimizer.zero_grad()
        objective = design_objective(layer, y)
        objective.backward()
        optimizer.step()
    expected = REFERENCE["algorithm_1"][str(steps)]
    assert objective.item() == pytest.approx(expected["last_objective"], abs=1e-7)
    assert y.tolist() == pytest.approx(expected["expansion"], abs=1e-7)


@pytest.mark.parametrize("entropy", ENTROPIES)
@pytest.mark.parametrize("callable_cost", [False, True])
def test_gradients_match_autograd_through_a_plain_loop(backend, entropy, callable_cost):
    layer = small(entropy=entropy)
    given = inputs_of(layer.routes.network)
    time, rest = dense.bpr(**given), {k: given[k] for k in ("toll", "demand")}
    result = layer(cost=time, **rest) if callable_cost else layer(**given)
    shares, flow = dense.descend(layer.routes, time, *rest.values(), 0.2, 0.01, 12, entropy)
    close(result.route_share, shares)
    ours = result.total_travel_time + result.route_share.sin().sum()
    theirs = flow @ time(flow) + shares.sin().sum()
    gradients = (torch.autograd.grad(loss, list(given.values())) for loss in (ours, theirs))
    for actual, expected in zip(*gradients, strict=True):
        close(actual, expected)


@pytest.mark.parametrize("entropy", ENTROPIES)
@pytest.mark.parametrize("name", INPUTS)
def test_gradcheck_passes_for_every_input_and_output(name, entropy):
    layer = small(1, entropy=entropy, steps=5)
    outputs = ("link_flow", "link_time", "link_cost", "route_share", "route_flow", "od_cost")

    def run(value):
        result = layer(**{name: value})
        return (result.total_travel_time, *(getattr(result, output) for output in outputs))

    assert torch.autograd.gradcheck(run, inputs_of(layer.routes.network)[name])


def test_both_forms_agree_with_the_literal_recursion(backend):
    layer = small()
    y = layer.routes.network.capacity.requires_grad_()
    shares, jacobian = dense.recursion(
        *dense.capacity_gradient(layer.routes), y.detach(), 0.2, 0.01, 12
    )
    close(layer(capacity=y).route_share, shares)
    close(layer.jacobian(y, capacity=y), jacobian)
    close(torch.autograd.functional.jacobian(lambda c: layer(capacity=c).route_share, y), jacobian)


@pytest.mark.parametrize("entropy", ENTROPIES)
def test_the_forward_form_follows_a_warm_start_demand_and_a_batch(entropy):
    layer = small(entropy=entropy, warm_start=True, step_size=None)
    network, y = layer.routes.network, tensor([1.0, 0.3]).requires_grad_()
    layer()
    layer.eval()

    def given(y):
        return {"demand": network.demand * y[0], "b": network.b + y[1] * tensor([[1.0], [2.0]])}

    expected = torch.autograd.functional.jacobian(lambda v: layer(**given(v)).route_share, y)
    close(layer.jacobian(y, **given(y)), expected)


def test_a_coupled_cost_and_the_tensors_it_closes_over_get_gradients(backend):
    layer = small()
    network = layer.routes.network
    random = torch.Generator().manual_seed(0)
    mix = 0.02 * torch.rand(20, 20, dtype=torch.float64, generator=random).requires_grad_()

    def time(flow):
        return network.free_flow_time + (flow + flow @ mix) ** 2

    _, flow = dense.descend(layer.routes, time, 0, network.demand, 0.2, 0.01, 12)
    losses = layer(cost=time).total_travel_time, flow @ time(flow)
    close(*(torch.autograd.grad(loss, mix)[0] for loss in losses))


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0, 17.0])
def test_gradients_are_finite_at_zero_flow(backend, power):
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(random_network(0), 2), eta=0.1, steps=5)
    given = inputs_of(layer.routes.network)
    given["power"] = torch.full_like(given["b"], power, requires_grad=True)
    result = layer(**given)
    assert (result.link_flow == 0).any()
    gradients = torch.autograd.grad(result.link_time.sum(), list(given.values()))
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_recomputed_shares_give_the_gradient_of_stored_ones(reference_routes, monkeypatch):
    layer = tb.TrafficEquilibriumLayer(reference_routes, eta=0.01, steps=300, step_size=0.5)
    y = torch.zeros_like(PRICES, requires_grad=True)
    gradients = []
    for limit in (0, 10**9):
        monkeypatch.setattr(compiled_choice, "_MOST_KEPT_SHARES", limit)
        gradients += torch.autograd.grad(design_objective(layer, y), y)
    close(*gradients, 1e-13)


def test_the_gradient_tends_to_the_exact_one_as_steps_grow(reference_routes):
    y, errors = torch.zeros_like(PRICES, requires_grad=True), []
    for steps in (100, 1000, 5000):
        layer = tb.TrafficEquilibriumLayer(reference_routes, eta=0.01, steps=steps, step_size=0.5)
        (gradient,) = torch.autograd.grad(design_objective(layer, y), y)
        errors.append((gradient - tensor(REFERENCE["converged"]["gradient"])).norm())
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-7


def test_zero_steps_give_uniform_shares():
    close(small(steps=0)().route_share, torch.full((16,), 0.25))


@pytest.mark.parametrize("entropy", ENTROPIES)
def test_the_chosen_step_is_stable_in_any_units(entropy):
    routes = tb.shortest_routes(tb.datasets.sioux_falls(), 5)
    layer = tb.TrafficEquilibriumLayer(routes, eta=0.01, entropy=entropy)
    residuals = []
    for layer.steps in (10, 100, 1000):
        residuals.append(float(layer().residual))
    assert residuals[0] > 2 * residuals[1] > 4 * residuals[2]
    assert residuals[2] < 0.02


@pytest.mark.parametrize("step_size", [0.5, 1e-3, 1e-4])
def test_an_oscillating_step_warns_with_the_remedy(backend, step_size):
    routes = tb.shortest_routes(tb.datasets.sioux_falls(), 5)
    with pytest.warns(tb.ConvergenceWarning, match="link .* step_size=None"):
        tb.TrafficEquilibriumLayer(routes, eta=0.01, step_size=step_size)()


def test_grown_routes_close_the_gap_that_fixed_ones_leave():
    routes = tb.shortest_routes(tb.datasets.sioux_falls_design(), 2)
    options = {"eta": 1e-4, "steps": 300, "entropy": "traveller", "warm_start": True}
    gaps = []
    for grow in (False, True):
        layer = tb.TrafficEquilibriumLayer(routes, grow_routes=grow, **options)
        gaps.append([layer().relative_gap() for _ in range(5)][-1])
    assert gaps[0] > 0.05
    assert gaps[1] < 0.002


@pytest.mark.parametrize("steps", [12, 20])  # with 20, a stack of flows looks like a matrix
@pytest.mark.parametrize(
    "load", [torch.mv, torch.matmul, lambda m, x: x * m[0] / x.sum(), lambda m, x: m[0] * x[:20]]
)
def test_a_cost_that_takes_only_one_vector_has_the_right_gradient(load, steps):
    layer, mix = small(steps=steps), (0.1 * torch.arange(400.0).double().sin().abs()).view(20, 20)
    mix.requires_grad_()

    def time(flow):
        return layer.routes.network.free_flow_time + load(mix, flow)

    _, flow = dense.descend(layer.routes, time, 0, layer.routes.network.demand, 0.2, 0.01, steps)
    losses = layer(cost=time).total_travel_time, flow @ time(flow)
    close(*(torch.autograd.grad(loss, mix)[0] for loss in losses))
