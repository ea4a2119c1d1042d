"""A printed 95% interval covers at least 90% of the time, or comes with a warning.

The truth is the mean of very many episodes, or the optimum's certified bracket. No scenario here
was used to design the intervals.
"""

import numpy as np
import pytest

from bayesqueue_gym import evaluate
from bayesqueue_gym.agents import ExactDPPolicy, ThompsonPolicy
from bayesqueue_gym.errors import SetupWarning
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.experiments.studies.random_scenarios import random_scenario
from bayesqueue_gym.model.loading import load_scenario
from benchmarks.coverage import SIZES, coverage
from tests.published import assert_says, column, read, read_rows
from tests.support import known, two_point

MEASURED = read_rows("docs/data/coverage.csv")


def queues(first, second, discount_rate=0.3):
    classes = [
        {"arrival_rate": 1, "service_rate": 3, "reward": reward} for reward in (first, second)
    ]
    return load_scenario({"discount_rate": discount_rate, "classes": classes})


def test_the_manual_has_the_measured_coverage():
    page = read("docs/evaluation.md")
    phrase = "Of # cases, the worst covers or warns #% of the time"
    assert_says(page, phrase, len(MEASURED), 100 * min(column(MEASURED, "either")))
    means = (100 * np.mean(column(MEASURED, name)) for name in ("covers", "warns"))
    assert_says(page, "#% of the intervals cover, and #% come with a warning", *means)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayesqueue_gym.errors.SetupWarning")
@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        *((number, rule) for number in (0, 1, 5) for rule in ("optimum", "qmdp", "thompson")),
        ("busy-server", "pretrained"),
    ],
)
def test_a_sharpened_interval_covers(scenario, policy):
    scenario = random_scenario(3, scenario) if isinstance(scenario, int) else scenario
    result = evaluate(make_policy(policy, load_scenario(scenario)), episodes=20_000, sharpen=True)
    unseen = result.unseen_loss if result.is_optimum else None
    for size in SIZES:
        shares = coverage(result.scenario, result.regrets, size, unseen)
        assert shares["either"] >= 0.9
        assert shares["warns"] < 0.5


@pytest.mark.slow
def test_the_optimums_interval_meets_its_bracket():
    policy = ExactDPPolicy(queues(known(11), two_point()))
    lower, upper = policy.regret_bounds
    for seed in range(10):
        low, high = evaluate(policy, episodes=500, seed=seed, sharpen=True).regret_interval
        assert low <= upper
        assert lower <= high


def test_a_truth_that_few_episodes_meet_gets_a_warning():
    policy = ThompsonPolicy(queues(known(11), two_point(prior=0.004)))
    with pytest.warns(SetupWarning, match="chance of only 0.004"):
        evaluate(policy, episodes=500)


def test_episodes_without_a_loss_leave_room_for_a_rare_one():
    # The unknown class pays at most 20, so no belief makes Thompson's policy prefer it.
    result = evaluate(ThompsonPolicy(queues(known(30), two_point())), episodes=500)
    assert result.regret == pytest.approx(0, abs=1e-9)
    assert result.regret_interval[1] > 1e-3
