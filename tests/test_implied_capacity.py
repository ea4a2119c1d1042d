"""A capacity that a scenario only implies stays implied, wherever the scenario is stored."""

import pickle

import gymnasium as gym
import pytest

from bayesqueue_gym import Scheduler, load_scenario
from bayesqueue_gym.agents import MaxWeightPolicy
from bayesqueue_gym.experiments.sweeps.measuring import run_cell
from bayesqueue_gym.experiments.sweeps.sweep_file import read_cells
from bayesqueue_gym.support import storage
from bayesqueue_gym.train import load_policy, train
from tests.support import known, queue, scenario

IMPLIED = scenario(0.5, queue(0.5, 2, known(1), abandonment_rate=0.5))
GIVEN = load_scenario(IMPLIED.to_dict())
BRIEF = {"steps": 100_000, "checkpoints": 1, "curve_episodes": 2}


def through_a_run(source, folder):
    train(source, folder, algo="es", **BRIEF)
    return load_policy(folder).scenario


def through_a_sweep(source, folder):
    storage.write_json(folder / "one.json", source.to_dict(implied=False))
    sweep = {"scenarios": ["one.json"], "algorithms": ["es"], "episodes": 2, "settings": BRIEF}
    storage.write_json(folder / "sweep.json", sweep)
    (cell,) = read_cells(folder / "sweep.json")
    for name, content in run_cell(cell)["files"].items():
        (folder / name).write_bytes(content)
    return load_policy(folder).scenario


def through_a_spec(source, _):
    return gym.make(gym.make("BayesQueue-v0", scenario=source).spec).unwrapped.scenario


def through_a_scheduler(source, _):
    policy = MaxWeightPolicy(source)
    return Scheduler.from_dict(Scheduler(policy).to_dict(), policy).scenario


def through_a_pickle(source, _):
    return pickle.loads(pickle.dumps(source))


@pytest.mark.parametrize(
    "stored",
    [through_a_run, through_a_sweep, through_a_spec, through_a_scheduler, through_a_pickle],
)
@pytest.mark.parametrize(
    ("source", "admitted"),
    [(IMPLIED, 40), (GIVEN, GIVEN.classes[0].capacity)],
    ids=["implied", "given"],
)
def test_a_scheduler_turns_customers_away_only_at_a_given_capacity(
    stored, source, admitted, tmp_path
):
    scheduler = Scheduler(MaxWeightPolicy(stored(source, tmp_path)))
    assert GIVEN.classes[0].capacity < 40
    assert sum(scheduler.arrive("class 1") for _ in range(40)) == admitted
