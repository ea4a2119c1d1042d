"""Masks and actions of a network, in each form that Stable-Baselines3 and sb3-contrib take.

Expected values are the scores of the same policy in the environment's own form.
"""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_with_masks
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

from bayesqueue_gym import Scheduler, agents, evaluate
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.train import make_sb3_env
from bayesqueue_gym.wrappers import JointAction

pytestmark = pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")


def make():
    return gym.make("BayesQueue-v0", scenario="tour")  # Two stations, with three choices each.


def masked_by(form):
    return ActionMasker(make(), lambda env: form(env.unwrapped.action_masks()))


def last_allowed(observations, action_masks):
    return 2 - action_masks.reshape(-1, 2, 3)[:, :, ::-1].argmax(axis=2)


def returns(policy, env):
    return evaluate(policy, env, 6, horizon=60).returns.tolist()


MASK_FORMS = {
    "rows": lambda mask: mask.reshape(2, 3),
    "lists": lambda mask: mask.reshape(2, 3).tolist(),
    "one row": lambda mask: mask[None],
    "floats": lambda mask: mask.astype(np.float32),
}


@pytest.mark.parametrize("form", MASK_FORMS.values(), ids=MASK_FORMS)
def test_masks_of_any_shape_reach_the_policy(form):
    expected = returns(last_allowed, make())
    assert returns(last_allowed, masked_by(form)) == expected
    assert returns(last_allowed, DummyVecEnv([lambda: masked_by(form)] * 2)) == expected


def test_masks_by_station_reach_a_scheduler():
    plain, by_station = (
        Scheduler(last_allowed, env) for env in (make(), masked_by(MASK_FORMS["rows"]))
    )
    for scheduler in (plain, by_station):
        scheduler.arrive("new")
    assert by_station.choose() == plain.choose() == {"x": "new", "y": None}


def test_masks_by_station_give_those_of_the_joint_actions():
    plain, by_station = JointAction(make()), JointAction(masked_by(MASK_FORMS["rows"]))
    for env in (plain, by_station):
        env.reset(seed=0, options={"observation": [1, 0, 0, 0.5, 0.5]})
    assert by_station.action_masks().tolist() == plain.action_masks().tolist()


class OnOrOff(gym.ActionWrapper):
    """Each station takes a new customer or nobody."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = spaces.MultiBinary(2)

    def action(self, action):
        return np.asarray(action, int)

    def action_masks(self):
        return self.unwrapped.action_masks().reshape(2, 3)[:, :2]


def test_masks_of_binary_actions_have_two_entries_for_each():
    def binary(observations, action_masks):
        return action_masks.reshape(-1, 2, 2)[:, :, 1].astype(np.float32)

    def plain(observations, action_masks):
        return action_masks.reshape(-1, 2, 3)[:, :, 1].astype(int)

    assert returns(binary, OnOrOff(make())) == returns(plain, make())


class ByStation(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = spaces.Tuple(map(spaces.Discrete, env.action_space.nvec))

    def action(self, action):
        return np.array(action)


def by_station(observations, action_masks):
    return tuple(last_allowed(observations, action_masks).T)


def test_a_pair_is_the_actions_where_the_space_is_a_pair():
    def with_state(observations, action_masks):
        return by_station(observations, action_masks), np.zeros(len(observations))

    expected = returns(last_allowed, make())
    assert returns(by_station, ByStation(make())) == expected
    assert returns(with_state, ByStation(make())) == expected


def test_a_pair_of_columns_is_refused_as_actions_and_a_state():
    with pytest.raises(InputError, match="the actions and the policy's state"):
        returns(by_station, make())


@pytest.mark.parametrize("kind", [agents.pretrained, lambda name: agents.UCBPolicy(name, seed=0)])
def test_our_policies_run_in_sb3_contribs_evaluation(kind):
    def episodes(run):
        env = make_sb3_env("tour", 2, seed=0, horizon=80)
        return run(kind("tour"), env, 4, return_episode_rewards=True)[0]

    assert episodes(evaluate_with_masks) == episodes(evaluate_policy)


def test_a_recurrent_policy_says_when_masked_evaluation_drops_its_memory():
    policy, observation = agents.pretrained("exploration", "recurrent-ppo"), [1, 1, 0, 0, 0, 0]
    policy.predict(observation, None, [True], action_masks=[False, True, True])
    with pytest.warns(SetupWarning, match="lost its memory"):
        policy.predict(observation, None, [False], action_masks=[False, True, True])


def test_a_baseline_says_that_it_cannot_follow_narrower_masks():
    policy = agents.PriorityPolicy("switching-curve", (2, 1))
    assert policy.predict([1, 1, 0.5], action_masks=[False, True, True])[0] == 2
    with pytest.warns(SetupWarning, match="cannot follow narrower masks"):
        policy.predict([1, 1, 0.5], action_masks=[False, True, False])
    with pytest.raises(InputError, match="action_masks: got shape"):
        policy.predict([1, 1, 0.5], action_masks=[True, True])
