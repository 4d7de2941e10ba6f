import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from command import result, spawn
from support import ROOT

import torch_botec as tb


def python(cwd, code, **options):
    done = spawn(cwd, "-c", code, command=[sys.executable], **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_loads_nothing_heavy_and_compiles_nothing(tmp_path):
    code = """
import gc, sys, numba, torch_botec
heavy = {"hydra", "tensorboard", "matplotlib", "osqp", "torch._dynamo"} & set(sys.modules)
kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
print(sorted(heavy), len(kernels) > 20, sum(len(k.signatures) for k in kernels))
"""
    assert python(tmp_path, code) == "[] True 0"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, so that both are checked."""
    folder = tmp_path_factory.mktemp("build")
    unwanted = shutil.ignore_patterns(
        ".*", "*.egg-info", "__pycache__", "outputs", "multirun", "build"
    )
    shutil.copytree(ROOT, folder / "source", ignore=unwanted)
    command = [
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "--outdir",
        folder,
        folder / "source",
    ]
    subprocess.run(command, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_has_one_package_with_all_its_files(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    tops = {name.partition("/")[0] for name in names}
    assert tops == {"torch_botec", f"torch_botec-{tb.__version__}.dist-info"}
    for folder, prefix in (
        ("torch_botec", ""),
        ("conf", "torch_botec/"),
        ("experiments", "torch_botec/"),
    ):
        files = [p for p in (ROOT / folder).rglob("*.*") if "__pycache__" not in p.parts]
        assert {prefix + p.relative_to(ROOT).as_posix() for p in files} <= names


def test_the_wheel_runs_the_main_job_with_nowhere_to_cache(wheel, tmp_path):
    site, home = tmp_path / "site", tmp_path / "home"
    install = [
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-compile",
        "--target",
        site,
        wheel,
    ]
    subprocess.run([sys.executable, *install], check=True, capture_output=True)
    # A file where a folder is needed stops even root from writing.
    packages = [path.parent for path in site.glob("torch_botec/**/__init__.py")]
    for blocked in (home, *(package / "__pycache__" for package in packages)):
        blocked.write_text("")
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": str(home), "PYTHONPATH": str(site)}
    where = python(tmp_path, "import torch_botec.experiments.cli as c; print(c.__file__)", env=env)
    assert where.startswith(str(site))
    done = spawn(tmp_path, "hydra.run.dir=run", command=[site / "bin/torch-botec"], env=env)
    assert done.returncode == 0, done.stderr
    assert result(tmp_path / "run")["objective"] == pytest.approx(85.380, rel=0.01)
