import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from support import close, random_network

import torch_botec as tb
from torch_botec.kernels import vectors
from torch_botec.solvers.mirror_descent import tiles
from torch_botec.solvers.mirror_descent.compiled_choice import CompiledChoice
from torch_botec.solvers.mirror_descent.portable_choice import PortableChoice


def test_the_vector_exponential_is_accurate_and_flushes_tiny_shares():
    @njit
    def exponentials(values):
        for i in range(len(values) // vectors.WIDTH):
            vectors.put(values, i, vectors.exp_negative(vectors.get(values, i)))
        return values

    points = -np.geomspace(1e-12, 600, 80_000)
    np.testing.assert_allclose(exponentials(points.copy()), np.exp(points), rtol=7e-16)
    assert exponentials(np.array([0, -601, -1e300, -np.inf] * 2)).tolist() == [1, 0, 0, 0] * 2


@given(st.integers(0, 10**6), st.integers(1, 14), st.booleans(), st.sampled_from([3, 2048]))
def test_ragged_routes_load_and_respond_as_in_plain_torch(seed, k, weighted, shard_rows):
    network = random_network(seed, nodes=7, chords=6, pairs=30)
    torch.manual_seed(seed)
    every = tb.shortest_routes(network, k)
    first = torch.searchsorted(every.pair_index, every.pair_index) == torch.arange(len(every))
    kept = first | (torch.rand(len(every)) < 0.7)
    where = tb.Routes(
        network, (route for route, keep in zip(every, kept, strict=True) if keep)
    ).simplices
    demand, start = 1 + torch.rand(2, 30).double(), torch.randn(2, where.num_routes).double()
    (state, flow_bar), decay = torch.randn(2, 2, 20).double(), torch.rand(2).double()
    results = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "_SHARD_ROWS", shard_rows)
        for kind in (CompiledChoice, PortableChoice):
            choice = kind(where, demand, weighted, start)
            pair_bar = choice.new_pair_bar(True)
            response = choice.respond(state, decay, flow_bar, pair_bar)
            parts = choice.load(state, decay), response, choice.demand_bar(pair_bar, flow_bar)
            results.append(torch.cat(parts, 1))
    close(*results, 1e-13)
