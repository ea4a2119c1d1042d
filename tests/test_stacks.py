"""Generated stacks of the libraries' wrappers, under ``evaluate`` and ``Scheduler``.

The expected values come from stepping the user's own environment by hand, on the same episodes.
"""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from bayesqueue_gym import Scheduler, agents, evaluate, load_scenario
from bayesqueue_gym.engine.episodes import EVALUATION, draw_episodes, seed_sequence
from bayesqueue_gym.errors import SetupWarning, UnsupportedError
from tests.test_scheduler import report_step

ID, SOURCE, EPISODES, STEPS = "BayesQueue-v0", load_scenario("exploration"), 3, 40
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:gymnasium")


def open_box(env, more=0):
    (width,) = env.observation_space.shape
    return spaces.Box(-np.inf, np.inf, (width + more,), np.float32)


def appending(read, more=1):
    """A wrapper that shows ``read(env)`` too, by a function that holds on to the environment."""
    return lambda env: wrappers.TransformObservation(
        env, lambda o: np.float32([*o, *np.ravel(read(env))]), open_box(env, more)
    )


def timed(env):
    return wrappers.TimeLimit(env, 10_000)


def frozen(normalizer):
    shape = normalizer.obs_rms.mean.shape
    normalizer.obs_rms.update(np.random.default_rng(0).normal(2, 3, (50, *shape)))
    normalizer.update_running_mean = normalizer.training = False
    return normalizer


PASSIVE = [Monitor, wrappers.NormalizeReward, timed, lambda env: wrappers.ClipReward(env, 0, 1)]
MEMORYLESS = [
    lambda env: frozen(wrappers.NormalizeObservation(env)),
    lambda env: ActionMasker(env, lambda inner: inner.unwrapped.action_masks()),
    lambda env: wrappers.TransformObservation(env, np.negative, open_box(env)),
    lambda env: wrappers.TransformAction(env, lambda a: -a % 3, spaces.Discrete(3)),
    lambda env: wrappers.DtypeObservation(env, np.float64),
    appending(lambda env: env.unwrapped.action_masks(), 3),
    lambda env: appending(lambda inner: inner.spec.max_episode_steps / 999)(timed(env)),
]
REMEMBERING = [
    lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
    lambda env: wrappers.TimeAwareObservation(timed(env)),
    lambda env: TimeFeatureWrapper(Monitor(env), 50),
    lambda env: wrappers.DelayObservation(env, 2),
    lambda env: appending(lambda inner: inner._elapsed_steps)(timed(env)),
    lambda env: appending(lambda inner: len(inner.rewards))(Monitor(env)),
]
VECTORS = {
    None: [],
    vec_env.DummyVecEnv: [
        vec_env.VecMonitor,
        vec_env.VecCheckNan,
        lambda envs: frozen(vec_env.VecNormalize(envs)),
        lambda envs: vec_env.VecFrameStack(envs, 2),
    ],
    gym.vector.SyncVectorEnv: [
        wrappers.vector.RecordEpisodeStatistics,
        wrappers.vector.NormalizeReward,
        lambda envs: frozen(wrappers.vector.NormalizeObservation(envs)),
        lambda envs: wrappers.vector.TransformObservation(envs, np.tanh),
    ],
}


def generated(seed, kinds=(*PASSIVE, *MEMORYLESS, *REMEMBERING), outer=4):
    """An environment of up to three single wrappers, perhaps in a vector with up to two more."""
    random = np.random.default_rng(seed)
    layers = [kinds[j] for j in random.permutation(len(kinds))[: random.integers(4)]]
    kind = list(VECTORS)[seed % 3]

    def single():
        env = gym.make(ID, scenario=SOURCE, on_empty="next")
        for layer in layers:
            env = layer(env)
        return env

    env = kind([single] * EPISODES) if kind else single()
    for j in random.permutation(outer)[: random.integers(3) if kind else 0]:
        env = VECTORS[kind][j](env)
    return env


def hashing(observations):
    """A policy whose action changes with any entry of its observation."""
    rows = np.asarray(observations, np.float64)
    return 1 + np.floor(37 * rows @ np.sqrt(2 + np.arange(rows.shape[1]))).astype(int) % 2


def steps_by_hand(env, policy, keys):
    """Yield the cores after the reset, and after each step of the user's own environment."""
    if isinstance(env, gym.Env):
        for key in keys:
            observation, _ = env.reset(seed=key)
            yield 0, [env.unwrapped]
            for t in range(STEPS):
                observation = env.step(policy(observation[None])[0])[0]
                yield t + 1, [env.unwrapped]
        return
    cores = [member.unwrapped for member in env.unwrapped.envs]
    is_sb3 = isinstance(env, vec_env.VecEnv)
    if is_sb3:
        env.unwrapped._seeds = keys
    observations = env.reset() if is_sb3 else env.reset(seed=keys)[0]
    yield 0, cores
    for t in range(STEPS):
        observations = env.step(policy(observations))[0]
        yield t + 1, cores


def returns_by_hand(env, policy):
    keys = draw_episodes(SOURCE, EPISODES, seed_sequence(0, EVALUATION)).keys.tolist()
    paid = [
        [SOURCE.discount_factor**t * core._buffers[4][0, 0] for core in cores]
        for t, cores in steps_by_hand(env, policy, keys)
        if t
    ]
    shape = (EPISODES, STEPS) if isinstance(env, gym.Env) else (STEPS, EPISODES)
    return np.reshape(paid, shape).sum(axis=shape.index(STEPS))


@pytest.mark.parametrize("seed", range(90))
def test_a_users_policy_earns_what_it_does_in_the_users_own_environment(seed):
    env = generated(seed)
    result = evaluate(hashing, env, EPISODES, horizon=STEPS)
    np.testing.assert_allclose(result.returns, returns_by_hand(env, hashing))
    assert not result.sees_truth
    assert all("masked action" in note for note in result.warnings)


@pytest.mark.parametrize("seed", range(90, 120))
def test_our_policies_play_bare_or_say_what_they_play_through(seed):
    for policy in (agents.PriorityPolicy(SOURCE, (2, 1)), agents.pretrained(SOURCE)):
        env, bare = generated(seed), evaluate(policy, SOURCE, EPISODES, horizon=STEPS)
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                result = evaluate(policy, env, EPISODES, horizon=STEPS)
            except ValueError as refusal:  # It was shown what is no state, and was warned of that.
                assert "observation: " in str(refusal)
                assert "take what it shows for the state" in str(said[0].message)
                continue
        expected = bare.returns
        if result.wrappers:
            expected = returns_by_hand(env, lambda o, policy=policy: policy.predict(o)[0])
        np.testing.assert_allclose(result.returns, expected)
        unexplained = not np.allclose(result.returns, bare.returns) and not result.warnings
        assert not unexplained or "TransformAction" in result.wrappers


@pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")
@pytest.mark.parametrize("seed", range(120, 156))
def test_a_scheduler_chooses_as_the_policy_does_in_the_environment(seed):
    env = generated(seed, (*PASSIVE, *MEMORYLESS), outer=3)
    scheduler, chosen, before = Scheduler(hashing, env), None, None
    shadow = gym.make(ID, scenario=SOURCE, observation="events")
    for t, (core, *_) in steps_by_hand(env, hashing, [5] * (1 if seed % 3 == 0 else EPISODES)):
        if t == 0:
            before, _ = shadow.reset(seed=5)
        else:
            served = int(core._simulator.states["serving"][0, 0, 0])
            assert chosen == [None, *SOURCE.class_names][served]
            after = shadow.step(served)[0]
            report_step(scheduler, served, before, after)
            before = after
        chosen = scheduler.choose()


@pytest.mark.parametrize("seed", range(18))
def test_a_scheduler_refuses_every_memory_and_clock(seed):
    env = REMEMBERING[seed // 3](generated(3 * seed, (*PASSIVE, *MEMORYLESS)))
    if seed % 3:
        env = list(VECTORS)[seed % 3]([lambda: env])
    with pytest.raises(UnsupportedError, match="needs an environment's steps"):
        Scheduler(hashing, env)


class Counting(gym.ObservationWrapper):
    """Its clock shows only after more steps than any rehearsal takes."""

    steps = 0

    def reset(self, **options):
        self.steps = 0
        return super().reset(**options)

    def observation(self, o):
        self.steps += 1
        return o * (self.steps < 5_000)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [(Counting, "keeps something"), (lambda env: wrappers.StickyAction(env, 0.5), "at random")],
)
def test_a_scheduler_says_what_it_cannot_check(wrap, message):
    with pytest.warns(SetupWarning, match=message):
        Scheduler(hashing, wrap(gym.make(ID, scenario=SOURCE)))


def test_a_shortcut_that_would_change_the_observations_is_not_taken():
    # Only the vector turns this wrapper's float64 into the float32 of its space.
    def single():
        env = gym.make(ID, scenario=SOURCE, on_empty="next")
        return wrappers.TransformObservation(env, lambda o: o / np.float64(3), open_box(env))

    seen = set()
    evaluate(lambda o: seen.add(o.dtype) or hashing(o), vec_env.DummyVecEnv([single]), 2, horizon=3)
    assert seen == {np.dtype(np.float32)}


def test_the_users_environment_is_left_as_it_was():
    env = TimeFeatureWrapper(Monitor(timed(gym.make(ID, scenario=SOURCE, on_empty="next"))))
    env.reset(seed=1), env.step(1)
    untouched = copy.deepcopy(env)
    evaluate(hashing, env, 2, horizon=5)
    for _ in range(30):
        np.testing.assert_equal(env.step(2), untouched.step(2))
