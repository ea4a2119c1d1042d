"""The baselines. Each has Stable-Baselines3's ``predict``, and runs compiled in ``evaluate``."""

from bayesqueue_gym.agents.heuristics import (
    ClairvoyantPolicy,
    EpsilonGreedyPolicy,
    PriorityPolicy,
    QMDPPolicy,
    RandomPolicy,
    RMuThetaPolicy,
    ThompsonPolicy,
)
from bayesqueue_gym.agents.learning_rules import LearnThenSchedulePolicy, UCBPolicy
from bayesqueue_gym.agents.network_rules import FirstComePolicy, MaxPressurePolicy, MaxWeightPolicy
from bayesqueue_gym.agents.optimum import ExactDPPolicy
from bayesqueue_gym.agents.shipped import pretrained
from bayesqueue_gym.agents.whittle import LoadAwarePolicy, WhittlePolicy

__all__ = [
    "ClairvoyantPolicy",
    "EpsilonGreedyPolicy",
    "ExactDPPolicy",
    "FirstComePolicy",
    "LearnThenSchedulePolicy",
    "LoadAwarePolicy",
    "MaxPressurePolicy",
    "MaxWeightPolicy",
    "PriorityPolicy",
    "QMDPPolicy",
    "RMuThetaPolicy",
    "RandomPolicy",
    "ThompsonPolicy",
    "UCBPolicy",
    "WhittlePolicy",
    "pretrained",
]
