import dense
import pytest
import torch
from support import close, tensor

import torch_botec as tb

SIZES = (3, 4)
MEMBER = torch.block_diag(torch.ones(3, 1), torch.ones(4, 1)).double()
Y = tensor([0.3, -0.5, 0.8, 0.1, -0.2, 0.6, 0.9])


def quadratic(h, y):
    return 0.5 * (h * y).sum(-1) ** 2


def test_a_linear_potential_gives_the_softmax():
    layer = tb.PotentialLayer(lambda h, y: h @ y, SIZES, eta=0.5, solver="exact", tol=1e-12)
    close(layer(Y), torch.cat([(-part / 0.5).softmax(0) for part in Y.split(SIZES)]))


def test_both_forms_agree_with_the_literal_recursion(backend):
    layer = tb.PotentialLayer(quadratic, SIZES, eta=0.02, steps=30, step_size=0.4)
    shares, jacobian = dense.recursion(lambda h, y: (h @ y) * y, MEMBER, Y, 0.02, 0.4, 30)
    close(layer(Y), shares)
    close(layer.jacobian(Y), jacobian)
    close(torch.autograd.functional.jacobian(layer, Y), jacobian)


@pytest.mark.parametrize("solver", ["mirror_descent", "exact"])
def test_gradcheck_passes_for_a_batch_and_a_closed_over_tensor(solver):
    def run(y, tilt):
        def potential(h, y):
            return quadratic(h, y) + h @ tilt

        return tb.PotentialLayer(potential, SIZES, eta=0.1, steps=9, solver=solver, tol=1e-13)(y)

    arguments = torch.stack([Y, Y.flip(0)]).requires_grad_(), (0.1 * Y.cos()).requires_grad_()
    assert torch.autograd.gradcheck(run, arguments, eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_stored_warm_start_goes_on_in_any_mode(mode):
    def make(steps):
        return tb.PotentialLayer(
            quadratic, SIZES, eta=0.1, steps=steps, step_size=0.3, warm_start=True
        )

    first, second = make(5), make(5)
    with mode():
        first(Y + 0)
    second.load_state_dict(first.state_dict())
    close(second(Y), make(10)(Y))


def test_bad_potentials_and_shortfalls_are_named():
    with pytest.raises(tb.InputError, match=r"shape \(\)"):
        tb.PotentialLayer(torch.mul, SIZES, eta=0.1)(Y)
    with pytest.raises(tb.InputError, match="sizes"):
        tb.PotentialLayer(quadratic, [3, 0], eta=0.1)
    with pytest.raises(tb.ConvergenceError, match="short of tol"):
        tb.PotentialLayer(quadratic, SIZES, eta=0.1, solver="exact", max_iterations=1)(Y)
