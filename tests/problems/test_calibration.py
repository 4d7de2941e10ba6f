import pytest
import torch
from support import close, published

import torch_botec as tb
from torch_botec.problems import Calibration


def counted(network, flow):
    return dict(zip(network.link_ids, flow.tolist(), strict=True))


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_planted_cost_parameters_are_recovered_from_exact_counts(name):
    network = tb.datasets.sioux_falls() if name == "SiouxFalls" else published(name)
    flow = tb.assign(network, gap=1e-12, b=0.4, power=2.5).link_flow
    problem = Calibration(network, counted(network, flow), ["b", "power"])
    tb.optimize(problem)
    close(problem.fitted().b[0], 0.4, 1e-3)
    close(problem.fitted().power[0], 2.5, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_noisy_counts_improve_the_held_out_links(seed):
    network = tb.datasets.sioux_falls()
    torch.manual_seed(seed)
    zones = 0.2 * torch.randn(25)[torch.tensor(network.pairs)].sum(1)
    flow = tb.assign(
        network, demand=network.demand * (zones + 0.2 * torch.randn(528)).exp()
    ).link_flow
    problem = Calibration(network, counted(network, flow * (1 + 0.05 * torch.randn(76))))
    before = problem.errors(problem.wardrop().equilibrium)
    tb.optimize(problem)
    assert problem.errors(tb.assign(problem.fitted()))["held_out"] < 0.9 * before["held_out"]


def test_held_out_counts_play_no_part_in_the_fit():
    network, objectives = tb.datasets.braess(), []
    for count in (1.0, 50.0):
        problem = Calibration(network, {1: 4.5, 2: 2.5, 3: count}, holdout=[3])
        objectives.append(tb.optimize(problem, iterations=10).objective)
    assert objectives[0] == objectives[1]


@pytest.mark.parametrize(
    ("row", "message"),
    [("2,-3", "line 3: link 2 .* count -3"), ("2,many", "line 3: .*many")],
)
def test_bad_counts_name_their_line(tmp_path, row, message):
    (tmp_path / "counts.csv").write_text(f"link,count\n1,4\n{row}\n")
    with pytest.raises(tb.InputError, match=message):
        Calibration(tb.datasets.braess(), tmp_path / "counts.csv")
