"""Other people's machines: wrong virtual environments, old Pythons and missing builds."""

import importlib
import re
import runpy
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT

PREPARE = runpy.run_path(str(ROOT / "scripts" / "prepare_venv.py"))


@pytest.mark.slow
def test_a_wrong_virtual_environment_is_found_and_replaced(tmp_path):
    folder, fault_of = tmp_path / "venv", PREPARE["fault_of"]
    folder.mkdir()
    (folder / "notes.txt").write_text("mine")
    PREPARE["create"](folder, fault_of(folder, False))
    assert fault_of(folder, True) is None
    assert (tmp_path / "venv-old-1" / "notes.txt").read_text() == "mine"
    assert "another place" in fault_of(folder.rename(tmp_path / "moved"), False)


@pytest.mark.slow
def test_only_an_environment_that_the_script_made_is_deleted(tmp_path):
    folder = tmp_path / "venv"
    subprocess.check_call([sys.executable, "-m", "venv", "--without-pip", folder])
    (folder / "notes.txt").write_text("mine")
    PREPARE["create"](folder, PREPARE["fault_of"](folder, False))
    (folder / "broken").touch()
    PREPARE["create"](folder, "is broken")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["venv", "venv-old-1"]
    assert (tmp_path / "venv-old-1" / "notes.txt").read_text() == "mine"
    assert not (folder / "broken").exists()


def test_make_has_a_target_for_each_task(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    tasks = runpy.run_path(str(ROOT / "scripts" / "run.py"))["TASKS"]
    targets = re.search(r"^TASKS := (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    assert sorted(targets.split()) == sorted(tasks)


def test_the_search_for_a_newer_python_fails_if_it_finds_none(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    tools = importlib.import_module("find_tools")
    monkeypatch.setattr(tools, "program_from_conda_forge", lambda _: None)
    monkeypatch.setattr(tools, "version_of", lambda _: tools.LEAST)
    with pytest.raises(SystemExit, match="found no Python newer than"):
        tools.newest_python()


def test_an_old_python_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "version_info", (3, 9, 0))
    with pytest.raises(SystemExit, match=r"3\.11 or later, and this is 3\.9"):
        PREPARE["create"](tmp_path / "venv", "is missing")


def test_a_pin_applies_only_where_pip_can_meet_it():
    pip = [sys.executable, "-c", "import sys; sys.exit('rare' in sys.argv[-1])"]
    assert PREPARE["pins_that_can_be_met"](pip, ["rare==1", "common==2"]) == ["common==2"]


def test_every_dependency_has_a_least_version_to_test():
    text = (ROOT / "pyproject.toml").read_text()
    project, pins = tomllib.loads(text)["project"], PREPARE["oldest_pins"](text)
    extras = project["optional-dependencies"]
    assert len(pins) == len(
        [*project["dependencies"], *extras["train"], *extras["fit"], *extras["cluster"]]
    )
