"""The clairvoyant, the optimum and the bounds, where the queues are not the paper's."""

import copy
import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
import quantecon

from bayesqueue_gym import (
    agents,
    clairvoyant_value,
    compare,
    evaluate,
    load_scenario,
    regret_lower_bound,
    value_upper_bound,
)
from bayesqueue_gym.errors import InputError, TooLargeError
from bayesqueue_gym.model import reference
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.support.storage import json_text
from tests.support import beta, cli, known, lognormal, queue, scenario, two_point, within

# By a separate value iteration on the belief lattice: the clairvoyant's value, and the regrets of
# the optimum, greedy, Thompson, QMDP and the best priority.
REFERENCE = {
    "impatient": (369.8826, 4.5615, 5.983, 6.562, 5.779, 20.41),
    "call-centre": (482.2061, 1.1408, 1.333, 2.071, 2.953, 8.990),
    "scout": (343.3951, 4.9727, 11.07, 11.00, 10.09, 12.15),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_the_presets_meet_their_reference_values(name):
    best, optimum, *regrets = REFERENCE[name]
    assert clairvoyant_value(name) == (pytest.approx(best, abs=6e-5), 0)
    lower, upper = agents.ExactDPPolicy(name).regret_bounds
    assert lower - 1e-4 <= optimum <= upper + 1e-4 < 1.001 * lower
    assert regret_lower_bound(name) <= lower
    order = range(1, load_scenario(name).num_classes + 1)
    policies = (
        agents.EpsilonGreedyPolicy(name, 0),
        agents.ThompsonPolicy(name),
        agents.QMDPPolicy(name),
        agents.PriorityPolicy(name, order),
    )
    for policy, expected in zip(policies, regrets, strict=True):
        result = evaluate(policy, episodes=3000, sharpen=True)
        assert within(result.regret, result.regret_se, expected, 0.005)


def small(preemptive=False, reward=None, **more):
    first = queue(1, 1, known(9), abandonment_rate=0.8, capacity=2, loss_cost=3, initial_queue=1)
    second = queue(1.5, 2, reward or two_point(), holding_cost=0.7, initial_queue=2, **more)
    return scenario(0.3, first, second, servers=1 if preemptive else 2, preemptive=preemptive)


class Scripted(reference.Luck):
    """The step's event is chosen, and a reward is the given one."""

    def event(self):
        return self.uniform

    def reward(self, k, prior, theta):
        return prior.get("mean") or self.paid


def optimal_value_by_quantecon(source):
    """Explores the plain-Python model. Its rates are whole tenths, so each tenth is one outcome."""
    data, shares = source.to_dict(), round(10 * source.step_rate)
    found, rows = {}, []

    def number(episode):
        key = (*episode.queues, *episode.in_service, round(episode.beliefs[1]["prior"], 9))
        return found.setdefault(key, (len(found), episode))[0]

    number(reference.Episode(data, Scripted(0)))
    while len(rows) < 3 * len(found):
        episode, action = list(found.values())[len(rows) // 3][1], len(rows) % 3
        b, moves, reward = episode.beliefs[1], {}, 0.0
        high = b["prior"] * b["p_good"] + (1 - b["prior"]) * b["p_bad"]
        for share, (paid, chance) in itertools.product(
            range(shares), ((b["high"], high), (b["low"], 1 - high))
        ):
            if chance > 0:
                after = copy.copy(episode)
                for name in ("queues", "in_service", "beliefs"):
                    setattr(after, name, list(getattr(episode, name)))
                after.service_phases = copy.deepcopy(episode.service_phases)
                after.luck.uniform, after.luck.paid = (share + 0.5) / shares, paid
                reward += chance / shares * after.step(action)
                moves[number(after)] = moves.get(number(after), 0) + chance / shares
        rows.append((reward, moves))
    chances = np.zeros((len(rows), len(found)))
    for onward, (_, moves) in zip(chances, rows, strict=True):
        onward[list(moves)] = list(moves.values())
    rewards, beta = np.array([reward for reward, _ in rows]).reshape(-1, 3), source.discount_factor
    problem = quantecon.markov.DiscreteDP(rewards, chances.reshape(-1, 3, len(found)), beta)
    return beta * problem.solve("policy_iteration").v[0]


@pytest.mark.slow
@pytest.mark.parametrize("preemptive", [True, False])
def test_the_clairvoyant_and_the_optimum_against_quantecon(preemptive):
    def source(prior):  # One reward shows the truth, so the beliefs are few.
        return small(preemptive, two_point(9, 1, 1, 0, prior), capacity=3)

    bad, good, best = (optimal_value_by_quantecon(source(prior)) for prior in (0, 1, 0.3))
    assert clairvoyant_value(source(0.3))[0] == pytest.approx(0.7 * bad + 0.3 * good, rel=1e-7)
    lower, upper = agents.ExactDPPolicy(source(0.3)).regret_bounds
    assert 0 < lower <= 0.7 * bad + 0.3 * good - best <= upper + 1e-6
    assert value_upper_bound(source(0.3)) >= best


def idles_a_lot(observations):
    return (observations[:, 0] + 2 * observations[:, 1]).astype(int) % 3


def starves_the_second(observations):
    return np.where(observations[:, 1] > 70, 2, 1)


CASES = {
    "pool": lambda: small(capacity=5),
    "preemptive": lambda: small(True, two_point(6, 0, 0.8, 0.2), abandonment_rate=0.3),
    "open queue": lambda: small(),
    "own tables": lambda: small(reward=lognormal(1.5), capacity=5),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::bayesqueue_gym.errors.SetupWarning")
def test_the_estimate_matches_paired_plain_returns(case):
    source, episodes = CASES[case](), 6000
    best = evaluate(agents.ClairvoyantPolicy(source), source, episodes)
    assert best.regret == pytest.approx(0, abs=1e-6)
    assert within(best.discounted_return, best.discounted_return_se, best.clairvoyant_value)
    good = agents.EpsilonGreedyPolicy if source.preemptive else agents.QMDPPolicy
    for policy in (good(source), idles_a_lot):
        result = evaluate(policy, source, episodes)
        misses = best.returns - result.returns - result.regrets
        assert result.regret > 0
        assert within(misses.mean(), standard_error(misses), 0)
    assert standard_error(misses) < 0.03 * result.regret


@pytest.mark.filterwarnings("ignore::bayesqueue_gym.errors.SetupWarning")
def test_the_estimate_holds_far_past_the_cap_of_an_open_queue(monkeypatch):
    monkeypatch.setattr("bayesqueue_gym.envs.simulator.reaching", lambda scenario, _: scenario)
    data = small().to_dict()
    data["classes"][1] |= {"arrival_rate": 0.3, "initial_queue": 0}
    env = gym.make_vec("BayesQueue-v0", 4096, scenario=(source := load_scenario(data)))
    totals = []
    for action in (1, 2):  # Value is the start's potential less the losses, for any policy.
        env.reset(seed=0, options={"observation": [0, 500, 0.5, 0, 0]})
        total = np.zeros(4096)
        for t in range(source.horizon - 1):
            _, rewards, _, _, info = env.step(np.full(4096, action))
            total += source.discount_factor**t * (source.discount_factor * rewards + info["regret"])
        totals.append(total)
    misses = totals[0] - totals[1]
    assert within(misses.mean(), standard_error(misses), 0, 0.05)
    assert standard_error(misses) < 0.5


def test_the_regret_reward_and_the_info_sum_to_the_regret():
    source, count = load_scenario("call-centre"), 2048
    envs = gym.make_vec("BayesQueue-v0", count, scenario=source, reward="regret")
    policy, (observations, _) = agents.RandomPolicy(source, seed=0), envs.reset(seed=0)
    sums = np.zeros((2, count))
    for t in range(source.horizon):
        observations, rewards, _, _, info = envs.step(policy.predict(observations)[0])
        assert max(rewards.max(), -info["regret"].min()) <= 0
        sums += source.discount_factor**t * np.array([-rewards, info["regret"]])
    expected = evaluate(policy, episodes=count)
    for totals in sums:
        error = np.hypot(standard_error(totals), expected.regret_se)
        assert within(totals.mean(), error, expected.regret)


@pytest.mark.slow
@pytest.mark.long
def test_a_factor_alone_keeps_the_closed_form():
    opposed = two_point(14, 4, 0.3, 0.7, 0.4) | {"factor": "f"}
    classes = [queue(1, 3, two_point(20, 2, 0.7, 0.3, 0.4) | {"factor": "f"}), queue(1, 4, opposed)]
    source = scenario(0.3, *(c | {"initial_queue": 3} for c in classes))
    # A capacity that is never reached gives the same problem to the tables.
    capped = scenario(0.3, *(c | {"initial_queue": 3, "capacity": 60} for c in classes))
    assert clairvoyant_value(source)[0] == pytest.approx(clairvoyant_value(capped)[0], rel=1e-7)
    formula, tables = (evaluate(agents.ThompsonPolicy(s), episodes=4000) for s in (source, capped))
    assert within(formula.regret, np.hypot(formula.regret_se, tables.regret_se), tables.regret)
    lower, upper = agents.ExactDPPolicy(source).regret_bounds
    qmdp = evaluate(agents.QMDPPolicy(source), episodes=4000, sharpen=True)
    assert regret_lower_bound(source) <= lower <= upper < qmdp.regret < formula.regret


@pytest.mark.long
@pytest.mark.long
def test_the_optimum_of_an_impatient_beta_class():
    source = small(True, beta(9, 1), capacity=4)
    optimum = agents.ExactDPPolicy(source)
    plain = evaluate(optimum, episodes=20_000)
    assert within(plain.regret, plain.regret_se, optimum.regret_bounds[0])
    assert plain.regret_se < 0.03 * plain.regret


@pytest.mark.slow
def test_without_a_clairvoyant_there_are_values_and_a_reason(tmp_path):
    name = "service-desk"
    policies = {"greedy": agents.EpsilonGreedyPolicy(name, 0), "random": agents.RandomPolicy(name)}
    result = compare(policies, name, 2000)
    for scored in result.results.values():
        misses = scored.values - scored.returns
        assert within(misses.mean(), standard_error(misses), 0)
        assert np.isnan(scored.regret) and "no clairvoyant" in scored.no_regret
        assert scored.value_se < 0.25 * scored.discounted_return_se
        assert scored.value < result.value_upper_bound
    assert result.best == "greedy" and result.difference("random")[0] > 0
    assert "regret" not in result.table()[0] and "There is no regret" in str(result)
    assert json.loads(json_text(result.to_dict()))["policies"][0]["regret"] is None
    result.save(tmp_path)
    assert "regret" not in gym.make("BayesQueue-v0", scenario=name).reset(seed=0)[1]
    with pytest.raises(InputError, match=r"reward: got 'regret'.*no clairvoyant"):
        gym.make("BayesQueue-v0", scenario=name, reward="regret")
    for refuser in (agents.ExactDPPolicy, agents.QMDPPolicy, agents.ClairvoyantPolicy):
        with pytest.raises(TooLargeError, match="no clairvoyant"):
            refuser(name)
    with pytest.warns(UserWarning, match="value_upper_bound"):
        assert np.isnan(regret_lower_bound(name))


@pytest.mark.slow
def test_the_relaxation_bounds_many_classes_and_stays_below_known_optima():
    assert 30 <= regret_lower_bound("many-classes") < 40.2  # Whittle's regret is 40.2.
    # These optima are from the dynamic programme, which tests/test_optimum.py checks.
    for name, optimum in (("exploration", 15.75), ("busy-server", 1.882), ("beta", 1.667)):
        assert 0 <= regret_lower_bound(name) <= optimum
    assert regret_lower_bound("lognormal") <= 1.5


def test_the_relaxation_is_exact_for_one_class():
    # With one class the best price is 0, and nothing is relaxed.
    for more in ({}, {"abandonment_rate": 0.4, "capacity": 4, "loss_cost": 2}):
        source = scenario(0.3, queue(1, 2, two_point(), holding_cost=0.5, initial_queue=2, **more))
        assert 0 <= value_upper_bound(source) / clairvoyant_value(source)[0] - 1 < 1e-3


def test_the_rule_of_rewards_service_and_abandonment():
    # 18.4 · 2 · 1 is 36.8, and the other class has from 7.4 · 4 · 0.3 to 14.6 · 4 · 0.3.
    policy = agents.RMuThetaPolicy("impatient")
    assert policy.predict([[1, 9, 1.0], [0, 1, 0.0], [0, 0, 0.5]])[0].tolist() == [1, 2, 0]


@pytest.mark.slow
@pytest.mark.long
def test_the_commands_take_them(tmp_path):
    assert "1.140" in cli("solve", "-s", "call-centre", "--out", tmp_path).stdout
    assert (tmp_path / "policy.png").stat().st_size > 5000
    assert "q = 10" in cli("index", "-s", "call-centre").stdout
    assert "of 1" in cli("gap-study", "--scenarios", 1, "--episodes", 100, "--out", tmp_path).stdout
