"""Nothing that depends on the hidden truth reaches a policy unmarked.

A policy that acts on the truth as the clairvoyant does has a regret of exactly 0.
"""

import copy
import re
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from bayesqueue_gym import Scheduler, agents, compare, evaluate, explain, load_scenario
from bayesqueue_gym.engine.state import class_count, lane_count
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.presets import ENV_IDS
from bayesqueue_gym.rules.choice import serve_best
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.support.intervals import is_surely_below
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")

ID, SOURCE = "BayesQueue-v0", load_scenario("switching-curve")


def second_first(o):
    return np.where(o[:, 1] > 0, 2, 1)


class Showing(gym.Wrapper):
    """Writes ``leak(wrapper, reward, info)`` over the belief, from step ``start`` on."""

    def __init__(self, env, leak, start=0):
        super().__init__(env)
        self.leak, self.start = leak, start

    def reset(self, **options):
        self.steps = 0
        return self.env.reset(**options)

    def step(self, action):
        o, reward, *ends, info = self.env.step(action)
        self.steps += 1
        if self.steps > self.start:
            o[-1] = self.leak(self, reward, info)
        return o, reward, *ends, info


LEAKS = {
    "reward": lambda env, reward, info: reward < 0,
    "a monitor's reward": lambda env, reward, info: env.get_wrapper_attr("rewards")[-1],
    "info": lambda env, reward, info: info["regret"] > 0.5,
    "attribute": lambda env, reward, info: env.get_wrapper_attr("truth")[1],
    "private": lambda env, reward, info: env.unwrapped._simulator.states["truth"][0, 1, 0],
    "copy": lambda env, reward, info: copy.deepcopy(env.unwrapped).step(2)[1] > 5,
}


@pytest.mark.parametrize("start", [0, 150], ids=["at once", "after any rehearsal"])
@pytest.mark.parametrize("name", LEAKS)
def test_every_way_to_the_truth_is_marked(name, start):
    def single():
        env = gym.make(ID, scenario="beta", reward="regret", on_empty="next")
        return Showing(Monitor(env), LEAKS[name], start)

    plain = evaluate(second_first, "beta", 2, horizon=155, on_empty="next")
    for env in (single(), vec_env.DummyVecEnv([single])):
        with pytest.warns(SetupWarning, match="hidden truth"):
            result = evaluate(second_first, env, 2, horizon=155)
        assert (result.sees_truth, result.regret) == (True, plain.regret)


@pytest.mark.parametrize("reward", ["sampled", "expected", "regret"])
def test_a_reward_that_the_belief_settles_is_no_leak(reward):
    env = Showing(gym.make(ID, scenario=SOURCE, reward=reward, on_empty="next"), LEAKS["reward"])
    assert evaluate(second_first, env, 5).regret == evaluate(second_first, SOURCE, 5).regret


def test_an_observation_wrapper_that_reads_the_truth_late():
    class Late(gym.ObservationWrapper):
        def observation(self, o):
            return o + 0 * self.unwrapped.truth[1] if o[0] > 150 else o

    env = Late(gym.make(ID, scenario=SOURCE))
    with pytest.warns(SetupWarning) as caught:
        assert evaluate(lambda o: np.zeros(len(o), int), env, 2, horizon=3_000).sees_truth
    assert "reads the hidden truth" in str(caught[0].message)
    leaking = Showing(gym.make(ID, scenario=SOURCE), LEAKS["attribute"])
    with pytest.raises(InputError, match="no optimum applies"):
        explain(second_first, leaking, 2)
    with pytest.raises(InputError, match="or its truth"):
        Scheduler(second_first, leaking)


def test_the_manual_lists_the_ids_whose_reward_shows_the_truth():
    text = " ".join((ROOT / "docs" / "environment.md").read_text().split())
    listed = re.search(r"These presets' ids pay such a reward: (.*?)\.", text)[1]
    telling = set()
    for env_id, preset in ENV_IDS.items():
        options = gym.spec(env_id).kwargs
        problem, chosen = load_scenario(preset), BayesQueueEnv(reward=options["reward"])
        if chosen._simulator.options.reward_shows_truth(problem):
            telling.add(preset)
    assert set(re.findall("`(.*?)`", listed)) == telling


@pytest.mark.parametrize("name", ["beta", "switching-curve"])
def test_the_regret_reward_varies_with_the_truth_just_where_it_is_said_to(name):
    envs = gym.make_vec(ID, 50, scenario=name, reward="regret")
    start = [3, 3, *load_scenario(name).first_observation[2:]]
    envs.reset(seed=0, options={"observation": start})
    varies = np.ptp(envs.step(np.full(50, 2))[1]) > 0
    assert varies == envs._simulator.options.reward_shows_truth(envs.scenario) == (name == "beta")


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_a_rendering_is_marked_just_where_it_shows_the_truth(mode):
    envs = gym.make_vec(ID, 20, scenario=SOURCE, render_mode=mode)
    envs.reset(seed=0)
    first, *others = envs.render()
    env = gym.make(ID, scenario=SOURCE, render_mode=mode, on_empty="next")
    env = Showing(env, lambda inner, *_: np.size(inner.render()) > 0, start=99)
    with warnings.catch_warnings(action="ignore"):
        is_marked = evaluate(second_first, env, 2, horizon=100).sees_truth
    assert (
        is_marked == any(not np.array_equal(first, other) for other in others) == (mode != "ansi")
    )


class Peeking(NamedTuple):
    def choose(self, classes, state, memory):
        for k in range(class_count(state)):
            for i in range(lane_count(state)):
                memory.score[k, i] = state.reward_rate[k, i]
        serve_best(state, memory)
        return True


class Editing(NamedTuple):
    def choose(self, classes, state, memory):
        state.length[0, 0] = 0
        return True


class Slipping(NamedTuple):
    def choose(self, classes, state, memory):
        memory.score[state.time[0] + 10**9, 0] = 1.0
        return True


def policy_of(rule):
    return type("Own", (CompiledPolicy,), {"rule": lambda self: rule})(SOURCE)


def test_a_rule_that_reads_the_truth_gets_its_real_regret():
    with pytest.warns(SetupWarning, match="The rule reads `reward_rate`"):
        result = evaluate(policy_of(Peeking()), episodes=20, sharpen=True)
    assert (result.regret, result.sees_truth, result.sharpened) == (0, True, False)
    with pytest.raises(InputError, match="no observation shows"):
        policy_of(Peeking()).predict([1, 1, 0.5])


def test_a_rule_cannot_change_the_episode_or_end_the_process():
    with pytest.raises(InputError, match="writes to the state"):
        evaluate(policy_of(Editing()), episodes=2)
    with pytest.raises(IndexError):
        evaluate(policy_of(Slipping()), episodes=2)


@pytest.mark.parametrize("read", ["truth", "action_masks"])
def test_reading_an_environment_that_was_never_passed_is_noticed(read):
    env = gym.make(ID, scenario=SOURCE).unwrapped
    env.reset(seed=0)

    def policy(o):
        return second_first(o) + 0 * len(env.truth if read == "truth" else env.action_masks())

    with pytest.warns(SetupWarning, match="stands still"):
        evaluate(policy, SOURCE, 2, horizon=3, on_empty="next")
    with pytest.warns(SetupWarning, match="stands still"):
        Scheduler(policy, SOURCE).choose()

    def planner(o):
        env.reset(options={"observation": o[0]})
        return policy(o)

    evaluate(planner, SOURCE, 2, horizon=3, on_empty="next")


def test_a_regret_below_the_optimum_is_flagged_however_it_came_about():
    class Declared(agents.PriorityPolicy):
        sees_truth = True

        def rule(self):
            return Peeking()

    policies = {"mine": Declared(SOURCE, (1, 2)), "clairvoyant": agents.ClairvoyantPolicy(SOURCE)}
    with pytest.warns(SetupWarning, match="mine: The regret, 0, is below the optimum's, 0.032"):
        table = compare(policies, SOURCE, 100)
    assert table["clairvoyant"].warnings == ()
    assert "clairvoyant: sees the truth" in str(table)
    with pytest.warns(SetupWarning, match="below the optimum's"):
        evaluate(policies["mine"], SOURCE, 100)


def test_the_optimum_itself_is_never_flagged():
    optimum = agents.ExactDPPolicy(SOURCE)
    with warnings.catch_warnings(action="error"):
        for seed in range(40):
            evaluate(optimum, episodes=2 + seed**2 // 4, seed=seed, sharpen=seed % 2 == 0)
    # A lognormal of mean 1 is skewed enough to fool four standard errors now and then.
    samples = np.random.default_rng(0).lognormal(-2, 2, (2_000, 50))
    assert not any(is_surely_below(row, 1) for row in samples)
    assert any(row.mean() + 4 * row.std() / 7 < 1 for row in samples)
    assert is_surely_below(samples.ravel(), 3)
