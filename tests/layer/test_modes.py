"""Under each mode of autograd, and with each unsound cost: a right answer, or a refusal."""

import pytest
import torch
from support import close, random_network, tensor
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_botec as tb

SOLVERS = ["mirror_descent", "exact"]
ROADS = tb.Network(
    "aa",
    "bb",
    free_flow_time=[1, 2],
    capacity=1,
    b=1,
    power=2,
    origin="a",
    destination="b",
    demand=[2],
)


def make(solver, **options):
    return tb.TrafficEquilibriumLayer(
        tb.shortest_routes(ROADS, 2), eta=0.5, solver=solver, **options
    )


INPUTS = {
    "capacity": lambda y: {"capacity": y},
    "closure": lambda y: {"cost": lambda x: ROADS.free_flow_time * (1 + (x / y) ** 2)},
    "demand": lambda y: {"demand": y[:1]},
    "curve": lambda y: {"demand": lambda cost: y[:1] / (1 + 0.1 * cost)},
}


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize(
    ("solver", "warm"), [(SOLVERS[0], False), ("exact", False), ("exact", True)]
)
def test_a_checkpointed_gradient_is_that_of_finite_differences(solver, warm, name, reentrant):
    layer = make(solver, warm_start=warm, steps=30, step_size=0.05, tol=1e-13)

    def loss(y):
        return layer(**INPUTS[name](y)).total_travel_time

    y, step = tensor([1.5, 1]).requires_grad_(), tensor([1e-4, 0])
    checkpoint(loss, y, use_reentrant=reentrant).backward()
    close(y.grad[0], (loss(y + step) - loss(y - step)) / 2e-4, 1e-5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_warm_mirror_descent_is_not_recomputed_from_a_later_start(reentrant):
    layer, y = make("mirror_descent", warm_start=True, steps=3), tensor([1, 1]).requires_grad_()
    loss = checkpoint(lambda y: layer(capacity=y).total_travel_time, y, use_reentrant=reentrant)
    with pytest.raises(tb.InputError, match="later warm start"):
        loss.backward()


def test_the_exact_solver_refuses_a_cost_that_couples_rows():
    with pytest.raises(tb.InputError, match="use classes"):
        make("exact")(demand=tensor([[1], [2]]), cost=lambda x: 1 + x + x.sum(-2, keepdim=True))
    close(
        make("exact")(demand=tensor([[1], [2]]), cost=lambda x: 1 + x + x.flip(-1) / 2).link_flow[
            1
        ],
        [1, 1],
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_falling_cost_is_refused_and_a_partly_falling_one_reported(solver):
    with pytest.raises(tb.InputError, match=r"link 1 .* falls as flow rises"):
        make(solver)(cost=lambda x: 10 - 3 * x)
    with pytest.warns(tb.ConvergenceWarning, match=r"link 2 .* falls as flow rises"):
        make(solver)(cost=lambda x: tensor([1, 3]) + tensor([2, -0.1]) * x)


@pytest.mark.parametrize("kind", [tb.costs.BPR, tb.costs.Conical, tb.costs.Akcelik])
@pytest.mark.parametrize("value", [-0.5, 0.0])
def test_a_learned_capacity_must_stay_positive(kind, value):
    cost = kind(ROADS.free_flow_time, nn.Parameter(ROADS.capacity))
    cost.capacity.data[1] = value
    with pytest.raises(tb.InputError, match=f"capacity is {value:g} at link position 1"):
        make("exact")(cost=cost)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_edit_in_place_reaches_no_other_result(solver):
    layer = make(solver)
    names = [
        "link_flow",
        "link_time",
        "od_flow",
        "route_share",
        "route_flow",
        "od_cost",
        "total_travel_time",
    ]
    expected = {name: getattr(layer(), name).clone() for name in names}
    edited = layer()
    for name in names:
        close(getattr(edited, name), expected[name])
        getattr(edited, name).numpy()[...] = -1
    close(layer().link_flow, expected["link_flow"])


def test_a_row_that_falls_short_is_named():
    network = tb.datasets.sioux_falls()
    layer = tb.TrafficEquilibriumLayer(
        tb.shortest_routes(network, 1), eta=0, solver="exact", grow_routes=True, max_iterations=1
    )
    with pytest.raises(tb.ConvergenceError, match=r"in batch row 1\."):
        layer(demand=tensor([[1e-6], [1], [1e-6]]) * network.demand)


@pytest.mark.parametrize("grow", [False, True])
def test_a_mask_leaves_the_other_rows_and_their_gradients_right(grow):
    network = tb.datasets.sioux_falls()
    routes, options = (
        tb.shortest_routes(network, 3),
        {"eta": 0, "solver": "exact", "grow_routes": grow},
    )
    layer = tb.TrafficEquilibriumLayer(routes, **options, max_iterations=3, unconverged="mask")
    scale = tensor([[1e-6], [1], [2e-6]]).requires_grad_()
    found = layer(demand=scale * network.demand)
    assert found.converged.tolist() == [True, False, True]
    right = tb.TrafficEquilibriumLayer(routes, **options)(demand=scale[::2] * network.demand)
    times = found.od_time[found.converged], right.od_time
    close(*times)
    close(
        *(
            torch.autograd.grad(own.total_travel_time[::step].sum(), scale)[0]
            for own, step in ((found, 2), (right, 1))
        )
    )


def test_rows_that_oscillate_are_named_or_masked():
    demand = tensor([[0.1], [3]])
    with pytest.warns(tb.ConvergenceWarning, match="in batch row 1"):
        make("mirror_descent", step_size=1.0)(demand=demand)
    found = make("mirror_descent", step_size=1.0, unconverged="mask")(demand=demand)
    assert found.converged.tolist() == [True, False]


def test_a_potential_layer_returns_its_mask():
    def potential(h, y):
        return (y * h**4).sum(-1)

    layer = tb.PotentialLayer(
        potential, [3], eta=0.1, solver="exact", max_iterations=1, unconverged="mask"
    )
    shares, converged = layer(tensor([[1, 1, 1], [1, 5, 90]]))
    assert converged.tolist() == [True, False]
    close(shares[0], [1 / 3] * 3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("entropy", ["pair", "traveller"])
@pytest.mark.parametrize("python", [False, True])
def test_a_large_batch_is_its_rows_one_by_one(solver, entropy, python):
    network = random_network(4, pairs=12)
    options = {"eta": 1, "entropy": entropy, "solver": solver, "steps": 30, "tol": 1e-12}
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 4), **options)
    scales = torch.linspace(0.1, 0.5, 11).double().requires_grad_()

    def loss(scale):
        eta, scale = 0.1 + scale.detach(), scale[..., None]
        given = (
            {"cost": lambda x: network.free_flow_time + scale * x**2}
            if python
            else {"b": scale * network.b}
        )
        found = layer(demand=scale * network.demand, eta=eta, **given)
        return found.total_travel_time + found.route_share[..., 5]

    together, alone = loss(scales), torch.stack([loss(own) for own in scales])
    close(together, alone)
    close(*(torch.autograd.grad(own.sum(), scales)[0] for own in (together, alone)), 1e-7)
