import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

from bayesqueue_gym import clairvoyant_value, compare, evaluate, load_scenario
from bayesqueue_gym.agents import (
    ClairvoyantPolicy,
    EpsilonGreedyPolicy,
    PriorityPolicy,
    RandomPolicy,
    ThompsonPolicy,
    WhittlePolicy,
)
from bayesqueue_gym.support.intervals import standard_error
from tests.support import MIXED, beta, known, queue, scenario, two_point, within

TWO = scenario(
    0.3,
    queue(1.5, 3, two_point(20, 2, 0.8, 0.2), initial_queue=2),
    queue(2, 4.1, two_point(14, 2, 0.7, 0.3, 0.4), holding_cost=0.3),
)
FOUR = scenario(
    0.3,
    queue(0.8, 3, two_point(20, 2, 0.8, 0.2), initial_queue=2),
    queue(1, 4, known(7), holding_cost=0.4),
    queue(0.5, 2, two_point(30, 0, 0.9, 0.3, 0.2), initial_queue=4),
    queue(1, 5, two_point(12, 1, 0.6, 0.1, 0.7)),
    uniformization_rate=10,
)


def priority_value(source, order):
    """The closed form for a static priority. Its service does not depend on θ, so each class
    earns its prior mean for the discounted time by which it extends the busy period."""
    gamma, value, busy_before = source.discount_rate, 0.0, 0.0
    for j in range(1, len(order) + 1):
        top = [source.classes[k - 1] for k in order[:j]]
        eta = optimize.brentq(
            lambda x, top=top: (
                gamma + sum(c.arrival_rate * x / (c.service_rate + x) for c in top) - x
            ),
            gamma,
            1e3,
        )
        free = np.prod([(c.service_rate / (c.service_rate + eta)) ** c.initial_queue for c in top])
        busy, c = 1 / gamma - free / eta, top[-1]
        mean = c.reward.mean_distribution(*c.reward.prior_belief).mean()
        value += c.service_rate * (mean + c.holding_cost / gamma) * (busy - busy_before)
        value -= c.holding_cost * (c.initial_queue / gamma + c.arrival_rate / gamma**2)
        busy_before = busy
    return value


@pytest.mark.parametrize("source", [TWO, FOUR, MIXED], ids=["two", "four", "mixed"])
@pytest.mark.parametrize("direction", [1, -1])
def test_sampled_rewards_and_regret_match_the_closed_form_of_a_priority(source, direction):
    order = list(range(1, source.num_classes + 1))[::direction]
    result, expected = (
        evaluate(PriorityPolicy(source, order), source, 100_000),
        priority_value(source, order),
    )
    assert result.discounted_return_se < 0.003 * expected
    assert within(result.discounted_return, result.discounted_return_se, expected)
    assert within(result.value, result.value_se, expected)


def idles_on_even_totals(source):
    def act(observations):
        queues = observations[:, : source.num_classes]
        return np.where(queues.sum(axis=1) % 2 == 0, 0, queues.argmin(axis=1) + 1)

    return act


@pytest.mark.parametrize("source", [TWO, FOUR, MIXED], ids=["two", "four", "mixed"])
@pytest.mark.parametrize(
    "build",
    [
        lambda s: WhittlePolicy(s, tolerance=3e-3),
        ThompsonPolicy,
        EpsilonGreedyPolicy,
        RandomPolicy,
        idles_on_even_totals,
        lambda s: lambda o: np.zeros(len(o), int),
    ],
    ids=["whittle", "thompson", "epsilon-greedy", "random", "half idle", "idle"],
)
def test_regret_matches_the_paired_difference_of_plain_returns(source, build):
    best, result = (evaluate(p, source, 30_000) for p in (ClairvoyantPolicy(source), build(source)))
    excess = best.returns - result.returns - result.regrets
    assert best.regret == 0
    assert standard_error(excess) < 0.03 * result.regret
    assert within(excess.mean(), standard_error(excess), 0)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("paper", 9394.19667), ("paper-fast", 881.26785), ("busy-server", 1285.23759)],
)
def test_clairvoyant_value_meets_the_reference(name, expected):
    # From an independent prototype of the closed form.
    assert clairvoyant_value(name) == (pytest.approx(expected, abs=5e-5), 0)


def test_clairvoyant_value_by_quadrature_and_by_sampling():
    many = scenario(0.5, *(queue(0.3, 2 + k / 5, beta(), initial_queue=1) for k in range(14)))
    for source in (MIXED, many):
        result = evaluate(ClairvoyantPolicy(source), source, 100_000)
        value, error = clairvoyant_value(source)
        assert (error > 0) == (source is many)
        assert within(result.discounted_return, np.hypot(result.discounted_return_se, error), value)


def test_clairvoyant_value_is_the_best_priority_for_each_truth():
    data = FOUR.to_dict()
    for c, truth in zip(data["classes"], (11.1, 7, 9, 7.6), strict=True):
        c["reward"] = known(truth)
    source = load_scenario(data)
    best = max(priority_value(source, order) for order in itertools.permutations(range(1, 5)))
    assert clairvoyant_value(source)[0] == pytest.approx(best, rel=1e-9)


def with_truth(name):
    data = load_scenario(name).to_dict()
    data["classes"][0]["truth"], data["classes"][1]["truth"] = 0.6, 0.4
    return load_scenario(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "averaged", "fixed"),
    [
        ("paper", (0.0828, 0.0913, 0.347), (0.258, 0.296, 0.108)),
        ("paper-fast", (0.2187, 0.2260, 1.239), (0.773, 0.814, 0.377)),
    ],
)
def test_reference_regrets(name, averaged, fixed):
    # From independent prototypes: policy evaluation on a grid, and for the fixed truth a
    # simulation with a standard error of at most 0.002.
    policies = WhittlePolicy(name), EpsilonGreedyPolicy(name, 0), ThompsonPolicy(name)
    episodes = 12_000 if name == "paper" else 100_000
    for source, references, error in ((name, averaged, 0), (with_truth(name), fixed, 0.002)):
        for policy, expected in zip(policies, references, strict=True):
            result = evaluate(policy, source, episodes)
            assert within(result.regret, np.hypot(result.regret_se, error), expected, 5e-4)


def test_holding_costs_equal_a_larger_reward():
    # The paper's footnote 1: a cost h acts as h/γ more reward, less a constant.
    def build(cost, shift):
        first = queue(
            1, 3, two_point(10 + shift, 2 + shift, 0.8, 0.2), holding_cost=cost, initial_queue=4
        )
        return scenario(0.25, first, queue(1, 3, known(10), initial_queue=3))

    costly, shifted, constant = build(1, 0), build(0, 4), 4 / 0.25 + 1 / 0.25**2
    for kind in (WhittlePolicy, ThompsonPolicy, EpsilonGreedyPolicy):
        one, other = (evaluate(kind(s), s, 20_000) for s in (costly, shifted))
        assert one.regret == pytest.approx(other.regret, rel=1e-9)
        assert other.value - one.value == pytest.approx(constant, rel=1e-9)
        difference = other.returns - one.returns
        assert within(difference.mean(), standard_error(difference), constant)


@pytest.mark.kernels
def test_compiled_loop_and_predict_agree_episode_for_episode():
    policy = WhittlePolicy(TWO)
    compiled, plain = (evaluate(p, TWO, 300) for p in (policy, lambda o: policy.predict(o)[0]))
    np.testing.assert_array_equal(compiled.returns, plain.returns)
    np.testing.assert_array_equal(compiled.regrets, plain.regrets)


@pytest.mark.kernels
def test_results_do_not_depend_on_threads_and_do_on_the_seed():
    one, four = (evaluate(ThompsonPolicy(MIXED), MIXED, 3000, threads=n) for n in (1, 4))
    np.testing.assert_array_equal(one.regrets, four.regrets)
    assert not set(one.returns) & set(evaluate(ThompsonPolicy(MIXED), MIXED, 3000, seed=1).returns)


def test_an_overridden_predict_is_used():
    class Lazy(RandomPolicy):
        def predict(self, observation, **_):
            return np.zeros(len(observation), int), None

    assert evaluate(Lazy("beta"), episodes=10).discounted_return == 0


def test_a_policy_built_for_another_scenario_keeps_its_own_beliefs_about_it():
    real = scenario(
        0.3, queue(1, 3, known(1), initial_queue=5), queue(1, 3, known(2), initial_queue=5)
    )
    imagined = scenario(0.3, queue(1, 3, known(2)), queue(1, 3, known(1)))
    misled = evaluate(EpsilonGreedyPolicy(imagined, 0), real, 50)
    assert misled.regret == evaluate(PriorityPolicy(real, (1, 2)), real, 50).regret > 0


def test_on_empty_comes_from_the_environment_that_is_passed():
    env = gym.make("BayesQueue-v0", scenario=TWO, on_empty="next")

    def first(observations):
        return np.ones(len(observations), int)

    assert evaluate(first, env, 50).regret == evaluate(PriorityPolicy(TWO, (1, 2)), TWO, 50).regret
    assert evaluate(first, TWO, 50).regret > 2 * evaluate(first, env, 50).regret


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (lambda o: 1, {}),
        (lambda o: np.full(len(o), 9), {}),
        (lambda o: np.full(len(o), 0.5), {}),
        ("whittle", {}),
        (RandomPolicy("many-classes"), {}),
        (RandomPolicy(TWO), {"episodes": 1}),
        (RandomPolicy(TWO), {"episodes": 10**12}),
        (RandomPolicy(TWO), {"seed": -1}),
        (RandomPolicy(TWO), {"horizon": 5, "sharpen": True}),
    ],
)
def test_bad_input_raises(policy, options):
    with pytest.raises(ValueError, match=r"^(action|policy|episodes|seed|sharpen): "):
        evaluate(policy, TWO, **options)


def test_compare_pairs_the_episodes_and_names_its_yardstick():
    policies = {
        "exploring": EpsilonGreedyPolicy("many-classes", 0.05),
        "greedy": EpsilonGreedyPolicy("many-classes", 0),
    }
    result = compare(policies, "many-classes", 2000)
    difference, error = result.difference("exploring")
    assert result.best == "greedy"
    assert difference == pytest.approx(result["exploring"].regret - result["greedy"].regret)
    assert error < 0.6 * np.hypot(result["exploring"].regret_se, result["greedy"].regret_se)
    assert result.optimum is None
    assert result.gap("greedy")[0] == result["greedy"].regret - result.regret_lower_bound
    assert "By a relaxation" in str(result)
