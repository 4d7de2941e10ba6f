from functools import partial

import numpy as np
import pytest
import torch
from support import close

import torch_botec as tb


def design(**changes):
    options = {"links": [1, 4], "price": 1.0, "budget": 3.0, "upper": 2.0} | changes
    return tb.problems.CapacityDesign(tb.datasets.braess(), **options)


@pytest.mark.parametrize(
    "change", [{"upper": 0.5}, {"lower": 0.1}, {"price": [1.0, 2.0]}, {"budget": 2.0}]
)
def test_a_checkpoint_notices_a_change_to_its_problem(tmp_path, change):
    tb.optimize(design(), iterations=3, checkpoint=tmp_path / "checkpoint.pt")
    with pytest.raises(tb.InputError, match="cannot be resumed"):
        tb.optimize(design(**change), iterations=6, resume=tmp_path / "checkpoint.pt")


def test_numpy_scalars_do_not_spoil_a_checkpoint(tmp_path):
    def run(iterations, **files):
        problem = design()
        tb.optimize(
            problem,
            lambda y: torch.optim.Adam(y, lr=np.logspace(-2, -1, 3)[1]),
            scheduler=lambda own: torch.optim.lr_scheduler.LambdaLR(own, lambda k: np.exp(-k / 9)),
            probe=lambda *_: {"mine": np.float32(1)},
            iterations=iterations,
            **files,
        )
        return problem.decision

    run(3, checkpoint=tmp_path / "checkpoint.pt")
    close(run(6, resume=tmp_path / "checkpoint.pt"), run(6), 1e-12)


def test_a_first_descent_that_falls_short_returns_its_best_point():
    seen = []

    def loss(equilibrium, decision):
        if len(seen) == 3 and torch.is_grad_enabled():
            raise tb.ConvergenceError("It fell short.")
        seen.append(float(equilibrium.total_travel_time.detach()))
        return equilibrium.total_travel_time

    with pytest.warns(tb.ConvergenceWarning, match="ends early"):
        result = tb.optimize(
            design(loss=loss),
            partial(torch.optim.Adam, lr=0.1),
            starts=1,
            continuation=[],
            iterations=20,
        )
    assert result.objective == pytest.approx(min(seen))
    assert result.objective < seen[0]
