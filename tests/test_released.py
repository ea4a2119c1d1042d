"""Every commit gives what the releases gave. Commits 3c7f1b6, 99c1ee8 and d04ce19 stored it.

Processors round a few operations differently, so floats may differ in their last digits.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from bayesqueue_gym import Scheduler, agents, evaluate, load_scenario
from bayesqueue_gym.train import load_policy, resume
from bayesqueue_gym.train.runs import Run
from tests.released import measure, wider
from tests.support import cli

RELEASES = [Path(__file__).parent / "released" / name for name in ("v1", "99c1ee8", "d04ce19")]
V1, WIDER, NETWORKED = RELEASES


def assert_stored(file, tables, rtol=1e-9, release=V1, atol=1e-12):
    with np.load(release / file) as stored:
        for key, table in ((key, np.asarray(values)) for key, values in tables.items()):
            assert (table.shape, table.dtype) == (stored[key].shape, stored[key].dtype), key
            np.testing.assert_allclose(table, stored[key], rtol, atol, err_msg=key)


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


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_sweep_keeps_its_cells_and_their_runs(release, tmp_path):
    folder = shutil.copytree(release / "sweep", tmp_path / "sweep")
    result = cli("sweep", release / "sweep.toml", "--out", folder)
    assert "5 kept, 0 to run" in result.stderr
    old, new = (json.loads((f / "results.json").read_text()) for f in (release / "sweep", folder))
    for part in ("cells", "summary"):
        for stored, row in zip(old[part], new[part], strict=True):
            if row["policy"] == "optimum" and stored.get("over_optimum"):
                stored["over_optimum"] = 0  # The release gave the bracket's width here.
            assert {key: row[key] for key in stored} == stored
    (run,) = (row["run"] for row in new["cells"] if row["learned"])
    policy = load_policy(folder / run)
    if release is NETWORKED:
        assert evaluate(policy, episodes=40).regret == pytest.approx(new["cells"][-1]["regret"])
    else:
        assert policy.predict([0, 3, 0.5])[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_program_on_the_public_names_runs(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(release / "program.py"))
    assert "all public names work" in capsys.readouterr().out


@pytest.mark.parametrize("name", wider.SCENARIOS)
def test_trajectories_of_the_wider_model(name):
    # Observations are float32, and the clairvoyant's tables are solved to 1e-9 of the stakes.
    assert_stored("trajectories.npz", wider.trajectories(name), 1e-6, WIDER, atol=1e-7)


@pytest.mark.parametrize("name", wider.SCENARIOS)
def test_scores_on_the_wider_model(name):
    assert_stored("scores.npz", wider.scores(name), 1e-8, WIDER)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*wider.BRACKETED, *wider.WITHOUT_REGRET])
def test_brackets_and_bounds(name):
    # The iteration may stop 5e-4 short of a grid's value, and now starts from the last grid's.
    assert_stored("bounds.npz", wider.bounds(name), 1e-4, WIDER)


@pytest.mark.parametrize("algo", wider.ALGORITHMS)
def test_a_run_of_each_learner_keeps_its_score(algo):
    scored = measure.episodes(load_policy(WIDER / "runs" / algo), None)
    assert_stored("runs.npz", {algo: scored}, 1e-7, WIDER)


@pytest.mark.parametrize("algo", wider.SAMPLING)
def test_a_seed_gives_the_same_sampled_actions(algo):
    assert_stored("draws.npz", wider.draws(algo), release=WIDER)


@pytest.mark.parametrize("name", wider.LIVE)
def test_a_saved_scheduler_goes_on_as_it_did(name):
    stored = json.loads((WIDER / "schedulers.json").read_text())[name]
    scheduler = Scheduler.from_dict(stored["state"], wider.LIVE[name]())
    assert {key: scheduler.to_dict()[key] for key in stored["state"]} == stored["state"]
    assert wider.drive(scheduler, range(20, 60)) == stored["choices"]


def test_a_fitted_scenario_opens_and_is_fitted_again(tmp_path):
    fitted = wider.fitted(WIDER / "clinic.csv")
    assert load_scenario(WIDER / "clinic.toml") == fitted.scenario
    fitted.save(shutil.copy(WIDER / "clinic.toml", tmp_path))  # It knows that file as its own.
