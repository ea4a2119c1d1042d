"""A table is read inside its range or with a word, and a policy keeps to its scenario."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from bayesqueue_gym import Scheduler, agents, evaluate, load_scenario
from bayesqueue_gym.agents.shipped import FOLDER
from bayesqueue_gym.errors import InputError, SetupWarning, TooLargeError
from bayesqueue_gym.train import load_policy
from tests.support import queue, scenario, two_point

pytestmark = pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")

START = load_scenario("poisson").first_observation


def pool(start):
    reward = two_point(20, 2, 0.7, 0.3)
    classes = queue(1, 2, reward, initial_queue=start), queue(1.5, 0.8, reward, capacity=5)
    return scenario(0.3, *classes, servers=2, preemptive=False)


def losses(env, options=None):
    env.reset(seed=0, options=options)
    steps = [env.step(np.full(env.num_envs, 2)) for _ in range(60)]
    return np.array([[step[1], step[4]["regret"]] for step in steps])


def test_a_reset_to_a_long_queue_loses_what_a_scenario_that_starts_there_does():
    started, reset = (
        gym.make_vec("BayesQueue-v0", 9, scenario=pool(start), reward="regret", on_empty="next")
        for start in (40, 0)
    )
    first, expected = losses(reset), losses(started)
    far = {"observation": [40, 0, 0.5, 0.5, 0, 0]}
    np.testing.assert_allclose(losses(reset, far), expected, atol=1e-4)
    np.testing.assert_allclose(losses(reset)[:20], first[:20], atol=1e-4)


def test_a_start_beyond_any_table_is_refused_or_warned_of():
    far = {"observation": [1e6, 0, 0.5, 0.5, 0, 0]}
    with pytest.raises(TooLargeError, match="from so long a queue"):
        gym.make_vec("BayesQueue-v0", 2, scenario=pool(0), reward="regret").reset(options=far)
    with pytest.warns(SetupWarning, match="only rough"):
        gym.make_vec("BayesQueue-v0", 2, scenario=pool(0)).reset(options=far)


def test_a_policy_says_once_that_it_is_past_its_table():
    for policy, inside, beyond in (
        (agents.QMDPPolicy(pool(0)), [3, 1, 0.5, 0.5, 0, 0], [400, 1, 0.5, 0.5, 0, 0]),
        (agents.QMDPPolicy("poisson"), START, [*START[:4], 2e4, 99]),
        (agents.ExactDPPolicy("switching-curve"), [1, 1, 0.5], [1, 5_000, 0.5]),
    ):
        policy.predict(inside)
        with pytest.warns(SetupWarning, match=f"table of {type(policy).__name__} covers only"):
            policy.predict(beyond)
        policy.predict(beyond)
    with pytest.warns(SetupWarning) as caught:
        evaluate(agents.QMDPPolicy(pool(0)), pool(40), 2, horizon=2)
    assert "customers of 'class 1'" in str(caught[0].message)


def test_a_loaded_policy_is_bound_to_the_scenario_that_it_was_given():
    mine = load_scenario("exploration").to_dict()
    for name, table in zip(["gold", "silver"], mine["classes"], strict=True):
        table.update(name=name, initial_queue=40)
    policy = agents.pretrained(mine)
    assert evaluate(policy, episodes=9) == evaluate(agents.pretrained("exploration"), mine, 9)
    assert Scheduler(policy).waiting == {"gold": 40, "silver": 40}

    folder, other = FOLDER / "exploration" / "ppo", mine | {"discount_rate": 0.3}
    expected = evaluate(load_policy(folder), other, 9)
    assert evaluate(load_policy(folder, other), episodes=9) == expected
    with pytest.raises(InputError, match="made for one problem"):
        policy.scenario = load_scenario("paper")


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv, DummyVecEnv])
def test_the_clairvoyant_reads_the_truth_of_any_vector(kind):
    envs = kind([lambda: gym.make("bayesqueue_gym:BayesQueue-v0", scenario="exploration")] * 2)
    policy, served = agents.ClairvoyantPolicy(envs), set()
    reward = policy.scenario.classes[1].reward
    for seed in range(8):
        envs.reset(seed=2 * seed) if kind is not DummyVecEnv else (
            envs.seed(2 * seed),
            envs.reset(),
        )
        good = [truth[1] == reward.p_good for truth in envs.get_attr("truth")]
        actions = policy.predict([[1, 1, 0.5]] * 2)[0].tolist()
        assert actions == [1 + is_good for is_good in good]
        served |= set(actions)
    assert served == {1, 2}
    envs.close()
