"""The memory of ``recurrent-ppo``: what it counts, and what it may not read."""

import numpy as np
import pytest

from bayesqueue_gym import load_scenario
from bayesqueue_gym.envs.single import BayesQueueEnv
from tests.support import known, two_point

pytest.importorskip("torch")

from bayesqueue_gym.train.tallies import COUNT, DEVIATION, LEAD, Tallies


def scenario_with(reward):
    classes = [{"arrival_rate": 1, "service_rate": 3, "reward": r} for r in (known(11), reward)]
    return load_scenario({"discount_rate": 0.05, "classes": classes})


def played(scenario):
    """The observations of 400 steps that serve the second class alone, and what it paid."""
    env = BayesQueueEnv(scenario, observation="events")
    env.reset(seed=3)
    steps = [env.step(2) for _ in range(400)]
    return np.array([step[0] for step in steps]), [step[1] for step in steps if step[1]]


def tallied(scenario, observations):
    tallies = Tallies(scenario)
    held = tallies.blank(1)
    for observation in observations:
        held = tallies.after(held, observation[None])
    return held[:, 0], tallies(tallies.rows(observations[-1:], held))


def test_the_tallies_are_those_of_the_rewards_that_were_paid():
    scenario = scenario_with(two_point())
    observations, paid = played(scenario)
    held, _ = tallied(scenario, observations)
    assert held[COUNT].tolist() == [0, len(paid)]
    assert held[LEAD, 1] == paid.count(20) - paid.count(2)
    assert held[DEVIATION, 1] == pytest.approx(sum(paid) / 11 - len(paid), abs=1e-3)


def test_the_features_take_no_likelihood_from_the_scenario():
    weak, strong = (scenario_with(two_point(p_good=p, p_bad=1 - p)) for p in (0.6, 0.9))
    observations, _ = played(weak)
    assert tallied(weak, observations)[1] == pytest.approx(tallied(strong, observations)[1])
