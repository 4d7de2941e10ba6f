"""Solver, η and model, crossed with every transform of torch, against finite differences."""

import warnings
from functools import cache

import pytest
import torch
from support import close, random_network, tensor
from torch import func, nn
from torch.autograd import forward_ad, functional

import torch_botec as tb

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
NETWORK = random_network(3, nodes=5, chords=4, pairs=3)
CAPACITY, FREE, DEMAND = NETWORK.capacity, NETWORK.free_flow_time, NETWORK.demand
SPREAD = torch.arange(3.0 * NETWORK.num_links, dtype=torch.float64).sin().view(3, -1)
Y, V = tensor([0.1, -0.2, 0.15]), tensor([1, -2, 0.5])
SOLVERS = {
    "mirror descent": {"eta": 0.3, "steps": 6, "step_size": 0.001},
    "mirror descent at 0": {"eta": 0, "steps": 6, "step_size": 0.01, "entropy": "traveller"},
    "logit": {"eta": 0.5, "solver": "exact", "tol": 1e-13, "backward_tol": 1e-11},
    "Wardrop": {"eta": 0, "solver": "exact", "tol": 1e-13, "backward_tol": 1e-11},
}


def with_classes():
    trips = dict(zip(NETWORK.pairs, (DEMAND / 2).tolist(), strict=True))
    links = {name: getattr(NETWORK, name) for name in ("capacity", "free_flow_time", "b", "power")}
    classes = [
        tb.TravellerClass("car", trips, toll_factor=0.5),
        tb.TravellerClass("truck", {k: v / 5 for k, v in trips.items()}, pce=2, toll_factor=0.5),
    ]
    turns = [(1, 2, 0.3), (2, 3, 0.1), (7, 6, 0.2)]
    return tb.Network(NETWORK.tail, NETWORK.head, **links, classes=classes, turns=turns)


def widened(y):
    return CAPACITY * (y @ SPREAD).exp()


MODELS = {
    "BPR": lambda y: {"capacity": widened(y), "demand": DEMAND * (1 + y), "toll": y @ SPREAD / 5},
    "tolls": lambda y: {"toll": y @ SPREAD, "power": NETWORK.power + y[0]},
    "conical": lambda y: {"cost": tb.costs.Conical(FREE, widened(y), 3 + y[0])},
    "closure": lambda y: {"cost": lambda x: FREE * (1 + x + (x / widened(y)) ** 2)},
    "coupled": lambda y: {
        "cost": lambda x: FREE + (x + (0.1 + y[0] / 5) * x.roll(1, -1)) / widened(y)
    },
    "elastic": lambda y: {"capacity": widened(y), "demand": lambda u: DEMAND * (y - u / 9).exp()},
    "classes": lambda y: {"capacity": widened(y), "pce": 1.5 + y[:2], "turn_penalty": 0.3 + y},
    "eta": lambda y: {"capacity": widened(y), "eta": 0.4 + y[0] + y[1] / 2},
}


def potential(h, y):
    return ((h - y[..., [0, 1, 2, 0, 1]] - 0.4) ** 2 * (2 + y[..., :1])).sum(-1) + h[..., 0] ** 4


@cache
def function(solver, model):
    if model == "potential":
        settings = {k: v for k, v in SOLVERS[solver].items() if k != "entropy"}
        return tb.PotentialLayer(potential, [3, 2], **settings)
    network = with_classes() if model == "classes" else NETWORK
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(network, 3), **SOLVERS[solver])

    def results(y):
        found = layer(**MODELS[model](y))
        parts = (
            found.class_flow.flatten()[:6],
            found.od_cost[:2],
            found.route_flow[:3],
            found.od_time[:1],
        )
        return torch.cat([*parts, found.total_travel_time[None] / 10])

    return results


def differences(f, step):
    return torch.stack(
        [(f(Y + e) - f(Y - e)) / (2 * step) for e in step * torch.eye(3).double()], -1
    )


def weighted(f):
    def loss(y):
        values = f(y)
        return (values * (1 + values).log()).sum()

    return loss


@cache
def expected(solver, model):
    """The Jacobian, and the Hessian of the loss, from values alone."""
    f, step = function(solver, model), 3e-4
    moves, loss = step * torch.eye(3).double(), weighted(f)
    hessian = [
        [loss(Y + a + b) - loss(Y + a - b) - loss(Y - a + b) + loss(Y - a - b) for a in moves]
        for b in moves
    ]
    return differences(f, 1e-5), tensor(hessian) / (2 * step) ** 2


def dual(f):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(Y, V))).tangent


def per_sample(f):
    return func.vmap(func.jacrev(f))(torch.stack([Y / 2, Y]))[1]


FIRST = {
    "forward_ad": lambda f, jacobian: (dual(f), jacobian @ V),
    "jacrev": lambda f, jacobian: (func.jacrev(f)(Y), jacobian),
    "jacfwd": lambda f, jacobian: (func.jacfwd(f)(Y), jacobian),
    "vectorize": lambda f, jacobian: (functional.jacobian(f, Y, vectorize=True), jacobian),
    "vmap of jacrev": lambda f, jacobian: (per_sample(f), jacobian),
}
SECOND = {
    "create_graph": lambda loss, hessian: (functional.vhp(loss, Y, V)[1], hessian @ V),
    "func.hessian": lambda loss, hessian: (func.hessian(loss)(Y), hessian),
}
CASES = [
    (solver, model)
    for solver in SOLVERS
    for model in [*MODELS, "potential"]
    if (solver, model) != ("Wardrop", "eta") and (solver != "mirror descent at 0" or model == "BPR")
]


@pytest.mark.parametrize("transform", FIRST)
@pytest.mark.parametrize(("solver", "model"), CASES)
def test_a_first_derivative_is_that_of_finite_differences(solver, model, transform):
    close(*FIRST[transform](function(solver, model), expected(solver, model)[0]), 1e-6)


@pytest.mark.parametrize("transform", SECOND)
@pytest.mark.parametrize(("solver", "model"), CASES)
def test_a_second_derivative_is_that_of_finite_differences(solver, model, transform):
    close(*SECOND[transform](weighted(function(solver, model)), expected(solver, model)[1]), 1e-4)


@pytest.mark.parametrize("solver", ["mirror descent", "logit", "Wardrop"])
def test_torchs_own_checks_pass(solver):
    f, y = function(solver, "BPR"), Y.clone().requires_grad_()
    options = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(f, y, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(f, y, check_fwd_over_rev=False, **options)


@pytest.mark.parametrize("solver", ["mirror descent", "logit", "Wardrop"])
def test_transforms_nest_in_any_order(solver):
    f, (jacobian, hessian) = function(solver, "closure"), expected(solver, "closure")
    loss, rows = weighted(f), torch.stack([Y, Y / 2, -Y, Y / 3]).view(2, 2, 3)
    close(func.vmap(func.vmap(f))(rows).flatten(0, 1), torch.stack([f(y) for y in rows.view(4, 3)]))
    close(func.jacrev(func.vmap(f))(rows[0])[0, :, 0], jacobian, 1e-6)
    close(func.jacfwd(func.jacfwd(loss))(Y), hessian, 1e-4)
    close(func.jacrev(func.jacrev(loss))(Y), hessian, 1e-4)
    close(functional.hessian(loss, Y, vectorize=True), hessian, 1e-4)
    with torch.no_grad():
        close(func.jacrev(f)(Y), jacobian, 1e-6)
    y = Y.clone().requires_grad_()
    (func.grad(loss)(y) @ V).backward()
    close(y.grad, hessian @ V, 1e-4)
    values = f(y)
    pulled = func.vmap(lambda v: torch.autograd.grad(values, y, v, retain_graph=True)[0])
    close(pulled(torch.eye(len(values)).double()), jacobian, 1e-6)


@pytest.mark.parametrize("solver", ["logit", "Wardrop"])
def test_a_third_derivative_is_right_too(solver):
    loss = weighted(function(solver, "BPR"))

    def second(y):
        return func.grad(lambda y: func.grad(loss)(y) @ V)(y) @ V

    close(func.grad(second)(Y), differences(second, 1e-4), 1e-5)


def test_forward_mode_follows_the_travellers_on_sioux_falls():
    network = tb.datasets.sioux_falls()
    unit = torch.eye(76).double()[15]
    found = func.jvp(
        lambda c: tb.assign(network, capacity=c).total_travel_time, (network.capacity,), (unit,)
    )
    assert found[1] == pytest.approx(-148.82, abs=0.01)


class Model(nn.Module):
    def __init__(self, solver, **options):
        super().__init__()
        self.layer = tb.TrafficEquilibriumLayer(
            tb.shortest_routes(NETWORK, 3), **SOLVERS[solver] | options
        )
        self.cost = tb.costs.MonotoneMLP(FREE, CAPACITY, hidden=4)

    def forward(self, y):
        found = self.layer(cost=self.cost, demand=DEMAND * (1 + y))
        return found.total_travel_time + found.select_link([1]).sum(-1) + found.od_cost[..., 0]


@pytest.mark.parametrize("solver", ["mirror descent", "logit"])
def test_second_derivatives_reach_parameters_that_were_swapped_in(solver):
    model = Model(solver, eta=nn.Parameter(tensor(0.4)))

    def loss(y):
        state = {"cost.log_weight": y[[0, 1, 2, 0]], "layer.eta": 0.5 + y[1]}
        return func.functional_call(model, state, (Y,))

    def gradient(y):
        return functional.jacobian(loss, y)

    close(gradient(Y), differences(loss, 1e-5), 1e-6)
    close(functional.hessian(loss, Y), differences(gradient, 1e-5), 1e-6)
    close(func.hessian(loss)(Y), differences(gradient, 1e-5), 1e-6)


class Twice(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda y: 2 * y)
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = jvp = staticmethod(lambda ctx, v: 2 * v)


def test_what_cannot_be_differentiated_again_says_why():
    layer, y = Model("logit").layer, Y.clone().requires_grad_()
    loss = layer(cost=lambda x: FREE + x * Twice.apply(y)[0]).total_travel_time
    with pytest.raises(tb.InputError, match="only a first derivative"):
        torch.autograd.grad(loss, y, create_graph=True)
    with pytest.raises(tb.InputError, match="only a first derivative"):
        dual(lambda y: layer(cost=lambda x: FREE + x * Twice.apply(y)[0]).link_flow)
    scale = 1.0
    loss = layer(cost=lambda x: FREE + scale * x * y[0]).total_travel_time
    scale = 2.0
    with pytest.raises(tb.InputError, match="no longer gives"):
        torch.autograd.grad(loss, y, create_graph=True)
    with pytest.raises(tb.InputError, match="Keep it above 0"):
        layer(eta=0 * y[0])
    with pytest.raises(tb.InputError, match="capacity is -1 at link position 2"):
        func.vmap(lambda c: tb.costs.Conical(FREE, c).capacity)(
            CAPACITY.index_fill(0, torch.tensor(2), -1)[None]
        )


def test_every_result_is_the_same_under_vmap():
    layer = tb.TrafficEquilibriumLayer(
        tb.shortest_routes(with_classes(), 1), **SOLVERS["Wardrop"], grow_routes=True
    )
    before = layer()

    def results(y):
        found = layer(capacity=widened(y), price=0.1 + y[0])
        own = (
            found.welfare(before, money=True),
            found.skims().time,
            found.select_link([2]),
            found.converged,
        )
        return (
            *own,
            found.turn_flow,
            found.revenue,
            found.relative_gap() < 1e-9,
            found.residual < 1e-9,
        )

    for together, alone in zip(func.vmap(results)(torch.stack([-Y, Y])), results(Y), strict=True):
        torch.testing.assert_close(together[1], alone)


@pytest.fixture
def compiler():
    torch.compiler.reset()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        yield lambda f: torch.compile(f, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("solver", ["mirror descent", "logit", "Wardrop"])
@pytest.mark.parametrize("model", ["BPR", "classes", "potential"])
def test_one_compiled_graph_has_the_same_gradient(solver, model, compiler):
    f = function(solver, model)
    close(functional.jacobian(compiler(f), Y), expected(solver, model)[0], 1e-6)


def test_one_compiled_graph_trains_modules_and_hands_out_whole_results(compiler):
    plain, other = (
        Model("logit", eta=nn.Parameter(tensor(0.4)), warm_start=True) for _ in range(2)
    )
    compiled = compiler(other)
    for y in (Y, torch.stack([Y, -Y]), torch.stack([Y, -Y, Y / 2])):
        plain(y).sum().backward()
        compiled(y).sum().backward()
    for mine, theirs in zip(other.parameters(), plain.parameters(), strict=True):
        close(mine.grad, theirs.grad, 1e-7)
    y = Y.clone().requires_grad_()
    found = compiler(lambda y: plain.layer(capacity=widened(y)))(y)
    assert len(found.routes) == 9
    gradients = (
        torch.autograd.grad(own.skims().time.sum(), y)
        for own in (found, plain.layer(capacity=widened(y)))
    )
    close(*(own[0] for own in gradients), 1e-7)

    def cost(x):
        return FREE + y[0] * x

    with pytest.raises(tb.InputError, match="close over"):
        compiler(lambda: plain.layer(cost=cost).link_flow)()


@pytest.mark.parametrize("solver", ["mirror descent", "logit", "Wardrop"])
@pytest.mark.parametrize("model", ["tolls", "closure", "BPR"])
@pytest.mark.parametrize(("batch", "rows"), [(1, 13), (2, 5), (9, 5)])
def test_a_jacobians_rows_together_are_those_one_by_one(solver, model, batch, rows):
    layer = tb.TrafficEquilibriumLayer(tb.shortest_routes(NETWORK, 3), **SOLVERS[solver])
    scale = torch.linspace(0.5, 0.7, batch).double()[:, None]

    def f(y):
        given = {"demand": DEMAND} | MODELS[model](y)
        found = layer(**given | {"demand": scale * given["demand"]})
        return (found.link_flow * found.link_time).sum(0)[:rows]

    close(func.jacrev(f)(Y), functional.jacobian(f, Y), 1e-8)
    close(func.jacfwd(f)(Y), functional.jacobian(f, Y), 1e-8)
