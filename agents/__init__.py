"""The baselines. Each has Stable-Baselines3's ``predict``, and runs compiled in ``evaluate``."""

from bayesqueue_gym.agents.exact import ExactDPPolicy
from bayesqueue_gym.agents.heuristics import (
    ClairvoyantPolicy,
    EpsilonGreedyPolicy,
    PriorityPolicy,
    RandomPolicy,
    ThompsonPolicy,
)
from bayesqueue_gym.agents.index import LoadAwarePolicy, WhittlePolicy

__all__ = [
    "ClairvoyantPolicy",
    "EpsilonGreedyPolicy",
    "ExactDPPolicy",
    "LoadAwarePolicy",
    "PriorityPolicy",
    "RandomPolicy",
    "ThompsonPolicy",
    "WhittlePolicy",
]
