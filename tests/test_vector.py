import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from scipy import optimize

from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from tests.support import MIXED, known, queue, scenario

ID = "BayesQueue-v0"


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, np.ndarray) and theirs.dtype != object:
        np.testing.assert_array_equal(ours, theirs, strict=True)
    elif theirs is None:
        assert ours is None
    else:
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)


def pair(count, mode, **options):
    native = gym.make_vec(ID, count, autoreset_mode=mode, **options)
    sync = gym.make_vec(ID, count, "sync", vector_kwargs={"autoreset_mode": mode}, **options)
    assert isinstance(native, BayesQueueVectorEnv)
    return native, sync


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "options",
    [
        {"scenario": MIXED, "ending": "geometric", "horizon": 20, "on_empty": "next"},
        {"scenario": "paper-fast", "reward": "regret", "max_episode_steps": 17},
        {"scenario": MIXED, "reward": "expected", "horizon": 1, "regret_info": False},
    ],
)
@pytest.mark.kernels
def test_native_equals_sync_step_for_step(mode, options):
    native, sync = pair(37, mode, **options)  # 37 lanes use both the SIMD and the scalar code.
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    sync.action_space.seed(0)
    endings = 0
    for t in range(70):
        actions = sync.action_space.sample()
        result = sync.step(actions)
        assert_same(native.step(actions), result)
        over = result[2] | result[3]
        endings += over.sum()
        if over.any() and (mode is AutoresetMode.DISABLED or t % 7 == 0):
            assert_same(*(env.reset(options={"reset_mask": over.copy()}) for env in (native, sync)))
    assert endings > 100


def test_seed_lists_and_partial_resets():
    native, sync = pair(3, "NextStep", scenario=MIXED)
    mask = np.array([True, False, True])
    for arguments in (
        {"seed": [5, 2**80, 5]},
        {"seed": [None, 9, None]},
        {"seed": 40, "options": {"reset_mask": mask}},
        {},
    ):
        assert_same(
            native.reset(**copy.deepcopy(arguments)), sync.reset(**copy.deepcopy(arguments))
        )
        assert_same(native.truth, np.array(sync.get_attr("truth")))
        for _ in range(9):
            assert_same(native.step(np.array([2, 3, 5])), sync.step(np.array([2, 3, 5])))


def test_unseeded_environments_differ():
    first, second = (gym.make_vec(ID, 4, scenario="lognormal") for _ in range(2))
    first.reset(), second.reset()
    assert len({*first.truth.flat, *second.truth.flat}) == 16


@pytest.mark.parametrize(("limit", "length"), [(None, 12), (-1, 12), (5, 5), (99, 12)])
def test_max_episode_steps(limit, length):
    envs = gym.make_vec(ID, 2, horizon=12, max_episode_steps=limit)
    envs.reset(seed=0)
    assert next(t for t in range(1, 99) if envs.step([1, 1])[3].all()) == length


def test_metadata_is_per_instance():
    modes = [gym.make_vec(ID, 1, autoreset_mode=mode) for mode in ("SameStep", "disabled")]
    assert [env.metadata["autoreset_mode"].name for env in modes] == ["SAME_STEP", "DISABLED"]
    assert BayesQueueVectorEnv.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    with pytest.raises(ValueError, match="autoreset_mode"):
        gym.make_vec(ID, 1, autoreset_mode="sometimes")


def test_returned_arrays_are_never_overwritten():
    envs = gym.make_vec(ID, 8, scenario=MIXED, horizon=5, autoreset_mode="SameStep")
    results = [envs.reset(seed=0)]
    copies = copy.deepcopy(results)
    for _ in range(12):
        results.append(envs.step(envs.action_space.sample()))
        copies.append(copy.deepcopy(results[-1]))
    assert_same(results, copies)


@pytest.mark.parametrize(
    "actions", [[1, 1, 3], [1, -1, 1], [1, 0.5, 1], [1, 1], [[1], [1], [1]], 1]
)
def test_a_bad_batch_raises_and_changes_nothing(actions):
    envs = gym.make_vec(ID, 3, horizon=4)
    envs.reset(seed=0)
    for _ in range(9):  # Some of these steps are autoresets.
        twin = pickle.loads(pickle.dumps(envs))
        with pytest.raises(ValueError, match=r"action: got .* Accepted"):
            envs.step(np.array(actions))
        assert_same(envs.step(np.array([1, 2, 1])), twin.step(np.array([1, 2, 1])))


def test_bad_resets_and_stepping_past_the_end_raise():
    envs = gym.make_vec(ID, 2, horizon=1, autoreset_mode="Disabled")
    envs.reset(seed=0)
    for bad in ({"seed": [1]}, {"seed": [1, -2]}, {"options": {"reset_mask": [True, False]}}):
        with pytest.raises(ValueError, match="Accepted"):
            envs.reset(**bad)
    envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])


def test_async_workers_can_fork_after_threads_have_run():
    from bayesqueue_gym import evaluate
    from bayesqueue_gym.agents import RandomPolicy

    evaluate(RandomPolicy("beta"), episodes=2000, threads=2)
    forked, native = gym.make_vec(ID, 2, "async"), gym.make_vec(ID, 2)
    try:
        assert_same(native.reset(seed=1), forked.reset(seed=1))
        assert_same(native.step([1, 2]), forked.step([1, 2]))
    finally:
        forked.close()


@pytest.mark.slow
def test_the_regret_of_twenty_classes_is_the_closed_form():
    # The sum in the manual, with each η from a bracketing root finder. So many classes take a
    # loop of their own.
    random = np.random.default_rng(0)
    arrival, service, pay = random.uniform([0.1, 2, 1], [0.3, 5, 9], (20, 3)).T
    starts = random.integers(0, 3, 20)
    rows = zip(arrival, service, pay, starts.tolist(), strict=True)
    source = scenario(0.1, *(queue(a, s, known(r), initial_queue=q) for a, s, r, q in rows))
    order = np.argsort(-service * pay)
    gaps, expected = -np.diff((service * pay)[order], append=0), np.zeros(21)
    for j, gap in enumerate(gaps):
        top = order[: j + 1]
        eta = optimize.brentq(
            lambda x, top=top: 0.1 + (arrival * x / (service + x))[top].sum() - x,
            0.1,
            9,
            xtol=1e-14,
        )
        unserved = ~np.isin(np.arange(21), top[starts[top] > 0] + 1)
        expected += unserved * gap * (1 - np.prod((service / (service + eta))[top] ** starts[top]))
    envs = gym.make_vec("BayesQueue-v0", 21, scenario=source)
    envs.reset(seed=0)
    found = envs.step(np.arange(21))[4]["regret"]
    assert found == pytest.approx(expected / (source.step_rate + 0.1), rel=1e-9)
