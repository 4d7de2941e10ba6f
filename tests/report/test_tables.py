import pytest
import torch
from support import tensor

import torch_botec as tb
from torch_botec.problems.signals import Junction, Plan, SignalGroup, Signals


def test_a_written_link_table_reads_back_as_flows(tmp_path):
    network, flow = tb.datasets.braess(), tensor([4, 2, 2, 2, 4]).requires_grad_()
    tb.report.write_table(tmp_path / "links.csv", tb.report.link_table(network, flow=flow))
    assert tb.read_flows(network, tmp_path / "links.csv").tolist() == [4, 2, 2, 2, 4]


def test_a_pair_table_has_the_users_ids():
    table = tb.report.pair_table(tb.datasets.braess(), cost=[92])
    assert table == {"origin": [1], "destination": [2], "cost": [92]}


def test_a_batch_is_refused_by_its_name():
    with pytest.raises(tb.InputError, match=r"flow has shape \(2, 5\)"):
        tb.report.link_table(tb.datasets.braess(), flow=torch.ones(2, 5))


def test_a_timing_table_wraps_round_the_cycle_and_keeps_fractions():
    signals = Signals([Junction("A", [SignalGroup("main"), SignalGroup("side")], {})], 60)
    table = tb.report.timing_table(signals, Plan(tensor(60), tensor([50, 85]), tensor([30, 20.5])))
    assert (table["start"], table["end"]) == ([50, 25], [20, 45.5])
