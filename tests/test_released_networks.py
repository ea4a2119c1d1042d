"""Every commit gives what commit d04ce19 gave of networks, unknown rates and a working day."""

import gzip
import json
import pickle
import shutil

import numpy as np
import pytest

from bayesqueue_gym import Scheduler, load_scenario
from bayesqueue_gym.train import load_policy, resume
from bayesqueue_gym.train.runs import Run
from tests.released import networked
from tests.test_released import NETWORKED, assert_stored


@pytest.mark.parametrize("name", networked.SCENARIOS)
def test_trajectories(name):
    # Observations are float32, and the clairvoyant's tables are solved to 1e-9 of the stakes.
    assert_stored("trajectories.npz", networked.trajectories(name), 1e-6, NETWORKED, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", networked.SCENARIOS)
def test_scores_of_the_baselines(name):
    assert_stored("scores.npz", networked.scores(name), 1e-7, NETWORKED)


@pytest.mark.slow
@pytest.mark.parametrize("name", networked.BRACKETED)
def test_brackets(name):
    assert_stored("bounds.npz", networked.bounds(name), 1e-5, NETWORKED)


@pytest.mark.parametrize("name", networked.STEADY)
def test_long_run_averages(name):
    # With slots, the release's figures were those of its steps, and off from continuous time's.
    tolerance = 0.06 if networked.source(name).slot_length else 1e-9
    assert_stored("averages.npz", networked.averages(name), tolerance, NETWORKED)


@pytest.mark.parametrize("name", networked.TRAINED)
def test_a_run_keeps_its_score(name):
    assert_stored("run_scores.npz", networked.run_scores(name), 1e-7, NETWORKED)


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_an_interrupted_evolution_goes_on_from_its_stored_generations(tmp_path):
    folder = shutil.copytree(networked.RUNS / "es-interrupted", tmp_path / "run")
    before = Run.open(folder).last_checkpoint()
    resume(folder)
    after = Run.open(folder).last_checkpoint()
    stored = before.optimizer["points"]
    assert before.steps < 400_000 <= after.steps
    assert after.curve[:1] == before.curve
    assert np.array_equal(after.optimizer["points"][: len(stored)], stored)


def test_a_stored_run_gets_its_implied_capacity_back():
    scheduler = Scheduler(load_policy(networked.RUNS / "es"))
    assert sum(scheduler.arrive("advice") for _ in range(40)) == 40
    assert sum(scheduler.arrive("repair") for _ in range(40)) == 2  # That one was given.


@pytest.mark.parametrize("name", networked.LIVE)
def test_a_schedulers_state_of_version_2_goes_on_as_it_did(name):
    stored = json.loads((NETWORKED / "schedulers.json").read_text())[name]
    scheduler = Scheduler.from_dict(stored["state"], networked.LIVE[name]())
    assert stored["state"]["format_version"] == 2
    saved_again = json.loads(json.dumps(scheduler.to_dict()))
    assert {key: saved_again[key] for key in stored["state"]} == stored["state"]
    assert networked.drive(scheduler, range(20, 60)) == stored["choices"]


def test_a_fitted_profile_opens_as_it_is_fitted_again(tmp_path):
    fitted = networked.fitted(NETWORKED / "clinic.csv")
    stored = load_scenario(NETWORKED / "clinic.toml")
    # The servers are chosen by a simulation of the long run, which has since been corrected.
    assert stored.servers == pytest.approx(fitted.scenario.servers, abs=1)
    assert stored == load_scenario(fitted.scenario.to_dict() | {"servers": stored.servers})
    fitted.save(shutil.copy(NETWORKED / "clinic.toml", tmp_path))  # It knows that file as its own.


@pytest.mark.skipif(np.__version__.startswith("1."), reason="numpy 2 pickled their generators")
@pytest.mark.parametrize("name", networked.PICKLED)
def test_a_pickled_environment_goes_on_as_it_did(name):
    env = pickle.loads(gzip.decompress((NETWORKED / "pickles" / f"{name}.gz").read_bytes()))
    assert_stored("futures.npz", {name: networked.go_on(env, 100)}, 1e-6, NETWORKED, atol=1e-6)
