"""The long-run optimum and the gap from it, against closed forms and linear programmes."""

import itertools
import json
import math
import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from bayesqueue_gym import agents, compare, long_run
from bayesqueue_gym.errors import (
    ConvergenceError,
    InputError,
    SetupWarning,
    TooLargeError,
    UnsupportedError,
)
from bayesqueue_gym.train import train
from bayesqueue_gym.train.runs import Run
from tests.published import assert_cell, assert_says, read, read_rows, tables_with
from tests.support import (
    beta,
    cli,
    criss_cross,
    known,
    network,
    queue,
    scenario,
    serve,
    two_point,
    two_rates,
    within,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

# Dai and Gluzman, Queueing network controls via deep reinforcement learning.
PUBLISHED = {(0.3, 1.5): 0.671, (0.3, 1): 0.843, (0.6, 1.5): 2.084, (0.6, 1): 2.829}


def best(source, **options):
    return agents.ExactDPPolicy(source, criterion="average", **options)


def rate_of(source):
    low, high = best(source).reward_rate_bounds
    assert high - low <= 1e-4 * abs(high)
    return (low + high) / 2


@pytest.mark.parametrize("rates", PUBLISHED)
def test_the_published_optima_of_the_criss_cross_network(rates):
    assert -rate_of(criss_cross(*rates, 0.1)) == pytest.approx(PUBLISHED[rates], abs=6e-4)


def test_the_manual_has_the_measured_optima():
    page = read("docs/long-run.md")
    ((ours, published),) = tables_with("λ, μ₂", page)
    measured = read_rows("docs/data/criss_cross.csv")
    for row in measured:
        column = f"{row['arrival_rate']:g}, {row['second_rate']:g}"
        if " to " in ours[column]:
            assert_cell(ours[column], "# to #", row["least"], row["most"])
        else:
            assert_cell(ours[column], "#", row["least"])
            assert_cell(ours[column], "#", row["most"])
    assert within(row["simulated"], row["simulated_se"], row["most"])
    assert_says(page, "a cost of # ± #", row["simulated"], 1.96 * row["simulated_se"])
    assert_says(page, "is #% too high", 100 * (float(published[column]) / row["most"] - 1))


@pytest.mark.long
def test_the_n_model():
    # A separate program, by policy iteration with the queues cut at 119 and 499, gives 46.07.
    low, high = best("n-model").reward_rate_bounds
    assert 46.07 <= -high <= -low <= 1.005 * 46.07


def preemptive_priority_cost(classes):
    """The holding cost of M/M/1 priority queues, as in Kleinrock. Each is (λ, μ, h), best first."""
    cost = load = residual = 0
    for arrival, service, holding in classes:
        ahead, load, residual = load, load + arrival / service, residual + arrival / service**2
        cost += holding * arrival * (1 / service + residual / (1 - load)) / (1 - ahead)
    return cost


COSTLY = [(0.2, 1, 3), (0.9, 3, 0.5), (0.1, 0.5, 1)]


def costly(**keys):
    return scenario(0.1, *(queue(x, mu, known(2), holding_cost=h, **keys) for x, mu, h in COSTLY))


def test_plain_queues_have_the_cost_of_the_best_priority():
    least = min(map(preemptive_priority_cost, itertools.permutations(COSTLY)))
    assert rate_of(costly()) == pytest.approx(2 * 1.2 - least)
    assert long_run(best(costly()), duration=1e4).gap == pytest.approx(0, abs=1e-9)
    result = long_run(agents.PriorityPolicy(costly(), [3, 1, 2]), duration=1e6)
    exact = preemptive_priority_cost([COSTLY[k] for k in (2, 0, 1)]) - least
    assert within(result.gap, result.gap_se, exact)
    assert result.gap_se < 0.02 * exact


def test_an_overloaded_server_is_given_to_the_classes_that_pay_best():
    # The second class pays 3.8 or 18.2. If that beats 10 it gets 0.6 of the time, and else 0.4.
    source = scenario(0.1, queue(1.2, 2, known(10)), queue(1.2, 2, two_point(20, 2, 0.9, 0.1)))
    expected = (1.2 * 18.2 + 0.8 * 10 + 1.2 * 10 + 0.8 * 3.8) / 2
    assert rate_of(source) == pytest.approx(expected)
    with pytest.warns(SetupWarning, match="grows without end"):
        result = long_run(agents.PriorityPolicy(source, [1, 2]), duration=1e6)
    assert within(result.gap, result.gap_se, 0.4 * 8.2 / 2)


def by_linear_programme(classes, servers):
    """The optimal gain of a pool in continuous time, where any number may start at once.

    Each class is (λ, μ, reward, holding cost, abandonment rate, capacity). The variables are the
    shares of time in each state, and the rates of instant starts.
    """
    pairs = [[(w, b) for w in range(c[5] + 1) for b in range(c[5] + 1 - w)] for c in classes]
    states = [s for s in itertools.product(*pairs) if sum(b for _, b in s) <= servers]
    number = {state: j for j, state in enumerate(states)}
    columns, rewards, times = [], [], []

    def add(state, moves, reward, time):
        column = np.zeros(len(states))
        for k, pair, rate in moves:
            column[number.get((*state[:k], pair, *state[k + 1 :]), number[state])] += rate
            column[number[state]] -= rate
        columns.append(column), rewards.append(reward), times.append(time)

    for state in states:
        moves, reward = [], 0
        for k, (arrival, service, pay, holding, patience, _) in enumerate(classes):
            w, b = state[k]
            moves += [(k, (w + 1, b), arrival), (k, (w, b - 1), b * service)]
            moves.append((k, (w - 1, b), w * patience))
            reward += b * service * pay - holding * (w + b)
            add(state, [(k, (w - 1, b + 1), 1)], 0, 0)
        add(state, moves, reward, 1)
    equations = np.vstack([np.transpose(columns), times])
    return -linprog(-np.array(rewards), A_eq=equations, b_eq=[0] * len(states) + [1]).fun


def pool(first_rate, second_reward):
    first = queue(3, first_rate, known(10), abandonment_rate=5, capacity=4, holding_cost=1)
    second = queue(2, 0.5, second_reward, abandonment_rate=0.2, capacity=4)
    return scenario(0.1, first, second, servers=3, preemptive=False)


def pool_gain(rate, reward):
    return by_linear_programme([(3, rate, 10, 1, 5, 4), (2, 0.5, reward, 0, 0.2, 4)], 3)


def test_a_pool_that_holds_servers_back_has_the_gain_of_a_linear_programme():
    assert rate_of(pool(2, known(6))) == pytest.approx(pool_gain(2, 6))
    result = long_run(agents.FirstComePolicy(pool(2, known(6))), duration=4e5)
    error = math.hypot(result.gap_se, result.reward_rate_se)
    assert within(result.gap, error, pool_gain(2, 6) - result.reward_rate)
    assert result.gap > 20 * result.gap_se


def test_with_unknowns_it_is_the_priors_mean_of_each_truths_own():
    source = pool(two_rates(3, 1, 0.25, 12), two_point(20, 0, 0.9, 0.1))
    gains = [[pool_gain(rate, reward) for reward in (18, 2)] for rate in (3, 1)]
    assert rate_of(source) == pytest.approx(np.mean(gains, axis=1) @ [0.25, 0.75])
    assert long_run(best(source), duration=1e5).gap < 2e-3 * rate_of(source)


def test_the_bounds_hold_the_mean_over_a_beta_prior():
    low, high = best(pool(2, beta(20, 0, 1, 1))).reward_rate_bounds
    assert low < np.mean([pool_gain(2, x) for x in np.arange(0.25, 20, 0.5)]) < high < 1.01 * low


def test_without_holding_costs_a_network_earns_what_its_flows_allow():
    stations = serve("a", "x", 1, known(5)), serve("a", "y", 1, known(2))
    low, high = best(network(0.1, {"a": {"arrival_rate": 1.2}}, *stations)).reward_rate_bounds
    assert 0.997 * high < low <= high == pytest.approx(5 * 1 + 2 * 0.2)


def below(threshold):
    def act(seen):
        feeds = (seen[:, 0] > 0) & ((seen[:, 1] < threshold) | (seen[:, 2] == 0))
        return np.column_stack([np.where(feeds, 1, 2 * (seen[:, 2] > 0)), seen[:, 1] > 0])

    return act


def test_a_gap_has_a_tenth_of_the_plain_noise_and_compare_pairs_the_runs(tmp_path):
    # A separate program gives the gaps 0.3306 and 0.0939, to 0.0032 and 0.0008.
    source = criss_cross(0.6, 1, 0.1)
    policies = {"0": below(0), "4": below(4), "best": best(source)}
    table = compare(policies, source, long_run=True, duration=2e5)
    assert within(table["0"].gap, math.hypot(table["0"].gap_se, 0.0032), 0.3306)
    assert within(table["4"].gap, math.hypot(table["4"].gap_se, 0.0008), 0.0939)
    assert table["4"].gap_se < table["4"].reward_rate_se / 10
    assert table.ranking == ["best", "4", "0"]
    assert table.difference("0", "4")[0] == pytest.approx(table["0"].gap - table["4"].gap)
    table.save(tmp_path)
    saved = json.loads((tmp_path / "long_run.json").read_text())["policies"]
    assert np.mean(saved[1]["by_run"]["gap"]) == pytest.approx(table["4"].gap)


@pytest.mark.parametrize(
    ("source", "error", "reason"),
    [
        ("reentrant", TooLargeError, "would need more than"),
        ("weekday", UnsupportedError, "slot_length"),
        (criss_cross(1.1, 2, 0.1), UnsupportedError, "holding costs grow without end"),
    ],
    ids=["large", "slots", "overloaded"],
)
def test_what_cannot_be_certified_raises_and_has_no_gap(source, error, reason):
    with pytest.raises(error, match=reason):
        best(source)
    with pytest.warns(SetupWarning):
        result = long_run(agents.MaxWeightPolicy(source), duration=1e3, warm_up=10)
    assert math.isnan(result.gap)
    assert reason in result.no_gap


def test_a_tolerance_out_of_reach_raises():
    with pytest.raises(ConvergenceError, match="beyond the solver's limits"):
        best(pool(2, beta()), tolerance=1e-6)


def test_each_criterion_has_its_own_bounds_and_the_discounted_one_says_what_it_is():
    source = criss_cross(0.3, 1, 0.1)
    with pytest.raises(InputError, match='criterion="average"'):
        _ = agents.ExactDPPolicy(source).reward_rate_bounds
    with pytest.raises(InputError, match='criterion="discounted"'):
        _ = best(source).regret_bounds
    assert "discounted value" in str(long_run(agents.ExactDPPolicy(source), duration=1e4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long_run": True, "episodes": 5}, "episodes: it has no effect with long_run"),
        ({"duration": 5}, "duration: it has no effect without long_run"),
        ({"longrun": True}, "compare has no such option"),
    ],
)
def test_compare_refuses_an_option_that_it_would_ignore(options, message):
    with pytest.raises(InputError, match=message):
        compare({"random": agents.RandomPolicy("tour")}, **options)


def test_the_commands():
    solved = json.loads(cli("solve", "-s", "tour", "--long-run", "--json").stdout)
    assert solved["reward_rate_upper"] == pytest.approx(rate_of("tour"))
    printed = cli("compare", "-s", "tour", "--long-run", "--duration", 1e4, "--waits").stdout
    assert all(word in printed for word in ("long-run-optimum", "gap", "served at once"))


@pytest.mark.parametrize(("algo", "steps"), [("es", 6e6), ("ppo", 1e5)])
def test_a_learner_comes_within_a_percent_of_the_optimum(algo, steps, tmp_path):
    source = criss_cross(0.6, 1, 0.1)
    policy = train(source, tmp_path, algo=algo, criterion="average", steps=steps, checkpoints=1)
    assert long_run(policy, duration=2e5).gap < 0.01 * 2.829
    assert Run.open(tmp_path).last_checkpoint().curve[-1]["gap"] < 0.02 * 2.829


@pytest.mark.parametrize("algo", ["es", "ppo"])
def test_without_tables_a_learner_trains_on_the_expected_reward(algo, tmp_path):
    flags = ["--algo", algo, "--criterion", "average", "--steps", 20_000, "--set", "checkpoints=1"]
    with warnings.catch_warnings(action="ignore"):  # So short a run cuts its episodes.
        done = cli("train", "-s", "weekday", *flags, "--out", tmp_path)
    assert "Reward rate" in done.stdout
    assert Run.open(tmp_path).settings.reward == "expected"
    with pytest.raises(InputError, match="has no tables"):
        train("weekday", tmp_path / "other", algo=algo, criterion="average", reward="regret")
