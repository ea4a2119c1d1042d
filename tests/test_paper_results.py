"""The results of Li, Peng and Wu (2025) as properties. docs/paper.md lists the corrections."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesqueue_gym import compare
from bayesqueue_gym.agents import ExactDPPolicy, WhittlePolicy
from tests import brute_force
from tests.support import UNCERTAIN, beta, known, queue, scenario, two_point, within

SLACK = 2e-4  # Twice the index's tolerance.
rates = st.tuples(st.floats(0, 6), st.floats(1, 6), st.floats(0.2, 0.8))
rewards = st.builds(
    two_point, st.floats(6, 20), st.floats(0, 5), st.floats(0.55, 1), st.floats(0, 0.45)
)
beliefs, queues = st.floats(0.02, 0.98), st.integers(1, 60)


def index_of(rates, reward, states):
    return WhittlePolicy(scenario(rates[2], queue(*rates[:2], reward))).indices(states)[..., 0]


def mean_reward(reward, chi):
    chance = reward["p_bad"] + chi * (reward["p_good"] - reward["p_bad"])
    return reward["low"] + chance * (reward["high"] - reward["low"])


@given(rates, st.sampled_from(list(UNCERTAIN.values())))
def test_lemma_2_the_index_rises_with_the_queue(rates, reward):
    source = scenario(rates[2], queue(*rates[:2], reward))
    prior = gym.make("BayesQueue-v0", scenario=source).reset()[0][1:]
    indices = index_of(rates, reward, [[q, *prior] for q in (*range(40), 100, 5000)])
    assert np.all(np.diff(indices) >= -1e-6 * indices[1:])
    assert indices[-1] > indices[1] > indices[0] == 0


@given(rates, st.floats(0, 100), queues)
def test_lemma_3_a_known_class_has_a_flat_index(rates, mean, q):
    assert index_of(rates, known(mean), [[0], [q]]).tolist() == pytest.approx([0, rates[1] * mean])


@given(rates, rewards, queues, beliefs)
def test_lemma_4_the_index_rises_with_the_belief_between_myopic_and_gittins(rates, reward, q, chi):
    lower, index, higher = index_of(rates, reward, [[q, chi * 0.9], [q, chi], [q, 0.1 + chi * 0.9]])
    chances = reward["p_good"], reward["p_bad"], reward["high"], reward["low"]
    gittins = brute_force.two_point_index(chi, *chances, (0, *rates[1:]), 300, 100, 300)
    assert lower < index < higher
    assert rates[1] * mean_reward(reward, chi) * (1 - 1e-12) <= index <= gittins * (1 + SLACK)


@given(rates, rewards, queues, beliefs, st.floats(0.1, 10), st.floats(0, 10))
def test_lemma_5_the_index_is_affine_in_the_rewards(rates, reward, q, chi, a, b):
    moved = reward | {key: a * reward[key] + b for key in ("high", "low")}
    expected = a * index_of(rates, reward, [q, chi]) + rates[1] * b
    assert index_of(rates, moved, [q, chi]) == pytest.approx(expected, rel=SLACK)


@given(rates, rewards, queues, st.floats(0.1, 0.7), st.floats(1.5, 4))
def test_lemma_6_faster_service_of_smaller_rewards_raises_the_index_at_equal_load(
    rates, reward, q, chi, a
):
    smaller = reward | {key: reward[key] / a for key in ("high", "low")}
    faster = (rates[0] * a, rates[1] * a, rates[2])
    assert index_of(faster, smaller, [q, chi]) >= index_of(rates, reward, [q, chi]) * (1 - SLACK)
    assert index_of(faster, smaller, [500, chi]) > index_of(rates, reward, [500, chi])


def test_lemma_6_fails_if_arrivals_stay_fixed():
    # Faster service then ends the busy period after fewer rewards.
    slow = brute_force.two_point_index(0.5, 0.6, 0.4, 20, 2, (4, 5, 0.5), 1, 120, 120)
    fast = brute_force.two_point_index(0.5, 0.6, 0.4, 10, 1, (4, 10, 0.5), 1, 120, 120)
    assert fast < slow * (1 - 1e-3)
    assert index_of((4, 10, 0.5), two_point(10, 1), [1, 0.5]) == pytest.approx(fast, rel=1e-4)


@settings(max_examples=5)
@given(st.tuples(st.floats(0, 3), st.floats(1, 3), st.floats(1, 2)), st.floats(0.6, 0.9))
def test_theorem_1_the_passive_set_grows_with_the_subsidy_and_flips_at_the_index(rates, p):
    """Value iteration on the restless arm, in which a resting class still gets arrivals."""
    (arrival, service, discount), cap = rates, 40
    chi = 1 / (1 + (p / (1 - p)) ** -np.arange(-14.0, 15))
    high = 1 - p + chi * (2 * p - 1)
    subsidies = service * np.linspace(1 - p, p, 41)[:, None, None]
    value = np.zeros((41, cap + 1, len(chi)))
    for _ in range(160):
        padded = np.pad(value, ((0, 0), (1, 1), (1, 1)), mode="edge")
        rest = subsidies + arrival * padded[:, 2:, 1:-1] + service * value
        after = high * (1 + padded[:, :-2, 2:]) + (1 - high) * padded[:, :-2, :-2]
        serve = arrival * padded[:, 2:, 1:-1] + service * after
        serve[:, 0] = -np.inf
        value = np.maximum(rest, serve) / (arrival + service + discount)
    passive = (rest >= serve)[:, 1:9, 11:18]
    states = [[[q, x] for x in chi[11:18]] for q in range(1, 9)]
    indices = index_of(rates, two_point(1, 0, p, 1 - p), states)
    clear = np.abs(subsidies / indices - 1) > SLACK
    assert np.all(passive[1:] >= passive[:-1])
    assert np.array_equal(passive[clear], (subsidies > indices)[clear])


@settings(max_examples=5)
@given(
    st.floats(0.5, 2),
    st.floats(0.5, 2),
    st.one_of(rewards, st.just(beta(12, 2))),
    st.floats(0.55, 0.8),
)
def test_theorem_2_whittle_is_optimal_beside_a_known_class(first, second, reward, level):
    low, high = scenario(1, queue(1, 1, reward)).classes[0].reward.mean_range
    rival = queue(first, 2, known(1.5 * (low + level * (high - low))), initial_queue=3)
    source = scenario(0.5, rival, queue(second, 3, reward, initial_queue=6))
    result = compare({"whittle": WhittlePolicy(source)}, source, 4000, sharpen=True)
    lower, upper = result.optimum
    assert within(result["whittle"].regret, result["whittle"].regret_se, lower, upper - lower)


@settings(max_examples=4)
@given(st.floats(0.65, 0.85), st.floats(0.4, 0.7))
def test_corollary_2_the_optimal_policy_has_a_falling_switching_curve(p, level):
    reward = two_point(4, 2, p, 1 - p)
    source = scenario(
        0.5, queue(1, 3, known(mean_reward(reward, level))), queue(1, 3, reward, initial_queue=12)
    )
    chis = np.linspace(0.02, 0.98, 49)
    states = np.array([[[2, q, chi] for chi in chis] for q in range(1, 11)])
    serves = WhittlePolicy(source).predict(states)[0] == 2
    assert np.all(serves[1:] >= serves[:-1])
    assert np.all(serves[:, 1:] >= serves[:, :-1])
    assert serves[0, chis > level + 1e-6].all()
    gittins = index_of((1, 3, 0.5), reward, [[10**6, chi] for chi in chis])
    assert not serves[:, gittins < 3 * mean_reward(reward, level)].any()
    lattice = 1 / (1 + (p / (1 - p)) ** -np.arange(-2.0, 3))
    exact = [[2, q, chi] for q in range(1, 11) for chi in lattice]
    indices = WhittlePolicy(source).indices(exact)
    clear = np.abs(indices[:, 0] / indices[:, 1] - 1) > 2e-3
    assert np.array_equal(
        ExactDPPolicy(source).predict(exact)[0][clear], indices.argmax(axis=1)[clear] + 1
    )


@given(st.one_of(rewards, st.sampled_from(list(UNCERTAIN.values()))), st.integers(0, 2**32))
def test_the_expected_reward_under_the_belief_is_a_martingale(reward, seed):
    source = scenario(0.1, queue(0, 1, reward, initial_queue=99))
    envs = gym.make_vec("BayesQueue-v0", 20_000, scenario=source, reward="expected")
    envs.reset(seed=seed)
    means = [envs.step(np.ones(20_000, int))[1] for _ in range(12)]
    for group in (means[1] > means[0], means[1] <= means[0]):  # Also given the first reward.
        for earlier in (1, 3):
            change = (means[-1] - means[earlier])[group]
            unseen = 5 * np.ptp(means[-1]) / len(change)  # Room for a jump too rare to show.
            assert within(change.mean(), change.std() / np.sqrt(len(change)), 0, unseen)
    assert within(means[-1].mean(), means[-1].std() / np.sqrt(20_000), means[0][0])
