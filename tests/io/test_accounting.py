"""Whatever the files hold is used, harmless or reported."""

import csv
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
from support import close, public, published

import torch_botec as tb
from torch_botec.network import checks

LINKS = "link,from,to,time,capacity\na,1,2,4,1200\nb,2,3,5,900\nc,3,1,2,1500\n"
TRIPS = "origin,destination,trips\n1,3,1400\n2,1,30\n"
GMNS = "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity\n1,1,2,10,60,2,900\n"
GMNS_TRIPS = "o_zone_id,d_zone_id,volume\n1,2,600\n"
TNTP = "<NUMBER OF ZONES> 2\n<END OF METADATA>\n1 2 600 1 10 0.15 4 0 0 1 ;\n"


def with_column(table, title, cell):
    first, *rows = table.splitlines()
    return "\n".join([f"{first},{title}", *(f"{row},{cell}" for row in rows)]) + "\n"


def told(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = tb.read_network(*arguments, **options)
    return network, [str(warning.message) for warning in caught]


def test_one_warning_lists_columns_rivals_rows_and_files_with_their_remedies(files):
    links = with_column(
        with_column(with_column(LINKS, "cap", 700), "gradient", 3), "street name", "x"
    )
    files(
        links_csv=links,
        demand_csv=TRIPS + "# 3,2,5\n",
        turns_csv="from_link,to_link\na,b\n",
        README_txt="a\nb",
    )
    network, (message,) = told(".")
    for part in (
        "columns={'capacity': 'cap'}",
        "column gradient",
        "line 4",
        "turns.csv (pass it as turns=)",
    ):
        assert part in message and part in str(network.reading)
    assert "street" not in message and "README" not in message
    network, (message,) = told(".", columns={"capacity": "cap"}, turns="turns.csv")
    assert network.capacity.tolist() == [700] * 3 and "capacity" not in message


def test_the_network_says_where_each_figure_came_from(files):
    files(link_csv=GMNS, demand_csv=GMNS_TRIPS, config_csv="long_length,speed\nmile,mph\n")
    fields = tb.read_network(".", capacity_factor=3).reading.fields
    assert fields["capacity"] == "link.csv: capacity, times the lanes; times 3, as the caller says"
    assert (
        "mile" in fields["free_flow_time"]
        and "0.15" in fields["b"]
        and "2 with trips" in fields["zones"]
    )


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({"link_csv": with_column(GMNS, "VDF_cap1", 500)}, "VDF_cap1 was taken"),
        ({"link_csv": with_column(GMNS, "vdf_type", 1)}, "vdf_type 1 .* read as BPR"),
        ({"link_csv": with_column(GMNS, "toll", 2)}, "toll_factor="),
        ({"link_csv": with_column(GMNS, "allowed_uses", "xyz")}, "uses xyz are not known"),
        ({"link_csv": GMNS.replace("2,900", "2,9000")}, "too much for one lane"),
        ({"segment_csv": "segment_id,link_id,lanes\n1,1,1\n"}, "segment.csv"),
        ({"link_tod_csv": "link_id,time_day,lanes\n1,01111100_0700_0900,1\n"}, "time_of_day="),
        ({"node_csv": "node_id,is_centroid\n1,0\n2,1\n3,1\n"}, "start or end at other nodes: 1"),
        ({"node_csv": "node_id,x,y\n1,43.61,-96.77\n2,43.605,-96.711\n"}, "latitude before"),
        ({"demand_csv": 'o,d,trips\n1,2,"1,400"\n'}, "1,400 is read as 1400"),
        ({"demand_csv": "o,d,trips,period\n1,2,5,AM\n"}, "column period"),
    ],
)
def test_what_could_change_the_answer_is_reported(files, texts, message):
    files(**{"link_csv": GMNS, "demand_csv": GMNS_TRIPS} | texts)
    with pytest.warns(tb.InputWarning, match=message) as caught:
        tb.read_network(".")
    assert len(caught) == 1


def test_zones_that_look_like_centroids_are_reported_until_the_caller_decides(files):
    roads = "".join(f"{a},{a + 1},5,900\n" for a in range(10, 20))
    files(
        links_csv=f"from,to,time,capacity\n{roads}10,1,0,1e5\n1,20,0,1e5\n20,2,0,1e5\n",
        demand_csv="o,d,trips\n1,2,1\n",
    )
    assert "through_zones=False" in told(".")[1][0]
    assert tb.read_network(".", through_zones=False).no_through == {1, 2}


def test_tntp_tags_are_used_or_reported_and_the_caller_goes_first(files):
    tags = "<DISTANCE FACTOR> 3\n<DEMAND MULTIPLIER> 0.5\n<PERIOD> AM\n<TOTAL OD FLOW> 600\n"
    files(
        x_net_tntp="<DISTANCE FACTOR> 2\n" + TNTP,
        x_trips_tntp=f"{tags}<END OF METADATA>\nOrigin 1\n2 : 600;\n",
    )
    network, (message,) = told(".")
    assert (network.fixed_cost.item(), network.demand.item()) == (3, 300)
    assert "<PERIOD>" in message and "distance_factor of 2" in message
    assert told(".", distance_factor=0)[0].fixed_cost.item() == 0


@pytest.mark.parametrize(
    ("time", "capacity"), [("07:30", 900), ("Sat 07:30", 1800), ("01:00", 1000), ("9:00", 1800)]
)
def test_a_time_of_day_takes_the_rows_that_hold_then(files, time, capacity):
    tod = "link_tod_id,link_id,time_day,timeday_id,lanes,capacity\n"
    tod += "1,1,01111100_0700_0900,,1,\n2,1,,night,,500\n"
    sets = "timeday_id,monday,tuesday,start_time,end_time\nnight,true,true,22:00,5:00\n"
    files(
        link_csv=with_column(GMNS, "VDF_preload1", 50),
        demand_csv=GMNS_TRIPS,
        link_tod_csv=tod,
        time_set_definitions_csv=sets,
    )
    network = tb.read_network(".", time_of_day=time)
    assert (network.capacity.item(), network.preload.item()) == (capacity, 50)


@pytest.mark.parametrize(
    "matrix",
    [
        "zone,3,1,2\n2,0,30,0\n1,1400,0,0\n3,0,0,0\n",
        ",1,3,Productions\n1,0,1400,1400\n2,30,0,30\nAttractions,30,1400,1430\n",
        "zone,name,1,2,3,All\n1,North,0,0,1400,1400\n2,South,30,0,0,30\n3,East,0,0,0,0\n",
        ",zone,1,2,3\n0,1,0,0,1400\n1,2,30,0,0\n2,3,0,0,0\n",
        "Trips in 2030\n\nO/D;1;2;3\n1;;0;1.400,0\n2;30;;0\n3;0;0;\n\nSource: a survey\n",
    ],
)
def test_a_matrix_reads_the_same_in_any_layout(files, matrix):
    files(links_csv=LINKS, demand_csv=matrix)
    network = tb.read_network(".")
    assert (network.pairs, network.demand.tolist()) == (((1, 3), (2, 1)), [1400, 30])


@pytest.mark.parametrize("header", ["node,easting,northing", "id,lon,lat", "node_id,lat,lon"])
def test_coordinates_follow_their_names(files, header):
    spot = "20,10" if header.endswith("lon") else "10,20"
    files(links_csv=LINKS, nodes_csv=f"{header}\n1,{spot}\n")
    assert tb.read_network(".").coordinates == {1: (10, 20)}


def write_omx(matrix, missing=None, **lookups):
    with h5py.File("od.omx", "w") as file:
        data = file.create_dataset("data/trips", data=np.array(matrix, np.float32))
        data.attrs.update({} if missing is None else {"NA": missing})
        file.create_group("lookup")
        for name, (entries, side) in lookups.items():
            file.create_dataset(f"lookup/{name}", data=entries).attrs.update(
                {} if side is None else {"DIM": side}
            )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {
                "matrix": [[np.nan, 0, 1400], [30, np.nan, 0], [0, 0, np.nan]],
                "taz": ([1, 2, 3], None),
                "area": ([7, 7, 8], None),
            },
            None,
        ),
        (
            {
                "matrix": [[0, 99999, 1400], [30, 0, 0]],
                "missing": 99999,
                "o": ([1, 2], None),
                "d": ([1, 2, 3], None),
            },
            "1 cell",
        ),
        ({"matrix": [[1400, 0], [0, 30]], "p": ([1, 2], 0), "q": ([3, 1], 1)}, None),
        ({"matrix": [[1400, 0], [0, 30]], "p": ([1, 2], "row"), "q": ([3, 1], "col")}, None),
        ({"matrix": [[0, 0, 1400], [30, 0, 0]]}, "no lookup"),
    ],
)
def test_omx_honours_its_attributes_and_lookups(files, arguments, message):
    files(links_csv=LINKS)
    write_omx(**arguments)
    network, said = told("links.csv", "od.omx")
    assert (network.pairs, network.demand.tolist()) == (((1, 3), (2, 1)), [1400, 30])
    assert [message in own for own in said] == [True] * bool(message)


def test_a_limit_under_another_name_is_reported_and_an_id_must_fit_its_nodes(files):
    files(links_csv=LINKS, demand_csv=TRIPS)
    network = tb.read_network(".")
    files(one_csv="link,price,ceiling\na,1,60\n", two_csv="link,from,to,price\na,2,3,1\n")
    with pytest.warns(tb.InputWarning, match="column ceiling .*upper"):
        tb.problems.CapacityDesign(network, "one.csv")
    with pytest.raises(
        tb.InputError, match=r"line 2: the row has 2 -> 3, but .* link a \(1 -> 2\)"
    ):
        tb.problems.CapacityDesign(network, "two.csv")


@pytest.mark.parametrize(
    ("name", "head", "row"),
    [
        ("links.csv", "from,to,time,capacity", "1,2,3,4"),
        ("x_net.tntp", "<END OF METADATA>", "1 2 1 1 1 0 1 ;"),
    ],
)
def test_a_table_past_the_limit_is_refused_before_it_is_parsed(
    tmp_path, monkeypatch, name, head, row
):
    monkeypatch.setitem(checks.LIMITS, "links", 300_000)
    size = (tmp_path / name).write_text("\n".join([head, *[row] * 300_001]))
    tracemalloc.start()
    with pytest.raises(tb.InputError, match="300,001 links"):
        tb.read_network(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * size


def test_published_folders_read_without_a_word_and_give_their_reference():
    network = tb.read_network(public("gmns/Anaheim"))
    with open(public("gmns/Anaheim") / "link.csv", encoding="utf-8") as file:
        close(
            tb.assign(network, gap=1e-10).link_flow,
            [float(r["ref_volume"]) for r in csv.DictReader(file)],
            1e-3,
        )
    assert len(tb.read_network(public("Berlin-Friedrichshain")).coordinates) == 224
    for name in (
        "SiouxFalls",
        "Anaheim",
        "Fresno",
        "GoldCoast",
        "gmns/Sioux_Falls",
        "gmns/Two_Corridor",
    ):
        assert tb.read_network(public(name)).digest() == published(name).digest()
