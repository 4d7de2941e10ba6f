"""Rows for classes and turns, and for reading a network."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import peers
from instances import folder, published
from measure import Row, agree, faster, race, within
from release import COMMIT, beside_release
from torch import Tensor

import torch_botec as tb

_GAP = 1e-8
# Each class's share of the trips, car equivalent and distance factor.
_CLASSES = {
    "low": (0.4, 1.0, 0.08),
    "middle": (0.3, 1.0, 0.04),
    "high": (0.15, 1.0, 0.01),
    "truck": (0.06, 2.5, 0.12),
}


def with_classes(network: tb.Network) -> tb.Network:
    """Trucks are banned from 30 links, and a tenth of the links carry buses."""
    random = np.random.default_rng(0)
    tail, head = np.array(network.tail), np.array(network.head)
    inner = np.flatnonzero(np.minimum(tail, head) > len(network.zones))
    inner = inner[np.minimum(np.bincount(tail)[tail[inner]], np.bincount(head)[head[inner]]) > 4]
    banned = [network.link_ids[i] for i in random.choice(inner, 30, replace=False)]
    classes = [
        tb.TravellerClass(
            name,
            dict(zip(network.pairs, (share * network.demand).tolist(), strict=True)),
            pce=pce,
            distance_factor=distance_factor,
            banned=banned if name == "truck" else (),
        )
        for name, (share, pce, distance_factor) in _CLASSES.items()
    ]
    kept = ("free_flow_time", "capacity", "b", "power", "length", "link_ids", "no_through")
    return tb.Network(
        network.tail,
        network.head,
        classes=classes,
        preload=(random.random(len(tail)) < 0.1) * 0.05 * network.capacity.numpy(),
        **{name: getattr(network, name) for name in kept},
    )


def with_turns(network: tb.Network) -> tb.Network:
    """Every turn has a penalty of up to 20 seconds, and there are no U-turns."""
    random, leaving = np.random.default_rng(0), defaultdict(list)
    links = list(zip(network.link_ids, network.tail, network.head, strict=True))
    for link, tail, head in links:
        leaving[tail].append((link, head))
    turns = [
        (link, onward, random.uniform(0, 1 / 3))
        for link, tail, head in links
        for onward, end in leaving[head]
        if end != tail
    ]
    return network.replace(turns=turns, u_turns=False)


def _in_pytraf(network: tb.Network) -> Callable[[], Any]:
    import pytraf

    tail, head, _, through, origin, destination = network.topology
    links = {k: getattr(network, k).numpy() for k in ("free_flow_time", "capacity", "b", "power")}
    turns = None
    if network.turns:
        first, second = np.array([list(map(network.link_index, t)) for t in network.turns]).T
        turns = {"from_link": first, "to_link": second, "penalty": network.turn_penalty.numpy()}
    model = pytraf.Network.from_tables(
        links | {"from_node": tail, "to_node": head}, turns, is_centroid=~through
    )
    classes = []
    for i in range(network.num_classes):
        own = np.asarray(network.pair_class) == i
        trips = pytraf.Demand(
            len(through), origin[own], destination[own], network.demand.numpy()[own]
        )
        banned = list(network.classes[i].banned) if network.classes else []
        allowed = np.array([link not in banned for link in network.link_ids])
        extra = (network.distance_factor[i] * network.length).numpy() * bool(network.classes)
        classes.append(pytraf.TrafficClass(trips, float(network.pce[i]), extra, allowed))
    options: dict[str, Any] = {"gap": _GAP, "max_iter": 100_000, "threads": 1, "order": "shuffle"}
    return partial(model.assign, classes, link_preload=network.preload.numpy(), **options)


def classes_and_turns() -> Iterator[Row]:
    plain = peers.acceptable(published("Chicago-Sketch"))
    cases = {"Four classes": (with_classes(plain), 4), "Turn penalties": (with_turns(plain), 3)}
    for name, (network, most) in cases.items():
        work = f"{name}, Chicago-Sketch, to 1e-8"
        ours = partial(tb.assign, network, gap=_GAP, progress=False)
        flow, peer, results = ours().link_flow, _in_pytraf(network), list[Any]()
        times = race({"ours": ours, "plain": partial(tb.assign, plain, gap=_GAP)}, 5)
        yield within(work, times["ours"], "neither", times["plain"], most)
        times = race({"ours": ours, "peer": partial(_keep, peer, results)}, 1)
        assert results[-1].converged
        congestible = (network.free_flow_time > 1e-6).numpy()  # elsewhere flows are not unique
        agree(flow[congestible], np.array(results[-1].links.volume)[congestible], 1e-4, work)
        yield faster(work, times["ours"], "pytraf", times["peer"], 10)


def _keep(job: Callable[[], Any], results: list[Any]) -> None:
    results.append(job())


def read_chicago() -> Callable[[], Tensor]:
    warnings.simplefilter("ignore", tb.InputWarning)
    return lambda: tb.read_network(folder() / "Chicago-Sketch").demand


def reading() -> Iterator[Row]:
    ours, theirs = beside_release(read_chicago, rounds=7)
    agree(ours[1], theirs[1], 0, "the trips that were read")
    yield faster("Reading Chicago-Sketch", ours[0], COMMIT, theirs[0], 2)
