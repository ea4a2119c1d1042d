"""``evaluate`` scores the setup that it is given.

Each wrapped policy here is a plain one in disguise, so the expected value is the plain policy's
score on the same episodes, which ``test_evaluation`` holds to closed forms.
"""

import copy
import math
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from bayesqueue_gym import Scheduler, compare, evaluate, explain, load_scenario
from bayesqueue_gym.agents import ClairvoyantPolicy, EpsilonGreedyPolicy, PriorityPolicy
from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import make_sb3_env
from bayesqueue_gym.wrappers import MaskInObservation
from tests.support import START_METHOD, beta, queue, scenario, within

pytestmark = pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")

ID, SOURCE = "BayesQueue-v0", load_scenario("switching-curve")


def make(**options):
    return gym.make(ID, scenario=SOURCE, **options)


def longest(o):
    return o[:, :2].argmax(axis=1) + 1


def assert_scores_as(policy, env, plain=longest, episodes=11, **options):
    result, expected = evaluate(policy, env, episodes), evaluate(plain, SOURCE, episodes, **options)
    np.testing.assert_array_equal(result.regrets, expected.regrets)
    np.testing.assert_array_equal(result.returns, expected.returns)
    return result


def from_zero(env):
    return wrappers.TransformAction(env, lambda a: a + 1, spaces.Discrete(2))


def disguised():
    env = Monitor(make())
    negated = spaces.Box(-np.inf, 0, (3,))
    return from_zero(wrappers.TransformObservation(env, lambda o: -o, negated))


class Negating(vec_env.VecEnvWrapper):
    def reset(self):
        return -self.venv.reset()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return -observations, *rest


DISGUISES = {
    "single": disguised,
    "sync": lambda: gym.vector.SyncVectorEnv([disguised] * 3),
    "async": lambda: gym.vector.AsyncVectorEnv([disguised] * 2),
    "dummy": lambda: vec_env.DummyVecEnv([disguised] * 3),
    "subproc": lambda: vec_env.SubprocVecEnv([disguised] * 2, START_METHOD),
    "over dummy": lambda: Negating(vec_env.DummyVecEnv([lambda: from_zero(make())] * 3)),
    "over subproc": lambda: Negating(
        vec_env.SubprocVecEnv([lambda: from_zero(make())], START_METHOD)
    ),
    "over sync": lambda: wrappers.vector.TransformObservation(
        gym.make_vec(ID, 3, "sync", wrappers=[from_zero], scenario=SOURCE), np.negative
    ),
    "over native": lambda: wrappers.vector.VectorizeTransformAction(
        wrappers.vector.TransformObservation(gym.make_vec(ID, 4, scenario=SOURCE), np.negative),
        wrappers.TransformAction,
        func=lambda a: a + 1,
        action_space=spaces.Discrete(2),
    ),
}


@pytest.mark.parametrize("name", DISGUISES)
def test_changed_observations_and_actions_in_every_kind_of_vector(name):
    env, sizes = DISGUISES[name](), []

    def policy(o):
        sizes.append(len(o))
        return longest(-o) - 1

    try:
        result = assert_scores_as(policy, env)
        env.reset()  # It still works.
    finally:
        env.close()
    assert len(result.wrappers) == 2
    assert 11 in sizes


def test_a_users_layer_over_our_sb3_adapter():
    assert_scores_as(lambda o: longest(-o), Negating(make_sb3_env(SOURCE, 4, stagger=True)))


class Delayed:
    """Acts on the observation of two steps ago, which it keeps as its state."""

    def predict(self, o, state=None):
        frames = [o, o] if state is None else state["frames"]
        return longest(frames[0]), {"frames": [frames[1], o]}


class DelayedFromZeros(Delayed):
    def predict(self, o, state=None):
        return super().predict(o, state or {"frames": [0 * o, 0 * o]})


def test_frame_stacks():
    single = wrappers.FrameStackObservation(make(on_empty="next"), 3)
    assert_scores_as(lambda o: longest(o[:, 0]), single, Delayed(), on_empty="next")
    for base in (
        make_sb3_env(SOURCE, 2, on_empty="next"),
        vec_env.DummyVecEnv([lambda: make(on_empty="next")]),
    ):
        stacked = vec_env.VecFrameStack(base, 3)
        assert_scores_as(longest, stacked, DelayedFromZeros(), on_empty="next")


@pytest.mark.parametrize(
    "build",
    [
        lambda: wrappers.NormalizeReward(wrappers.NormalizeObservation(make(on_empty="next"))),
        lambda: wrappers.vector.NormalizeObservation(
            gym.make_vec(ID, 2, scenario=SOURCE, on_empty="next")
        ),
        lambda: vec_env.VecNormalize(make_sb3_env(SOURCE, 2, on_empty="next")),
        lambda: vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: make(on_empty="next")])),
    ],
    ids=["single", "vector", "adapter", "dummy"],
)
def test_normalization_is_frozen_and_the_users_own_is_left_alone(build):
    env = build()
    with pytest.warns(SetupWarning, match="has seen no episode"):
        evaluate(longest, env, 2)
    env.reset()
    for _ in range(60):
        env.step(2 if isinstance(env, gym.Env) else np.full(env.num_envs, 2))
    statistics = env.get_wrapper_attr("obs_rms") if isinstance(env, gym.Env) else env.obs_rms
    before = copy.deepcopy(statistics)

    def by_hand(o):
        return longest(np.clip((o - before.mean) / np.sqrt(before.var + 1e-8), -cap, cap))

    cap = getattr(env, "clip_obs", np.inf)
    assert_scores_as(longest, env, by_hand, on_empty="next")
    np.testing.assert_equal(vars(statistics), vars(before))


def test_features_dicts_and_tensors():
    def by_features(o):
        return o[:, [1, 8]].argmax(axis=1) + 1  # The logarithm of each queue.

    result = assert_scores_as(by_features, make(observation="features"))
    assert (result.observation, result.wrappers) == ("features", ())
    assert_scores_as(by_features, "BayesQueue-SwitchingCurve-v0")
    masked = MaskInObservation(make(observation="features"))
    assert_scores_as(lambda o: by_features(o["obs"]), masked)
    assert_scores_as(lambda o: o["mask"].argmax(axis=1), masked, PriorityPolicy(SOURCE, (1, 2)))
    assert_scores_as(lambda o: torch.tensor(o)[:, :2].argmax(1) + 1, make())


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class EverySecondStep:
    def predict(self, o, state):
        actions = longest(o) if state is None or state[1] else state[0]
        return actions, (actions, state is not None and not state[1])


def test_a_wrapper_that_takes_several_steps():
    assert_scores_as(longest, Twice(make(on_empty="next")), EverySecondStep(), on_empty="next")


def test_a_subclass_of_the_environment():
    class Swapped(BayesQueueEnv):
        def step(self, action):
            return super().step(3 - action)

    assert assert_scores_as(lambda o: 3 - longest(o), Swapped(SOURCE)).wrappers == ("Swapped",)


def test_masks_are_those_of_the_outer_actions():
    def first_allowed(o, action_masks):
        return action_masks.argmax(axis=1)

    def masker():
        return ActionMasker(from_zero(make()), lambda env: env.unwrapped.action_masks()[1:])

    for env in (masker(), vec_env.DummyVecEnv([masker] * 2), gym.vector.SyncVectorEnv([masker])):
        assert_scores_as(first_allowed, env, PriorityPolicy(SOURCE, (1, 2)))
    with pytest.warns(SetupWarning, match="got no masks"):
        evaluate(lambda o, action_masks=None: longest(o) - 1, from_zero(make()), 2)


class Slipping(gym.ActionWrapper):
    """Serves a random class half of the time, from its own generator or the environment's."""

    def __init__(self, env, has_generator):
        super().__init__(env)
        self.generator = np.random.default_rng(0) if has_generator else None

    def action(self, action):
        random = self.generator or self.np_random
        return random.integers(1, 3) if random.random() < 0.5 else action


@pytest.mark.parametrize("has_generator", [False, True])
def test_each_episode_has_its_own_repeatable_draws(has_generator):
    env, greedy = Slipping(make(on_empty="next"), has_generator), EpsilonGreedyPolicy(SOURCE, 0)
    result, expected = (
        evaluate(greedy, env, 300),
        evaluate(EpsilonGreedyPolicy(SOURCE, 0.5), env.unwrapped, 300),
    )
    difference = result.regrets - expected.regrets
    assert within(difference.mean(), standard_error(difference), 0)
    assert abs(evaluate(greedy, SOURCE, 300).regret - expected.regret) > 8 * standard_error(
        difference
    )
    assert evaluate(greedy, env, 4) == evaluate(greedy, env, 4)


class ShowsTruth(gym.ObservationWrapper):
    def observation(self, o):
        return np.float32([*o[:2], self.unwrapped.truth[1] > 0.5])


class ShowsRegret(gym.Wrapper):
    def step(self, action):
        o, *rest, info = self.env.step(action)
        return np.float32([*o[:2], info["regret"] > 0]), *rest, info


def test_a_policy_that_is_shown_the_truth_is_scored_under_the_truth():
    # Averaged over the belief, the clairvoyant's own actions would seem to lose something.
    with pytest.warns(SetupWarning, match="hidden truth"):
        result = evaluate(lambda o: 1 + (o[:, 2] > 0.5), ShowsTruth(make(on_empty="next")), 30)
    assert result.regret == evaluate(ClairvoyantPolicy(SOURCE), SOURCE, 30).regret == 0
    with pytest.warns(SetupWarning, match="hidden truth"):
        assert not evaluate(longest, ShowsRegret(make()), 4, sharpen=True).sharpened


class Ending(gym.Wrapper):
    def step(self, action):
        o, reward, _, truncated, info = self.env.step(action)
        return o, reward, o[0] > 1, truncated, info


class Starting(gym.Wrapper):
    def reset(self, **_):
        return self.env.reset(options={"observation": [5, 5, 0.5]})


class Locked(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Ending(make()), "Ending ends an episode"),
        (lambda: Negating(vec_env.DummyVecEnv([lambda: Ending(make())] * 2)), "ends an episode"),
        (lambda: Starting(make()), "Starting resets with the option 'observation'"),
        (lambda: Locked(make()), "own Locked, and it cannot be copied"),
        (lambda: gym.vector.AsyncVectorEnv([lambda: Locked(make())]), "Locked"),
        (lambda: gym.make("CartPole-v1"), "Accepted: a BayesQueue environment"),
        (lambda: gym.make_vec("CartPole-v1", 1, "async"), "Accepted: a BayesQueue environment"),
        (lambda: gym.vector.SyncVectorEnv([make, lambda: make(on_empty="next")]), "in on_empty"),
        (lambda: gym.vector.SyncVectorEnv([make, lambda: Twice(make())]), "in wrappers"),
        (lambda: from_zero(make()), r"action: got .*2.* Accepted: Discrete\(2\)"),
    ],
    ids=range(10),
)
def test_what_cannot_be_honoured_is_refused_by_name(build, message):
    env = build()
    with pytest.raises(InputError, match=message):
        evaluate(longest, env, 30)
    env.close()


@pytest.mark.parametrize(
    "build",
    [
        lambda: make(horizon=10),
        lambda: make(max_episode_steps=10),
        lambda: gym.make_vec(ID, 2, scenario=SOURCE, max_episode_steps=10),
        lambda: gym.make_vec(ID, 2, "async", scenario=SOURCE, max_episode_steps=10),
        lambda: make_sb3_env(SOURCE, 2, horizon=10),
    ],
    ids=range(5),
)
def test_a_time_limit_is_named_and_the_horizon_settles_it(build):
    env = build()
    with pytest.warns(SetupWarning, match="horizon=10 or horizon=math.inf"):
        assert_scores_as(longest, env)
    assert evaluate(longest, env, 5, horizon=math.inf) == evaluate(longest, SOURCE, 5)
    assert evaluate(longest, env, 5, horizon=10) == evaluate(longest, SOURCE, 5, horizon=10)
    env.close()


def test_reading_the_original_environment_is_noticed():
    env = make()
    env.reset(seed=0)
    with pytest.warns(SetupWarning) as caught:
        evaluate(lambda o: np.full(len(o), env.unwrapped.action_masks().argmax()), env, 3)
    assert any("stands still" in str(warning.message) for warning in caught)


def test_built_in_policies_skip_what_only_suits_a_network():
    priority, plain = PriorityPolicy(SOURCE, (2, 1)), evaluate(longest, SOURCE, 9)
    stacked = wrappers.FrameStackObservation(make(), 2)
    policies = {"mine": lambda o: longest(o[:, -1]), "priority": priority}
    table = compare(policies, stacked, 9, optimum=False)
    assert table["mine"].regret == plain.regret
    assert table["priority"] == evaluate(priority, SOURCE, 9)
    assert "mine: through FrameStackObservation." in str(table)
    with pytest.warns(SetupWarning, match="scored without TransformAction"):
        assert evaluate(priority, from_zero(make()), 9) == table["priority"]


class Broken(gym.ObservationWrapper):
    def observation(self, o):
        return o / self.get_wrapper_attr("scale")


def test_a_wrapper_that_fails_is_named_in_a_sentence():
    with pytest.raises(InputError, match=r"Broken fails in a copy .*AttributeError.*scale"):
        evaluate(longest, Broken(make()), 2)


def test_a_wrapper_that_cannot_be_checked_is_named():
    env = wrappers.TransformReward(make(), abs)
    env.lock = threading.Lock()
    with pytest.warns(SetupWarning, match="could not be checked.*TransformReward"):
        assert_scores_as(longest, env)


def test_a_monitor_writes_nothing_and_a_patched_wrapper_counts(tmp_path):
    env = Monitor(from_zero(make()), str(tmp_path / "log"), allow_early_resets=False)
    env.reset()
    written = (tmp_path / "log.monitor.csv").read_text()
    assert_scores_as(lambda o: longest(o) - 1, env)
    assert (tmp_path / "log.monitor.csv").read_text() == written
    patched = Monitor(make())
    patched.step = lambda action: patched.env.step(3 - action)
    assert assert_scores_as(lambda o: 3 - longest(o), patched).wrappers == ("Monitor",)


def test_generators_inside_a_wrappers_helpers_differ_between_episodes():
    class Noisy(gym.ObservationWrapper):
        def observation(self, o):
            return o + np.float32(self.helper["generator"].random())

    env, seen = Noisy(make(on_empty="next")), []
    env.helper = {"generator": np.random.RandomState(0)}
    evaluate(lambda o: seen.append(o) or longest(o), env, 5, horizon=1)
    assert len(np.unique(seen[0][:, 0])) == 5


def test_a_policy_may_edit_what_it_is_given():
    def editing(o, action_masks):
        actions = longest(o)
        o[:], action_masks[:] = 99, False
        return actions

    assert_scores_as(editing, make())
    assert_scores_as(editing, vec_env.VecFrameStack(make_sb3_env(SOURCE, 2), 1))
    ours, plain = (explain(policy, SOURCE, 5) for policy in (editing, longest))
    np.testing.assert_array_equal(ours.observations, plain.observations)
    scheduler = Scheduler(editing, SOURCE)
    scheduler.arrive(SOURCE.class_names[1])
    assert scheduler.choose() == SOURCE.class_names[1]


class Trained:
    def __init__(self, env):
        self.env = env

    def predict(self, o):
        return longest(o)


def scaled(by):
    return wrappers.TransformObservation(make(), lambda o: o * by, make().observation_space)


def test_an_environment_is_held_against_the_policys_own():
    assert_scores_as(Trained(scaled(2)), Monitor(scaled(2)))
    for trained_on, given, message in (
        (make(), scaled(2), "It adds TransformObservation"),
        (scaled(3), scaled(2), "options or statistics differ"),
        (scaled(2), make(), "trained behind TransformObservation"),
    ):
        with pytest.warns(SetupWarning, match=message):
            assert_scores_as(Trained(trained_on), given)


def test_another_kind_of_observation_of_the_same_width():
    problem = scenario(0.5, queue(1, 2, beta()), queue(1, 2, beta()))
    events, beliefs = (
        gym.make(ID, scenario=problem, observation=kind, on_empty="next")
        for kind in ("events", "belief")
    )
    with pytest.warns(SetupWarning, match="other observations"):
        evaluate(Trained(events), beliefs, 2)
    spaced = Trained(None)
    spaced.observation_space = events.observation_space
    with pytest.raises(InputError, match="observation='events' shows"):
        evaluate(spaced, beliefs, 2)
    with pytest.warns(SetupWarning, match="scored without Slipping"):
        evaluate(PriorityPolicy(problem, (1, 2)), Slipping(events, True), 2)
