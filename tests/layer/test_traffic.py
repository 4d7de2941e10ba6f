import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, exact_layer, imbalance, random_network, tensor
from torch import nn

import torch_botec as tb

NETWORK = random_network(0)
both_solvers = pytest.mark.parametrize("solver", ["mirror_descent", "exact"])


def make(solver="mirror_descent", network=NETWORK, **options):
    options = {"eta": 0.2, "steps": 20, "solver": solver} | options
    return tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 3), **options)


class Planner(nn.Module):
    def __init__(self, solver):
        super().__init__()
        torch.manual_seed(0)
        self.head, self.layer = nn.Linear(3, 20), make(solver, warm_start=True)

    def forward(self, features):
        return self.layer(toll=self.head(features).sigmoid()).total_travel_time.mean()


@given(st.integers(0, 10**6), st.sampled_from(["mirror_descent", "exact"]), st.integers(1, 6))
def test_shares_lie_on_the_simplex_and_flow_is_conserved(seed, solver, k):
    network = random_network(seed)
    routes = tb.shortest_routes(network, k)
    result = tb.TrafficEquilibriumLayer(routes, eta=0.05, steps=30, solver=solver)()
    assert (result.route_share >= 0).all()
    close(torch.bincount(routes.pair_index, result.route_share), torch.ones(4))
    close(routes.link_flow(result.route_flow), result.link_flow)
    assert imbalance(network, result.link_flow) < 1e-12


@given(st.integers(0, 10**6), st.sampled_from(["mirror_descent", "exact"]))
def test_the_order_of_links_is_irrelevant(seed, solver):
    network, order = random_network(seed), np.random.default_rng(seed).permutation(20)
    names = ("tail", "head", "link_ids", "capacity", "free_flow_time", "b", "power")
    shuffled = network.replace(**{k: np.asarray(getattr(network, k))[order] for k in names})
    flows = [make(solver, n, tol=1e-12)().link_flow for n in (network, shuffled)]
    close(flows[1], flows[0][order], 1e-8)


@both_solvers
def test_batch_dimensions_broadcast(solver, backend):
    layer = make(solver, tol=1e-12)
    capacity = (NETWORK.capacity * tensor([1, 1.5, 2]).view(3, 1, 1)).requires_grad_()
    demand = (NETWORK.demand * tensor([[0.5], [1]])).requires_grad_()
    result = layer(capacity=capacity, demand=demand)
    assert result.link_flow.shape == (3, 2, 20)
    assert result.od_cost.shape == (3, 2, 4)
    assert result.relative_gap().shape == result.residual.shape == (3, 2)
    apart = [layer(capacity=c[0], demand=d).total_travel_time for c in capacity for d in demand]
    close(result.total_travel_time.flatten(), torch.stack(apart))
    losses = result.total_travel_time.sum(), sum(apart)
    for pair in zip(*(torch.autograd.grad(v, (capacity, demand)) for v in losses), strict=True):
        close(*pair)


@both_solvers
def test_a_cost_may_bring_its_own_batch(solver):
    capacity = NETWORK.capacity * tensor([[1], [2]])
    cost = tb.costs.BPR(NETWORK.free_flow_time, capacity, NETWORK.b, NETWORK.power)
    close(make(solver)(cost=cost).link_flow, make(solver)(capacity=capacity).link_flow, 1e-6)


@both_solvers
def test_float32_in_gives_float32_out(solver, backend):
    single, double = NETWORK.capacity.float().requires_grad_(), NETWORK.capacity.requires_grad_()
    results = [make(solver)(capacity=capacity) for capacity in (single, double)]
    sum(result.total_travel_time for result in results).backward()
    assert results[0].link_flow.dtype == results[0].route_share.dtype == torch.float32
    close(single.grad, double.grad, 1e-4)
    assert make(solver).to(torch.float32)().link_flow.dtype == torch.float32


@both_solvers
def test_a_float32_module_can_be_the_cost(solver):
    mix = nn.Linear(20, 20, bias=False)
    nn.init.eye_(mix.weight)
    result = make(solver, tol=1e-5)(cost=nn.Sequential(mix, nn.Softplus()))
    result.total_travel_time.backward()
    expected = make(solver)(cost=nn.functional.softplus).total_travel_time
    close(result.total_travel_time, expected, 1e-4)
    assert mix.weight.grad.abs().sum() > 0


@both_solvers
def test_without_a_warm_start_a_call_is_pure(solver):
    layer = make(solver, grow_routes=True)
    first, routes = layer().link_flow, layer.routes
    layer(demand=2 * NETWORK.demand)
    assert torch.equal(layer().link_flow, first)
    assert layer.routes is routes


def test_the_warm_start_is_a_detached_buffer_that_only_training_moves():
    layer = make(warm_start=True, step_size=0.01)
    layer(capacity=NETWORK.capacity.requires_grad_())
    assert not dict(layer.named_buffers())["logits"].requires_grad
    layer.eval()
    expected = make(steps=40, step_size=0.01)().link_flow
    close(layer().link_flow, expected)
    close(layer().link_flow, expected)
    layer.reset()
    close(layer().link_flow, make(step_size=0.01)().link_flow)


@both_solvers
def test_the_warm_start_outlives_a_change_of_batch_size(solver):
    layer = make(solver, warm_start=True, steps=5000)
    layer(capacity=NETWORK.capacity.expand(3, -1))
    layer.steps = 1
    close(
        layer(capacity=NETWORK.capacity.expand(2, -1)).link_flow[1], make("exact")().link_flow, 1e-5
    )


def _through_state_dict(layer):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    fresh = make(layer.solver, warm_start=True, grow_routes=True, network=layer.routes.network)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@both_solvers
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), _through_state_dict]
)
def test_a_copy_goes_on_as_the_original_does(solver, clone):
    network = tb.datasets.sioux_falls_design()
    layer = make(solver, network, warm_start=True, grow_routes=True)
    layer()
    twin = clone(layer)
    assert list(twin.routes) == list(layer.routes) != list(tb.shortest_routes(network, 3))
    capacity = 1.1 * network.capacity
    assert torch.equal(twin(capacity=capacity).link_flow, layer(capacity=capacity).link_flow)


def test_a_foreign_later_or_damaged_state_dict_is_refused():
    state = make().state_dict()
    with pytest.raises(tb.InputError, match="another network"):
        make(network=random_network(1)).load_state_dict(state)
    with pytest.raises(tb.InputError, match="Upgrade"):
        make().load_state_dict(state | {"format_version": torch.tensor(99)})
    with pytest.raises(tb.InputError, match="damaged"):
        make().load_state_dict(state | {"route_links": state["route_links"] + 99})


@both_solvers
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_nothing_is_saved_without_gradients_and_training_goes_on_after(solver, mode):
    layer, saved = make(solver, warm_start=True), []
    capacity = NETWORK.capacity.requires_grad_()
    with mode(), torch.autograd.graph.saved_tensors_hooks(saved.append, id):
        result = layer(capacity=capacity)
    assert not saved
    assert not result.od_cost.requires_grad
    with mode():
        layer(cost=tb.costs.Conical(NETWORK.free_flow_time, NETWORK.capacity))
    layer(capacity=capacity).od_cost.sum().backward()
    assert capacity.grad.abs().sum() > 0


@both_solvers
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # from dynamo, at any graph break
@pytest.mark.parametrize("wrapper", ["compile", "autocast"])
def test_it_works_inside_a_compiled_or_autocast_model(solver, wrapper):
    plain, other, features = Planner(solver), Planner(solver), torch.eye(3)
    plain(features).backward()
    if wrapper == "compile":
        torch.compile(other, backend="aot_eager")(features).backward()
    else:
        with torch.autocast("cpu"):
            loss = other(features)
        loss.backward()
    close(other.head.weight.grad, plain.head.weight.grad, 1e-6 if wrapper == "compile" else 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 0.5, "step_size": 2.0}, r"step_size \* eta is 1"),
        ({"eta": -1}, "eta is -1"),
        ({"steps": 2.5}, "steps is 2.5"),
        ({"entropy": "route"}, "entropy is 'route'"),
        ({"solver": "newton"}, "solver is 'newton'"),
        ({"tol": 0}, "tol is 0"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(tb.InputError, match=message):
        make(**options)


@both_solvers
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("capacity", 0.0, r"capacity is 0 for link 3 \(2 -> 3\)"),
        ("capacity", -1.0, "capacity is -1 for link 3"),
        ("b", torch.nan, "b is nan for link 3"),
        ("toll", torch.inf, "toll is inf for link 3"),
        ("demand", -2.0, "demand is -2 for pair"),
    ],
)
def test_bad_values_are_named_with_their_link(solver, name, value, message):
    values = torch.ones(4 if name == "demand" else 20)
    values[2] = value
    with pytest.raises(tb.InputError, match=message):
        make(solver)(**{name: values})


@both_solvers
def test_wrong_shapes_and_bad_costs_are_named(solver):
    layer = make(solver)
    with pytest.raises(tb.InputError, match=r"capacity has shape \(19,\)"):
        layer(capacity=torch.ones(19))
    with pytest.raises(tb.InputError, match="do not broadcast"):
        layer(capacity=torch.ones(2, 20), b=torch.ones(3, 20))
    with pytest.raises(tb.InputError, match="cost returned shape"):
        layer(cost=lambda x: x.sum())
    with pytest.raises(tb.InputError, match=r"time of link \d+ .* is nan"):
        layer(cost=lambda x: (x - 1).sqrt())
    with pytest.raises(tb.InputError, match="capacity has no effect"):
        layer(cost=torch.exp, capacity=NETWORK.capacity)


def test_tolls_are_felt_but_are_not_travel_time():
    network = tb.datasets.braess().replace(fixed_cost=1.0)
    result = tb.assign(network, toll=2.0)
    close(result.link_cost, result.link_time + 3)
    close(result.total_travel_time, result.link_flow @ result.link_time)


def test_the_relative_gap_sees_routes_that_the_layer_lacks():
    network = tb.datasets.braess()
    result = exact_layer(network, grow_routes=False)()
    assert result.residual == 0
    close(result.relative_gap(), 1 - 110 / 136, 1e-8)


@both_solvers
def test_python_threads_share_a_layer(solver):
    layer = make(solver)

    def gradient(scale):
        capacity = (scale * NETWORK.capacity).requires_grad_()
        return torch.autograd.grad(layer(capacity=capacity).total_travel_time, capacity)[0]

    scales = [1 + i / 10 for i in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(gradient, scales), map(gradient, scales)))
