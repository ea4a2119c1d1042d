import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from bayesqueue_gym import agents, evaluate
from tests.support import MIXED, UNCERTAIN, known, queue, scenario, two_point, within

TWINS = scenario(0.5, *[queue(1, 4, two_point())] * 3)
DRAWS = 40_000


def has_share(policy, observation, action, expected):
    share = np.mean(
        policy.predict(np.tile(observation, (DRAWS, 1)), deterministic=True)[0] == action
    )
    return within(share, np.sqrt(expected * (1 - expected) / DRAWS), expected)


@pytest.mark.parametrize(
    "kind",
    [
        agents.WhittlePolicy,
        agents.LoadAwarePolicy,
        agents.ThompsonPolicy,
        agents.EpsilonGreedyPolicy,
        agents.RandomPolicy,
    ],
)
def test_predict_has_the_signature_of_sb3_and_breaks_ties_evenly(kind):
    policy = kind(gym.make("BayesQueue-v0", scenario=TWINS), seed=0)
    action, state = policy.predict(np.array([0, 2, 0, 0.5, 0.5, 0.5], np.float32))
    assert (action.shape, action, state) == ((), 2, None)
    assert policy.predict(np.zeros((4, 5, 6)))[0].tolist() == [[0] * 5] * 4
    assert all(has_share(policy, [3, 3, 3, 0.5, 0.5, 0.5], k, 1 / 3) for k in (1, 2, 3))
    assert has_share(policy, [3, 0, 3, 0.5, 0.9, 0.5], 1, 1 / 2)
    batch, twin = np.tile([3, 3, 3, 0.5, 0.5, 0.5], (50, 1)), pickle.loads(pickle.dumps(policy))
    assert policy.predict(batch)[0].tolist() == twin.predict(batch)[0].tolist()
    assert (
        kind(TWINS, seed=4).predict(batch)[0].tolist()
        == kind(TWINS, seed=4).predict(batch)[0].tolist()
    )


@pytest.mark.parametrize(
    ("name", "belief", "level", "chance"),
    [  # The posterior chance that the mean reward exceeds the known one, from scipy.
        ("two_point", [0.3], 11, 0.3),
        ("beta", [3, 5], 5, stats.beta(3, 5).sf(4 / 9)),
        ("poisson", [9, 4], 2.5, stats.gamma(9, scale=1 / 4).sf(2.5)),
        ("exponential", [6, 14], 3, stats.gamma(6, scale=1 / 14).cdf(1 / 3)),
        ("lognormal", [0.7, 0.09], 3, stats.norm(0.7, 0.3).sf(np.log(3) - 0.2)),
    ],
)
def test_thompson_serves_a_class_as_often_as_it_is_best(name, belief, level, chance):
    source = scenario(0.5, queue(1, 4, known(level)), queue(1, 4, UNCERTAIN[name]))
    assert has_share(agents.ThompsonPolicy(source, seed=0), [1, 1, *belief], 2, chance)


def test_epsilon_greedy_explores_among_waiting_classes():
    assert has_share(
        agents.EpsilonGreedyPolicy(TWINS, 0.3, seed=0), [1, 1, 0, 0.2, 0.8, 0.9], 1, 0.15
    )


@pytest.mark.parametrize(
    "kind", [agents.ThompsonPolicy, lambda s, **o: agents.EpsilonGreedyPolicy(s, 0.9, **o)]
)
def test_the_papers_variant_redraws_only_at_events(kind):
    batch = np.tile([2, 2, 2, 0.5, 0.5, 0.5], (200, 1))
    eventful, stepwise = kind(TWINS, redraw="event", seed=0), kind(TWINS, seed=0)
    first = eventful.predict(batch)[0]
    assert np.array_equal(first, eventful.predict(batch)[0])
    assert not np.array_equal(first, eventful.predict(batch + np.eye(6)[0])[0])
    assert not np.array_equal(stepwise.predict(batch)[0], stepwise.predict(batch)[0])


def test_the_compiled_event_variant_matches_its_closed_form():
    # With no arrivals, a uniform draw that is held until a completion serves the slow class first
    # half the time. Redrawn at every step, it shares the server, and the fast class ends first.
    source = scenario(
        1.5, queue(0, 9, known(1), initial_queue=1), queue(0, 1, known(0), initial_queue=1)
    )
    fast, slow = 9 / 10.5, 1 / 2.5
    for redraw, expected in (
        ("event", (fast + slow * fast) / 2),
        ("step", (4.5 + 0.5 * fast) / 6.5),
    ):
        result = evaluate(agents.EpsilonGreedyPolicy(source, 1, redraw=redraw), source, 20_000)
        assert within(result.value, result.value_se, expected)


def test_the_clairvoyant_reads_the_truth_from_its_environment():
    envs = gym.make_vec("BayesQueue-v0", 50, scenario=MIXED)
    policy, (observations, _) = agents.ClairvoyantPolicy(envs), envs.reset(seed=0)
    for _ in range(40):
        observations, *_, info = envs.step(policy.predict(observations)[0])
        assert not info["regret"].any()
    assert agents.ClairvoyantPolicy("paper-truth").predict([1, 1, 0.5, 0.5])[0] == 1
    with pytest.raises(ValueError, match="needs the truth"):
        agents.ClairvoyantPolicy("paper").predict([1, 1, 0.5, 0.5])


@pytest.mark.parametrize(
    "call",
    [
        lambda: agents.PriorityPolicy("paper", [0, 1]),
        lambda: agents.PriorityPolicy("paper", [1, 1]),
        lambda: agents.EpsilonGreedyPolicy("paper", 1.5),
        lambda: agents.ThompsonPolicy("paper", redraw="never"),
        lambda: agents.WhittlePolicy("paper", tolerance=0),
        lambda: agents.WhittlePolicy("paper").predict([1, 1, 0.5]),
        lambda: agents.WhittlePolicy("paper").predict([1, -1, 0.5, 0.5]),
        lambda: agents.WhittlePolicy("paper").indices([1, 1, np.nan, 0.5]),
        lambda: agents.WhittlePolicy("beta").indices([1, 1, 0.5, 1]),
    ],
)
def test_bad_input_raises(call):
    with pytest.raises(ValueError, match="Accepted"):
        call()
