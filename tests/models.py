"""Networks with classes and turns, and their costs worked out plainly from the routes' ids."""

import itertools
import math

import networkx as nx
import numpy as np
import torch
from support import random_network, tensor

import torch_botec as tb


def priced_links():
    return torch.zeros(76, dtype=torch.float64).index_fill(0, torch.tensor([15, 18, 28, 47]), 200)


def cars_and_trucks():
    network = tb.datasets.sioux_falls()
    trucks = {"pce": 2.5, "toll_factor": 0.005, "distance_factor": 0.3, "banned": [21, 22, 24, 47]}
    return network.replace(
        classes=[
            tb.TravellerClass("car", 0.8 * network.demand, toll_factor=0.02),
            tb.TravellerClass("truck", 0.1 * network.demand, **trucks),
        ]
    )


def all_turns(network):
    links = list(zip(network.link_ids, network.tail, network.head, strict=True))
    return [(p[0], q[0]) for p in links for q in links if p[2] == q[1]]


def whole_model(seed, classes=True, turns=True):
    """Two classes, penalties, delays and bans, and a preload, on a ring that stays open to all."""
    network, random = random_network(seed), np.random.default_rng(seed)
    changes = {name: random.uniform(0, 0.5, 20) for name in ("length", "fixed_price", "preload")}
    if classes:
        truck = {"pce": 2, "toll_factor": 0.2, "distance_factor": 0.5, "banned": [13, 14]}
        changes["classes"] = [
            tb.TravellerClass("car", network.demand, toll_factor=0.7, distance_factor=0.1),
            tb.TravellerClass("truck", 0.3 * network.demand, **truck, price={15: 0.5}),
        ]
    else:
        changes |= {"toll_factor": 0.7, "distance_factor": 0.1}
    if turns:
        rows = []
        for first, second in all_turns(network):
            kind = random.integers(8)
            if kind == 0 and max(first, second) > 12:
                rows.append((first, second, math.inf))
            elif kind < 3:
                rows.append((first, second, random.uniform(0.05, 0.6)))
            elif kind == 3:
                rows.append((first, second, random.uniform(0.05, 0.3), 1.0, 1.0, 2.0))
        changes |= {"turns": rows, "u_turns": bool(seed % 2)}
    return network.replace(**changes)


class Plain:
    """The flows and costs that some route flows give."""

    def __init__(self, network, routes, route_flow, price=0.0):
        self.network, self.routes = network, list(routes)
        self.kinds = [network.class_index(r[2]) if network.classes else 0 for r in self.routes]
        self.class_flow = torch.zeros(network.num_classes, network.num_links, dtype=torch.float64)
        self.turn_flow, in_cars = torch.zeros(2, len(network.turns), dtype=torch.float64)
        for (*_, links), k, flow in zip(self.routes, self.kinds, route_flow.detach(), strict=True):
            self.class_flow[k, [link - 1 for link in links]] += flow
            for turn in set(itertools.pairwise(links)) & set(network.turns):
                self.turn_flow[network.turns.index(turn)] += flow
                in_cars[network.turns.index(turn)] += flow * network.pce[k]
        self.link_flow = network.pce @ self.class_flow
        ratio = (self.link_flow + network.preload) / network.capacity
        self.time = network.free_flow_time * (1 + network.b * ratio**network.power)
        delay = network.turn_b * (in_cars / network.turn_capacity) ** network.turn_power
        self.turn_time = dict(
            zip(network.turns, (network.turn_penalty * (1 + delay)).tolist(), strict=True)
        )
        self.money = network.fixed_price + network.class_price + price
        self.cost = self.time + network.toll_factor[:, None] * self.money
        self.cost += network.distance_factor[:, None] * network.length

    def turn_cost(self, first, second):
        back = self.network.tail[first - 1] == self.network.head[second - 1]
        return self.turn_time.get(
            (first, second), math.inf if back and not self.network.u_turns else 0
        )

    def along(self, by_class, turns=True):
        """The sum along each route."""
        sums = []
        for (*_, links), k in zip(self.routes, self.kinds, strict=True):
            turning = sum(itertools.starmap(self.turn_cost, itertools.pairwise(links)))
            sums.append(by_class[k, [link - 1 for link in links]].sum() + turns * turning)
        return tensor(sums)

    def least(self, origin, destination, name=None):
        """By networkx, on the graph whose nodes are the links."""
        network, k = self.network, 0 if name is None else self.network.class_index(name)
        cost = dict(zip(network.link_ids, self.cost[k].tolist(), strict=True))
        cost |= dict.fromkeys(network.classes[k].banned if network.classes else (), math.inf)
        graph = nx.DiGraph()
        for link, tail, head in zip(network.link_ids, network.tail, network.head, strict=True):
            if tail == origin:
                graph.add_edge("start", link, weight=cost[link])
            if head == destination:
                graph.add_edge(link, "end", weight=0)
        for first, second in all_turns(network):
            graph.add_edge(first, second, weight=self.turn_cost(first, second) + cost[second])
        return nx.bellman_ford_path_length(graph, "start", "end")
