import math

import numpy as np
import openmatrix
import pytest
from support import close, public, published

import torch_botec as tb

LINKS = "link,from,to,time,capacity,b,toll,length\n1,1,2,1,9,0,4,1\n2,1,2,2,9,0,0,3\n"
# From 1 to 3: straight on through 2 in two minutes, or round by 4 in three.
STREETS = """link_id,from_node_id,to_node_id,directed,vdf_fftt,capacity,vdf_alpha,allowed_uses
a,1,2,0,1,900,0,
b,2,3,1,1,900,0,
c,2,4,1,1,900,0,
d,4,3,1,1,900,0,
"""
TRIPS = "o_zone_id,d_zone_id,volume\n1,3,10\n"


def cost(network):
    return tb.assign(network).od_cost


def test_each_class_takes_its_own_kind_of_file(files):
    tntp = "<TOLL FACTOR> 0.1\n<DEMAND MULTIPLIER> 2\n<END OF METADATA>\nOrigin 1\n2 : 1;\n"
    wide, long = "o,d,trips (car),trips (van)\n1,2,3,4\n", "o,d,class,trips\n1,2,bus,5\n1,2,x,9\n"
    files(links_csv=LINKS, rich_tntp=tntp, wide_csv=wide, long_csv=long)
    with openmatrix.open_file("od.omx", "w") as file:
        file["truck"], file["other"] = np.array([[0, 6.0], [0, 0]]), np.array([[0, 7.0], [0, 0]])
        file.create_mapping("taz", [1, 2])
    classes = [
        tb.TravellerClass("rich", "rich.tntp"),
        tb.TravellerClass("own", "rich.tntp", toll_factor=0),
        tb.TravellerClass("van", "wide.csv", toll_factor=1),
        tb.TravellerClass("bus", "long.csv", banned=[1]),
        tb.TravellerClass("truck", "od.omx", distance_factor=1),
        tb.TravellerClass("taxi", "od.omx", matrix="other"),
    ]
    network = tb.read_network("links.csv", classes=classes)
    assert network.demand.tolist() == [2, 2, 4, 5, 6, 7]
    close(cost(network), [1.4, 1, 2, 2, 2, 1])


def test_a_class_that_its_bans_cut_off_is_named_with_its_line(files):
    files(links_csv=LINKS, t_csv="o,d,trips\n1,2,3\n")
    with pytest.raises(tb.InputError, match=r"t.csv, line 2: .*1 -> 2 of class truck.* bans"):
        tb.read_network(
            "links.csv", classes=[tb.TravellerClass("truck", "t.csv", banned=[1, 2])], toll_factor=0
        )


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("from_link,to_link,penalty\na,b,0.5\n", 2.5),
        ("from_link,to_link,penalty\na,b,inf\n", 3),
        ("From Link;To Link;Penalty\na;b;banned\na;c;0,25\n", 3.25),
        ("from_node,via_node,to_node,banned\n1,2,3,yes\n", 3),
        ("from_link,to_link,penalty,capacity,b,power\na,b,0.25,10,1,1\n", 2.5),
    ],
)
def test_a_turn_file_gives_penalties_bans_and_delays(files, table, expected):
    files(link_csv=STREETS, demand_csv=TRIPS, turns_csv=table)
    close(cost(tb.read_network(".", turns="turns.csv")), [expected], 1e-7)


@pytest.mark.parametrize(
    ("row", "message"),
    [("a,d,1", "link a to link d .* do not meet"), ("a,z,1", "no link z"), ("a,b,", "no penalty")],
)
def test_a_bad_turn_is_refused_with_its_line(files, row, message):
    files(
        link_csv=STREETS, demand_csv=TRIPS, turns_csv=f"from_link,to_link,penalty\nc,d,0\n{row}\n"
    )
    with pytest.raises(tb.InputError, match=f"turns.csv, line 3: .*{message}"):
        tb.read_network(".", turns="turns.csv")


def test_a_gmns_penalty_is_in_seconds_and_one_of_taplite_bans(files):
    movement = "mvmt_id,node_id,ib_link_id,ob_link_id,penalty\n1,2,a,b,30\n"
    files(link_csv=STREETS, demand_csv=TRIPS, movement_csv=movement)
    close(cost(tb.read_network(".")), [2.5])
    close(cost(tb.read_network(".", unlisted_turns="banned")), [2.5])
    files(
        settings_csv="number_of_iterations,demand_period_starting_hours,demand_period_ending_hours\n5,7,8\n"
    )
    assert tb.read_network(".").turn_penalty.tolist() == [math.inf]


def test_gmns_allows_only_the_movements_of_a_junction_that_it_lists_whole(files):
    rows = "mvmt_id,node_id,ib_link_id,ob_link_id,type\n1,2,a,c,left\n2,2,e,b,thru\n3,2,e,a,left\n"
    files(link_csv=STREETS + "e,5,2,1,1,900,0,\n", demand_csv=TRIPS, movement_csv=rows)
    with pytest.warns(tb.InputWarning, match="leaves out 2 turn.* unlisted_turns='free'"):
        close(cost(tb.read_network(".")), [3])
    close(cost(tb.read_network(".", unlisted_turns="free")), [2])


def test_uses_and_their_groups_decide_who_takes_a_link_or_a_turn(files):
    files(
        link_csv=STREETS.replace("b,2,3,1,1,900,0,", 'b,2,3,1,1,900,0,"CAR, BUS"'),
        demand_csv=TRIPS,
        use_group_csv='use_group,uses\nCAR,"SOV,POOL"\nPOOL,HOV2\n',
        use_definition_csv="use,persons_per_vehicle,pce\nTRUCK,1,2\nHOV2,2,1\nBUS,20,3\n",
        movement_csv="mvmt_id,node_id,ib_link_id,ob_link_id,type,allowed_uses\n1,2,a,b,thru,CAR\n2,4,c,d,thru,TRUCK;BUS\n",
    )
    network = tb.read_network(
        ".", classes=[tb.TravellerClass(name, "demand.csv") for name in ("hov2", "truck", "bus")]
    )
    assert network.pce.tolist() == [1, 2, 3]
    close(cost(network), [2, 3, 3])


def test_taplite_values_time_by_the_hour_and_distance_by_the_mile(files):
    files(
        link_csv="link_id,from_node_id,to_node_id,length,vdf_length_mi,vdf_free_speed_mph,capacity,vdf_alpha,vdf_toll,toll_hov\n1,1,3,3218.688,2,60,900,0,1,0\n",
        mode_type_csv="mode_type,vot,pce,operating_cost,demand_file\nsov,20,1,0.5,a.csv\nhov,30,1,,a.csv\n",
        a_csv=TRIPS,
    )
    close(cost(tb.read_network(".")), [2 + 3 * (1 + 2 * 0.5), 2])


def test_the_published_multimodal_folder_keeps_each_class_to_its_links():
    network = published("gmns/sf_multimodal")
    flow = tb.assign(network, gap=1e-10).class_flow
    rows = (public("gmns/sf_multimodal") / "link.csv").read_text().splitlines()[1:]
    allowed = np.array(
        [
            [name in row.rpartition(",")[2].split(";") for row in rows]
            for name in network.class_names
        ]
    )
    assert network.class_names == ("sov", "hov2", "hov3", "com", "trk", "apv")
    assert network.pce.tolist() == [1, 1, 1, 1, 2, 1]
    assert not flow[~allowed].any() and flow[0, allowed[0]].min() > 0


def test_the_published_turn_restriction_sends_all_trips_round():
    close(tb.assign(published("gmns/turn_restriction")).link_flow, [100, 0, 100, 100])
