import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import Plain, whole_model
from support import close, tensor

import torch_botec as tb


def junction(**changes):
    """From a over b to c, with a side street from b to d and back."""
    trips = {"origin": "a", "destination": "c", "demand": [2]}
    return tb.Network("abbd", "bcdb", free_flow_time=1, capacity=1, b=0, **trips | changes)


def test_a_cheapest_route_may_cross_a_node_twice():
    network = junction(turns={(1, 2): math.inf, (3, 4): 0.5})
    result = tb.assign(network)
    assert list(result.routes) == list(tb.shortest_routes(network, 3)) == [("a", "c", (1, 3, 4, 2))]
    close(result.od_cost, [4.5])
    close(result.turn_flow, [0, 2])
    close(result.total_turn_time, 1)


def test_a_listed_u_turn_is_allowed_where_the_others_are_not():
    with pytest.raises(tb.InputError, match=r"a -> c.*banned turns"):
        junction(turns={(1, 2): math.inf}, u_turns=False)
    close(tb.assign(junction(turns={(1, 2): math.inf, (3, 4): 0}, u_turns=False)).od_cost, [4])


def test_a_turn_with_a_capacity_is_delayed_by_its_own_flow():
    """1 + 2 y = 2, the time of the way round."""
    result = tb.assign(junction(turns=[(1, 2, 1.0, 1.0, 2.0, 1.0)]), gap=1e-12)
    close(result.turn_flow, [0.5])
    close(result.turn_time, [2])


def test_a_negative_penalty_is_allowed_and_a_negative_loop_is_named():
    network = junction(turns={(1, 3): -2.5})
    assert tb.shortest_routes(network, 2)[0] == ("a", "c", (1, 3, 4, 2))
    close(tb.assign(network).od_cost, [1.5])
    for search in (tb.assign, lambda network: tb.shortest_routes(network, 2)):
        with pytest.raises(tb.InputError, match="turn from link 4 to link 3 lies on a loop"):
            search(junction(turns={(4, 3): -3}))


@given(st.integers(0, 10**6))
def test_k_shortest_routes_are_valid_in_order_and_survive_a_file(tmp_path_factory, seed):
    network, path = whole_model(seed).replace(preload=0), tmp_path_factory.mktemp("r") / "r.csv"
    routes = tb.shortest_routes(network, 4)
    plain = Plain(network, routes, tensor([0.0] * len(routes)))
    costs = plain.along(plain.cost)
    for i, pair in enumerate(network.pairs):
        own = costs[routes.pair_index == i]
        assert own[0] == pytest.approx(plain.least(*pair)) and (own.diff() > -1e-12).all()
    routes.save(path)
    again = tb.read_routes(network, path)
    assert list(again) == list(routes)
    assert (again.simplices.incidence.links == routes.simplices.incidence.links).all()


def test_a_model_survives_replace_and_networkx():
    network = whole_model(0)
    for same in (network.replace(), tb.Network.from_networkx(network.to_networkx())):
        assert same.digest() == network.digest() and same.pairs == network.pairs


def test_replace_keeps_the_worth_of_prices_and_lengths_in_step():
    network = junction(fixed_price=2, length=1, toll_factor=0.5, distance_factor=0.25)
    close(network.fixed_cost, [1.25] * 4)
    close(network.replace(toll_factor=1).fixed_cost, [2.25] * 4)
    classes = [tb.TravellerClass("a", [1]), tb.TravellerClass("b", [1], toll_factor=0)]
    close(tb.assign(network.replace(classes=classes)).od_cost, [4.5, 2.5])
    close(tb.assign(network, toll_factor=0.0).od_cost, [2.5])


def truck(**options):
    return {"demand": (), "classes": [tb.TravellerClass("truck", [2], **options)]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"turns": [(1, 4, 1)]}, "from link 1 to link 4 .* do not meet"),
        (lambda: {"turns": [(1, 9, 1)]}, "from link 1 to link 9 .* no link 9"),
        (lambda: {"turns": [(1, 2, 1), (1, 2, 2)]}, "from link 1 to link 2 is listed twice"),
        (lambda: {"turns": [(1, 2, math.nan)]}, "has no penalty"),
        (lambda: {"turns": [(1, 2, 1, 0)]}, "capacity above 0"),
        (lambda: {"turns": "turns.csv"}, "read_network"),
        (lambda: truck(banned=[2]), "a -> c of class truck.* bans of its class"),
        (
            lambda: truck(banned_turns=[(1, 2), (4, 2)]) | {"turns": [(1, 2), (4, 2)]},
            "bans of its class",
        ),
        (lambda: truck(banned=[7]), "Class truck: .* no link 7"),
        (lambda: truck(pce=0), "Class truck has pce 0"),
        (lambda: truck(toll_factor="high"), "Class truck has toll_factor 'high'"),
        (lambda: truck() | {"demand": [1]}, "no effect beside classes"),
        (lambda: {"demand": (), "classes": [tb.TravellerClass("a", [1])] * 2}, "Two classes"),
        (lambda: {"no_through": "b"}, "through_zones"),
    ],
)
def test_a_bad_model_is_refused_by_name(changes, message):
    with pytest.raises(tb.InputError, match=message):
        junction(**changes())


@pytest.mark.parametrize(
    ("route", "message"),
    [
        (("a", "c", "truck", [1, 2]), "banned turn from link 1 to link 2"),
        (("a", "c", "truck", [1, 3, 4, 3, 4, 2]), "link 3 .* twice"),
        (("a", "c", [1, 3, 4, 2]), "origin, destination, class"),
    ],
)
def test_a_route_that_breaks_a_rule_is_refused(route, message):
    with pytest.raises(tb.InputError, match=message):
        tb.Routes(junction(turns={(1, 2): math.inf, (3, 4): 0}, **truck()), [route])
