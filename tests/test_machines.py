"""Other people's machines: wrong virtual environments, old Pythons and missing builds."""

import runpy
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
