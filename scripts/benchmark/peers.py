"""The same assignment in pytraf and AequilibraE. Their set-up is not timed."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torch_botec as tb


def acceptable(network: tb.Network) -> tb.Network:
    """The network as the peers can take it: no power 0, no zero time, no fixed cost.

    A fixed cost joins the free-flow time, with b lowered to keep the same curve.
    """
    free = (network.free_flow_time + network.fixed_cost).clamp_min(1e-9)
    b = network.b * network.free_flow_time / free
    power = torch.where(b == 0, 1.0, network.power)
    return network.replace(free_flow_time=free, b=b, power=power, fixed_cost=0.0)


def pytraf(network: tb.Network, gap: float) -> Callable[[], Tensor]:
    import pytraf

    tail, head, _, through, origin, destination = network.topology
    free, capacity, b, power = (
        getattr(network, k).numpy() for k in ("free_flow_time", "capacity", "b", "power")
    )
    model = pytraf.Network(len(through), tail, head, free, capacity, b, power, is_centroid=~through)
    demand = pytraf.Demand(len(through), origin, destination, network.demand.numpy())

    def run() -> Tensor:
        # Shuffled origins are quicker on these networks than its default order.
        result = model.assign(demand, gap=gap, max_iter=100_000, threads=1, order="shuffle")
        assert result.converged
        return torch.tensor(result.links.flow)

    return run


def aequilibrae(network: tb.Network, gap: float) -> Callable[[], Tensor]:
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    logging.getLogger("aequilibrae").setLevel(logging.CRITICAL)
    ids = np.arange(1, network.num_links + 1)
    columns = {k: getattr(network, k).numpy() for k in ("free_flow_time", "capacity", "b", "power")}
    ends = {"a_node": network.tail, "b_node": network.head}
    pairs = np.array(network.pairs)
    zones = np.arange(1, pairs.max() + 1)
    graph, matrix = Graph(), AequilibraeMatrix()
    graph.network = pandas.DataFrame({"link_id": ids, **ends, "direction": 1, **columns})
    with warnings.catch_warnings(action="ignore"):
        graph.prepare_graph(zones, remove_dead_ends=False)
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(bool(network.no_through))
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:] = zones, 0.0
    matrix.matrices[pairs[:, 0] - 1, pairs[:, 1] - 1, 0] = network.demand.numpy()
    matrix.computational_view(["trips"])

    def run() -> Tensor:
        assignment = TrafficAssignment()
        assignment.set_classes([TrafficClass("car", graph, matrix)])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("free_flow_time")
        assignment.set_algorithm("bfw")
        assignment.set_cores(1)
        assignment.max_iter, assignment.rgap_target = 10_000, gap
        assignment.execute()
        return torch.tensor(assignment.results()["PCE_tot"].reindex(ids).fillna(0).to_numpy())

    return run
