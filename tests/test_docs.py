"""The manual's examples run, and its references name all that is public."""

import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import pytest
from command import result
from support import ROOT

import torch_botec as tb
from torch_botec.conf.schema import Config
from torch_botec.experiments import build, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
# These need files that are not ours, or minutes, so only their keys are checked.
LONG = re.compile(r"\$TORCH_BOTEC_NETWORKS|widened/|torchrun|experiment=signals$")


def text(page):
    return page.read_text(encoding="utf-8")


def main(*arguments):
    with mock.patch.object(sys, "argv", ["torch-botec", *arguments]):
        cli.main()


def run_command(line, folder, capsys):
    """Optimising runs are cut to three iterations."""
    arguments = [word for word in shlex.split(line) if word == "-m" or re.match("[+a-z].*=", word)]
    if LONG.search(line):
        main(*(a for a in arguments if a != "-m"), "--cfg", "job")
        assert "layer:" in capsys.readouterr().out
    elif "-m" in arguments:
        main(*arguments, "iterations=3", f"hydra.sweep.dir={folder}")
        assert "failed" not in (folder / "summary.csv").read_text()
    else:
        named = re.search(r"hydra.run.dir=(\S+)", line)
        arguments += ["iterations=3"] * ("experiment=assign" not in arguments)
        main(*arguments, *[f"hydra.run.dir={folder}"] * (not named))
        assert result(Path(named[1]) if named else folder)["objective"] > 0


@pytest.mark.filterwarnings("always::torch_botec.InputWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_the_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, folders = {}, (Path(f"run{number}") for number in range(100))
    for language, title, code in BLOCK.findall(text(page)):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out.splitlines()
            for expected in re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE):
                assert expected in printed
        else:
            for line in code.replace("\\\n", " ").splitlines():
                if re.search(r"torch[-_]botec ", line):
                    run_command(line, next(folders), capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def public_names(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from public_names(value, f"{prefix}{name}.")
        else:
            yield name if name in tb.__all__ else prefix + name


def test_the_references_name_every_public_name_and_every_key():
    for page, names in (("api.md", public_names(tb)), ("config.md", build.flatten(Config()))):
        listed = set(re.findall(r"`([\w.]+)", text(ROOT / "docs" / page)))
        assert {name.removesuffix("._target_") for name in names} <= listed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_source_files_that_a_page_names_exist(page):
    for name in re.findall(r"`([a-z_]+/[a-z_/]+\.py)`", text(page)):
        assert (ROOT / name).is_file() or (ROOT / "torch_botec" / name).is_file()
