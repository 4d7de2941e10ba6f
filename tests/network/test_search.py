import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import random_network

import torch_botec as tb
from torch_botec.kernels.simplices import Simplices
from torch_botec.network.search import hierarchy


def least_by_networkx(network, cost):
    for origin, destination in network.pairs:
        graph, shut = nx.MultiDiGraph(), network.no_through - {origin}
        links = zip(network.tail, network.head, cost, strict=True)
        graph.add_weighted_edges_from(link for link in links if link[0] not in shut)
        yield nx.bellman_ford_path_length(graph, origin, destination)


@pytest.mark.parametrize("contracted", [True, False])
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["any", "free loops", "negative"]))
def test_the_search_finds_the_least_costs_of_networkx(contracted, seed, kind):
    random = np.random.default_rng(seed)
    network = random_network(seed, nodes=14, chords=16, pairs=40).replace(no_through=[3])
    cost = random.uniform(0, 1, network.num_links)
    if kind == "free loops":
        cost = random.integers(0, 2, network.num_links).astype(float)
    elif kind == "negative":  # heights move every route of a pair alike, and no loop
        height = random.uniform(0, 5, 14)
        cost += 0.01 + height[list(network.head)] - height[list(network.tail)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hierarchy, "_MOST_EDGES_AN_ARC", 24 if contracted else 0)
        least, lists = network.route_search(cost, np.full(network.num_pairs, np.inf))
    expected = list(least_by_networkx(network, cost))
    assert least == pytest.approx(expected, abs=1e-12)
    assert lists.totals(cost) == pytest.approx(expected, abs=1e-12)
    found = tb.Routes.of(network, Simplices(lists.pack_by_pair(network.num_links)))
    assert list(tb.Routes(network, found)) == list(found)  # which refuses loops and gaps
