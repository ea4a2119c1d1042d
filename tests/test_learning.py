"""What makes the learners learn, and the agents that ship with the package."""

import shlex

import gymnasium as gym
import numpy as np
import pytest
import torch

from bayesqueue_gym import agents, evaluate, explain, load_scenario
from bayesqueue_gym.agents.shipped import FOLDER
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import TrainSettings, make_sb3_env, shaping, train
from bayesqueue_gym.train.algorithms import build_model
from bayesqueue_gym.train.averaging import Averaging
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.shaping import Shaping
from tests.support import HIDE_EXTRAS, cli, known, python, queue, scenario, two_point, within

SMALL = scenario(
    0.5,
    queue(1, 3, known(10), initial_queue=3),
    queue(1, 3, two_point(20, 0, 0.9, 0.1, 0.4), initial_queue=3),
)


def test_events_show_what_happened_and_no_belief():
    events, beliefs = (
        gym.make("BayesQueue-v0", scenario=SMALL, observation=kind) for kind in ("events", "belief")
    )
    events.reset(seed=1), beliefs.reset(seed=1)
    odds = 0.4 / 0.6
    for _ in range(40):
        (shown, reward, *_), (believed, *_) = events.step(2), beliefs.step(2)
        assert events.observation_space.contains(shown)
        assert (shown[:2].tolist(), shown[4:].sum()) == (believed[:2].tolist(), reward)
        odds *= (9 if shown[5] else 1 / 9) if shown[3] else 1  # Bayes' rule, from the events alone.
        assert believed[2] == pytest.approx(odds / (1 + odds), abs=1e-6)
    assert odds != 0.4 / 0.6


def returns_of(env, policy, steps):
    observations, total = env.reset(), 0.0
    for t in range(steps):
        observations, rewards, *_ = env.step(policy.predict(observations)[0])
        total = total + policy.scenario.discount_factor ** (t + 1) * rewards
    return total


@pytest.mark.parametrize("arrivals", [1, 6], ids=["often idle", "always busy"])
def test_shaping_keeps_the_difference_between_policies_and_cuts_the_noise(arrivals, monkeypatch):
    data = SMALL.to_dict()
    data["classes"][0]["arrival_rate"] = arrivals
    source = load_scenario(data)
    policies = [agents.PriorityPolicy(source, order) for order in ((1, 2), (2, 1))]
    raw = make_sb3_env(source, 4096, seed=1, on_empty="next")
    shaped = Shaping(raw, source, 1.0)
    returns_of(shaped, agents.RandomPolicy(source, seed=0), source.horizon - 1)
    monkeypatch.setattr(shaping, "_MEMORY", 1.0)  # Both policies must meet one shaping.
    shaped._steps = 10**9

    def difference(env):
        totals = []
        for policy in policies:
            env.seed(0)
            totals.append(returns_of(env, policy, source.horizon - 1))
        return totals[0] - totals[1]

    ours, plain = difference(shaped), difference(raw)
    first, second = (evaluate(policy, episodes=20_000) for policy in policies)
    error = np.hypot(standard_error(ours), standard_error(first.regrets - second.regrets))
    assert within(ours.mean(), error, second.regret - first.regret)
    assert abs(ours.mean()) > 8 * error
    assert ours.std() < plain.std()


@pytest.mark.parametrize("source", [SMALL, "call-centre"], ids=["plain", "pool"])
def test_averaging_leaves_the_critics_target_without_its_luck(source):
    """From one state and action, r + β V(s′) then has its old mean, and little of its spread."""
    problem = load_scenario(source)
    start = [2, 2, 0.4] if problem.preemptive else [2, 2, 0.4, 1, 1]
    policy, targets = agents.RandomPolicy(problem, seed=0), {}
    weights = torch.arange(1.0, len(start) + 1)[:, None]
    for averages in (False, True):
        env = make_sb3_env(problem, 4096, seed=0, on_empty="next", reward="expected")
        if averages:
            env = Averaging(env, problem)
            env.critic = lambda rows: rows @ weights
        returns_of(env, policy, 40)  # It counts the events.
        env.unwrapped.set_options({"observation": start})
        env.reset()
        reached, rewards, *_ = env.step(np.full(4096, 2))
        targets[averages] = rewards + problem.discount_factor * (reached @ weights.numpy()[:, 0])
    assert within(targets[True].mean(), 1.2 * standard_error(targets[False]), targets[False].mean())
    assert targets[True].std() < 0.01 * targets[False].std()


def test_steady_noise_keeps_the_chances_and_holds_its_course():
    policy = build_model(SMALL, TrainSettings(algo="ppo", persistence=512)).policy
    seen = torch.tensor([[3, 3, 0.4]]).repeat(256, 1)
    with torch.no_grad():
        chance = policy.get_distribution(seen).distribution.probs[0, 2].item()
        actions = np.array([policy(seen)[0].numpy() for _ in range(200)])
    changes = (actions[1:] != actions[:-1]).mean(axis=0)
    assert actions.min() == 1  # Idling is masked.
    assert within((actions == 2).mean(), standard_error((actions == 2).mean(axis=0)), chance)
    assert changes[:8].mean() > 30 * changes[-32:].mean()


def test_a_recurrent_run_acts_as_its_sb3_model(tmp_path):
    policy = train(SMALL, tmp_path, algo="recurrent-ppo", memory="lstm", steps=4096, checkpoints=1)
    run = Run.open(tmp_path)
    model = build_model(SMALL, run.settings)
    weights = run.last_checkpoint().weights
    model.policy.load_state_dict({name: torch.from_numpy(w) for name, w in weights.items()})
    ours, theirs = (evaluate(p, SMALL, 32, horizon=60) for p in (policy, model))
    assert ours.observation == theirs.observation == "events"
    np.testing.assert_array_equal(ours.returns, theirs.returns)


SHIPPED = sorted(FOLDER.glob("*/*"))


@pytest.mark.parametrize("folder", SHIPPED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_shipped_agent_has_the_command_that_made_it(folder):
    policy, run = agents.pretrained(folder.parent.name, folder.name), Run.open(folder)
    words = shlex.split(policy.command)
    flags = dict(zip(words[2::2], words[3::2], strict=True))
    assert (flags["--algo"], flags["--scenario"]) == (folder.name, folder.parent.name)
    assert (int(flags["--seed"]), run.scenario) == (
        run.settings.seed,
        load_scenario(folder.parent.name),
    )


@pytest.mark.slow
def test_a_shipped_agent_needs_no_torch_and_beats_the_rules():
    code = """
from bayesqueue_gym import agents, evaluate
for policy in (agents.pretrained("impatient"), agents.EpsilonGreedyPolicy("impatient", 0)):
    print(evaluate(policy, episodes=2000).regret)
"""
    learned, greedy = map(float, python(HIDE_EXTRAS + code).split())
    assert learned < 0.9 * greedy
    assert sum(path.stat().st_size for path in FOLDER.rglob("*")) < 3e6


def test_no_agent_ships_for_a_changed_scenario():
    with pytest.raises(InputError, match="no agent ships"):
        agents.pretrained(load_scenario("scout").to_dict() | {"discount_rate": 0.2})
    assert "Accepted: dqn, ppo" in cli("compare", "-s", "scout", "-p", "pretrained:a2c").stderr


@pytest.mark.slow
def test_explain_finds_a_planted_fault(tmp_path):
    optimum = agents.ExactDPPolicy(SMALL)

    def faulty(observations):
        return np.where((observations[:, :2] == 2).all(axis=1), 0, optimum.predict(observations)[0])

    with pytest.warns(UserWarning, match="masked action"):
        found = explain(faulty, SMALL, 500)
    planted = (found.observations[:, :2] == 2).all(axis=1)
    assert found.regrets[planted].sum() > 0.99 * found.regrets.sum()
    assert np.array_equal(found.actions != found.optimal_actions, planted)
    assert found.regrets.sum() == pytest.approx(
        found.evaluation.regret - found.optimum[0], rel=0.01
    )
    found.save(tmp_path)
    assert (tmp_path / "explanation.png").stat().st_size > 20_000
    assert str(found).splitlines()[3].startswith("nobody")
