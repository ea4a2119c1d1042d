"""Unknown service rates: their files, their beliefs, their yardstick and their policies."""

import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import integrate, stats

from bayesqueue_gym import (
    Scheduler,
    agents,
    clairvoyant_value,
    compare,
    evaluate,
    explain,
    load_scenario,
    long_run,
    regret_lower_bound,
)
from bayesqueue_gym.errors import InputError, SetupWarning, UnsupportedError
from bayesqueue_gym.model import reference
from bayesqueue_gym.support.intervals import standard_error
from tests.brute_force import attempts_index
from tests.support import (
    beta_rate,
    cli,
    known,
    network,
    queue,
    scenario,
    serve,
    two_point,
    two_rates,
    within,
)

ID = "BayesQueue-v0"
SHARED = two_point(p_good=0.8, p_bad=0.3) | {"factor": "f"}


def rivals(rate, reward=None, **more):
    """The second class earns 10 or 20 in a unit of time, and the first 14."""
    second = queue(1.5, rate, reward or known(5), initial_queue=2, **more)
    return scenario(0.4, queue(1, 2, known(7), initial_queue=2, **more), second)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (two_rates(attempt_rate=3), r"service_rate: attempt_rate: got 3\. Accepted: at least fast"),
        (two_rates(fast=1), r"service_rate: fast: got 1\. Accepted: at least slow"),
        (two_rates(truth=3), r"service_rate: truth: the prior rules out 3\. Accepted: 4 or 2"),
        (beta_rate(truth=9), r"service_rate: truth: got 9"),
        (beta_rate(factor="f"), r"service_rate: unknown key 'factor'"),
        ({"family": "beta", "alpha": 1, "beta": 1}, r"service_rate\.attempt_rate: this key is req"),
        ({"family": "gamma"}, r"service_rate: unknown family 'gamma'"),
        (two_rates(prior=0.1, factor="f"), r"service_rate\.prior: got 0\.1\. Accepted: 0\.5"),
        ("fast", r"service_rate: got 'fast'"),
    ],
)
def test_a_rate_that_cannot_work_names_its_field(rate, message):
    with pytest.raises(InputError, match=r"classes\[2\]\." + message):
        rivals(rate, SHARED)


def test_an_attempt_rate_near_the_fast_rate_warns():
    with pytest.warns(SetupWarning, match="all but proves the slow rate"):
        rivals(two_rates(attempt_rate=4.2))


def test_its_shape_is_the_designs():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        source = load_scenario("unknown-speed")
        assert load_scenario(json.loads(json.dumps(source.to_dict()))) == source
    assert source.step_rate == pytest.approx(2.1 + 3 + 16)
    assert source.observation_names == ("queue_1", "queue_2", "rate_belief_2", "belief_2")
    fixed = rivals(two_rates(factor="f", truth=2), SHARED)
    assert fixed.classes[1].truth == 0.3
    assert fixed.without_truth() == rivals(two_rates(factor="f"), SHARED)


@pytest.mark.parametrize("rate", [two_rates(prior=0.3), beta_rate()], ids=["two_point", "beta"])
def test_beliefs_are_calibrated(rate):
    # Whatever a policy has seen, the truth is distributed as the belief says.
    source, count = rivals(rate), 20_000
    envs, policy = (
        gym.make_vec(ID, count, scenario=source),
        agents.EpsilonGreedyPolicy(source, seed=0),
    )
    observations = envs.reset(seed=0)[0]
    for _ in range(60):
        observations = envs.step(policy.predict(observations)[0])[0]
    theta = envs.truth[:, 2]
    if rate["family"] == "beta":
        ranks = stats.beta.cdf(theta, observations[:, 2], observations[:, 3])
        assert observations[:, 2:].sum(axis=1).mean() > 15
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3
        return
    for low in np.arange(0, 1, 0.2):
        chosen = (low <= observations[:, 2]) & (observations[:, 2] < low + 0.2)
        misses = (theta[chosen] == 0.5) - observations[chosen, 2]
        assert chosen.sum() > 200 and within(misses.mean(), standard_error(misses), 0)


def test_events_carry_all_that_the_belief_holds():
    source = rivals(beta_rate())
    beliefs, events = (gym.make(ID, scenario=source, observation=x) for x in ("belief", "events"))
    beliefs.reset(seed=3), events.reset(seed=3)
    news = np.array([events.step(2)[0] for _ in range(60)])
    last = [beliefs.step(2)[0] for _ in range(60)][-1]
    assert news[:, 6].sum() > 3
    assert last[2:].tolist() == [2 + news[:, 3].sum(), 3 + news[:, 6].sum()]


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_a_reset_to_a_belief_shows_in_the_truth_the_frame_and_the_features(mode):
    env = gym.make(ID, scenario="unknown-speed", render_mode=mode, observation="features").unwrapped
    check_env(env)
    seen = []
    for chi, rate in ((0, 2), (1, 4)):
        features = env.reset(seed=0, options={"observation": [1, 1, chi, 0.3]})[0].reshape(2, 18)
        assert env.truth[2] * 16 == rate
        seen.append((features[1, 5], features[1, 15], env.render()))
    assert seen[0][0] < seen[1][0] and seen[0][1] < 0 < seen[1][1]
    assert not np.array_equal(seen[0][2], seen[1][2])


@pytest.mark.parametrize("more", [{}, {"capacity": 3, "loss_cost": 2}], ids=["plain", "tabled"])
def test_the_clairvoyant_averages_those_of_known_rates(more):
    def at(rate, reward=None):
        return clairvoyant_value(rivals(rate, reward, **more))[0]

    assert at(two_rates(prior=0.3)) == pytest.approx(0.3 * at(4) + 0.7 * at(2))
    together = (at(4, known(16.4)) + at(2, known(7.4))) / 2
    assert at(two_rates(factor="f"), SHARED) == pytest.approx(together)
    rates = np.linspace(1e-6, 8, 41)
    expected = integrate.simpson(
        stats.beta.pdf(rates, 2, 3, scale=8) * list(map(at, rates)), x=rates
    )
    value, error = clairvoyant_value(rivals(beta_rate(), **more))
    assert error < 1e-3 * value and within(value, error, expected, 1e-4 * value)


POOL = network(
    0.4,
    {"a": {"arrival_rate": 2, "capacity": 3, "holding_cost": 1}, "b": {"holding_cost": 0.5}},
    serve("a", "x", two_rates(factor="f"), SHARED, {"b": 0.5}),
    serve("b", "x", 3, known(6)),
    serve("a", "y", two_rates(1, 0.3, 0.4, 2), known(4)),
    y={"servers": 2, "preemptive": False},
)
CASES = {
    "plain": rivals(two_rates(), two_point(8, 2, 0.7, 0.3)),
    "plain, shared": rivals(two_rates(factor="f"), two_point(8, 2, 0.3, 0.6) | {"factor": "f"}),
    "plain, beta": rivals(beta_rate()),
    "tabled, beta": rivals(beta_rate(), capacity=3, abandonment_rate=0.3),
    "network": POOL,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.long] * (x != "plain, shared")) for x in CASES]
)
def test_regret_and_sharpening_agree_with_plain_returns(case):
    # A plain return uses nothing of the clairvoyant or of the dynamic programme.
    source = CASES[case]
    policy = agents.EpsilonGreedyPolicy(source, 0.5)
    plain, sharp = (evaluate(policy, episodes=n, sharpen=n < 5000) for n in (20_000, 4000))
    assert plain.regret > 8 * plain.discounted_return_se
    error = math.hypot(plain.discounted_return_se, plain.value_se)
    assert within(plain.discounted_return, error, plain.value, 1e-3 * plain.value)
    assert within(sharp.regret, math.hypot(sharp.regret_se, plain.regret_se), plain.regret)
    optimum = agents.ExactDPPolicy(source)
    lower, upper = optimum.regret_bounds
    result = evaluate(optimum, episodes=20_000)
    assert upper < 1.01 * lower and within(result.regret, result.regret_se, lower, upper - lower)
    assert evaluate(agents.ClairvoyantPolicy(source), episodes=50).regret < 1e-5


def test_the_reference_with_its_own_luck_earns_what_evaluate_says():
    source, returns = CASES["plain, shared"], []
    for seed in range(3000):
        episode, total = reference.Episode(source.to_dict(), reference.Luck(seed)), 0.0
        for t in range(60):
            total += episode.discount_factor ** (t + 1) * episode.step(1 + bool(episode.queues[1]))
        returns.append(total)
    result = evaluate(agents.PriorityPolicy(source, (2, 1)), source, 50_000, horizon=60)
    assert within(
        np.mean(returns), 1.05 * standard_error(np.array(returns)), result.discounted_return
    )


@pytest.mark.slow
def test_unknown_speed_has_the_prototypes_figures():
    # These come from a separate value iteration on a fine grid of beliefs.
    assert clairvoyant_value("unknown-speed")[0] == pytest.approx(301.1476, abs=1e-4)
    policies = {
        6.361: agents.ThompsonPolicy("unknown-speed"),
        6.94: agents.QMDPPolicy("unknown-speed"),
        9.1: agents.EpsilonGreedyPolicy("unknown-speed", 0),
    }
    table = compare({str(key): policy for key, policy in policies.items()}, "unknown-speed", 2000)
    lower, upper = table.optimum
    assert upper < 1.005 * lower and lower < 4.56435 < upper + 1e-4
    for regret in policies:
        assert within(table[str(regret)].regret, table[str(regret)].regret_se, regret, 0.01)
    assert "rate_belief_2" in str(explain(policies[9.1], episodes=20))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:attempt_rate")
@pytest.mark.parametrize(("attempts", "regret"), [(4, 0.91), (8, 6.60), (16, 8.12), (64, 9.08)])
def test_more_attempts_make_the_problem_harder(attempts, regret):
    # The prototype's figures again.
    rate = two_rates(attempt_rate=attempts)
    classes = queue(2.1, 2, known(17), capacity=4), queue(3, rate, known(11), capacity=4)
    bounds = agents.ExactDPPolicy(scenario(0.1, *classes)).regret_bounds
    assert bounds == pytest.approx((regret, regret), abs=0.012)


COSTS = {"capacity": 5, "abandonment_rate": 0.5, "holding_cost": 1, "loss_cost": 3}
APART = two_point(p_good=0.8, p_bad=0.2, prior=0.3)
ARMS = {
    "two_point": (queue(1, two_rates(6, 1, 0.1), known(5), holding_cost=1), 5e-3),
    "beta": (queue(1, beta_rate(), known(5)), 5e-3),
    "beta, impatient": (
        queue(2, beta_rate(1, 9), known(5), capacity=5, abandonment_rate=0.3),
        5e-3,
    ),
    "two_point, costs": (queue(3, two_rates(), known(0), **COSTS), 5e-3),
    "beta, costs": (queue(3, beta_rate(), known(2), **COSTS), 5e-3),
    "shared": (queue(2, two_rates(factor="f"), SHARED, capacity=5), 5e-3),
    "contrary": (
        queue(2, two_rates(factor="f"), SHARED | {"p_good": 0.05, "p_bad": 0.9}, capacity=5),
        5e-3,
    ),
    "two unknowns": (queue(3, two_rates(), APART, capacity=5), 0.06),
}


@pytest.mark.slow
@pytest.mark.kernels
@pytest.mark.parametrize("arm", ARMS)
def test_the_index_is_that_of_brute_force(arm):
    (table, tolerance), lengths = ARMS[arm], (1, 4)
    source = scenario(1.0, table)
    ours = agents.WhittlePolicy(source).indices(
        [[q, *source.first_observation[1:]] for q in lengths]
    )
    exact = [attempts_index(table, 1.0, q, 70, table.get("capacity", 25)) for q in lengths]
    np.testing.assert_allclose(ours[:, 0], exact, tolerance)


@pytest.mark.slow
def test_the_index_at_a_later_belief_is_that_of_such_a_prior():
    policy = agents.WhittlePolicy(scenario(1.0, queue(1, beta_rate(), known(5))))
    for belief in ((3, 20), (30, 45), (200, 90)):
        exact = attempts_index(queue(1, beta_rate(*belief), known(5)), 1.0, 6, 70, 25)
        assert policy.indices([6, *belief])[0] == pytest.approx(exact, rel=5e-3)


def test_what_does_not_cover_them_says_so():
    for build in (agents.LoadAwarePolicy, regret_lower_bound):
        with pytest.raises(UnsupportedError, match="an unknown service rate"):
            build(rivals(two_rates()))
    with pytest.raises(UnsupportedError, match=r"tolerance: got 0\.0001"):
        agents.WhittlePolicy(rivals(two_rates()), tolerance=1e-4)


@pytest.mark.parametrize(
    ("policy", "chi", "action"),
    [
        # By hand. The rate's mean is 2 + 2χ and its deviation 2 √(χ (1 − χ)); 2.8 ties.
        (lambda s: agents.EpsilonGreedyPolicy(s, 0), 0.39, 1),
        (lambda s: agents.EpsilonGreedyPolicy(s, 0), 0.41, 2),
        (agents.MaxWeightPolicy, 0.39, 1),
        (agents.MaxWeightPolicy, 0.41, 2),
        (agents.UCBPolicy, 0.03, 1),
        (agents.UCBPolicy, 0.04, 2),
        (agents.LearnThenSchedulePolicy, 0.010, 1),
        (agents.LearnThenSchedulePolicy, 0.011, 2),
        (agents.LearnThenSchedulePolicy, 1.0, 2),
        (agents.ThompsonPolicy, 0.0, 1),
        (agents.ThompsonPolicy, 1.0, 2),
    ],
)
def test_a_rule_switches_where_its_formula_says(policy, chi, action):
    assert policy(rivals(two_rates())).predict([1, 1, chi])[0] == action


@pytest.mark.slow
def test_the_long_run_averages_the_two_queues_that_it_can_be():
    # An M/M/1 queue holds λ / (μ − λ).
    source = scenario(0.5, queue(1, two_rates(), known(1)))
    result = long_run(agents.RandomPolicy(source), duration=2e5)
    assert within(result.mean_present, result.mean_present_se, (1 / 3 + 1) / 2)
    assert within(result.reward_rate, result.reward_rate_se, 1)
    with pytest.warns(SetupWarning, match="overloaded at the slowest rates"):
        long_run(agents.RandomPolicy(scenario(0.5, queue(3, two_rates(8, 2, 0.5, 16), known(1)))))


def test_a_scheduler_learns_a_rate_from_durations():
    scheduler = Scheduler(agents.EpsilonGreedyPolicy(rivals(two_rates()), 0))
    assert scheduler.choose() == "class 2"
    with pytest.raises(InputError, match=r"took: .* required"):
        scheduler.complete("class 2")
    with pytest.raises(InputError, match="took: got -1"):
        scheduler.complete("class 2", took=-1)
    scheduler.complete("class 2", took=0.9)
    fast, slow = stats.expon.pdf(0.9, scale=[1 / 4, 1 / 2])  # Bayes' rule.
    assert scheduler.beliefs["class 2"]["rate_belief"] == pytest.approx(fast / (fast + slow))
    again = Scheduler.from_dict(json.loads(json.dumps(scheduler.to_dict())), scheduler.policy)
    assert (again.choose(), again.beliefs) == ("class 1", scheduler.beliefs)


def test_a_schedulers_beta_rate_tends_to_one_over_the_mean_duration():
    scheduler = Scheduler(agents.RandomPolicy(rivals(beta_rate())))
    times = np.random.default_rng(0).exponential(1 / 1.3, 2000)
    for took in times:
        scheduler.arrive("class 2"), scheduler.complete("class 2", took=took)
    rate = scheduler.beliefs["class 2"]["expected_rate"]
    assert rate == pytest.approx(1 / times.mean(), rel=2e-3)


@pytest.mark.slow
def test_the_commands_show_them(tmp_path):
    assert "rate_χ 0.5, χ 0.3" in cli("index", "--scenario", "unknown-speed").stdout
    assert cli("solve", "--scenario", "unknown-speed", "--out", tmp_path).exit_code == 0
