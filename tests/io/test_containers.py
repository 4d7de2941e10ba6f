"""Workbooks, archives, frames, map layers and projects, and what `write_network` writes."""

import gzip
import json
import shutil
import sqlite3
import struct
import warnings

import networkx as nx
import numpy as np
import pandas
import pyogrio.raw
import pytest
import shapely
from models import whole_model
from support import close, published

import torch_botec as tb

LINKS = pandas.DataFrame(
    {"from": [1, 2], "to": [2, 3], "time": [1.125, 4.0], "capacity": [1200, 900]}
)
TRIPS = pandas.DataFrame({"origin": [1], "destination": [3], "trips": [1400]})
SHAPES = [[(8.5, 47.3), (8.505, 47.301), (8.51, 47.3)], [(8.51, 47.3), (8.51, 47.31)]]


def is_the_example(network):
    figures = network.free_flow_time.tolist(), network.capacity.tolist(), network.demand.tolist()
    return network.pairs == ((1, 3),) and figures == ([1.125, 4], [1200, 900], [1400])


def test_frames_may_be_long_indexed_or_a_matrix():
    matrix = TRIPS.pivot(index="origin", columns="destination", values="trips")
    for demand in (TRIPS, TRIPS.set_index(["origin", "destination"]), matrix, {(1, 3): 1400}):
        assert is_the_example(tb.read_network(LINKS, demand))


def test_a_workbook_is_a_folder_of_sheets(files):
    with pandas.ExcelWriter("model.xlsx") as book:
        LINKS.to_excel(book, sheet_name="Links", index=False, startrow=2, startcol=1)
        TRIPS.to_excel(book, sheet_name="Demand", index=False)
    TRIPS.to_excel("trips.xlsx", index=False)
    for arguments in (
        ["model.xlsx"],
        ["model.xlsx/Links", "model.xlsx/Demand"],
        [LINKS, "trips.xlsx"],
    ):
        assert is_the_example(tb.read_network(*arguments))
    TRIPS.assign(trips=["=2*700"]).to_excel("trips.xlsx", index=False)
    with pytest.raises(tb.InputError, match=r"line 2: trips is '=2\*700'"):
        tb.read_network(LINKS, "trips.xlsx")


def test_archives_read_like_their_files_and_a_cut_one_is_refused(files, tmp_path):
    (tmp_path / "a/b").mkdir(parents=True)
    LINKS.to_csv("a/b/links.csv.gz", index=False)
    TRIPS.to_csv("a/b/demand.csv", index=False)
    TRIPS.to_csv("trips.zip", index=False)
    shutil.make_archive("model", "zip", "a")
    for arguments in (["a/b"], ["model.zip"], ["model.zip/links.csv", "trips.zip"]):
        assert is_the_example(tb.read_network(*arguments))
    for name, data in (
        ("cut.zip", (tmp_path / "model.zip").read_bytes()),
        ("cut.gz", gzip.compress(bytes(range(256)) * 9)),
    ):
        (tmp_path / name).write_bytes(data[:-30])
        with pytest.raises(tb.InputError, match=f"{name}: is truncated"):
            tb.read_network(name)


@pytest.mark.parametrize("name", ["roads.gpkg", "roads.shp", "roads.geojson"])
def test_a_map_layer_gives_links_with_their_shapes(files, name):
    shapes = shapely.to_wkb([shapely.LineString(own) for own in SHAPES])
    columns = [LINKS[column].to_numpy() for column in LINKS]
    pyogrio.raw.write(
        name, shapes, columns, list(LINKS), geometry_type="LineString", crs="EPSG:4326"
    )
    network = tb.read_network(name, TRIPS)
    assert is_the_example(network) and network.coordinates[3] == (8.51, 47.31)
    assert np.array_equal(network.geometry[1], SHAPES[0])
    close(network.length[1], 1112, 1e-3)  # a hundredth of a degree of latitude


def test_shapes_without_nodes_meet_where_they_end(files):
    features = [
        {
            "geometry": {"type": "LineString", "coordinates": own},
            "properties": {"speed": 60, "capacity": 900},
        }
        for own in SHAPES
    ]
    files(roads_geojson=json.dumps({"features": features}))
    with pytest.warns(tb.InputWarning, match="where the shapes end"):
        network = tb.read_network("roads.geojson", TRIPS)
    close(network.free_flow_time[1], 1.112, 1e-3)


@pytest.mark.parametrize("form", ["graph", "graphml", "table"])
def test_osm_tags_are_read_and_blanks_take_stated_defaults(files, form):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((n, {"x": n, "y": 0}) for n in (1, 2, 3))
    street = {
        "osmid": 7,
        "highway": "['primary', 'secondary']",
        "oneway": False,
        "length": 1609.344,
        "maxspeed": "30 mph",
        "lanes": "4",
    }
    graph.add_edges_from(
        [(1, 2, street | {"reversed": False}), (2, 1, street | {"reversed": True})]
    )
    graph.add_edge(2, 3, osmid=8, highway="residential", oneway=True, length=500, reversed=False)
    graph.add_edge(1, 3, osmid=9, highway="footway", oneway=True, length=5, reversed=False)
    nx.write_graphml(graph, "town.graphml")
    given = {
        "graph": graph,
        "graphml": "town.graphml",
        "table": nx.to_pandas_edgelist(graph, "u", "v"),
    }
    with pytest.warns(tb.InputWarning) as caught:
        network = tb.read_network(given[form], TRIPS)
    assert (
        sum("default of their road type" in str(own.message) for own in caught)
        == 2
        == len(caught) - 1
    )
    figures = dict(
        zip(zip(network.tail, network.head, strict=True), network.capacity.tolist(), strict=True)
    )
    assert (network.num_links, figures[1, 2], figures[2, 3]) == (4, 2400, 600)
    close(tb.assign(network, b=0.0).od_cost, [2 + 1])


def test_an_aequilibrae_project_gives_its_car_network(files, tmp_path):
    def blob(kind, *numbers):
        return (
            b"\x00\x01"
            + bytes(36)
            + b"\x7c"
            + struct.pack("<i", kind)
            + struct.pack(*numbers)
            + b"\xfe"
        )

    with sqlite3.connect("project_database.sqlite") as database:
        database.executescript(
            "create table modes (mode_name, mode_id); insert into modes values ('car', 'c'), "
            "('walk', 'w');"
            "create table nodes (node_id, is_centroid, geometry);"
            "create table links (link_id, a_node, b_node, direction, distance, modes, speed_ab, "
            "speed_ba, capacity_ab, capacity_ba, geometry);"
        )
        database.executemany(
            "insert into nodes values (?, ?, ?)",
            [(n, n != 2, blob(1, "<2d", n, 0)) for n in (1, 2, 3)],
        )
        rows = [
            (1, 1, 2, 0, 1000, "cw", 60, 30, 900, 800),
            (2, 3, 2, -1, 500, "c", None, 15, None, 700),
            (3, 1, 3, 1, 5, "w", 5, None, 1, None),
        ]
        shapes = [blob(2, "<i4d", 2, row[1], 0, row[2], 0) for row in rows]
        database.executemany(
            f"insert into links values ({'?,' * 10}?)",
            [(*r, s) for r, s in zip(rows, shapes, strict=True)],
        )
    with pytest.warns(tb.InputWarning, match="1 closed link"):
        network = tb.read_network(tmp_path, TRIPS)
    assert network.free_flow_time.tolist() == [1, 2, 2, np.inf] and network.no_through == {1, 3}
    assert network.geometry[2].tolist() == [[2, 0], [3, 0]] and network.coordinates[3] == (3, 0)


def awkward():
    network = tb.datasets.braess()
    names = {1: "=a", 2: "b, c", 3: "007", 4: "Süd"}
    ends = {side: [names[node] for node in getattr(network, side)] for side in ("tail", "head")}
    trips = {"zones": {"home": "=a", "work": "b, c"}, "origin": ["home"], "destination": ["work"]}
    return network.replace(
        **ends,
        **trips,
        link_ids=["it's", "x y", -3, "@", 5],
        fixed_cost=0.1,
        coordinates={},
        no_through=["=a"],
    )


NETWORKS = {
    "Sioux Falls": lambda: tb.datasets.sioux_falls().replace(
        toll_factor=0.3, distance_factor=0.1, fixed_price=2
    ),
    "Anaheim": lambda: published("Anaheim"),
    "awkward ids": awkward,
    "whole model": lambda: whole_model(0),
    "multimodal": lambda: published("gmns/sf_multimodal"),
}


@pytest.mark.parametrize("format", ["csv", "gmns", "tntp"])
@pytest.mark.parametrize("name", NETWORKS)
def test_a_written_network_reads_back_the_same(tmp_path, name, format):
    network = NETWORKS[name]()
    if format == "tntp" and name not in ("Sioux Falls", "Anaheim"):
        with pytest.raises(tb.InputError, match="TNTP cannot hold"):
            tb.write_network(network, tmp_path, format)
        return
    tb.write_network(network, tmp_path, format)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* closed link")
        again = tb.read_network(tmp_path)
    for key in (
        "tail",
        "head",
        "link_ids",
        "no_through",
        "coordinates",
        "turns",
        "u_turns",
        "class_names",
        "zones",
    ):
        assert getattr(again, key) == getattr(network, key), key
    for key, values in vars(type(network)).items():
        if (
            isinstance(values, property)
            and key not in ("demand", "pair_class")
            and hasattr(getattr(network, key), "shape")
        ):
            assert getattr(again, key).numpy() == pytest.approx(
                getattr(network, key).numpy(), rel=1e-14
            ), key
    trips = [dict(zip(own.pairs, own.demand.tolist(), strict=True)) for own in (network, again)]
    assert trips[0] == trips[1]
    close(tb.assign(again, gap=1e-12).link_flow, tb.assign(network, gap=1e-12).link_flow, 1e-6)
    with pytest.raises(tb.InputError, match="not empty"):
        tb.write_network(network, tmp_path, format)
