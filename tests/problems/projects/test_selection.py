"""Project selection against enumeration and published optima."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from command import call, numbers, table
from support import close, public, random_network

import torch_botec as tb
from torch_botec.problems import NewLink, Project, ProjectSelection, read_projects
from torch_botec.problems.projects.relaxation import Relaxation

KINDS = ["plain", "scenarios", "classes", "turns", "preload"]


def case(seed, kind):
    random, network, options = (
        np.random.default_rng(seed),
        random_network(seed, chords=4, pairs=6),
        {},
    )
    if kind == "scenarios":
        options = {"demand": torch.tensor([[0.5], [1.2]]) * network.demand, "weights": [0.7, 0.6]}
    elif kind == "classes":
        trips = dict(zip(network.pairs, (network.demand / 3).tolist(), strict=True))
        classes = [
            tb.TravellerClass("car", trips),
            tb.TravellerClass("truck", trips, pce=2, banned=[13, 14]),
        ]
        network = network.replace(classes=classes)
    elif kind == "turns":
        network = network.replace(
            turns=[(1, 2, 0.7), (3, 4, math.inf), (8, 7, 0.3, 1.0)][: 2 + seed % 2], u_turns=False
        )
    elif kind == "preload":
        network = network.replace(
            preload=0.4 * network.capacity, fixed_cost=random.uniform(0, 1, 16)
        )

    def new():
        return NewLink(
            *random.choice(6, 2, replace=False).tolist(),
            *random.uniform(0.3, 1.5, 2),
            b=random.choice([0, 1]),
        )

    a, b, c, d = (random.choice(16, 4, replace=False) + 1).tolist()
    changes = [
        {"new_links": [new()]},
        {"new_links": [new(), new()], "excludes": [0]},
        {"capacity": {a: 1.0, b: 0.5}},
        {"capacity": {a: 0.7, c: -0.3}, "requires": [0]},
        {"free_flow_time": {b: 0.3, d: 2.5}},
        {"closes": [d], "new_links": [new()]},
    ]
    options |= {"budget": random.uniform(2, 7)} if seed % 3 else {"theta": random.uniform(1, 5)}
    return (
        network,
        [Project(j, random.uniform(0.5, 2), **own) for j, own in enumerate(changes)],
        options,
    )


def plainly(network, projects, options, built):
    """A set's objective, on a network that is made for it."""
    given, chosen = network.arguments(), [projects[j] for j in built]
    for own in chosen:
        for link, more in own.capacity.items():
            given["capacity"][link - 1] += more
        for link, time in own.free_flow_time.items():
            given["free_flow_time"][link - 1] = time
        for link in own.new_links:
            for name in (
                "capacity",
                "free_flow_time",
                "b",
                "power",
                "length",
                "fixed_cost",
                "fixed_price",
                "preload",
            ):
                given[name] = np.append(given[name], getattr(link, name, 0.0))
            given |= {
                "tail": (*given["tail"], link.tail),
                "head": (*given["head"], link.head),
                "link_ids": None,
            }
    try:
        closed = [link for own in chosen for link in own.closes]
        found = tb.assign(
            tb.Network(**given), gap=1e-11, closed=closed, demand=options.get("demand")
        )
    except tb.InputError:
        return math.inf
    time = (
        (found.total_travel_time + found.total_turn_time)
        @ torch.tensor(options["weights"]).double()
        if "demand" in options
        else found.total_travel_time + found.total_turn_time
    )
    return float(time) + options.get("theta", 0) * sum(own.price for own in chosen)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_and_every_bound_agree_with_enumeration(seed, kind):
    network, projects, options = case(seed, kind)
    values = {}
    for flags in itertools.product([0, 1], repeat=6):
        built = [j for j in range(6) if flags[j]]
        if (
            not (flags[0] and flags[1])
            and flags[3] <= flags[0]
            and sum(projects[j].price for j in built) <= options.get("budget", 99)
        ):
            values[sum(1 << j for j in built)] = plainly(network, projects, options, built)
    problem = ProjectSelection(network, projects, **options)
    found = problem.solve()
    assert (found.status, found.gap <= 1.1e-6) == ("optimal", True)
    close(
        [found.objective, values[sum(1 << j for j in found.built)]],
        [min(values.values())] * 2,
        2e-6,
    )
    demand = options.get("demand", network.demand[None]).numpy()
    bound = Relaxation(problem._portfolio, demand, problem.weights.numpy(), problem.theta)
    for mask, value in values.items():
        assert bound.screen(mask, 1.01 * value) <= value * (1 + 1e-7)
        for undecided in (0, 0b010101, 0b111111):
            assert bound(mask & ~undecided, undecided, 1.01 * value)[0] <= value * (1 + 1e-7)


def test_braesss_link_is_not_built_even_for_nothing():
    problem = ProjectSelection(tb.datasets.braess(), [Project("bridge", 0, opens=[4])])
    assert tb.optimize(problem).status == "optimal"
    assert problem.built == []
    close(problem.worths()["alone"], [498 - 552], 1e-7)


def sioux_falls(name, share, **options):
    path = public(f"projects/SiouxFalls/SF_DNDP_{name}.txt")
    with pytest.warns(tb.InputWarning, match="candidates, and are read as built"):
        network = tb.read_network(path, path.with_name("trips.txt"))
    projects = read_projects(network, path)
    return ProjectSelection(
        network, projects, budget=share * sum(own.price for own in projects), **options
    )


def test_a_stopped_search_has_a_valid_bound_and_resumes_to_the_published_optimum(tmp_path):
    path = tmp_path / "checkpoint.pt"
    stopped = sioux_falls("10_1", 0.5).solve(iterations=2, checkpoint=path)
    assert stopped.status == "limit"
    assert stopped.lower_bound < 5678135.4 < stopped.objective * (1 + 1e-7)
    resumed = sioux_falls("10_1", 0.5).solve(resume=path)
    assert (resumed.status, round(resumed.objective, 1)) == ("optimal", 5678135.4)
    with pytest.raises(tb.InputError, match="budget"):
        sioux_falls("10_1", 0.75).solve(resume=path)


def test_without_a_valid_bound_it_says_so_until_it_has_tried_every_set():
    network, projects, options = case(1, "plain")
    problem = ProjectSelection(
        network, projects, loss=lambda found, y: found.link_flow.amax(-1), **options
    )
    assert problem.solve(iterations=3)[4:8] == (None, None, "the loss is your own", "limit")
    found = problem.solve()
    assert (found.status, found.lower_bound) == ("optimal", found.objective)


def test_the_command_reads_tntp_projects_and_reports(tmp_path):
    path = public("projects/SiouxFalls/SF_DNDP_10_1.txt")
    files = f"network.path={path}", f"network.demand={path.with_name('trips.txt')}"
    found = call(tmp_path, "experiment=projects", "network=files", *files, "projects.budget=2250")
    close([found["objective"], found["lower_bound"]], [6227910.6] * 2, 2e-6)
    assert found["warnings"] == []
    assert set(found["built"]) <= set(range(77, 87))
    assert table(tmp_path / "project_worths.csv")["built"].count("True") == len(found["built"])
    assert numbers(tmp_path / "runners_up.csv", "objective")[1] > found["objective"]
    with warnings.catch_warnings(action="ignore"):
        after = tb.read_network(tmp_path / "links.csv")
    close(tb.assign(after).total_travel_time, found["objective"], 1e-6)


TABLE = """project,price,change,link,tail,head,capacity,free_flow_time,excludes,requires
bypass,900,new,,7,16,9000,3,,
bypass,,new,,16,7,9000,3,,
widen,400,,16,,,3000,,bypass,
calm,50,close,,10,17,,,,bypass; widen
"""


def test_a_table_has_a_row_for_each_change(tmp_path):
    (tmp_path / "projects.csv").write_text(TABLE)
    assert read_projects(tb.datasets.sioux_falls(), tmp_path / "projects.csv") == [
        Project(
            "bypass",
            900,
            [NewLink(7, 16, 3, 9000), NewLink(16, 7, 3, 9000)],
            [],
            {},
            {},
            [],
            [],
            [],
        ),
        Project("widen", 400, [], [], {16: 3000}, {}, [], ["bypass"], []),
        Project("calm", 50, [], [], {}, {}, [30], [], ["bypass", "widen"]),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bypass,,", "bypass,800,", "line 3: project bypass has two prices"),
        ("400,,16", "400,,99", "line 4: .*99"),
        ("widen,400", "widen,", "line 4: project widen has no price"),
        ("bypass; widen", "tunnel", "line 5: project calm names another"),
        ("bypass; widen", "bypass; widen", "line 5: project calm can never be built"),
        (",,7,16", ",,70,16", "line 2: project bypass has a new link at node 70"),
        ("3000,", "-9000,", "line 4: project widen can leave link 16 .* no capacity"),
    ],
)
def test_a_bad_project_is_named_with_its_line(tmp_path, old, new, message):
    (tmp_path / "projects.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(tb.InputError, match=message):
        ProjectSelection(tb.datasets.sioux_falls(), tmp_path / "projects.csv")
