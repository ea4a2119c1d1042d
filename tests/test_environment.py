import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from bayesqueue_gym import load_scenario
from bayesqueue_gym.agents import PriorityPolicy
from bayesqueue_gym.presets import PRESETS
from tests.support import MIXED, known, python, queue, scenario, two_point, within

ID = "BayesQueue-v0"


def play(env, actions):
    return [(o.tolist(), r, t, u, i["regret"]) for o, r, t, u, i in map(env.step, actions)]


@pytest.mark.parametrize("source", [*PRESETS, MIXED], ids=[*PRESETS, "mixed"])
def test_gymnasium_checker_passes_without_a_warning(source):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(ID, scenario=source).unwrapped
        check_env(env)
    env.reset(seed=0)
    env.action_space.seed(0)
    assert all(env.step(env.action_space.sample())[0] in env.observation_space for _ in range(300))


def test_spec_is_json_and_the_module_prefix_works_in_a_fresh_process():
    assert json.loads(gym.spec(ID).to_json())["kwargs"] == {"scenario": "paper"}
    code = "import gymnasium as g; print(g.make('bayesqueue_gym:BayesQueue-v0').reset(seed=0)[0])"
    assert python(code) == "[0.  0.  0.5 0.5]"


def test_step_returns_python_scalars_and_fresh_arrays():
    env = gym.make(ID, scenario="exploration")
    first, info = env.reset(seed=0)
    steps = [env.step(action) for action in (np.array(2), np.int32(1), 2.0, *[2] * 30)]
    assert first.tolist() == pytest.approx([20, 10, 0.3])
    assert info["action_mask"].dtype == np.int8
    assert env.unwrapped.action_masks().dtype == bool
    assert [type(part) for part in steps[0][1:4]] == [float, bool, bool]
    assert not np.shares_memory(steps[0][0], steps[1][0])
    assert not np.shares_memory(steps[0][4]["action_mask"], steps[1][4]["action_mask"])


def test_mask_allows_waiting_classes_and_idling_only_when_empty():
    env = gym.make(ID, scenario=scenario(0.1, queue(1, 4, known(1)), queue(1, 4, known(2))))
    env.reset(seed=1)
    seen = set()
    for t in range(400):
        observation, *_, info = env.step(1 + t // 5 % 2)
        expected = [not observation.any(), *(observation > 0)]
        assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist() == expected
        seen.add(tuple(expected))
    assert len(seen) == 4


@pytest.mark.parametrize(
    ("on_empty", "action", "served"),
    [
        ("idle", 1, None),
        ("idle", 0, None),
        ("next", 0, 2),
        ("next", 1, 2),
        ("next", 3, 4),
        ("next", 5, 2),
    ],
)
def test_a_masked_action_idles_or_moves_on_cyclically(on_empty, action, served):
    classes = [queue(0, 1, known(k), initial_queue=(k % 2 == 0 and 3) or 0) for k in range(1, 6)]
    env = gym.make(ID, scenario=scenario(0.1, *classes), on_empty=on_empty)
    env.reset(seed=0)
    assert env.step(action)[1] == (served or 0)  # With no arrivals, a served step completes.


@pytest.mark.parametrize("action", [-1, 3, 1.5, np.nan, "1", None, [1, 2], [1], True, 2**70])
def test_a_bad_action_raises_and_changes_nothing(action):
    env, twin = gym.make(ID).unwrapped, gym.make(ID).unwrapped
    env.reset(seed=3), twin.reset(seed=3)
    with pytest.raises(ValueError, match=r"action: got .* Accepted"):
        env.step(action)
    assert play(env, [1, 2] * 20) == play(twin, [1, 2] * 20)


@pytest.mark.parametrize(
    "option",
    [
        {"reward": "regrets"},
        {"on_empty": 1},
        {"ending": "never"},
        {"horizon": 0},
        {"horizon": 2.5},
        {"horizon": 10**10},
        {"regret_info": "no"},
    ],
)
def test_a_bad_option_names_itself(option):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=f"{next(iter(option))}: got .* Accepted"):
            make(ID, **option)


def test_a_bad_reset_changes_nothing():
    env = gym.make(ID).unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    for bad in ({"seed": -1}, {"seed": 1.5}, {"seed": 1, "options": {"horizon": 5}}):
        with pytest.raises(ValueError, match="Accepted"):
            env.reset(**bad)
    assert play(env, [1] * 30) == play(twin, [1] * 30)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))]
)
def test_a_copy_goes_on_identically_and_independently(clone):
    env = gym.make(ID, scenario=MIXED).unwrapped
    env.reset(seed=5)
    actions = np.random.default_rng(0).integers(7, size=80)
    play(env, actions)
    twin = clone(env)
    ahead = play(env, actions), env.reset()[0].tolist(), play(env, actions), env.truth.tolist()
    assert ahead == (
        play(twin, actions),
        twin.reset()[0].tolist(),
        play(twin, actions),
        twin.truth.tolist(),
    )


def test_every_policy_meets_the_same_truth_arrivals_and_rewards():
    source = MIXED.model_copy(
        update={"classes": tuple(c.model_copy(update={"holding_cost": 0.0}) for c in MIXED.classes)}
    )

    def history(order):
        env, policy = gym.make(ID, scenario=source, horizon=10**4), PriorityPolicy(source, order)
        before, _ = env.reset(seed=11)
        arrivals, rewards = [], [[] for _ in order]
        for _ in range(1500):
            after, reward, *_ = env.step(policy.predict(before)[0])
            change, before = after[:6] - before[:6], after
            arrivals.append((change > 0).tolist())
            if change.min() < 0:
                rewards[change.argmin()].append(reward)
        return env.unwrapped.truth.tolist(), arrivals, [of_class[:25] for of_class in rewards]

    assert history([1, 2, 3, 4, 5, 6]) == history([6, 5, 4, 3, 2, 1])


def test_default_horizon_is_where_the_discount_falls_below_a_thousandth():
    env, factor = gym.make(ID, scenario="paper-fast"), load_scenario("paper-fast").discount_factor
    env.reset(seed=0)
    length = next(t for t in range(1, 5000) if env.step(1)[3])
    assert factor == pytest.approx(7.6 / 7.64)
    assert factor**length < 1e-3 <= factor ** (length - 1)


def first_episode_sums(source, discount, **options):
    """Each environment's summed rewards and losses under priority to class 2."""
    envs, policy = (
        gym.make_vec(ID, 20_000, scenario=source, **options),
        PriorityPolicy(source, (2, 1)),
    )
    observations, _ = envs.reset(seed=0)
    sums, weights = np.zeros((2, 20_000)), np.ones(20_000)
    while weights.any():
        observations, rewards, terminated, truncated, info = envs.step(
            policy.predict(observations)[0]
        )
        sums += weights * [rewards, info["regret"]]
        weights *= discount * ~(terminated | truncated)
    return sums


def agree(first, second):
    difference = first - second
    return within(difference.mean(), difference.std() / np.sqrt(len(difference)), 0)


@pytest.mark.parametrize("truth", [{}, {"truth": 0.9}])
def test_reward_modes_and_the_geometric_ending_measure_the_same_thing(truth):
    source = scenario(
        0.6,
        queue(1, 3, two_point(20, 2, 0.9, 0.1), initial_queue=3, holding_cost=1, **truth),
        queue(1, 3, known(10), initial_queue=3),
    )
    factor = source.discount_factor
    sampled, loss = first_episode_sums(source, factor, horizon=140)
    assert agree(sampled, first_episode_sums(source, factor, horizon=140, reward="expected")[0])
    assert agree(loss, -first_episode_sums(source, factor, horizon=140, reward="regret")[0])
    undiscounted = first_episode_sums(source, 1.0, ending="geometric")
    assert agree(sampled, undiscounted[0])
    assert agree(loss, undiscounted[1])
    assert not agree(sampled * factor, undiscounted[0])  # The test can see one factor of β.


def test_regret_can_be_left_out():
    env = gym.make(ID, scenario="many-classes", regret_info=False, reward="regret")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(0)
    assert reward < 0
    assert list(info) == ["action_mask"]


def test_a_belief_that_rounds_to_certainty_comes_back():
    envs = gym.make_vec(
        ID, 64, scenario=scenario(1e-3, queue(1, 1, two_point(prior=1 - 1e-12), truth=0.4))
    )
    first, _ = envs.reset(seed=0)
    for _ in range(5000):
        last, *_ = envs.step(np.ones(64, dtype=int))
    assert 0.999999 < first[0, 1] < 1
    assert np.all((last[:, 1] > 0) & (last[:, 1] < 1e-6))


def test_rendering_shows_the_state():
    env = gym.make(ID, scenario=MIXED, render_mode="ansi")
    env.reset(seed=0)
    env.step(5)
    assert env.render().splitlines()[5].startswith("> class 5")
    env = gym.make(ID, scenario=MIXED, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(5)
    assert before.dtype == np.uint8
    assert before.shape == env.render().shape == (400, 640, 3)
    assert (before[60:] != env.render()[60:]).any()


def test_record_video_writes_a_file(tmp_path):
    env = gym.make(ID, horizon=8, render_mode="rgb_array")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "videos")) as env:
        env.reset(seed=0)
        play(env, [1] * 8)
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000
