"""Every commit gives what the release gave. The expected values were stored by commit 3c7f1b6.

Processors round a few operations differently, so floats may differ in their last digits.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from bayesqueue_gym import agents
from bayesqueue_gym.train import load_policy, resume
from bayesqueue_gym.train.runs import Run
from tests.released import measure
from tests.support import cli

V1 = Path(__file__).parent / "released" / "v1"


def assert_stored(file, tables, rtol=1e-9):
    with np.load(V1 / file) as stored:
        for key, table in ((key, np.asarray(own)) for key, own in tables.items()):
            assert (table.shape, table.dtype) == (stored[key].shape, stored[key].dtype), key
            np.testing.assert_allclose(table, stored[key], rtol, 1e-12, err_msg=key)


@pytest.mark.parametrize("name", measure.SCENARIOS)
def test_trajectories(name):
    assert_stored("trajectories.npz", measure.trajectories(name))


@pytest.mark.parametrize("name", measure.SCENARIOS)
def test_scores_of_the_baselines(name):
    assert_stored("scores.npz", measure.scores(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", measure.SCENARIOS)
def test_indices(name):
    # The stored index and today's may each be one tolerance from the true one.
    tolerance = max(agents.WhittlePolicy(measure.source(name)).tolerances)
    assert_stored("indices.npz", measure.indices(name), rtol=2 * tolerance)


@pytest.mark.parametrize("name", measure.RUNS)
def test_a_run_keeps_its_score(name):
    assert_stored("runs.npz", {name: measure.episodes(load_policy(V1 / "runs" / name), None)})


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_an_interrupted_run_loads_and_resumes(tmp_path):
    folder = shutil.copytree(V1 / "runs" / "interrupted", tmp_path / "run")
    before = Run.open(folder).last_checkpoint()
    assert_stored("runs.npz", {"interrupted": measure.episodes(load_policy(folder), None)})
    resume(folder)
    after = Run.open(folder).last_checkpoint()
    assert (before.steps, after.steps) == (4096, 8192)
    assert after.curve[:1] == before.curve
    assert after.optimizer["0/step"] == 2 * before.optimizer["0/step"]


def test_a_sweep_keeps_its_cells_and_their_runs(tmp_path):
    folder = shutil.copytree(V1 / "sweep", tmp_path / "sweep")
    result = cli("sweep", V1 / "sweep.toml", "--out", folder)
    assert "5 kept, 0 to run" in result.stderr
    old, new = (json.loads((f / "results.json").read_text()) for f in (V1 / "sweep", folder))
    for part in ("cells", "summary"):
        for stored, row in zip(old[part], new[part], strict=True):
            assert {key: row[key] for key in stored} == stored
    (run,) = (row["run"] for row in new["cells"] if row["learned"])
    assert load_policy(folder / run).predict([0, 3, 0.5])[0] == 2


@pytest.mark.slow
def test_a_program_on_the_public_names_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(V1 / "program.py"))
    assert "all public names work" in capsys.readouterr().out
