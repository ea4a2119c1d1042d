"""What ``evaluate`` gives a policy, what it takes from a model, and what it warns of.

Expected values are the scores of equivalent plain policies on the same episodes.
"""

import inspect
import json
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from bayesqueue_gym import compare, evaluate, load_scenario
from bayesqueue_gym.agents import ExactDPPolicy, PriorityPolicy, ThompsonPolicy
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.train import load_policy, make_sb3_env
from tests.support import cli

pytestmark = pytest.mark.filterwarnings("error::bayesqueue_gym.errors.SetupWarning")

NAME = "switching-curve"
SOURCE = load_scenario(NAME)


def longest(o):
    return o[:, :2].argmax(axis=1) + 1


def score(policy, *arguments, **options):
    return evaluate(policy, *arguments, episodes=12, **options).regret


def acting(model, prepare=lambda o: o):
    return lambda o: model.predict(prepare(o), deterministic=True)[0]


class Forward:
    def __init__(self, model):
        self.model = model

    def predict(self, observations, **options):
        return self.model.predict(observations, **options)


@pytest.mark.parametrize("kind", [PPO, MaskablePPO, RecurrentPPO])
def test_a_predict_with_any_keywords_gets_what_its_model_takes(kind):
    name = "MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy"
    model = kind(name, make_sb3_env(SOURCE, 2, on_empty="next"), n_steps=32, batch_size=32, seed=1)
    expected = score(model)
    assert score(Forward(model), model.get_env()) == score(model.predict) == expected


@pytest.mark.parametrize("spelling", ["action_masks", "action_mask", "masks", "mask"])
def test_masks_under_any_usual_name(spelling):
    policy = eval(f"lambda o, {spelling}: {spelling}.argmax(axis=1)")
    assert score(policy, SOURCE) == score(PriorityPolicy(SOURCE, (1, 2)))


def test_a_captured_default_is_left_alone_and_an_unknown_need_is_refused():
    assert score(lambda o, mask=1: longest(o * mask), SOURCE) == score(longest, SOURCE)
    with pytest.raises(InputError, match="needs the argument 'info'"):
        score(lambda o, info: longest(o), SOURCE)


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x: x, lambda x: x),
        (lambda x: (x[None, :, None],), lambda x: x[0][0, :, 0]),
        (lambda x: {"h": [torch.tensor(x)]}, lambda x: x["h"][0].numpy()),
        (lambda x: x.tolist(), np.array),
    ],
    ids=["array", "sb3", "nested", "list"],
)
def test_a_state_of_any_form_comes_back_row_for_row(pack, unpack):
    class Sums:
        def predict(self, o, state=None):
            total = o[:, 0] + (0 if state is None else unpack(state))
            return 1 + total.astype(int) % 2, pack(total)

    class Inside:
        def predict(self, o, episode_start):
            self.total = o[:, 0] + np.where(episode_start, 0, getattr(self, "total", 0))
            return 1 + self.total.astype(int) % 2

    class Cutting:
        total = np.zeros(12)

        def __call__(self, o):
            self.total = self.total[: len(o)] + o[:, 0]
            return 1 + self.total.astype(int) % 2

    scores = {score(policy(), SOURCE, on_empty="next") for policy in (Sums, Inside, Cutting)}
    assert len(scores) == 1


def test_a_model_brings_its_scenario_options_and_wrappers():
    options = {"scenario": NAME, "on_empty": "next"}
    env = VecNormalize(make_vec_env("BayesQueue-v0", 2, env_kwargs=options))
    model = PPO("MlpPolicy", env, n_steps=32, seed=0).learn(128)
    by_hand = acting(model, env.normalize_obs)
    result = evaluate(model, episodes=12)
    assert result.regret == score(model, NAME) == score(by_hand, SOURCE, on_empty="next")
    assert (result.scenario, result.on_empty, result.wrappers) == (
        SOURCE,
        "next",
        ("VecNormalize",),
    )
    assert json.loads(json.dumps(result.to_dict()))["wrappers"] == ["VecNormalize"]
    with warnings.catch_warnings(action="ignore"):  # An untrained model may always pick 0.
        expected = score(by_hand, "exploration", on_empty="next")
    with pytest.warns(SetupWarning, match="another prior"):
        assert score(model, "exploration") == expected
    table = compare({"ppo": model, "longest": longest}, episodes=12, optimum=False)
    assert (table["ppo"].regret, table["longest"].regret) == (result.regret, score(longest, SOURCE))
    with pytest.warns(SetupWarning, match="trained behind VecNormalize"):
        score(model, gym.make("BayesQueue-v0", **options))


def test_an_archive_says_what_it_has_to_guess(tmp_path):
    def saved(env):
        model = PPO("MlpPolicy", env, n_steps=32, seed=0).learn(128)
        model.save(tmp_path / "m.zip")
        return model, load_policy(tmp_path / "m.zip", allow_pickle=True)

    model, loaded = saved(make_sb3_env("BayesQueue-SwitchingCurve-v0", 2))
    assert score(loaded, NAME, on_empty="next") == score(model)  # It finds the features itself.
    with pytest.warns(SetupWarning, match="on_empty='idle' is a guess"):
        score(loaded, NAME)
    with pytest.warns(SetupWarning, match="trained under on_empty='next'"):
        score(model, gym.make("BayesQueue-SwitchingCurve-v0", on_empty="idle"))
    flags = ["-p", tmp_path / "m.zip", "--allow-pickle", "--episodes", 12, "--no-optimum", "--json"]
    for more in (["-s", NAME, "--on-empty", "next"], ["-s", "BayesQueue-SwitchingCurve-v0"]):
        (row,) = json.loads(cli("compare", *flags, *more).stdout)["policies"]
        assert (row["regret"], row["on_empty"]) == (score(model), "next")

    _, loaded = saved(VecNormalize(make_sb3_env(SOURCE, 2)))
    with pytest.warns(SetupWarning, match="such as VecNormalize"):
        score(loaded, NAME, on_empty="next")
    del loaded._last_obs  # SB3 does not promise it.
    with pytest.warns(SetupWarning, match="does not show whether"):
        score(loaded, NAME, on_empty="next")
    with pytest.raises(InputError, match="observations of shape"):
        load_policy(tmp_path / "m.zip", "paper", allow_pickle=True)


@pytest.mark.parametrize(
    "name",
    "A2C PPO DQN SAC TD3 DDPG ARS CrossQ MaskablePPO QRDQN RecurrentPPO TQC TRPO".split(),  # noqa: SIM905
)
def test_every_algorithms_archive_loads(name, tmp_path):
    kind = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    env = gym.make("BayesQueue-v0", scenario=SOURCE, on_empty="next")
    if name in ("SAC", "TD3", "DDPG", "CrossQ", "TQC"):
        env = gym.wrappers.TransformAction(env, lambda a: 1 + int(a[0] > 0), gym.spaces.Box(-1, 1))
    buffer = {"buffer_size": 10} if "buffer_size" in inspect.signature(kind).parameters else {}
    model = kind("MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy", env, seed=0, **buffer)
    model.save(tmp_path / "m.zip")
    loaded = load_policy(tmp_path / "m.zip", allow_pickle=True)
    assert issubclass(kind, type(loaded))
    assert score(loaded, env, horizon=20) == score(model, horizon=20)


@pytest.mark.parametrize(
    "data", [b"[1]", b"\xff", b"{}", b'{"policy_class": {":serialized:": "Y25vd2hlcmUKWAou"}}']
)
def test_any_other_archive_is_refused_in_one_line(data, tmp_path):
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        archive.writestr("data", data)
    result = cli("compare", "-s", NAME, "-p", tmp_path / "m.zip", "--allow-pickle")
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)


def test_sampled_actions_are_seeded_and_leave_the_generators_alone():
    model = PPO("MlpPolicy", make_sb3_env(SOURCE, 2, on_empty="next"), n_steps=32, seed=0)
    before = torch.get_rng_state()
    first, second = (evaluate(model, episodes=12, deterministic=False) for _ in range(2))
    assert first == second
    assert first.regret != score(model)
    assert not first.deterministic
    assert torch.equal(before, torch.get_rng_state())
    with pytest.warns(SetupWarning, match="deterministic=False has no effect"):
        score(longest, SOURCE, deterministic=False)


def test_a_baseline_that_draws_through_predict_is_repeatable():
    policy = ThompsonPolicy("exploration")
    with pytest.warns(SetupWarning, match="another prior"):
        assert score(policy, SOURCE) == score(policy, SOURCE)


@pytest.mark.parametrize("on_empty", ["idle", "next"])
def test_counting_classes_from_zero_is_noticed(on_empty):
    with pytest.warns(SetupWarning, match="count classes from 0"):
        result = evaluate(lambda o: longest(o) - 1, SOURCE, 20, on_empty=on_empty)
    assert result.masked_share > 0.5
    assert "masked action" in result.warnings[0]
    assert evaluate(longest, SOURCE, 20).masked_share == 0


def test_a_guessed_scenario_is_named():
    with pytest.warns(SetupWarning, match="scored on 'paper'"):
        evaluate(longest, episodes=2, horizon=5)
    policies = {name: ThompsonPolicy(name) for name in ("paper-fast", "paper-truth")}
    with pytest.warns(SetupWarning, match="different ones"):
        compare(policies, episodes=2, horizon=5)
    assert compare({"one": ThompsonPolicy(NAME)}, episodes=2, optimum=False).scenario == SOURCE


def test_compare_sharpens_when_it_has_the_optimum():
    policies = {"optimum": ExactDPPolicy(SOURCE)}
    table = compare(policies, SOURCE, 2000)
    assert table["optimum"] == evaluate(policies["optimum"], SOURCE, 2000, sharpen=True)
    assert table.optimum[0] <= table["optimum"].regret <= 1.001 * table.optimum[1]
    for options in ({"sharpen": False}, {"optimum": False}, {"horizon": 9}):
        assert not compare(policies, SOURCE, 9, **options)["optimum"].sharpened
    assert compare(policies, SOURCE, 9, horizon=9).optimum is None
