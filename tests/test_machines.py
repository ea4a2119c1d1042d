"""Other people's machines: wrong virtual environments, full disks, and no compiler."""

import json
import os
import runpy
import shutil
import sys
import tomllib

import pytest

from tests.support import ROOT, python
from tests.test_released import V1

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
    assert len(pins) == len([*project["dependencies"], *extras["train"], *extras["cluster"]])


@pytest.mark.slow
def test_a_cached_kernel_follows_edits_through_damage_and_a_full_disk(tmp_path):
    package = tmp_path / "bayesqueue_gym"
    package.mkdir()
    shutil.copy(ROOT / "bayesqueue_gym" / "jit.py", package)
    (package / "__init__.py").touch()
    header = "from bayesqueue_gym.jit import kernel, routine\n"
    (package / "outer.py").write_text(
        f"{header}from .inner import inner\n@kernel\ndef outer(): return inner()"
    )
    code = "from bayesqueue_gym.outer import outer; print(outer(), len(outer.stats.cache_hits))"
    full_disk = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (3000, 3000));"
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def result(value, before=""):
        (package / "inner.py").write_text(f"{header}@routine\ndef inner(): return {value}")
        return python(before + code, cwd=tmp_path, env=env | {"PYTHONDONTWRITEBYTECODE": "1"})

    assert [result(1), result(1)] == ["1 0", "1 1"]
    assert [result(2, full_disk), result(2), result(2)] == ["2 0", "2 0", "2 1"]
    (cached,) = package.glob("__pycache__/*")
    content = bytearray(cached.read_bytes())
    content[len(content) // 3] ^= 1
    cached.write_bytes(content)
    assert result(2) == "2 0"
    edit = "import bayesqueue_gym.jit, pathlib as p; f = p.Path('bayesqueue_gym/inner.py');"
    edit += "f.write_text(f.read_text().replace('3', '4'));"
    assert [result(3, edit), result(3)] == ["4 0", "3 0"]


INTERPRETED = """
import json, warnings
import numpy as np
from bayesqueue_gym import agents, evaluate
from bayesqueue_gym.optimum import bellman, state_grid
from tests.released import measure
from tests.support import known, queue, scenario, two_point

warnings.simplefilter("error")
with np.load({stored!r}) as stored:
    for key, table in measure.trajectories("mixed").items():
        np.testing.assert_allclose(table, stored[key], 1e-6, 1e-9)
small = scenario(2, queue(1, 3, known(11)), queue(1, 3, two_point(20, 2, 0.8, 0.2)))
policies = agents.ThompsonPolicy(measure.MIXED), agents.WhittlePolicy("switching-curve")
scores = [evaluate(policy, episodes=3).regret for policy in policies]
grid = state_grid.first_grid(small)
print(json.dumps([*scores, bellman.solve_grid(small, grid, 1e-3, 0)[0].max()]))
"""


@pytest.mark.slow
def test_without_the_compiler_the_numbers_are_the_same():
    code = INTERPRETED.format(stored=str(V1 / "trajectories.npz"))
    plain, compiled = (
        json.loads(python(code, cwd=ROOT, env=os.environ | {"NUMBA_DISABLE_JIT": flag}))
        for flag in "10"
    )
    assert plain == pytest.approx(compiled, rel=1e-6)
