import pytest

import torch_botec as tb

LINKS = "from,to,free_flow_time,capacity\n1,2,10,100\n"


def test_a_stray_nul_is_named_and_not_taken_for_utf_16(tmp_path):
    (tmp_path / "links.csv").write_text(LINKS.replace("10,", "10\0,"))
    with pytest.raises(tb.InputError, match="line 2: there is a NUL byte"):
        tb.read_network(tmp_path / "links.csv")


def test_tntp_rows_without_times_are_refused(tmp_path):
    (tmp_path / "a_net.tntp").write_text("<END OF METADATA>\n1 2 100 ;\n2 3 100 ;\n")
    with pytest.raises(tb.InputError, match="line 2: the rows give no capacity, or no free-flow"):
        tb.read_network(tmp_path / "a_net.tntp")


def test_a_class_without_a_demand_is_reported(tmp_path):
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "car.csv").write_text("origin,destination,trips\n1,2,5\n")
    (tmp_path / "classes.csv").write_text("class,demand\ncar,car.csv\ntruck,\n")
    with pytest.warns(tb.InputWarning, match="class truck has no trips: its demand is blank"):
        tb.read_network(tmp_path / "links.csv", classes=tmp_path / "classes.csv")
