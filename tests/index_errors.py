"""How far Whittle's index is from brute force, at random states of random classes.

    python -m tests.index_errors

prints the figures that docs/policies.md and docs/unknown-rates.md and docs/policies.md give.
"""

import numpy as np
from scipy import stats

from bayesqueue_gym.agents import WhittlePolicy
from tests import brute_force
from tests.support import beta, known, poisson, queue, scenario, two_point, two_rates

TOLERANCE = 1e-4


def spread(random, least, most):
    """A number whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


def first_index(table):
    source = scenario(1.0, table)
    return WhittlePolicy(source).indices(source.first_observation)[0]


def error_of_a_reward(random, family):
    service, length = spread(random, 3, 100 if family is beta else 8), round(spread(random, 1, 50))
    rates = (service * spread(random, 0.02, 3), service, 1.0)
    depth = round(6 * service) + 10  # What is learned later has a weight below e^−6.
    lattice = (rates, length, depth, length + depth)
    if family is beta:
        belief = spread(random, 1, 300), spread(random, 1, 300)
        reward, exact = beta(1, 0, *belief), brute_force.beta_index(*belief, 1, 0, *lattice)
    else:
        rate = spread(random, 3, 100)
        shape = rate * spread(random, 0.3, 1.5)
        most = round(depth * stats.gamma.isf(1e-7, shape, scale=1 / rate)) + 40
        reward, exact = poisson(shape, rate), brute_force.poisson_index(shape, rate, most, *lattice)
    return first_index(queue(*rates[:2], reward, initial_queue=length)) / exact - 1


def errors_of_two_unknowns(random):
    """Of the index, and of one that takes the rate and the reward to be their prior means."""
    slow, fast, of_rate, of_reward = random.uniform([0.5, 3, 0.1, 0.1], [2.5, 6, 0.9, 0.9])
    p_bad, p_good, arrival = random.uniform([0.1, 0.55, 0.5], [0.45, 0.9, 4])
    line = {"capacity": 5, "initial_queue": int(random.integers(1, 6))}
    rate, reward = two_rates(fast, slow, of_rate), two_point(20, 2, p_good, p_bad, of_reward)
    table = queue(arrival, rate, reward, **line)
    exact = brute_force.attempts_index(table, 1.0, line["initial_queue"], 70, line["capacity"])
    mean = known(2 + 18 * (p_bad + of_reward * (p_good - p_bad)))
    plain = queue(arrival, slow + of_rate * (fast - slow), mean, **line)
    return first_index(table) / exact - 1, first_index(plain) / exact - 1


def main():
    random = np.random.default_rng(0)
    errors = np.abs([error_of_a_reward(random, family) for family in (beta, poisson) * 50])
    median, most = np.percentile(errors / TOLERANCE, [50, 100])
    print(f"100 beta and poisson states: a median of {median:.2f} tolerances, at most {most:.2f}")
    ours, plain = np.transpose([errors_of_two_unknowns(random) for _ in range(30)])
    print(f"30 classes with two unknowns: from {ours.min():+.1%} to {ours.max():+.1%}")
    print(f"the same with no bonus for learning: {plain.mean():+.1%} on average")


if __name__ == "__main__":
    main()
