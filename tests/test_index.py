import tracemalloc

import markovianbandit
import numpy as np
import pytest
from scipy import special, stats

from bayesqueue_gym import evaluate
from bayesqueue_gym.agents import EpsilonGreedyPolicy, LoadAwarePolicy, WhittlePolicy
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.solvers.whittle import solver
from bayesqueue_gym.solvers.whittle import table as index_table
from bayesqueue_gym.solvers.whittle.bounded_queue import LossModel
from tests import brute_force
from tests.support import beta, exponential, known, lognormal, poisson, queue, scenario, two_point


def index_of(rates, reward, states, **options):
    source = scenario(rates[2], queue(rates[0], rates[1], reward))
    return WhittlePolicy(source, **options).indices(states)[..., 0]


@pytest.mark.kernels
def test_two_point_reference_values():
    # From an independent backward induction on the exact lattice.
    states = [[1, 0.25], [5, 0.25], [45, 0.25], [1, 0.5], [25, 0.5], [5, 0.75], [0, 0.5]]
    expected = [101.6593, 104.5089, 109.0525, 110.8581, 117.7010, 121.7850, 0]
    assert index_of((4, 10, 0.5), two_point(), states) == pytest.approx(expected, rel=1e-4)
    states = [[1, 0.1], [5, 0.1], [20, 0.1], [1, 0.3], [5, 0.3]]
    expected = [24.8993, 25.6644, 26.7837, 26.6255, 28.0264]
    assert index_of((3, 10, 0.5), two_point(4, 2, 0.6, 0.2), states) == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.kernels
def test_a_long_queue_gives_the_published_bernoulli_gittins_indices():
    # Gittins and Jones's values at discount 0.9, to their four decimals.
    states = [[5000, 1, 1], [5000, 2, 1], [5000, 1, 2], [5000, 10, 2]]
    gittins = index_of((4, 9, 1), beta(1, 0), states) / 9
    assert gittins == pytest.approx([0.7029, 0.8001, 0.5001, 0.8695], abs=6e-5)
    # By a plain dynamic programme, at discount 0.995.
    assert index_of((1, 199, 1), beta(1, 0), [10**6, 1, 1]) / 199 == pytest.approx(0.90316, 1e-4)


@pytest.mark.parametrize(("n", "published"), [(1, 0.15758), (10, 0.35285), (100, 0.54864)])
def test_small_lognormal_noise_gives_the_published_normal_gittins_index(n, published):
    # Gittins, Glazebrook and Weber's Table 8.1, at discount 0.99: n √(1 − a) times the index.
    def scaled(deviation):
        variance = deviation**2
        reward, state = lognormal(0, variance / n, variance), [10**6, 0, variance / n]
        index = index_of((1, 99, 1), reward, state, tolerance=2e-5)
        return (np.log(index / 99) - (variance + variance / n) / 2) / deviation * n / 10

    deviation = 0.002 * n / published  # The lognormal's bend is first order in it, and cancels.
    assert 2 * scaled(deviation) - scaled(2 * deviation) == pytest.approx(published, rel=4e-3)


def test_an_endless_two_point_queue_gives_spitzers_sum():
    # The odds rise by exp Σ δ^n D_n / n, with D_n the total variation between the two binomials.
    n, highs = np.arange(1, 3000)[:, None], np.arange(3000)
    apart = np.abs(stats.binom.pmf(highs, n, 0.6) - stats.binom.pmf(highs, n, 0.35)).sum(1) / 2
    discount = 3 / 3.004
    bonus = -np.log1p(-discount) - (discount ** n[:, 0] / n[:, 0]) @ (1 - apart)
    odds = np.array([-9, -5, -2, 0.3])
    states = [[10**7, chi] for chi in special.expit(odds)]
    expected = 3 * (0.35 + 0.25 * special.expit(odds + bonus))
    found = index_of((1.5, 3, 0.004), two_point(1, 0, 0.6, 0.35), states)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_agrees_with_markovianbandit_on_the_restless_arm():
    arrival, service, discount, cap, steps = 4, 10, 2.0, 45, 15
    rate, width = arrival + service, 2 * steps + 1
    chi = special.expit(np.log(1.5) * np.arange(-steps, steps + 1))
    high = 0.4 + 0.2 * chi
    passive, active = np.zeros((2, cap + 1, width, cap + 1, width))
    for q in range(cap + 1):
        for j in range(width):
            for moves in (passive, active):
                moves[q, j, min(q + 1, cap), j] += arrival / rate
            passive[q, j, q, j] += service / rate
            for shift, chance in ((1, high[j]), (-1, 1 - high[j])):
                after = (q - 1, np.clip(j + shift, 0, width - 1)) if q else (0, j)
                active[(q, j, *after)] += service / rate * chance
    rewards = np.outer(np.arange(cap + 1) > 0, service * (2 + 18 * high)).ravel()
    size = len(rewards)
    bandit = markovianbandit.restless_bandit_from_P0P1_R0R1(
        passive.reshape(size, size), active.reshape(size, size), np.zeros(size), rewards
    )
    theirs = bandit.whittle_indices(discount=rate / (rate + discount)).reshape(cap + 1, width)
    places = [(q, j) for q in (1, 2, 5, 12, 25) for j in range(steps - 3, steps + 4)]
    ours = index_of((arrival, service, discount), two_point(), [[q, chi[j]] for q, j in places])
    assert bandit.is_indexable(discount=rate / (rate + discount))
    assert ours == pytest.approx([theirs[place] for place in places], rel=1e-4)


LIGHT, CRITICAL, OVERLOADED = (1, 4, 0.4), (4, 4, 0.3), (9, 3, 0.3)


@pytest.mark.parametrize("rates", [LIGHT, CRITICAL, OVERLOADED])
def test_beta_against_brute_force(rates):
    states = [[1, 1, 1], [7, 2, 9], [33, 70, 61], [3000, 1, 900], [2, 2400, 3100], [19, 150, 2]]
    expected = [brute_force.beta_index(a, b, 1, 0, rates, q, 130, 140) for q, a, b in states]
    assert index_of(rates, beta(1, 0), states) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "chances", [(0.6, 0.2), (0.52, 0.49), (0.3, 0), (1, 0.6), (1, 0), (0.02, 0.01)]
)
@pytest.mark.kernels
def test_two_point_against_brute_force(chances):
    states = [[1, 0.37], [14, 0.03], [4000, 0.6], [27, 1e-7], [6, 1 - 1e-6]]
    expected = [
        brute_force.two_point_index(c, *chances, 1, 0, LIGHT, q, 130, 140) for q, c in states
    ]
    assert index_of(LIGHT, two_point(1, 0, *chances), states) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_papers_slow_discount_against_brute_force():
    rates, states = (1.5, 3, 0.004), [[2, 0.5], [37, 0.05]]
    expected = [
        brute_force.two_point_index(c, 0.6, 0.4, 20, 2, rates, q, 420, q + 330) for q, c in states
    ]
    assert index_of(rates, two_point(), states) == pytest.approx(expected, rel=1e-4)


@pytest.mark.kernels
def test_poisson_against_brute_force():
    rates, states = (2, 4, 1.0), [[1, 2, 1], [9, 1, 3], [3000, 75, 61], [4, 3, 2000]]
    expected = [brute_force.poisson_index(a, b, 300, rates, q, 40, 60) for q, a, b in states]
    assert index_of(rates, poisson(1, 1), states) == pytest.approx(expected, rel=1e-4)
    large = brute_force.poisson_index(80, 2, 900, (2, 4, 4.0), 5, 12, 30)
    assert index_of((2, 4, 4.0), poisson(80, 2), [5, 80, 2]) == pytest.approx(large, rel=1e-4)


def test_a_patient_poisson_index_far_above_its_mean():
    # An overloaded queue never empties, so this is a Gittins index: where a plain backward pass,
    # over the totals near each charge, finds going on to be worth nothing.
    index, discount = index_of((3, 1, 1 / 1900), poisson(2, 1), [64, 512, 1024]), 1900 / 1901
    charges = index * np.array([[1 - 1e-4], [1 + 1e-4]])
    later, first = np.zeros((2, 0)), 0
    for rate in range(12_000, 1023, -1):
        shapes = round(index * rate) + np.arange(-130, 142.0)
        values = np.maximum(shapes / (rate + 1) - charges, 0) / (1 - discount)
        start = int(first - shapes[0])
        values[:, start : start + later.shape[1]] = later
        shapes, ahead = shapes[:-12], 0
        chance = (rate / (rate + 1)) ** shapes
        for reward in range(12):
            ahead = ahead + chance * values[:, reward : reward + len(shapes)]
            chance = chance * (shapes + reward) / ((reward + 1) * (rate + 1))
        continuation = shapes / rate - charges + discount * ahead
        later, first = np.maximum(continuation, 0), shapes[0]
    below, above = continuation[:, shapes == 512]
    assert below > 0 > above


def test_continuous_rewards_against_brute_force():
    rates = (2, 4, 1.0)
    for q, shape, rate in ([1, 2, 3], [2000, 2, 3], [6, 45, 70]):
        expected = brute_force.exponential_index(shape, rate, rates, q, 30, 50, points=600)
        assert index_of(rates, exponential(2, 3), [q, shape, rate]) == pytest.approx(
            expected, rel=1e-3
        )
    for q, mean, variance in ([1, 0, 1], [2000, -2, 1], [6, 3, 1 / 31]):
        expected = brute_force.lognormal_index(mean, variance, 0.5, rates, q, 30, 50, points=600)
        assert index_of(rates, lognormal(0, 1, 0.5), [q, mean, variance]) == pytest.approx(
            expected, rel=1e-3
        )


def test_the_index_does_not_depend_on_the_order_of_lookups_or_on_m():
    states = np.array([[q, a, 3] for q in (1, 30) for a in (1, 60, 200)])
    forward = index_of(LIGHT, beta(), states)
    index_table.forget_solutions()
    slower = WhittlePolicy(scenario(0.4, queue(1, 4, beta()), uniformization_rate=50))
    assert [slower.indices(state)[0] for state in states[::-1]] == forward[::-1].tolist()


@pytest.mark.kernels
def test_predict_serves_the_largest_index_although_it_skips_lookups():
    source = scenario(
        0.2,
        queue(1, 3, two_point()),
        queue(1, 4, two_point(14, 2, 0.8, 0.3)),
        queue(1, 3, known(11)),
    )
    random = np.random.default_rng(0)
    states = np.column_stack(
        [random.integers(0, 30, (5000, 3)) // 3, special.expit(random.normal(0, 2, (5000, 2)))]
    )
    states = states[states[:, :3].any(axis=1)]
    for policy in (WhittlePolicy(source, tolerance=1e-3), LoadAwarePolicy(source, tolerance=1e-3)):
        assert np.array_equal(policy.predict(states)[0], policy.indices(states).argmax(axis=1) + 1)


def test_a_hundred_classes():
    classes = [
        queue(0.03, 2 + k / 100, two_point(20 - k / 20, 2, 0.8, 0.2), initial_queue=3)
        for k in range(100)
    ]
    source = scenario(0.3, *classes)
    whittle, greedy = (
        evaluate(p, source, 100) for p in (WhittlePolicy(source), EpsilonGreedyPolicy(source, 0.5))
    )
    assert 0 < whittle.regret < greedy.regret


def test_rough_tables_settle_a_choice_only_as_the_exact_ones_would():
    source = scenario(0.1, queue(1, 3, beta()), queue(1, 3.01, beta()), queue(1, 3, known(5)))
    random = np.random.default_rng(0)
    counts = random.integers(1, 30, (3000, 1)) + random.integers(0, 2, (3000, 4))
    states = np.column_stack([random.integers(1, 6, (3000, 3)), counts])
    policy = WhittlePolicy(source)
    indices = policy.indices(states)
    served = indices[np.arange(len(states)), policy.predict(states)[0] - 1]
    assert np.mean(np.sort(indices)[:, 1] > 0.998 * indices.max(axis=1)) > 0.02  # Near ties.
    assert served == pytest.approx(indices.max(axis=1), rel=1e-4)


@pytest.mark.parametrize("effective_horizon", [1e3, 1e6])
def test_a_tables_memory_does_not_grow_with_effective_horizon(effective_horizon):
    index_of(LIGHT, beta(), [3, 1, 1])  # Compiles.
    tracemalloc.start()
    index = index_of((2, 4, 4 / effective_horizon), beta(1, 0), [[10**9, 128, 128], [3, 128, 128]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 2 < index[1] < index[0] < 4
    assert peak < 100e6


def test_a_solver_that_does_not_settle_raises(monkeypatch):
    monkeypatch.setattr(solver, "RESOLUTIONS", solver.RESOLUTIONS[:2])
    with pytest.raises(ConvergenceError, match="larger tolerance"):
        index_of((1, 4, 0.0123), beta(), [5, 1, 1])


def test_a_costly_table_is_read_back_from_disk(monkeypatch, tmp_path):
    monkeypatch.setenv("BAYESQUEUE_CACHE", str(tmp_path))
    monkeypatch.setattr(index_table, "_WORTH_SAVING", -1)
    first = index_of((1, 4, 0.45), beta(), [5, 2, 3])
    monkeypatch.setattr(index_table, "solve", None)
    assert index_of((1, 4, 0.45), beta(), [5, 2, 3]) == first


def restless_arm(arrival, service, impatience, cap, holding, loss, discount, steps=14):
    """markovianbandit's indices, for rewards of 20 or 2 and chances of 0.7 or 0.3."""
    rate, width = arrival + service + impatience * cap, 2 * steps + 1
    chi = special.expit(np.log(0.7 / 0.3) * np.arange(-steps, steps + 1))
    moves, rewards = np.zeros((2, cap + 1, width, cap + 1, width)), np.zeros((2, cap + 1, width))
    for active, q, j in np.ndindex(2, cap + 1, width):
        onward, busy, high = moves[active, q, j], active * (q > 0), 0.3 + 0.4 * chi[j]
        onward[min(q + 1, cap), j] += arrival / rate
        onward[q - 1, j] += impatience * (q - busy) / rate
        for shift, chance in ((1, high), (-1, 1 - high)):
            onward[q - 1, np.clip(j + shift, 0, width - 1)] += busy * service * chance / rate
        onward[q, j] += 1 - onward.sum()
        lost = impatience * (q - busy) + arrival * (q == cap)
        rewards[active, q, j] = busy * service * (2 + 18 * high) - holding * q - loss * lost
    size = (cap + 1) * width
    bandit = markovianbandit.restless_bandit_from_P0P1_R0R1(
        *moves.reshape(2, size, size), *rewards.reshape(2, size)
    )
    return bandit.whittle_indices(discount=rate / (rate + discount)).reshape(-1, width), chi


@pytest.mark.kernels
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "arm",
    [
        (4.4, 4, 0.3, 10, 0, 0, 0.1),
        (2, 3, 0, 6, 0, 0, 0.2),
        (4.4, 4, 0.3, 10, 1, 3, 0.1),
        (2, 3, 0, 8, 2, 0, 0.2),
        (3, 1, 2.5, 5, 9, 0, 0.2),
        (5, 2, 0.1, 6, 0, 8, 0.05),
    ],
)
def test_arms_that_lose_customers_agree_with_markovianbandit(arm):
    arrival, service, impatience, cap, holding, loss, discount = arm
    theirs, chi = restless_arm(*arm)
    more = {"abandonment_rate": impatience, "capacity": cap, "holding_cost": holding}
    source = scenario(
        discount,
        queue(arrival, service, two_point(20, 2, 0.7, 0.3), loss_cost=loss, **more),
        queue(arrival, service, known(2 + 18 * 0.7), loss_cost=loss, **more),
    )
    policy = WhittlePolicy(source)
    states = np.array([[[q, q, x] for x in chi[10:19]] for q in range(1, cap + 1)])
    ours = policy.indices(states)
    # With costs the tolerance is of μ times the mean reward plus their size.
    costs = service * 2 * source.classes[0].cost_of_waiting(discount) + service * loss
    assert ours[..., 0] == pytest.approx(theirs[1:, 10:19], abs=1e-4 * (service * 14.6 + costs))
    found = ~np.isnan(theirs[1:, -1])  # The peer gives up on some exact ties.
    assert ours[found, 0, 1] == pytest.approx(theirs[1:, -1][found], rel=1e-4)
    assert np.all(policy.predict(states)[0] == 2)


@pytest.mark.long
def test_a_large_capacity_changes_no_familys_index():
    # The two kinds of queue are solved by different code, and a holding cost is then a reward.
    for reward, belief in ((beta(), [2, 3]), (lognormal(), [0.7, 0.1])):
        classes = [queue(1, 4, reward, holding_cost=0.2, **more) for more in ({}, {"capacity": 24})]
        plain, bounded = (WhittlePolicy(scenario(0.8, c), tolerance=1e-3) for c in classes)
        states = [[q, *belief] for q in (1, 4)]
        assert bounded.indices(states) == pytest.approx(plain.indices(states), rel=2e-3)


def test_a_class_that_is_not_indexable_warns(monkeypatch):
    monkeypatch.setattr(LossModel, "is_indexable", False)
    with pytest.warns(UserWarning, match="not indexable"):
        WhittlePolicy("impatient")
