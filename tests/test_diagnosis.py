"""What a warning says of a policy that does badly, or that was made for something else."""

import math

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO

from bayesqueue_gym import Scheduler, agents, evaluate, load_scenario, long_run
from bayesqueue_gym.errors import InputError, SetupWarning
from tests.support import beta, known, queue, scenario, two_point, two_rates

pytestmark = pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")

ID, NAME = "BayesQueue-v0", "switching-curve"
DISCOUNT_FACTOR = load_scenario(NAME).discount_factor


def longest(observations):
    return observations[:, :2].argmax(axis=1) + 1


def always(action, kind=PPO, gamma=DISCOUNT_FACTOR, source=NAME, **options):
    """A stock model that has learned to prefer one action."""
    env = gym.make(ID, scenario=source, **options)
    model = kind("MlpPolicy", env, gamma=gamma, n_steps=8, batch_size=8, seed=0).learn(8)
    model.policy.action_net.bias.data[action] = 1e3
    return model


def warning_on(policy, *arguments, **options):
    with pytest.warns(SetupWarning):
        (warning,) = evaluate(policy, *arguments, episodes=200, **options).warnings
    return warning


def test_a_model_that_wasted_steps_in_training_is_not_told_to_change_on_empty():
    warning = warning_on(always(2))
    assert "masked action" in warning
    assert "pass" not in warning.lower()
    assert "BayesQueue-SwitchingCurve-v0" in warning
    assert "gamma" not in warning


def test_on_empty_is_suggested_only_where_it_was_guessed():
    def second(observations):
        return np.full(len(observations), 2)

    assert "on_empty='next', pass that" in warning_on(second, NAME)
    assert "next" not in warning_on(second, gym.make(ID, scenario=NAME))


def test_every_cause_that_shows_is_named():
    warning = warning_on(always(2, gamma=0.5))
    causes = "masked action", "gamma of 0.5", f"gamma={DISCOUNT_FACTOR:.6g}", "SwitchingCurve-v0"
    assert [cause for cause in causes if cause not in warning] == []


def test_a_far_gamma_is_named_only_if_the_model_does_badly():
    # Class 2 pays ten times as much, so serving class 1 first is bad and the reverse is optimal.
    source = scenario(0.5, queue(8, 9, known(1)), queue(3, 9, known(10)))
    warning = warning_on(always(1, MaskablePPO, 0.5, source))
    assert "gamma of 0.5" in warning
    assert "observation='features'" in warning
    assert evaluate(always(2, MaskablePPO, 0.5, source), episodes=200).warnings == ()
    right = source.discount_factor
    assert evaluate(always(1, MaskablePPO, right, source), episodes=200).warnings == ()


def test_a_geometric_ending_needs_no_discount():
    assert "gamma" not in warning_on(always(2, gamma=1.0, ending="geometric"))
    assert "gamma=1," in warning_on(always(2, gamma=0.5, ending="geometric"))


def test_a_loaded_model_may_have_had_a_geometric_ending(tmp_path):
    always(2, gamma=1.0, ending="geometric").save(tmp_path / "model.zip")
    warning = warning_on(PPO.load(tmp_path / "model.zip"), NAME, on_empty="idle")
    assert "Unless it was trained with ending='geometric'" in warning


def believing(reward, service_rate=3):
    return scenario(0.5, queue(1, 3, known(9)), queue(1, service_rate, reward))


@pytest.mark.parametrize(
    ("believed", "world"),
    [
        (believing(two_point(prior=0.02)), believing(two_point())),
        (believing(two_point(p_good=0.9)), believing(two_point())),
        (believing(beta(alpha=9)), believing(beta())),
        (believing(known(5), two_rates(prior=0.1)), believing(known(5), two_rates())),
    ],
    ids=["prior", "likelihood", "beta", "rate"],
)
def test_a_policy_for_another_prior_is_not_scored_in_silence(believed, world):
    with pytest.warns(SetupWarning, match="another prior"):
        Scheduler(agents.ThompsonPolicy(believed), world)


def test_every_way_to_score_tells_of_another_prior():
    believed, world = believing(two_point(prior=0.02)), believing(two_point())
    assert "another prior" in warning_on(agents.ThompsonPolicy(believed), world)
    assert "another prior" in warning_on(always(2, source=believed, on_empty="next"), world)
    with pytest.warns(SetupWarning, match="another prior"):
        long_run(agents.ThompsonPolicy(believed), world, duration=1e3, warm_up=50)


def test_other_rates_or_amounts_leave_the_belief_the_policys_own():
    policy = agents.ThompsonPolicy(believing(two_point(high=30), service_rate=2))
    assert evaluate(policy, believing(two_point()), episodes=5).warnings == ()


class NewScenario(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.env = gym.make(ID, scenario=believing(two_point(prior=self.np_random.random())))
        return self.env.reset(seed=seed)


class InTurn(gym.Wrapper):
    def __init__(self, *envs):
        super().__init__(envs[0])
        self.waiting = list(envs)

    def reset(self, *, seed=None, options=None):
        self.env = self.waiting.pop(0)
        self.waiting.append(self.env)
        return self.env.reset(seed=seed)


def test_a_wrapper_that_draws_scenarios_is_refused_for_that():
    with pytest.raises(InputError, match=r"NewScenario .* draws a new scenario"):
        evaluate(longest, NewScenario(gym.make(ID, scenario=NAME)), 5)


def test_a_wrapper_that_takes_scenarios_in_turn_is_not_scored_on_one_in_silence():
    env = InTurn(gym.make(ID, scenario=NAME), gym.make(ID, scenario="exploration"))
    with pytest.warns(SetupWarning, match="InTurn holds environments of other scenarios"):
        evaluate(longest, env, 5)


@pytest.mark.parametrize(
    "clock",
    [
        gym.wrappers.TimeAwareObservation,
        lambda env: gym.wrappers.TimeAwareObservation(env, flatten=False, normalize_time=True),
        TimeFeatureWrapper,
    ],
    ids=["steps", "dict", "remaining"],
)
def test_a_clock_that_runs_past_its_limit_is_named(clock):
    env = clock(gym.make(ID, scenario=NAME, max_episode_steps=20))

    def policy(observations):
        return longest(observations["obs"] if isinstance(observations, dict) else observations)

    with pytest.warns(SetupWarning, match="After step 20"):
        evaluate(policy, env, 4, horizon=math.inf)
    assert evaluate(policy, env, 4, horizon=20).warnings == ()
