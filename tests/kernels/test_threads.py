import pytest
import torch
from support import close
from torch.utils.data import DataLoader

import torch_botec as tb
from torch_botec.kernels import threads
from torch_botec.solvers.mirror_descent import compiled_choice


def gradients(routes, batch=(), callable_cost=False):
    network = routes.network
    capacity = (network.capacity * torch.ones(*batch, 1)).requires_grad_()
    demand = network.demand.requires_grad_()
    cost = tb.costs.BPR(network.free_flow_time, capacity)
    layer = tb.TrafficEquilibriumLayer(routes, eta=0.01, steps=30, step_size=0.5)
    result = layer(demand=demand, **{"cost": cost} if callable_cost else {"capacity": capacity})
    found = torch.autograd.grad(result.total_travel_time.sum(), (capacity, demand))
    return torch.cat([part.flatten() for part in found])


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(compiled_choice, "_ROUTES_PER_SHARD", 100)
    monkeypatch.setattr(compiled_choice, "_WORK_PER_THREAD", 100)


@pytest.mark.parametrize("callable_cost", [False, True])
@pytest.mark.parametrize("batch", [(), (5,)])
def test_two_threads_repeat_exactly_and_agree_with_one(
    reference_routes, small_shards, two_threads, batch, callable_cost
):
    first, second = (gradients(reference_routes, batch, callable_cost) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    close(first, gradients(reference_routes, batch, callable_cost), 1e-12)


def test_forked_workers_run_after_the_parent_has_used_threads(
    reference_routes, small_shards, two_threads
):
    expected = gradients(reference_routes)
    loader = DataLoader(
        [0, 1],
        num_workers=2,
        collate_fn=lambda _: gradients(reference_routes),
        multiprocessing_context="fork",
        timeout=120,
    )
    found = list(loader)
    assert len(found) == 2
    for gradient in found:
        close(gradient, expected, 1e-12)


def test_a_failed_thread_frees_those_that_wait_for_it():
    barrier = threads.new_barrier()

    def job(rank):
        if rank:
            raise KeyError(rank)
        threads.meet(barrier, 2)

    with pytest.raises(KeyError):
        threads.together(2, job, barrier)
