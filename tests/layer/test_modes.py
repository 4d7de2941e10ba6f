"""Under each mode of autograd, and with each unsound cost: a right answer, or a refusal."""

import pytest
import torch
from support import close, tensor
from torch import nn
from torch.autograd import forward_ad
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


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", INPUTS)
def test_forward_mode_is_refused(solver, name):
    with forward_ad.dual_level():
        y = forward_ad.make_dual(tensor([1, 1]), tensor([1, 0]))
        with pytest.raises(tb.InputError, match="no forward-mode"):
            make(solver)(**INPUTS[name](y))
        close(make(solver)().link_flow.sum(), 2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_transforms_are_refused_with_what_to_use(solver):
    layer, y = make(solver), tensor([1, 1])

    def flow(y):
        return layer(capacity=y).link_flow

    for transform in (torch.func.jacrev, torch.func.jacfwd, torch.func.vmap):
        with pytest.raises(tb.InputError, match="Use backward"):
            transform(flow)(y[None])
    with pytest.raises(tb.InputError, match="vectorize=True"):
        torch.autograd.functional.jacobian(flow, y, vectorize=True)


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
