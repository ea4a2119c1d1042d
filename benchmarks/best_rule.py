"""The leaderboard's "best rule": on each task, whichever built-in rule does best there."""

import warnings

from bayesqueue_gym import compare
from bayesqueue_gym.experiments.catalogue.names import make_policies

EPISODES = 2_000
SEED = 500
"""The rule is picked on other episodes than it is scored on."""


def make(scenario):
    with warnings.catch_warnings(action="ignore"):
        rules = make_policies(["baselines"], scenario, allow_pickle=False, optimum=False)
        return rules[compare(rules, scenario, EPISODES, SEED).best]
