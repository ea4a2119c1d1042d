"""Copies over read-only or shared memory go on as their originals do."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import joblib
import numpy as np
import pytest

from bayesqueue_gym import Scheduler, agents, evaluate
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.stepping import redraw_lanes

NAME = "exploration"
ROWS = np.column_stack([np.arange(300) % 7, np.arange(300) % 5, np.linspace(0.01, 0.99, 300)])


def use(thing):
    if isinstance(thing, gym.Env):
        return [thing.step(2)[0] for _ in range(30)] + [thing.reset()[0]]
    if isinstance(thing, gym.vector.VectorEnv):
        return [thing.step(np.full(thing.num_envs, 2))[4]["regret"] for _ in range(30)]
    if isinstance(thing, Scheduler):
        return [thing.arrive("class 2"), thing.choose()]
    if isinstance(thing, ClassFeatures):
        return thing(ROWS)
    return thing.predict(ROWS)[0], evaluate(thing, episodes=3, horizon=30).regrets


def used_things():
    envs = gym.make("BayesQueue-v0", scenario=NAME), gym.make_vec("BayesQueue-v0", 9, scenario=NAME)
    for env in envs:
        env.reset(seed=0)
    policies = agents.pretrained(NAME), agents.ThompsonPolicy(NAME, redraw="event", seed=0)
    things = [*envs, *policies, Scheduler(agents.pretrained(NAME), seed=0), ClassFeatures(NAME)]
    for thing in things:
        use(thing)
    return things


@pytest.mark.slow
def test_joblibs_workers_get_every_array_as_a_read_only_map():
    things = used_things()
    results = joblib.Parallel(2, max_nbytes=1, timeout=600)(joblib.delayed(use)(x) for x in things)
    np.testing.assert_equal(results, [use(thing) for thing in things])


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_what_joblib_loads_as_a_map_is_whole_and_leaves_the_file_alone(mode, tmp_path):
    for number, thing in enumerate(used_things()):
        joblib.dump(thing, path := tmp_path / str(number))
        stored = path.read_bytes()
        np.testing.assert_equal(use(joblib.load(path, mmap_mode=mode)), use(thing))
        assert path.read_bytes() == stored


def test_lanes_with_tables_of_their_own_are_copied_too():
    from tests.released.wider import OWN

    envs, buffers, file = (
        gym.make_vec("BayesQueue-v0", 3, scenario=OWN["open-pool"]),
        [],
        io.BytesIO(),
    )
    envs.reset(seed=0)
    pickle.dump(envs, file, 5, buffer_callback=buffers.append)
    other = pickle.loads(file.getvalue(), buffers=[bytes(buffer.raw()) for buffer in buffers])
    for vector_env in (envs, other):
        vector_env.reset()
    np.testing.assert_equal(use(other), use(envs))


def test_no_kernel_writes_to_records_in_read_only_memory():
    simulator = gym.make_vec("BayesQueue-v0", 2, scenario=NAME)._simulator
    simulator.states.flags.writeable = False
    with pytest.raises(Exception, match="readonly"):
        redraw_lanes(simulator.constants, simulator.states, np.ones(2, bool))


def test_threads_can_share_a_policy_and_its_features():
    policy, features = agents.pretrained(NAME), ClassFeatures(NAME)

    def work(shift):
        rows = np.roll(ROWS, shift, axis=0)[: 300 - shift % 2]
        return policy.predict(rows)[0], features(rows)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(work, range(400))), [*map(work, range(400))])
