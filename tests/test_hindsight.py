"""The bound by hindsight, against certified optima and a plain recursion."""

import functools
import itertools

import numpy as np
import pytest

from bayesqueue_gym import agents, compare, evaluate, regret_lower_bound
from bayesqueue_gym.errors import InputError, TooLargeError, UnsupportedError
from bayesqueue_gym.solvers.clairvoyant.closed_form import decay_rates
from bayesqueue_gym.solvers.optimum import hindsight
from bayesqueue_gym.solvers.optimum.hindsight_induction import Induction
from tests.support import UNCERTAIN, beta, known, queue, scenario, two_point


@pytest.fixture
def _quickly(monkeypatch):
    monkeypatch.setattr(hindsight, "_MOST_EPISODES", 256)
    monkeypatch.setattr(hindsight, "_GREEDY_STEPS", 5e6)
    monkeypatch.setattr(hindsight, "store_cached", lambda *_: None)


@pytest.mark.kernels
def test_the_induction_is_that_of_a_plain_recursion():
    rewards = two_point(10, 1, 0.8, 0.3), known(5), two_point(9, 2, 0.7, 0.2, 0.4)
    rates = np.array([2, 2.5, 3])
    classes = (queue(0.8, mu, r, initial_queue=1) for mu, r in zip(rates, rewards, strict=True))
    source = scenario(0.5, *classes)
    arrivals, beliefs = hindsight._draw_episode(source, 14, np.random.SeedSequence(1))
    ends = rates[:, None] * [activity.reward.ends for activity in source.network.activities]
    cap = 5

    def regret(queues, served, action):
        """The step's regret under each truth, as the manual gives it, averaged over the belief."""
        total = 0
        good = beliefs[range(3), 0, served]
        for truth in itertools.product((0, 1), repeat=3):
            reward_rates = ends[range(3), truth]
            chance = np.where(truth, good, 1 - good).prod()
            for level, below in itertools.pairwise([*sorted(reward_rates, reverse=True), 0]):
                if reward_rates[action] < level:
                    decay = decay_rates(source, reward_rates >= level) @ queues
                    total += chance * (level - below) * (1 - np.exp(-decay))
        return total / (source.step_rate + 0.5)

    @functools.cache
    def least(t, queues):
        if t == len(arrivals) or sum(queues) > cap:
            return 0
        served = 1 + np.bincount(arrivals[:t], minlength=4)[:3] - queues
        joined = queues + np.eye(4, 3, dtype=int)[arrivals[t]]
        unserved = source.discount_factor * least(t + 1, tuple(joined))
        options = []
        for action in np.flatnonzero(queues):
            total = regret(queues, served, action) + unserved
            if arrivals[t] == 3:
                done = source.discount_factor * least(
                    t + 1, tuple(joined - np.eye(3, dtype=int)[action])
                )
                total += rates[action] / 3 * (done - unserved)
            options.append(total)
        return min(options, default=unserved)

    greedy, found = Induction(source, cap).run(arrivals, beliefs)
    assert 0 < found == pytest.approx(least(0, (1, 1, 1)))
    assert found <= greedy
    # Every value of a two-valued reward is a level, so nothing is rounded.
    assert Induction(source, cap).rounding_gain() == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("_quickly")
@pytest.mark.parametrize(
    "source",
    [
        "switching-curve",
        scenario(0.3, queue(1, 3, known(5)), queue(1, 3, beta(), holding_cost=0.2)),
        scenario(0.3, queue(2, 2, known(13)), queue(2, 2, two_point(20, 2, 0.9, 0.2))),
    ],
    ids=["light", "beta", "overloaded"],
)
def test_it_never_exceeds_a_certified_optimum(source):
    lower, _ = agents.ExactDPPolicy(source).regret_bounds
    assert 0.3 * lower < regret_lower_bound(source, method="hindsight") <= lower


@pytest.mark.slow
@pytest.mark.usefixtures("_quickly")
@pytest.mark.parametrize("family", ["poisson", "exponential", "lognormal"])
def test_compare_uses_it_for_any_family(family):
    source = scenario(0.3, queue(1, 3, UNCERTAIN[family]), queue(1, 3.3, UNCERTAIN[family]))
    result = compare({"greedy": agents.EpsilonGreedyPolicy(source, 0)}, episodes=20_000)
    assert "hindsight" in result.yardstick
    assert 0.6 < result.regret_lower_bound / result["greedy"].regret < 1


@pytest.mark.long
@pytest.mark.parametrize("size", [4, 5])
def test_it_reaches_four_fifths_of_whittles_regret(size):
    rates = [3, 3.5, 4, 2.5, 3.2][:size]
    source = scenario(0.1, *(queue(0.7 / size * mu, mu, beta(10, 1, 2, 2)) for mu in rates))
    whittle = evaluate(agents.WhittlePolicy(source), episodes=40_000).regret
    assert 0.8 * whittle < regret_lower_bound(source, method="hindsight") < whittle


@pytest.mark.parametrize(
    ("source", "method", "error"),
    [
        ("many-classes", "hindsight", TooLargeError),
        (scenario(1e-4, *[queue(1, 4.1, beta())] * 4), "hindsight", TooLargeError),
        ("impatient", "hindsight", UnsupportedError),
        ("paper", "foresight", InputError),
    ],
)
def test_it_refuses_what_it_cannot_bound(source, method, error):
    with pytest.raises(error):
        regret_lower_bound(source, method=method)
