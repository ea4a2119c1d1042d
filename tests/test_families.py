"""Each family's sampler and update, against scipy's distributions and Bayes' rule on a grid."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from tests.support import beta, exponential, lognormal, poisson, queue, scenario, two_point

CASES = {
    # The reward table, the prior of θ, and the reward's distribution given θ.
    "two_point": (
        two_point(1, 0, 0.7, 0.2, 0.3),
        stats.rv_discrete(values=([0.2, 0.7], [0.7, 0.3])),
        stats.bernoulli,
    ),
    "beta": (beta(1, 0, 2, 3), stats.beta(2, 3), stats.bernoulli),
    "thin beta": (beta(1, 0, 0.3, 0.6), stats.beta(0.3, 0.6), stats.bernoulli),
    "poisson": (poisson(3, 2), stats.gamma(3, scale=0.5), stats.poisson),
    "large poisson": (poisson(50, 0.1), stats.gamma(50, scale=10), stats.poisson),
    "exponential": (
        exponential(4, 9),
        stats.gamma(4, scale=1 / 9),
        lambda t: stats.expon(scale=1 / t),
    ),
    "lognormal": (
        lognormal(0.5, 0.25, 0.49),
        stats.norm(0.5, 0.5),
        lambda t: stats.lognorm(0.7, scale=np.exp(t)),
    ),
}


def always_completing(reward, count):
    source = scenario(0.1, queue(0, 1, reward, initial_queue=99))
    envs = gym.make_vec("BayesQueue-v0", count, scenario=source)
    envs.reset(seed=0)
    return envs, source.classes[0].reward


def uniformity(distribution, samples):
    """The p-value of the probability transform, with jumps filled in at random."""
    jumps = distribution.pmf(samples) if hasattr(distribution, "pmf") else 0
    levels = distribution.cdf(samples) - jumps * np.random.default_rng(0).random(len(samples))
    return stats.kstest(levels, "uniform").pvalue


@pytest.mark.parametrize("name", CASES)
@pytest.mark.kernels
def test_truths_and_rewards_have_their_distributions(name):
    reward, prior, likelihood = CASES[name]
    envs, _ = always_completing(reward, 50_000)
    truths = envs.truth[:, 0]
    assert uniformity(prior, truths) > 1e-3
    assert uniformity(likelihood(truths), envs.step(np.ones(50_000, int))[1]) > 1e-3


@pytest.mark.parametrize("name", CASES)
def test_the_belief_is_bayes_rule(name):
    reward, prior, likelihood = CASES[name]
    envs, family = always_completing(reward, 1)
    thetas = prior.ppf((np.arange(200_000) + 0.5) / 200_000)
    weights, given = np.ones_like(thetas), likelihood(thetas)
    for _ in range(6):
        observation, paid, *_ = envs.step([1])
        weights *= given.pmf(paid[0]) if hasattr(given, "pmf") else given.pdf(paid[0])
    a, b = family.formulas.belief_from(*[*observation[0, 1:].tolist(), 0.0][:2])
    expected = np.average(given.mean(), weights=weights)
    assert family.mean_at(a, b) == pytest.approx(expected, rel=1e-3)
    assert family.mean_distribution(a, b).mean() == pytest.approx(expected, rel=1e-3)
