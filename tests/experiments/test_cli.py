import pytest
from command import call, events, numbers, spawn, table
from support import DATA, REFERENCE, close

pytestmark = pytest.mark.filterwarnings("always::torch_botec.InputWarning")

LINKS = """link,from,to,capacity,free_flow_time,b,power
=a,$o^$,m,1,1,1,1
b,$o^$,m,1,4,0,1
@c,m,d,1,1,1,1
"""


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "am.csv").write_text("origin,destination,trips\n$o^$,d,6\n")
    (tmp_path / "pm.csv").write_text("origin,destination,trips\nm,d,2\n")
    return "network=files", "network.path=links.csv", "network.demand=am.csv"


def test_the_default_run_is_the_papers(tmp_path, capsys):
    found = call(tmp_path)
    assert found["initial_objective"] == pytest.approx(109.492, rel=0.01)
    assert found["objective"] == pytest.approx(85.380, rel=0.01)
    assert found["relative_gap"] == pytest.approx(0.018, abs=0.001)
    assert "differs from what the optimiser saw" in capsys.readouterr().out
    released = ["link", "tail", "head", "flow", "time", "expansion"]
    assert list(table(tmp_path / "links.csv"))[:6] == released
    logged = events(tmp_path)
    curves = ["objective", "parts/travel_time", "parts/investment", "projected_gradient_norm"]
    for tag in [*curves, "residual", "expansion/link 74", "seconds"]:
        assert len(logged.Scalars(tag)) == 100
    assert set(logged.Tags()["images"]) == {"map", "objective_curve"}


def test_on_the_reference_routes_it_gives_the_reference_values(tmp_path):
    routes = f"routes.path='{DATA / 'sioux_falls_design_routes.csv'}'"
    found, expected = call(tmp_path, routes, "layer.steps=60"), REFERENCE["algorithm_1"]["60"]
    assert found["objective"] == pytest.approx(expected["last_objective"], abs=1e-7)
    assert found["wardrop_objective"] == pytest.approx(expected["wardrop_objective"], abs=1e-5)
    close(
        [y for y in numbers(tmp_path / "links.csv", "expansion") if y], expected["expansion"], 1e-8
    )


def test_assign_writes_flows_costs_and_ids_that_stay_text(tmp_path, own_files):
    found = call(tmp_path / "run", "experiment=assign", *own_files)
    close(numbers(tmp_path / "run/links.csv", "flow"), [3, 3, 6])
    close(numbers(tmp_path / "run/od_costs.csv", "cost"), [11])
    assert numbers(tmp_path / "run/gap.csv", "residual")[-1] <= 1e-10 >= found["relative_gap"]
    assert table(tmp_path / "run/links.csv")["link"] == ["'=a", "b", "'@c"]


def test_design_takes_candidates_and_weighted_scenario_files(tmp_path, own_files):
    (tmp_path / "candidates.csv").write_text("link,price\n'@c,4\n")
    scenarios = "scenarios.files=[am.csv,pm.csv]", "scenarios.weights=[1,7]"
    design = "experiment=design", "design.links=candidates.csv", "iterations=30"
    call(tmp_path / "run", *design, *own_files[:2], *scenarios)
    close(numbers(tmp_path / "run/links.csv", "expansion"), [0, 0, 3], 1e-4)  # 64 / (1 + y)² = 4


def test_tolls_report_revenue_and_the_gap_closed(tmp_path, own_files):
    found = call(tmp_path / "run", "experiment=tolls", "tolls.links=['=a']", *own_files)
    close(numbers(tmp_path / "run/links.csv", "toll"), [1.5, 0, 0], 1e-6)
    close([found["revenue"], found["gap_closed"]], [2.25, 1], 1e-6)


def test_calibrate_reads_counts_and_writes_the_demand(tmp_path, own_files):
    (tmp_path / "counts.csv").write_text("from,to,count\nm,d,9\n")
    call(tmp_path / "run", "experiment=calibrate", "calibrate.counts=counts.csv", *own_files)
    close(numbers(tmp_path / "run/demand.csv", "demand"), [9], 1e-4)


def test_calibrate_simulates_counts_on_a_built_in_network_and_says_so(tmp_path):
    found = call(tmp_path, "experiment=calibrate", "iterations=40")
    assert found["held_out_error"] < found["initial_held_out_error"]
    assert "simulated" in found["warnings"][0]


@pytest.mark.parametrize("name", ["near", "Near"])
def test_a_users_loss_plugs_in_from_the_working_folder(tmp_path, own_files, name):
    (tmp_path / f"loss_{name}.py").write_text(
        "def near(equilibrium, decision, flow):\n"
        "    return (equilibrium.link_flow[..., 0] - flow) ** 2\n"
        "class Near:\n"
        "    def __init__(self, flow): self.flow = flow\n"
        "    def __call__(self, *given): return near(*given, self.flow)\n"
    )
    loss = f"loss._target_=loss_{name}.{name}", "+loss.flow=1"
    call(tmp_path / "run", "experiment=tolls", "iterations=30", *loss, *own_files)
    close(numbers(tmp_path / "run/links.csv", "flow")[0], 1, 1e-4)


def test_any_optimizer_and_scheduler_run_with_diagnostics(tmp_path):
    optimizer = (
        "optimizer._target_=torch.optim.RMSprop",
        "+optimizer.momentum=0.5",
        "optimizer.lr=0.1",
    )
    scheduler = "scheduler._target_=torch.optim.lr_scheduler.StepLR", "+scheduler.step_size=2"
    found = call(
        tmp_path, "iterations=5", "layer.steps=20", "diagnostics.every=4", *optimizer, *scheduler
    )
    assert found["objective"] < found["initial_objective"]
    for name in ("kl", "jacobian_error", "spectral_radius", "spectral_norm", "gradient_error"):
        assert [event.step for event in events(tmp_path).Scalars(f"diagnostics/{name}")] == [0, 4]


def test_signals_writes_a_whole_second_plan_and_its_pictures(tmp_path):
    found = call(tmp_path, "experiment=signals", "iterations=10", "signals.cycle=[60,60]")
    assert found["objective"] < found["fixed_flow_objective"] < found["webster_objective"]
    plan = table(tmp_path / "plan.csv")
    start, green = ([int(cell) for cell in plan[name]] for name in ("start", "green"))
    for first in range(0, 32, 2):
        side_starts = (start[first + 1] - start[first]) % 60
        assert green[first] + 5 <= side_starts <= 60 - 5 - green[first + 1]
    assert {"timing", "time_space"} <= set(events(tmp_path).Tags()["images"])
    assert (tmp_path / "sumo/webster/area.sumocfg").is_file()


def test_convergence_shows_the_papers_findings(tmp_path):
    sizes = "steps=[40]", "theorem_steps=[5,80]", "theorem_iterations=150", "example_steps=700"
    found = call(tmp_path, "experiment=convergence", *(f"convergence.{size}" for size in sizes))
    assert numbers(tmp_path / "objectives_table.csv", "authors_last_objective") == [85.431]
    divergence = numbers(tmp_path / "errors.csv", "kl")
    assert divergence == sorted(divergence, reverse=True)
    assert 0 < found["jacobian_error_peak"] < 100 < found["example_peak"] < 700
    assert min(numbers(tmp_path / "example.csv", "spectral_radius")[: found["example_peak"]]) > 1
    for case in ("unconstrained", "constrained"):
        means = numbers(tmp_path / f"theorem_{case}.csv", "D = 80")
        assert means[149] / means[74] == pytest.approx(0.5, abs=0.05)
        few, many = numbers(tmp_path / "theorem_floors.csv", case)
        assert many < few / 2
    assert set(events(tmp_path).Tags()["images"]) == {"objectives", "errors", "example", "theorems"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("layer.step=40", "no key layer.step. Did you mean layer.steps?"),
        ("layer.steps=many", "'many' .* Integer"),
        ("+layer.speed=1", "speed"),
        ("experiment=toll", "Available options .* tolls"),
        ("layer.steps", "layer.steps"),
        ("layer.step_size=200", "below 1"),
        ("tolls.upper=3", "no effect on experiment=paper. It is for tolls"),
        ("network.path=a.csv", "needs network=files"),
        ("network=files", "needs network.path"),
        ("network=files network.path=absent.tntp", "absent.tntp: cannot be read"),
        ("design.links=[16,99]", "row 2: The network has no link 99"),
        ("loss._target_=absent.loss", "absent.loss cannot be used"),
        ("optimizer.lr=-1", "Invalid learning rate"),
        ("optimizer.momentum=0.9", r"write \+optimizer.momentum="),
        ("scenarios.factors=[1,2] scenarios.weights=[1]", "Give 2 numbers"),
        ("experiment=signals network=sioux_falls", "time unit"),
        ("experiment=signals signals.min_green=60", "junction A1 needs a cycle of 130 s"),
        ("resume=nowhere", "no checkpoint at nowhere"),
    ],
)
def test_a_mistake_gives_one_line(tmp_path, arguments, message):
    with pytest.raises(SystemExit, match=f"^Error: .*{message}.*$"):
        call(tmp_path, *arguments.split())


def test_a_mistake_exits_with_an_error_and_no_traceback(tmp_path):
    done = spawn(tmp_path, "layer.eta=-1")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


def test_help_has_an_example_of_each_experiment(tmp_path):
    text = spawn(tmp_path, "--help").stdout
    for name in ("assign", "design", "tolls", "projects", "signals", "calibrate", "convergence"):
        assert f"torch-botec experiment={name} " in text


def test_a_mistyped_network_key_gets_the_nearest_one(tmp_path):
    with pytest.raises(SystemExit, match=r"Did you mean network\.capacity_factor\?"):
        call(tmp_path, "network.capacity_factr=2")
