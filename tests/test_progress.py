import re

import numba
import numpy as np

import torch_botec as tb
from torch_botec import progress
from torch_botec.kernels import bpr


def test_only_a_long_assign_shows_its_gap(monkeypatch, capsys):
    network = tb.datasets.sioux_falls()
    tb.assign(network)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e9)
    capsys.readouterr()
    tb.assign(network)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    tb.assign(network, progress=False)
    assert capsys.readouterr() == ("", "")
    tb.assign(network)
    assert re.match(r"Iteration 0: gap \d.*goal 1e-08", capsys.readouterr().err)


def test_compiling_is_announced_once(monkeypatch, capsys):

    monkeypatch.setattr(progress, "compilations", 0)
    monkeypatch.setattr(progress, "silent", False)
    numba.njit(lambda x: x)(1)
    assert capsys.readouterr().err == ""  # that one is not ours
    for kind in (np.float32, np.float64):
        numba.njit(bpr.is_quartic.py_func)(np.ones((5, 1), kind))
    assert capsys.readouterr().err.count("Compiling kernels") == 1
