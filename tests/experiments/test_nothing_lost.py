"""No run destroys an input or another run's result, and none leaves stale files."""

import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from command import COMMAND, call, events, result, spawn, table

from torch_botec.experiments import arguments, folder, sweep
from torch_botec.experiments.remedies import for_the_command

LINKS = "link,from,to,free_flow_time,capacity\na,1,2,10,100\nb,1,2,12,100\n"
DEMAND = "origin,destination,trips\n1,2,300\n"


def town(place):
    place.mkdir(parents=True, exist_ok=True)
    (place / "links.csv").write_text(LINKS)
    (place / "demand.csv").write_text(DEMAND)
    return [
        "network=files",
        f"network.path={place}/links.csv",
        f"network.demand={place}/demand.csv",
    ]


def test_a_run_does_not_overwrite_its_inputs(tmp_path):
    with pytest.raises(SystemExit, match=r"would overwrite .*links\.csv, one of its own inputs"):
        call(tmp_path, "experiment=assign", *town(tmp_path))
    assert (tmp_path / "links.csv").read_text() == LINKS
    assert (tmp_path / "demand.csv").read_text() == DEMAND


def test_a_run_does_not_overwrite_a_file_that_no_run_wrote(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(SystemExit, match="which no run wrote"):
        call(tmp_path, "experiment=assign", "network=braess")
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_run_does_not_overwrite_the_result_that_it_reads(tmp_path):
    call(tmp_path, "experiment=assign", "network=braess")
    with pytest.raises(SystemExit, match="one of its own inputs"):
        call(tmp_path, "experiment=assign", "network=files", f"network.path={tmp_path}/links.csv")


def test_runs_of_one_second_get_a_folder_each(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(folder.fresh, [str(tmp_path)] * 12))
    assert len(set(made)) == 12


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    other = folder.RunFolder(tmp_path, "", [])
    with pytest.raises(SystemExit, match="Another run is writing"):
        call(tmp_path, "experiment=assign", "network=braess")
    other.close()


def test_a_reused_folder_keeps_the_users_files_and_no_stale_ones(tmp_path):
    call(tmp_path, "iterations=2")
    (tmp_path / "notes.txt").write_text("mine")
    call(tmp_path, "experiment=assign", "network=braess")
    names = {path.name for path in tmp_path.iterdir()}
    assert "notes.txt" in names
    assert not names & {"checkpoint.pt", "history.csv", "objective_curve.png"}
    assert len(list(tmp_path.glob("events.out.*"))) == 1


def test_a_requeued_job_goes_on_from_its_checkpoint(tmp_path):
    call(tmp_path, "iterations=4")
    seconds = table(tmp_path / "history.csv")["seconds"]
    (tmp_path / "result.json").unlink()
    call(tmp_path, "iterations=4")
    assert table(tmp_path / "history.csv")["seconds"] == seconds


def test_a_changed_bound_under_a_budget_is_noticed(tmp_path):
    run = ["experiment=design", *town(tmp_path / "town"), "design.links=[a,b]", "iterations=4"]
    run += ["design.budget=300", "design.price=1"]
    call(tmp_path / "first", *run, "design.upper=600")
    with pytest.raises(SystemExit, match="upper"):
        call(tmp_path / "second", f"resume={tmp_path / 'first'}", "design.upper=100")


@pytest.mark.parametrize("name", ["Model (2030)", "Zürich", "a,b [old]", "it's=here"])
def test_any_folder_name_can_be_typed_as_it_is(tmp_path, name):
    found = call(tmp_path / "run", "experiment=assign", *town(tmp_path / name))
    assert found["totals"]["Trips"]["after"] == 300


def test_a_run_resumes_from_another_folder(tmp_path, monkeypatch):
    town(tmp_path / "home")
    monkeypatch.chdir(tmp_path / "home")
    files = "network=files", "network.path=links.csv", "network.demand=demand.csv"
    first = call(tmp_path / "first", "experiment=tolls", *files)
    monkeypatch.chdir(tmp_path)
    assert call(tmp_path / "second", "resume=first")["objective"] == first["objective"]


def test_a_resumed_sweep_keeps_its_launcher_settings(tmp_path):
    stored = "{task: [launcher=slurm, 'seed=1,2'], hydra: [hydra.launcher.partition=long]}"
    text = f"hydra: {{overrides: {stored}, runtime: {{cwd: {tmp_path}}}}}"
    (tmp_path / "multirun.yaml").write_text(text)
    found, _, _ = arguments.complete([f"resume={tmp_path}", f"hydra.sweep.dir={tmp_path}"])
    assert {"-m", "seed=1,2", "hydra.launcher.partition=long"} <= set(found)


def test_a_sweep_whose_job_times_out_still_gets_its_summary(tmp_path):
    from submitit.core.utils import UncompletedJobError

    call(tmp_path / "seed=1", "experiment=assign", "network=braess")
    settings = tmp_path / "seed=1/.hydra/hydra.yaml"
    settings.write_text("hydra: {job: {num: 0}}")
    shutil.copytree(settings.parent, tmp_path / "seed=2/.hydra")
    with pytest.raises(SystemExit, match=r"ran out of time.*resume="), sweep.watching():
        sweep._begun.append(tmp_path)
        raise UncompletedJobError("Job not requeued because: timed-out and not checkpointable.")
    assert sorted(table(tmp_path / "summary.csv")["status"]) == [
        "done",
        "failed: it did not finish",
    ]


def test_hparams_names_no_columns_and_logs_keys_that_were_not_overridden(tmp_path):
    call(tmp_path, "iterations=2")
    logged = events(tmp_path).PluginTagToContent("hparams")
    assert "_hparams_/experiment" not in logged
    assert b"layer.steps" in logged["_hparams_/session_start_info"]


def test_ctrl_c_stops_a_long_descent_in_one_line(tmp_path):
    assert spawn(tmp_path, "iterations=1", "hydra.run.dir=compiled").returncode == 0
    process = subprocess.Popen(
        [*COMMAND, "layer.steps=400000", "progress=false", "hydra.run.dir=run"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert process.stdout.readline().startswith("Network(")
    time.sleep(1)
    os.kill(process.pid, signal.SIGINT)
    (line,) = process.communicate(timeout=60)[1].strip().splitlines()
    assert line == f"Stopped. To go on: torch-botec resume={tmp_path / 'run'}"
    assert process.returncode in (130, -signal.SIGINT)


@pytest.mark.filterwarnings("always::torch_botec.InputWarning")
def test_files_without_an_experiment_are_not_designed_in_silence(tmp_path):
    call(tmp_path / "run", *town(tmp_path / "town"), "iterations=1", "layer.step_size=null")
    assert any("experiment=assign" in line for line in result(tmp_path / "run")["warnings"])


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Pass drop_unreachable=True.", "Pass network.drop_unreachable=true."),
        ("Pass columns={'capacity': 'CAP'}.", "Pass +network.columns.capacity=CAP."),
        ("Pass length_unit='foot'.", "Pass network.length_unit=foot."),
    ],
)
def test_a_remedy_is_in_the_commands_syntax(python, command):
    assert for_the_command(python) == command
