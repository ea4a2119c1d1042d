"""The learners on networks and unknown rates, and the evolution strategy."""

import json

import numpy as np
import pytest
import torch

from bayesqueue_gym import Scheduler, agents, evaluate, load_scenario
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.errors import InputError, TooLargeError
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import (
    EvolvedPolicy,
    TrainSettings,
    checkpoints,
    load_policy,
    make_sb3_env,
    resume,
    train,
)
from bayesqueue_gym.train.algorithms import build_model
from bayesqueue_gym.train.averaging import Averaging
from bayesqueue_gym.train.networks import SharedScores
from bayesqueue_gym.train.runs import Run
from tests.support import HIDE_EXTRAS, network, python, serve, within
from tests.test_learning import SMALL, returns_of

TINY = {"steps": 4096, "checkpoints": 1, "curve_episodes": 4}
ES = {"algo": "es", "steps": 300_000, "population": 8, "generations": 40, "curve_episodes": 4}


def states_met(source, steps=60):
    env, policy = make_sb3_env(source, 32, seed=0), agents.RandomPolicy(source, seed=0)
    seen = [env.reset()]
    for _ in range(steps):
        seen.append(env.step(policy.predict(seen[-1])[0])[0])
    return np.concatenate(seen)


@pytest.mark.kernels
def test_an_activity_sees_its_neighbours():
    """In ``tour``: new at x, new at y, after-x at y, and after-y at x."""
    features = ClassFeatures("tour", detailed=True)(states_met("tour"))
    queues, groups = features[:, :, 1], features[:, :, 15:].reshape(-1, 4, 4, 7)
    assert groups[0, :, :, 0].tolist() == [[1, 1, 1, 0], [1, 1, 1, 1], [0] * 4, [0, 0, 0, 1]]
    for a, group, b in ((0, 0, 2), (1, 0, 3), (0, 1, 1), (1, 3, 3), (3, 3, 1)):
        np.testing.assert_allclose(groups[:, a, group, 1], queues[:, b], atol=1e-6)
    np.testing.assert_allclose(groups[:, 0, 2, 1], queues[:, 1:3].mean(axis=1), atol=1e-6)


def test_one_set_of_weights_scores_a_part_alike_in_a_larger_network():
    small, large = (SharedScores(8, 43, load_scenario(name)) for name in ("tour", "branches"))
    large.load_state_dict(small.state_dict())
    features = torch.randn(5, 18, 43)
    part = small(features[:, 5:9].flatten(1))
    torch.testing.assert_close(large(features.flatten(1))[:, 7:13], part)


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn"])
@pytest.mark.parametrize("kind", ["mlp", "shared"])
def test_a_run_on_a_network_acts_as_its_sb3_model(algo, kind, tmp_path):
    compiled = train("tour", tmp_path, algo=algo, network=kind, **TINY)
    tour, rows = compiled.scenario, states_met("tour")
    model = build_model(tour, Run.open(tmp_path).settings)
    model.policy.load_state_dict(load_policy(tmp_path).network.state_dict())
    masks = {"action_masks": tour.actions.masks(rows)} if algo == "maskable-ppo" else {}
    theirs = model.predict(rows, deterministic=True, **masks)[0]
    theirs = np.column_stack(np.unravel_index(theirs, (3, 3))) if algo == "dqn" else theirs
    ours = compiled.predict(rows)[0]
    assert np.mean(ours != tour.actions.applied(theirs, rows, True)) < 2e-3  # Float32 sums can tie.
    assert compiled.predict(rows[0], deterministic=False)[0].shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("ppo", 150_000), ("dqn", 60_000), ("es", 2_000_000)])
def test_defaults_learn_a_network(algo, steps, tmp_path):
    policy = train("tour", tmp_path, algo=algo, steps=steps, checkpoints=1)
    greedy = agents.EpsilonGreedyPolicy("tour", 0)
    assert evaluate(policy, episodes=1000).regret < 0.8 * evaluate(greedy, episodes=1000).regret


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "recurrent-ppo"])
def test_the_sampled_reward_trains_where_a_network_has_unknown_rates(algo, tmp_path):
    policy = train("queueing-bandit", tmp_path, algo=algo, reward="sampled", **TINY)
    idle = evaluate(lambda rows: np.zeros((len(rows), 2), int), policy.scenario, 20, horizon=200)
    assert evaluate(policy, episodes=20, horizon=200).regret <= idle.regret


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "start", "action"),
    [("tour", [2, 1, 1, 0.4, 0.4], [1, 1]), ("unknown-speed", [2, 2, 0.4, 0.3], 2)],
)
def test_averaging_keeps_the_mean_with_routes_and_attempts(source, start, action):
    problem, targets = load_scenario(source), {}
    weights = torch.arange(1.0, len(start) + 1)[:, None]
    for averages in (False, True):
        env = make_sb3_env(problem, 8192, seed=0, on_empty="next", reward="expected")
        if averages:
            env = Averaging(env, problem)
            env.critic = lambda rows: rows**2 @ weights
        returns_of(env, agents.RandomPolicy(problem, seed=0), 60)
        env.unwrapped.set_options({"observation": start})
        env.reset()
        reached, rewards, *_ = env.step(np.array([action] * 8192))
        targets[averages] = rewards + problem.discount_factor * (reached**2 @ weights.numpy()[:, 0])
    assert within(targets[True].mean(), 1.2 * standard_error(targets[False]), targets[False].mean())
    assert targets[True].std() < 0.01 * targets[False].std()


def test_the_barrier_revives_an_action_that_the_entropy_has_lost():
    """At a chance of e^−30, the barrier's gradient on the logit is its weight, and else 0."""
    slopes = []
    for barrier in (0.0, 0.03):
        policy = build_model(SMALL, TrainSettings(algo="ppo", barrier=barrier)).policy
        policy.action_net.bias.data[2] = -30
        policy.evaluate_actions(torch.tensor([[3, 3, 0.4]]), torch.tensor([1]))[2].sum().backward()
        slopes.append(policy.action_net.bias.grad[2].item())
    assert slopes == pytest.approx([0, 0.03], abs=1e-6)


def test_a_share_of_the_episodes_is_long():
    paper = load_scenario("paper-fast")
    env = build_model(paper, TrainSettings(algo="ppo", envs=16, averaging=False)).env
    env.reset()
    lengths = np.zeros(16, int)
    for _ in range(2 * paper.steps_until(0.01)):
        reached, _, dones, infos = env.step(np.ones(16, int))
        for i in np.flatnonzero(dones):
            lengths[i] = max(lengths[i], infos[i]["episode"]["l"])
            assert infos[i]["TimeLimit.truncated"]
            assert reached[i].tolist() == [0, 0, 0.5, 0.5]
    assert sorted(lengths) == pytest.approx([500] * 12 + [paper.steps_until(0.01)] * 4, abs=4)


def test_dqn_refuses_too_many_joint_actions(tmp_path):
    names = [f"c{k}" for k in range(20)]
    classes = {name: {"arrival_rate": 1, "holding_cost": 1} for name in names}
    wide = network(0.1, classes, *(serve(name, name, 2) for name in names))
    with pytest.raises(TooLargeError, match="Use ppo or es"):
        train(wide, tmp_path, algo="dqn", reward="expected", **TINY)


@pytest.mark.kernels
def test_an_evolved_policy_serves_the_highest_positive_score():
    centre, rows = load_scenario("call-centre"), states_met("call-centre", 200)
    luck, features = np.random.default_rng(0), ClassFeatures(centre, detailed=True)(rows)
    shapes = {"weights": 15, "biases": 2, "own_weights": (2, 3)}
    weights = {name: luck.normal(size=shape) for name, shape in shapes.items()}
    scores = features @ weights["weights"] + (features[:, :, 1:4] * weights["own_weights"]).sum(2)
    weights["biases"] = -np.mean(scores, axis=0, where=centre.actions.masks(rows)[:, 1:])
    scores = np.c_[np.zeros(len(rows)), scores + weights["biases"]]
    expected = np.where(centre.actions.masks(rows), scores, -np.inf).argmax(axis=1)
    assert set(expected) == {0, 1, 2}
    np.testing.assert_array_equal(EvolvedPolicy(weights, centre).predict(rows)[0], expected)
    with pytest.raises(InputError, match="another scenario"):
        EvolvedPolicy(weights, load_scenario("scout"))


@pytest.mark.parametrize("reward", ["regret", "expected"])
def test_es_nears_the_optimum(reward, tmp_path):
    policy = train(SMALL, tmp_path, algo="es", steps=6_000_000, reward=reward, checkpoints=1)
    optimum = agents.ExactDPPolicy(SMALL).regret_bounds[0]
    assert evaluate(policy, episodes=2000, sharpen=True).regret < 1.1 * optimum
    scheduler = Scheduler(policy)
    assert scheduler.choose() in SMALL.class_names


def test_a_resumed_es_run_equals_an_unbroken_one_on_any_number_of_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESQUEUE_THREADS", "1")
    train(SMALL, tmp_path / "whole", **ES)
    monkeypatch.setenv("BAYESQUEUE_THREADS", "3")

    def stop_halfway(recorder):
        if len(recorder.last.curve) == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints.Recorder, "take_place", stop_halfway)
        train(SMALL, tmp_path / "broken", **ES)
    assert not Run.open(tmp_path / "broken").is_finished
    resume(tmp_path / "broken")
    np.testing.assert_equal(*(tuple(Run.open(f).last_checkpoint()) for f in tmp_path.iterdir()))


@pytest.mark.slow
def test_es_trains_without_torch(tmp_path):
    code = f"""{HIDE_EXTRAS}
from bayesqueue_gym.cli.app import app
flags = "train --algo es -s paper-fast --steps 2000000 --out".split()
app([*flags, {str(tmp_path)!r}], standalone_mode=False)
"""
    assert "Trained es on paper-fast" in python(code)
    assert "cmaes" in json.loads((tmp_path / "run.json").read_text())["versions"]


def test_es_says_what_it_cannot_honour(tmp_path):
    with pytest.warns(UserWarning) as told:
        train(SMALL, tmp_path, algo="es", steps=3000, learning_rate=0.1)
    assert [str(warning.message)[:24] for warning in told] == [
        "es does not use learning",
        "steps: 3,000 are too few",
    ]
    with pytest.raises(InputError, match="reward: got 'regret'"):
        train("weekday", tmp_path / "other", algo="es", reward="regret")


@pytest.mark.slow
def test_es_keeps_its_weights_bounded_over_many_generations(tmp_path):
    # With no penalty, this run's weights pass 1e14.
    policy = train("switching-curve", tmp_path, algo="es", steps=20_000_000, generations=2_000)
    weights = Run.open(tmp_path).last_checkpoint().weights
    assert max(np.abs(part).max() for part in weights.values()) < 1e4
    regrets = [
        evaluate(x, episodes=2_000).regret for x in (policy, agents.RandomPolicy(policy.scenario))
    ]
    assert regrets[0] < regrets[1] / 2
