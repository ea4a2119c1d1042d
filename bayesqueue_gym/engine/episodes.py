"""Which episodes are run: their keys and their lengths."""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array

TAIL_WEIGHT = 0.01
"""Once β^t is this small, episodes end at random with chance 1 − β a step. That leaves no bias."""

EVALUATION, CERTIFICATION, TRAINING, MONITORING, ACTING = range(5)
"""A seed is spent on one of these purposes, and each gets random streams of its own."""


def seed_sequence(seed: int, purpose: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(purpose,))


class Episodes(NamedTuple):
    """These are the episodes to run. Every policy that is given them meets the same luck."""

    keys: Array
    lengths: Array
    full_steps: int


def draw_episodes(
    scenario: Scenario,
    count: int,
    seeds: np.random.SeedSequence,
    horizon: int | None = None,
    tail_weight: float = TAIL_WEIGHT,
) -> Episodes:
    for_keys, for_lengths = map(np.random.default_rng, seeds.spawn(2))
    keys = for_keys.integers(2**64, size=count, dtype=np.uint64)
    if horizon is not None:
        return Episodes(keys, np.full(count, horizon), horizon)
    full_steps = scenario.steps_until(tail_weight)
    tails = for_lengths.geometric(1 - scenario.discount_factor, size=count)
    return Episodes(keys, full_steps + tails, full_steps)
