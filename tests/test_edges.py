"""Valid scenarios at the edges. The check is that regret still explains the plain return."""

import gymnasium as gym
import numpy as np
import pytest

from bayesqueue_gym import agents, clairvoyant_value, evaluate
from bayesqueue_gym.support.intervals import standard_error
from tests.support import (
    beta,
    exponential,
    known,
    lognormal,
    poisson,
    queue,
    scenario,
    two_point,
    within,
)

RIVAL = queue(1, 3, known(11), initial_queue=3)


def beside_rival(reward, arrival_rate=1):
    return scenario(0.5, RIVAL, queue(arrival_rate, 3, reward, initial_queue=3))


EDGES = {
    "one class": scenario(0.5, queue(1, 3, two_point())),
    "overload": beside_rival(two_point(), 12),
    "no arrivals": beside_rival(two_point(), 0),
    "nobody at all": scenario(0.5, queue(0, 3, two_point()), queue(0, 3, known(11))),
    "prior 0": beside_rival(two_point(prior=0)),
    "prior 1": beside_rival(two_point(prior=1)),
    "p_bad 0": beside_rival(two_point(p_good=0.8, p_bad=0)),
    "p_good 1": beside_rival(two_point(p_good=1, p_bad=0.2)),
    "one reward tells all": beside_rival(two_point(p_good=1, p_bad=0)),
    "equal chances": beside_rival(two_point(p_good=0.5, p_bad=0.5)),
    "equal rewards": beside_rival(two_point(11, 11)),
    "equal beta rewards": beside_rival(beta(12, 12)),
    "no rewards": scenario(0.5, queue(1, 3, two_point(0, 0)), queue(1, 3, known(0))),
    "rates far apart": scenario(
        2,
        queue(100, 300, two_point(0.2, 0.02, 0.8, 0.2)),
        queue(0.1, 0.3, known(110), initial_queue=2),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EDGES)
def test_regret_explains_the_return(name):
    source = EDGES[name]
    best = evaluate(agents.ClairvoyantPolicy(source), source, 4000)
    assert within(
        best.discounted_return, best.discounted_return_se, clairvoyant_value(source)[0], 1e-12
    )
    optimum = agents.ExactDPPolicy(source, tolerance=0.05)
    lower, upper = optimum.regret_bounds
    for policy in (optimum, agents.WhittlePolicy(source), agents.ThompsonPolicy(source)):
        result = evaluate(policy, source, 4000)
        excess = best.returns - result.returns - result.regrets
        assert within(excess.mean(), standard_error(excess), 0, 1e-12)
        assert result.regret >= lower - 4 * result.regret_se
        if not isinstance(policy, agents.ThompsonPolicy):  # Theorem 2 makes Whittle optimal here.
            assert result.regret <= upper + 4 * result.regret_se


@pytest.mark.parametrize(
    "reward",
    [
        beta(20, 0, 0.01, 0.01),
        poisson(0.2, 0.02),
        poisson(1, 1000),
        exponential(1.2, 2),
        lognormal(0, 4, 1),
    ],
    ids=lambda reward: reward["family"],
)
def test_vague_priors_give_a_finite_index_between_its_bounds(reward):
    source = beside_rival(reward)
    family = source.classes[1].reward
    myopic = 3 * family.mean_at(*family.prior_belief)
    short, long = agents.WhittlePolicy(source).indices(
        [[1, q, *family.prior_belief] for q in (1, 999)]
    )[:, 1]
    assert myopic < short < long < myopic * (3 + 0.5) / 0.5
    assert np.isfinite(clairvoyant_value(source)[0])


def test_ten_million_steps_in_one_episode():
    # Class 2 is served alone for the whole time, so its return has the M/M/1 closed form.
    source = scenario(
        1e-7, queue(1, 2, two_point(), truth=0.4), queue(3, 2, beta(), truth=0.9, initial_queue=99)
    )
    result = evaluate(agents.PriorityPolicy(source, (2, 1)), source, 2, horizon=10**7)
    busy_time = (1 - source.discount_factor ** (10**7)) / 1e-7
    assert result.discounted_return == pytest.approx(2 * 9.1 * busy_time, rel=2e-3)
    # Class 1, worth 0.2 more, has a queue of about t, so 1 − Π is about 1 − exp(−γt).
    twice_discounted = (1 - source.discount_factor ** (2 * 10**7)) / 2e-7
    assert result.regret == pytest.approx(0.2 * (busy_time - twice_discounted), rel=3e-3)


def test_too_much_memory_is_refused_before_it_is_taken():
    source = scenario(0.5, *[queue(0.01, 1, known(1))] * 500)
    with pytest.raises(ValueError, match="GiB; the limit is 2 GiB"):
        gym.make_vec("BayesQueue-v0", 4096, scenario=source)
