"""Small inputs in the forms that people publish, each with its right value."""

import tomllib
import warnings

import pytest
from support import DATA

import torch_botec as tb

CASES = tomllib.loads((DATA / "files.toml").read_text(encoding="utf-8"))
# Nothing in these files says which reading is meant, so they must be reported.
AMBIGUOUS = {
    "a_point_for_thousands_between_semicolons",
    "one_node_in_two_spellings",
    "two_columns_of_trips",
}


def total(network):
    return tb.assign(network, gap=1e-12).total_travel_time


def fitted(network, counts):
    problem = tb.problems.Calibration(network, counts, holdout=0)
    tb.optimize(problem)
    return problem.fitted().demand


@pytest.mark.parametrize("name", CASES)
def test_a_published_form_gives_its_right_value(name, tmp_path, monkeypatch):
    case = CASES[name]
    monkeypatch.chdir(tmp_path)
    for file, text in case["files"].items():
        (tmp_path / file).write_text(text, encoding="utf-8")
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = eval(case["call"], {"tb": tb, "total": total, "fitted": fitted})
    if name in AMBIGUOUS:
        assert any(case["or_told"] in str(warning.message) for warning in caught)
    else:
        assert float(value) == pytest.approx(case["right"])
    assert len(caught) <= 2
