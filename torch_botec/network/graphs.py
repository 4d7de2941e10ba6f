"""Between networkx graphs and the arguments of `Network`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .checks import LINK_COLUMNS, MORE_COLUMNS

if TYPE_CHECKING:
    import networkx

_DEFAULTS = {"b": 0.15, "power": 4.0, "length": 0.0, "fixed_cost": 0.0}
_DEFAULTS |= dict.fromkeys(MORE_COLUMNS, 0.0)
_OF_THE_GRAPH = ("classes", "turns", "u_turns", "toll_factor", "distance_factor")


def graph_from(arguments: dict[str, Any], nodes: Sequence[Hashable]) -> networkx.MultiDiGraph:
    import networkx

    sides = ("origin", "destination", "pair_class")[: 3 if arguments["classes"] else 2]
    pairs = zip(*(arguments[side] for side in sides), strict=True)
    demand = dict(zip(pairs, arguments["demand"].tolist(), strict=True))
    graph = networkx.MultiDiGraph(demand=demand, zones=dict(arguments["zones"]))
    graph.graph |= {name: arguments[name] for name in _OF_THE_GRAPH}
    for node in nodes:
        spot = zip("xy", arguments["coordinates"].get(node, ()), strict=False)
        graph.add_node(node, through=node not in arguments["no_through"], **dict(spot))
    for i, link in enumerate(arguments["link_ids"]):
        columns = {name: float(arguments[name][i]) for name in LINK_COLUMNS + MORE_COLUMNS}
        ends = arguments["tail"][i], arguments["head"][i]
        graph.add_edge(*ends, link, link_id=link, position=i, **columns)
    return graph


def arguments_from(graph: networkx.Graph, demand: Mapping[Any, float] | None) -> dict[str, Any]:
    edges = list(graph.to_directed(as_view=True).edges(data=True))
    if graph.is_directed() and all("position" in data for *_, data in edges):
        edges.sort(key=lambda edge: edge[2]["position"])
    for tail, head, data in edges:
        for name in ("free_flow_time", "capacity"):
            if name not in data:
                raise InputError(f"Edge {tail} -> {head} has no {name!r} attribute. Add one.")
    named = graph.is_directed() and all("link_id" in data for *_, data in edges)
    trips = graph.graph.get("demand", {}) if demand is None else demand
    nodes = dict(graph.nodes(data=True))
    return {
        "tail": [edge[0] for edge in edges],
        "head": [edge[1] for edge in edges],
        **{
            k: [data.get(k, _DEFAULTS.get(k)) for *_, data in edges]
            for k in LINK_COLUMNS + MORE_COLUMNS
        },
        **{name: graph.graph[name] for name in _OF_THE_GRAPH if name in graph.graph},
        "link_ids": [data["link_id"] for *_, data in edges] if named else None,
        "origin": [pair[0] for pair in trips],
        "destination": [pair[1] for pair in trips],
        "pair_class": [pair[2] for pair in trips if len(pair) > 2],
        "demand": list(trips.values()),
        "zones": graph.graph.get("zones", {node: node for node in nodes}),
        "no_through": [node for node, data in nodes.items() if not data.get("through", True)],
        "coordinates": {n: (d["x"], d["y"]) for n, d in nodes.items() if "x" in d and "y" in d},
    }
