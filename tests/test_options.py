"""The environments' ids, starts and attributes: nothing is accepted and then ignored."""

import copy
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import PriorityPolicy
from bayesqueue_gym.envs.features import BOUNDS, ClassFeatures
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.presets import ENV_IDS, PRESETS
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_of
from bayesqueue_gym.train import make_sb3_env
from bayesqueue_gym.wrappers import MaskInObservation
from tests.support import MIXED, within
from tests.test_vector import assert_same

ID = "BayesQueue-v0"


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_each_presets_id_passes_the_checker_and_shows_small_numbers(env_id):
    env = gym.make(env_id)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=True)
    assert env.unwrapped.scenario == load_scenario(ENV_IDS[env_id])
    assert np.abs([env.observation_space.low, env.observation_space.high]).max() <= 5


@pytest.mark.kernels
def test_features_and_scales_change_nothing_else():
    plain = gym.make_vec(ID, 5, scenario=MIXED, horizon=30, autoreset_mode="SameStep")
    options = {"scenario": MIXED, "horizon": 30, "observation": "features", "reward_scale": 0.25}
    native = gym.make_vec(ID, 5, autoreset_mode="SameStep", **options)
    sync = gym.make_vec(ID, 5, "sync", vector_kwargs={"autoreset_mode": "SameStep"}, **options)
    for envs in (plain, native, sync):
        envs.reset(seed=1)
    for actions in np.random.default_rng(0).integers(7, size=(70, 5)):
        (beliefs, rewards, *_), result = plain.step(actions), native.step(actions)
        assert_same(result, sync.step(actions))
        expected = np.clip(ClassFeatures(MIXED)(beliefs), *BOUNDS[:, :7]).reshape(5, -1)
        np.testing.assert_allclose(result[0], expected, atol=1e-4)
        np.testing.assert_array_equal(result[1], rewards / 4)


def test_the_automatic_scale_is_one_over_the_regret_of_never_learning():
    fixed = evaluate(PriorityPolicy("paper-fast", (2, 1)), episodes=20_000)
    assert within(
        fixed.value,
        fixed.value_se,
        clairvoyant_of(load_scenario("paper-fast")).value_without_learning(),
    )
    scale = gym.make("BayesQueue-PaperFast-v0").unwrapped.reward_scale
    assert scale * fixed.regret == pytest.approx(1, rel=0.1)


def test_mask_in_observation():
    env = MaskInObservation(gym.make(ID, scenario="exploration"), "observations", "action_mask")
    env = gym.make(EnvSpec.from_json(env.spec.to_json()))
    for observation, *_, info in (env.reset(seed=0), env.step(1)):
        assert observation in env.observation_space
        assert observation["action_mask"].tolist() == info["action_mask"].tolist() == [0, 1, 1]
    narrow = gym.wrappers.TransformAction(gym.make(ID), abs, gym.spaces.Discrete(2))
    with pytest.raises(InputError, match="3 entries for 2 actions"):
        MaskInObservation(narrow).reset()


@pytest.mark.kernels
def test_a_chosen_start_draws_the_truth_from_its_belief():
    start = [1, 2, 3, 4, 5, 6, 0.9, 8, 2, 12, 3, 6, 10, -1, 0.04]
    envs = gym.make_vec(ID, 20_000, scenario=MIXED, regret_info=False)
    observations, _ = envs.reset(seed=0, options={"observation": start})
    np.testing.assert_array_equal(observations, np.float32([start] * 20_000))
    # The means of θ under each family's posterior, from their textbook formulas.
    for truths, mean in zip(envs.truth.T[1:], (0.75, 0.8, 4, 0.6, -1), strict=True):
        assert within(truths.mean(), truths.std() / 20_000**0.5, mean)


def test_a_chosen_start_is_the_scenario_that_starts_there():
    data = load_scenario("exploration").to_dict()
    data["classes"][0]["initial_queue"], data["classes"][1]["initial_queue"] = 2, 7
    data["classes"][1]["reward"]["prior"] = 0.75
    moved, native = gym.make(ID, scenario=data), gym.make_vec(ID, 2, scenario="exploration")
    single, options = gym.make(ID, scenario="exploration"), {"observation": [2, 7, 0.75]}
    moved.reset(seed=4), single.reset(seed=4, options=options), native.reset(seed=0)
    rows = {"observation": [[0, 0, 0.5], [2, 7, 0.75]], "reset_mask": np.array([False, True])}
    assert native.reset(seed=3, options=rows)[0][:, 1].tolist() == [10, 7]
    for _ in range(40):
        expected, got, lanes = moved.step(2), single.step(2), native.step([2, 2])
        assert got[0] == pytest.approx(expected[0]) == lanes[0][1]
        assert got[4]["regret"] == pytest.approx(expected[4]["regret"])
    assert single.reset()[0].tolist() == pytest.approx([20, 10, 0.3])

    adapter = make_sb3_env("exploration", 2)
    adapter.set_options([{"observation": [1, 1, 0.5]}, {"observation": [2, 2, 0.25]}])
    assert adapter.reset().tolist() == [[1, 1, 0.5], [2, 2, 0.25]]


@pytest.mark.parametrize(
    "start", [[1, 1], [1.5, 1, 0.5], [-1, 1, 0.5], [1, 1, 2], [[1, 1, 0.5]] * 3, None]
)
def test_a_bad_start_is_refused(start):
    for env in (gym.make(ID, scenario="exploration"), gym.make_vec(ID, 2, scenario="exploration")):
        with pytest.raises(InputError, match=r"observation: .* Accepted"):
            env.reset(options={"observation": start})


@pytest.mark.kernels
@pytest.mark.parametrize(
    "build", [lambda: gym.make(ID, scenario="beta"), lambda: gym.make_vec(ID, 2, scenario="beta")]
)
def test_a_new_generator_redraws_the_future_and_keeps_the_present(build):
    env = build()
    env.reset(seed=1)
    action = 2 * np.ones(env.action_space.shape, int)

    def future(seed):
        twin = copy.deepcopy(env)
        twin.np_random = np.random.default_rng(seed)
        np.testing.assert_array_equal(twin.unwrapped.truth, env.unwrapped.truth)
        steps = np.array([twin.step(action)[0] for _ in range(60)])
        twin.reset()
        return steps.tobytes(), twin.unwrapped.truth.tobytes()

    assert future(0) == future(0)
    assert all(len(set(part)) == 5 for part in zip(*map(future, range(5)), strict=True))


VECTORS = {
    "native": lambda: gym.make_vec(ID, 2, scenario="exploration"),
    "sync": lambda: gym.make_vec(ID, 2, "sync", scenario="exploration"),
    "sb3": lambda: make_sb3_env("exploration", 2),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_set_attr_takes_effect_or_raises(kind):
    envs = VECTORS[kind]()
    envs.set_attr("horizon", 40)
    envs.set_attr("on_empty", "next")
    for name, value in (
        ("reward", "regret"),
        ("scenario", "paper"),
        ("reward_scale", 2),
        ("horizon", 0),
    ):
        with pytest.raises(InputError, match=name):
            envs.set_attr(name, value)
    envs.reset()
    steps = [envs.step(np.zeros(2, int)) for _ in range(40)]
    assert [step[-2].all() for step in steps] == [False] * 39 + [True]
    assert sum(step[1].sum() for step in steps) > 0  # Under "idle", action 0 earns nothing.
    assert [*envs.get_attr("horizon"), *envs.get_attr("reward")] == [40, 40, "sampled", "sampled"]
    if kind != "sync":
        with pytest.warns(UserWarning, match="never reads it"):
            envs.set_attr("horizn", 5)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_mixed_scenarios_equal_a_sync_vector_of_them(mode):
    names, options = ["switching-curve", "exploration"], {"horizon": "short", "reward": "regret"}
    native = gym.make_vec(ID, 5, scenario=names, autoreset_mode=mode, **options)
    makers = [lambda i=i: gym.make(ID, scenario=names[i % 2], **options) for i in range(5)]
    sync = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    assert_same(native.reset(seed=3), sync.reset(seed=3))
    for actions in np.random.default_rng(0).integers(3, size=(120, 5)):
        assert_same(native.step(actions), sync.step(actions))
    for name in ("scenario", "horizon", "on_empty", "truth", "action_masks", "action_space"):
        np.testing.assert_equal(native.call(name), sync.call(name))
    with pytest.raises(InputError, match="differ"):
        _ = native.scenario
    for wrong in (["paper", "beta"], [], ["paper"] * 6):
        with pytest.raises(InputError, match=r"scenario: .* Accepted"):
            gym.make_vec(ID, 5, scenario=wrong)


def test_the_spec_is_plain_json_and_makes_the_environment_again(tmp_path):
    (file := tmp_path / "mine.toml").write_bytes(PRESETS["beta"].read_bytes())
    beta = load_scenario("beta")
    sources = [beta, file, str(file), gym.make(ID, scenario="beta"), beta.to_dict()]
    specs = [gym.make(ID, scenario=s, horizon=np.int64(7)).spec.to_json() for s in sources]
    mode = gym.vector.AutoresetMode.SAME_STEP
    vector = gym.make_vec(ID, 2, scenario=[file, "beta"], autoreset_mode=mode).spec.to_json()
    file.unlink()
    for text in specs:
        env = gym.make(EnvSpec.from_json(text)).unwrapped
        assert (env.scenario, env.horizon) == (beta, 7)
    assert gym.make_vec(EnvSpec.from_json(vector)).get_attr("scenario") == (beta, beta)
    env.horizon = 9
    assert json.loads(env.spec.to_json())["kwargs"]["horizon"] == 9


def test_evaluate_policy_reports_true_returns_however_rewards_are_scaled():
    def mean_return(wrap=lambda env: env, **options):
        env = wrap(make_sb3_env("exploration", 4, seed=0, horizon=50, **options))
        policy = type("Two", (), {"predict": lambda s, o, **k: (np.full(len(o), 2), None)})()
        return evaluate_policy(policy, env, 8)[0]

    assert mean_return(reward_scale=0.01) == pytest.approx(mean_return())
    assert mean_return(VecNormalize) == pytest.approx(mean_return())


def test_options_that_a_builder_leaves_out_are_named():
    with pytest.warns(SetupWarning, match="leaves out on_empty"):
        make_sb3_env(gym.make(ID, on_empty="next"), 2)
