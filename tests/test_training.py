import json
import pickle
import signal
import subprocess
import time
import warnings
from importlib.metadata import version

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import RandomPolicy, ThompsonPolicy
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.train import ALGORITHMS, TrainSettings, load_policy, make_sb3_env, resume, train
from bayesqueue_gym.train.algorithms import build_model
from bayesqueue_gym.train.networks import FEATURES, SharedScores
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.settings import choose_settings
from tests.support import KILL, MIXED, cli, command, known, posix_only, queue, scenario, two_point

TINY = {"steps": 2048, "checkpoints": 2, "curve_episodes": 4}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "ppo"
    train("switching-curve", folder, algo="ppo", **TINY)
    return folder


@pytest.mark.parametrize("source", ["paper", MIXED], ids=["paper", "mixed"])
def test_sb3_checker_passes_without_a_warning(source):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            check_env(gym.make("BayesQueue-v0", scenario=source), skip_render_check=False) is None
        )


def test_sb3_takes_the_id_and_evaluate_takes_its_model():
    model = PPO("MlpPolicy", "BayesQueue-v0", n_steps=64, seed=0).learn(64)
    assert model.get_env().render().ndim == 3
    direct = evaluate(lambda o: model.predict(o, deterministic=True)[0], "paper", 8, horizon=40)
    assert evaluate(model, "paper", 8, horizon=40).regret == direct.regret


def test_the_adapter_equals_dummy_vec_env():
    options = {"scenario": MIXED, "horizon": 15, "ending": "geometric"}
    ours, theirs = (
        make_sb3_env(num_envs=4, **options),
        DummyVecEnv([lambda: gym.make("BayesQueue-v0", **options)] * 4),
    )
    theirs._seeds = list(ours.seed(3))
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    endings = set()
    for actions in np.random.default_rng(0).integers(7, size=(120, 4)):
        (*mine, my_infos), (*other, other_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, other)
        np.testing.assert_array_equal(get_action_masks(ours), get_action_masks(theirs))
        for done, info, expected in zip(mine[2], my_infos, other_infos, strict=True):
            for key in ["regret", *["terminal_observation", "TimeLimit.truncated"] * int(done)]:
                np.testing.assert_array_equal(info[key], expected[key])
            endings.add(info.get("TimeLimit.truncated"))
    assert endings == {None, True, False}


def test_masks_pass_through_wrappers_and_always_allow_something():
    env = VecNormalize(make_sb3_env("paper", 8), gamma=load_scenario("paper").discount_factor)
    env.reset()
    assert is_masking_supported(env)
    assert get_action_masks(env).tolist() == [[True, False, False]] * 8


def test_evaluate_gives_a_maskable_model_its_masks():
    source = scenario(0.5, queue(1, 3, known(1)), queue(1, 3, known(1)))
    model = MaskablePPO("MlpPolicy", make_sb3_env(source, 2), n_steps=32, seed=0)
    assert evaluate(model, source, 20).regret == 0  # Any allowed action is optimal here.


def test_a_baseline_runs_in_sb3s_evaluate_policy():
    env = VecMonitor(make_sb3_env("exploration", 16, seed=0, horizon=200, reward="regret"))
    thompson, idle = (
        evaluate_policy(p, env, 16)[0]
        for p in (
            ThompsonPolicy("exploration"),
            type("Idle", (), {"predict": lambda s, o, **k: (0 * o[:, 0], None)})(),
        )
    )
    assert idle < thompson < 0


def test_neighbouring_seeds_and_evaluation_share_no_stream():
    from bayesqueue_gym.engine.episodes import EVALUATION, draw_episodes, seed_sequence

    keys = [key for seed in (0, 1) for key in make_sb3_env("paper", 64).seed(seed)]
    keys += draw_episodes(MIXED, 64, seed_sequence(0, EVALUATION)).keys.tolist()
    assert len(set(keys)) == 192


@pytest.mark.parametrize("algo", ALGORITHMS[:3])
@pytest.mark.parametrize("network", ["mlp", "shared"])
def test_a_loaded_policy_acts_as_its_sb3_model(algo, network, tmp_path):
    policy = train(MIXED, tmp_path, algo=algo, network=network, **TINY)
    model = build_model(MIXED, TrainSettings(algo=algo, network=network))
    model.policy.load_state_dict(policy.network.state_dict())
    assert model.gamma == MIXED.discount_factor
    np.testing.assert_array_equal(
        *(evaluate(p, MIXED, 8, horizon=60).returns for p in (policy, model))
    )


@pytest.mark.slow
@pytest.mark.parametrize("algo", ALGORITHMS[:3])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_defaults_learn_whatever_the_scale_of_the_rewards(algo, unit, tmp_path):
    unknown = queue(1, 3, two_point(20 * unit, 2 * unit, 0.9, 0.1), initial_queue=6)
    source = scenario(0.4, queue(1, 3, known(11 * unit), initial_queue=6), unknown)
    policy = train(source, tmp_path, algo=algo, steps=70_000, checkpoints=1)
    assert (
        evaluate(policy, source, 1000).regret
        < 0.5 * evaluate(RandomPolicy(source), source, 1000).regret
    )


def test_dqn_shares_weights_only_among_many_classes():
    chosen = [choose_settings(s, {"algo": "dqn"}).network for s in (load_scenario("paper"), MIXED)]
    assert chosen == ["mlp", "shared"]
    assert choose_settings(MIXED, {"algo": "dqn", "Network": "mlp"}).network == "mlp"


@pytest.mark.parametrize("discount_rate", [0.3, 0.03, 0.005])
def test_ppo_trains_for_long_enough_to_finish_a_long_episode(discount_rate):
    source = load_scenario("paper").model_copy(update={"name": "", "discount_rate": discount_rate})
    settings = choose_settings(source, {"algo": "ppo"})
    assert settings.steps / settings.envs > source.steps_until(0.01)


@pytest.mark.parametrize(("arrival_rate", "rollout_steps"), [(0.9, 64), (1.1, 16)])
def test_expected_rewards_get_long_rollouts_unless_the_server_is_overloaded(
    arrival_rate, rollout_steps
):
    source = scenario(0.4, queue(arrival_rate, 2, known(3)), queue(arrival_rate, 2, known(1)))
    settings = choose_settings(source, {"algo": "ppo", "reward": "expected"})
    assert settings.rollout_steps == rollout_steps  # The load is the arrival rate.


@pytest.mark.parametrize(("classes", "steps"), [(8, 200e6), (10, 800e6), (40, 200e6)])
def test_es_takes_the_steps_that_the_manual_states(classes, steps):
    source = scenario(0.4, *(queue(0.1, 5, known(1 + k)) for k in range(classes)))
    assert choose_settings(source, {"algo": "es"}).steps == steps


def test_the_shared_network_is_equivariant():
    network, features, order = SharedScores(8), torch.randn(5, 4, FEATURES), [2, 0, 3, 1]
    scores, reordered = network(features.flatten(1)), network(features[:, order].flatten(1))
    torch.testing.assert_close(reordered[:, 1:], scores[:, 1:][:, order])


def test_a_run_is_a_complete_and_repeatable_folder(run, tmp_path):
    record = json.loads((run / "run.json").read_text())
    assert (record["format_version"], record["versions"]["torch"]) == (1, version("torch"))
    assert load_scenario(run / "scenario.json") == load_scenario("switching-curve")
    assert (run / "curve.csv").read_text().count("\n") == 3
    assert list(run.glob("tensorboard/events.*"))
    train("switching-curve", tmp_path, algo="ppo", **TINY)
    np.testing.assert_equal(*(Run.open(f).last_checkpoint().weights for f in (run, tmp_path)))


def test_a_run_is_read_without_unpickling(run, monkeypatch):
    expected = load_policy(run).predict([[3, 3, 0.9], [0, 3, 0.1]])[0]
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    monkeypatch.setattr(torch, "load", None)
    assert load_policy(run).predict([[3, 3, 0.9], [0, 3, 0.1]])[0].tolist() == [expected[0], 2]


def test_nothing_is_overwritten_unasked(run, tmp_path):
    before = (run / "weights.npz").read_bytes()
    for arguments in (
        ["--algo", "dqn"],
        ["--resume", "--algo", "dqn"],
        ["--resume", "--scenario", "paper"],
    ):
        assert cli("train", "--out", run, *arguments).exit_code == 2
    assert cli("train", "--out", run, "--resume").exit_code == 0
    assert (run / "weights.npz").read_bytes() == before
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="other files"):
        train("paper", tmp_path, algo="ppo", overwrite=True)


def test_compare_reads_a_run_and_refuses_a_scenario_that_does_not_fit(run):
    result = cli("compare", "--policy", "greedy", run, "--episodes", 50, "--no-optimum", "--json")
    report = json.loads(result.stdout)
    assert report["scenario"]["name"] == "switching-curve"
    assert {row["policy"] for row in report["policies"]} == {"greedy", "ppo"}
    refused = cli("compare", "--policy", run, "--scenario", "beta")
    assert (refused.exit_code, "same families" in refused.stderr) == (2, True)
    same_width = scenario(0.5, queue(1, 3, two_point()), queue(1, 3, known(1)))
    with pytest.raises(InputError, match="policy: "):
        evaluate(load_policy(run), same_width)


def test_an_sb3_archive_needs_the_flag(tmp_path):
    MaskablePPO("MlpPolicy", make_sb3_env("beta", 2), n_steps=32).save(tmp_path / "mine.zip")
    arguments = [
        "compare",
        "-s",
        "beta",
        "-p",
        tmp_path / "mine.zip",
        "--episodes",
        10,
        "--no-optimum",
    ]
    assert "--allow-pickle" in cli(*arguments).stderr
    assert "mine.zip" in cli(*arguments, "--allow-pickle").stdout


def test_a_damaged_or_newer_run_gets_a_clear_error(tmp_path):
    train("beta", tmp_path, algo="ppo", **TINY)
    (tmp_path / "weights.npz").write_bytes(b"PK")
    with pytest.raises(InputError, match="damaged"):
        load_policy(tmp_path)
    (tmp_path / "run.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match="Upgrade"):
        load_policy(tmp_path)


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(("algo", "how"), [("ppo", signal.SIGINT), ("dqn", KILL)])
def test_resume_goes_on_from_the_last_checkpoint(algo, how, tmp_path):
    arguments = ["--algo", algo, "-s", "beta", "--steps", 81_920, "--set", "curve_episodes=4"]
    with subprocess.Popen(
        command("train", *arguments, "--out", tmp_path),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (tmp_path / "weights.npz").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(how)
    assert process.returncode in (130, -KILL)
    before = Run.open(tmp_path).last_checkpoint()
    resume(tmp_path)
    after = Run.open(tmp_path).last_checkpoint()
    assert 0 < before.steps < after.steps == 81_920
    assert after.curve[: len(before.curve)] == before.curve
    assert len(after.curve) == 10
    updates = after.optimizer["0/step"]
    assert updates > before.optimizer.get("0/step", 0)
    assert (
        algo == "dqn"
        or updates
        == 81_920 * TrainSettings(algo="ppo").epochs / TrainSettings(algo="ppo").batch_size
    )
