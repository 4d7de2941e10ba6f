"""A calibration says how good it is, and which counts are bad."""

import math

import pytest
from support import close

import torch_botec as tb
from torch_botec.problems import Calibration


def chain(trips=1000):
    """Eight links in a row, which all carry the same trips."""
    ends = {"origin": [0], "destination": [8], "demand": [trips]}
    return tb.Network(range(8), range(1, 9), free_flow_time=1, capacity=1000, **ends)


def test_the_scores_are_those_of_their_definitions():
    problem = Calibration(chain(), {1: 900, 2: 1300}, holdout=0)
    with pytest.warns(tb.InputWarning, match="does not beat the") as caught:
        scores = problem.scores(problem.wardrop().equilibrium)
    assert any("mean count" in str(own.message) for own in caught)
    assert scores["model"] == ["fit", "prior", "mean count"]
    close(scores["error"], [math.sqrt(50_000)] * 2 + [200])
    close(scores["r_squared"], [-0.25, -0.25, 0])
    close(scores["mean_geh"][0], (math.sqrt(2e4 / 1900) + math.sqrt(18e4 / 2300)) / 2)
    assert scores["share_geh_below_5"][0] == 0.5


def test_a_robust_fit_resists_a_bad_count_and_names_it():
    counts = dict.fromkeys(range(1, 9), 1200) | {4: 60}
    plain, robust = (Calibration(chain(), counts, holdout=0, robust=own) for own in (False, True))
    for problem in (plain, robust):
        tb.optimize(problem)
    assert plain.fitted().demand < 900
    close(robust.fitted().demand, [1200], 0.01)
    bad = robust.bad_counts(robust.wardrop().equilibrium)
    assert bad["link"][0] == 4
    assert "differ by 1,140" in bad["reason"][0]


@pytest.mark.filterwarnings("ignore::torch_botec.InputWarning")
@pytest.mark.parametrize(
    "text",
    [
        "link,day,count\n1,mon,900\n1,tue,1100\n2,mon,\n2,tue,1200\n3,mon,\n",
        "link,count_mon,count_tue\n1,900,1100\n2,,1200\n3,,\n",
    ],
)
def test_days_are_averaged_and_blanks_left_out(tmp_path, text):
    (tmp_path / "counts.csv").write_text(text)
    close(Calibration(chain(), tmp_path / "counts.csv", holdout=0).counts, [1000, 1200])


@pytest.mark.parametrize(("shared", "is_loose"), [(True, True), (False, False)])
def test_cross_validation_trusts_counts_only_if_they_predict_each_other(shared, is_loose):
    """Six separate roads of three links. Each road's counts agree, or they are noise."""
    roads = [(road, step) for road in range(6) for step in range(3)]
    network = tb.Network(
        roads,
        [(road, step + 1) for road, step in roads],
        free_flow_time=1,
        capacity=1000,
        origin=[(road, 0) for road in range(6)],
        destination=[(road, 3) for road in range(6)],
        demand=[1000] * 6,
    )
    counts = {
        link: (600, 1000, 1500)[road % 3 if shared else (road + step) % 3]
        for link, (road, step) in enumerate(roads, 1)
    }
    problem = Calibration(network, counts, prior="auto", holdout=0)
    assert (problem.prior > min(problem.validation)) == is_loose
