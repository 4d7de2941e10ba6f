"""Mirror descent in plain PyTorch, differentiated by autograd, in every form that we tried."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torch_botec as tb

Map = Callable[[Tensor], Tensor]


def _products(route: Tensor, link: Tensor, routes: int, links: int) -> dict[str, tuple[Map, Map]]:
    """P c and Pᵀf."""

    def add(size: int, into: Tensor, source: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(size).index_add_(0, into, values.index_select(0, source))

    def scatter(size: int, into: Tensor, source: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(size).scatter_add_(0, into, values.gather(0, source))

    with warnings.catch_warnings(action="ignore"):
        ones = torch.ones(len(link), dtype=torch.float64)
        matrix = torch.sparse_coo_tensor(torch.stack([route, link]), ones, (routes, links))
        forms: dict[str, tuple[Map, Map]] = {
            "index_add": (partial(add, routes, route, link), partial(add, links, link, route)),
            "scatter_add": (
                partial(scatter, routes, route, link),
                partial(scatter, links, link, route),
            ),
            "sparse CSR": (matrix.to_sparse_csr().mv, matrix.t().to_sparse_csr().mv),
        }
    if routes * links < 10**7:
        dense = matrix.to_dense()
        forms["dense"] = (dense.mv, dense.t().mv)
    return forms


def versions(routes: tb.Routes, eta: float, alpha: float, steps: int) -> dict[str, Map]:
    """Functions from capacities to the total travel time.

    Logits are a padded (k, pairs) array, whose softmax runs across pairs in vector lanes.
    """
    network, pair = routes.network, routes.pair_index
    rank = torch.arange(len(routes)) - torch.searchsorted(pair, pair)
    slot, shape = rank * network.num_pairs + pair, (int(rank.max()) + 1, network.num_pairs)
    start = torch.full(shape, -1e30, dtype=torch.float64)
    start.view(-1)[slot] = 0.0
    incidence = routes.simplices.incidence
    route = slot.repeat_interleave(torch.from_numpy(incidence.start).diff())
    link = torch.from_numpy(incidence.links.astype("int64"))
    demand, free, fixed = network.demand, network.free_flow_time, network.fixed_cost
    rise, step, base = free * network.b, alpha * demand, free + fixed
    assert (network.power == 4).all()

    def run(along: Map, onto: Map, capacity: Tensor) -> Tensor:
        logits, steepness = start, rise / capacity**4
        for t in range(steps + 1):
            flow = onto((logits.softmax(0) * demand).view(-1))
            cost = torch.addcmul(base, steepness, flow.square().square())
            if t < steps:
                logits = torch.addcmul(
                    (1 - alpha * eta) * logits, step, along(cost).view(shape), value=-1
                )
        return flow @ (cost - fixed)

    forms = _products(route, link, start.numel(), network.num_links)
    return {name: partial(run, *pair) for name, pair in forms.items()}
