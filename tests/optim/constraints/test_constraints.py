import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from support import close, tensor

import torch_botec as tb
from torch_botec.diagnostics import stationarity
from torch_botec.optim import Budget

N = 6
RANDOM = np.random.default_rng(0)
A, B = tensor(RANDOM.normal(size=(9, N))), tensor(RANDOM.uniform(0.2, 1, 9))
PRICE = tensor([1, 2, 0, 0.5, 3, 1])
# Each set, and functions that are at most 0 on it.
SETS = {
    "box": (lambda: tb.Box(-0.5, PRICE), lambda y: torch.cat([-0.5 - y, y - PRICE])),
    "ball": (lambda: tb.Ball(2.0, PRICE), lambda y: (y - PRICE).square().sum()[None] - 4),
    "simplex": (
        lambda: tb.Simplex(2.0),
        lambda y: torch.cat([-y, y.sum()[None] - 2, 2 - y.sum()[None]]),
    ),
    "linear budget": (
        lambda: Budget(PRICE, 2.0, 0.1, 1.5),
        lambda y: torch.cat([0.1 - y, y - 1.5, (PRICE @ y)[None] - 2]),
    ),
    "quadratic budget": (
        lambda: Budget(PRICE, 2.0, exponent=2),
        lambda y: torch.cat([-y, (PRICE @ y**2)[None] - 2]),
    ),
    "polyhedron": (
        lambda: tb.Polyhedron(A, B, A_eq=PRICE, b_eq=[0.1], lower=-0.4),
        lambda y: torch.cat(
            [A @ y - B, -0.4 - y, (PRICE @ y)[None] - 0.1, 0.1 - (PRICE @ y)[None]]
        ),
    ),
    "repeated rows": (lambda: tb.Polyhedron(A.repeat(2, 1), B.repeat(2)), lambda y: A @ y - B),
}
every_set = pytest.mark.parametrize("name", SETS)


def distance_to_normal_cone(conditions, y, vector):
    normals = torch.autograd.functional.jacobian(conditions, y)[conditions(y) > -1e-8]
    return nnls(normals.T.numpy(), vector.numpy())[1] if len(normals) else float(vector.norm())


@every_set
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.1, 1.0, 30.0]))
def test_projections_meet_the_optimality_conditions(name, seed, size):
    make, conditions = SETS[name]
    constraint = make()
    for point, gradient in tensor(np.random.default_rng(seed).normal(0, size, (3, 2, N))):
        y = constraint.project(point)
        assert conditions(y).max() <= 1e-8
        assert distance_to_normal_cone(conditions, y, point - y) <= 1e-7 * size
        expected = distance_to_normal_cone(conditions, y, -gradient)
        assert stationarity(y, gradient, constraint) == pytest.approx(expected, abs=1e-7 * size)


@every_set
@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam])
def test_the_hook_keeps_every_step_feasible_under_a_scheduler(name, kind):
    make, conditions = SETS[name]
    y, target = torch.zeros(N, requires_grad=True), torch.tensor([3.0, -2, 1, 4, 0, 2])
    optimizer = kind([y], lr=0.3)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    handle = tb.project_after_step(optimizer, y, copy.deepcopy(make()))
    for step in range(40):
        if step == 39:
            handle.remove()
        optimizer.zero_grad()
        (y - target).square().sum().backward()
        optimizer.step()
        scheduler.step()
        assert (conditions(y.detach().double()).max() <= 1e-5) == (step < 39)
    if kind is torch.optim.SGD:
        close(y, make().project(target), 0.05)


@pytest.mark.parametrize("name", ["box", "ball", "simplex", "polyhedron"])
def test_rows_are_projected_one_by_one(name):
    points, constraint = tensor(np.random.default_rng(1).normal(0, 3, (2, 3, N))), SETS[name][0]()
    close(constraint.project(points)[1, 2], constraint.project(points[1, 2]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tb.Box([0, 2], [1, 1]), r"lower 2 and upper 1 at position \[1\]"),
        (lambda: tb.Box(torch.zeros(3)).project(torch.zeros(4)), "shape"),
        (lambda: tb.Box(0, 1).project(tensor([0, np.nan])), "cannot project nan"),
        (lambda: tb.Ball(-1), "radius"),
        (lambda: tb.Simplex(0), "total"),
        (lambda: Budget(1.0, 1.0, lower=1.0).project(torch.zeros(2)), "cost 2"),
        (lambda: tb.Polyhedron([[1], [-1]], [0, -1]), "no point"),
        (lambda: tb.Polyhedron(A, B[1:]), "shape"),
        (lambda: tb.project_after_step(torch.optim.SGD([A.clone()]), A, tb.Box()), "does not hold"),
    ],
)
def test_impossible_sets_are_refused(make, message):
    with pytest.raises(tb.InputError, match=message):
        make()
