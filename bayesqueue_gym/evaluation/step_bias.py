"""A note for where the steps of an episode move its discounted value away from continuous time's.

A step starts at most one customer at a station, and falls at a fixed time. That matters only for a
working day, or for several servers who begin before a queue. For such a scenario, the greedy rule
is simulated once in both ways. ``model/continuous.py`` describes the other way.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.agents.heuristics import EpsilonGreedyPolicy
from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.compiling.records import Floats, Record, scratch
from bayesqueue_gym.engine.chances import expected_reward
from bayesqueue_gym.engine.episodes import CERTIFICATION, draw_episodes, seed_sequence
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.model.continuous import in_continuous_time
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import Z_99_ONE_SIDED, standard_error

_NOTED_SHARE = 0.025
"""A measured difference from this share on gets a note. It lies below 3%, to allow for noise."""
_WORK = 2e7
"""Each simulation takes about this many steps times activities."""
_FEWEST_EPISODES, _MOST_EPISODES = 32, 20_000
_LAST_WEIGHT = 0.005
_SPARE_STEPS = 1.5
"""A run takes this many times the steps to ``_LAST_WEIGHT``, as some of them take no time."""


class Earnings(Record):
    value: Annotated[Floats, "lane"]
    log_discount: Annotated[Floats, "lane"]


class DiscountedByTime(NamedTuple):
    """This control adds up the expected rewards, each discounted over the length of its step."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Earnings)

    def adjust(
        self, classes: Classes, state: State, earned: Mutable[Earnings], regret: Array, _: float
    ) -> None:
        rewards = scratch(state.time, np.float64)
        expected_reward(classes, state, True, rewards)
        per_step = classes.discount_rate / classes.step_rate
        for i in range(lane_count(state)):
            span = state.span[i] if classes.is_continuous else 1.0
            # A step whose length is not drawn is discounted by the mean over its lengths.
            is_drawn = classes.is_continuous and classes.has_slots
            decay = per_step * span if is_drawn else span * math.log1p(per_step)
            weight = math.exp(earned.log_discount[i]) * -math.expm1(-decay) / per_step
            earned.value[i] += weight * rewards[i]
            earned.log_discount[i] -= decay


def notes_on_steps(scenario: Scenario) -> list[str]:
    network = scenario.network
    first_queues = np.array([c.initial_queue for c in network.classes])[network.class_of]
    starts_on_a_queue = (np.minimum(network.by_station(first_queues), network.servers) > 1).any()
    if not (scenario.slot_length or starts_on_a_queue):
        return []
    in_steps, in_time, error = _values(scenario.unnamed())
    if abs(in_steps - in_time) <= max(_NOTED_SHARE * abs(in_time), Z_99_ONE_SIDED * error):
        return []
    return [
        "A step starts at most one customer at a station, and falls at a fixed time. Here that "
        f"moves the greedy rule's discounted value from about {in_time:.3g} in continuous time to "
        f"{in_steps:.3g}. A uniformization_rate above {scenario.step_rate:.3g} brings the two "
        "nearer. long_run has no such error."
    ]


@functools.lru_cache(maxsize=64)
def _values(scenario: Scenario) -> tuple[float, float, float]:
    """The greedy rule's value in steps and in continuous time, and their difference's error."""
    policy = EpsilonGreedyPolicy(scenario, 0.0)
    values = []
    worlds = scenario, in_continuous_time(scenario)
    longest = worlds[-1].steps_until(_LAST_WEIGHT)
    affordable = _WORK / longest / len(scenario.network.activities)
    count = int(np.clip(affordable, _FEWEST_EPISODES, _MOST_EPISODES))
    for world in worlds:
        steps = math.ceil(_SPARE_STEPS * world.steps_until(_LAST_WEIGHT))
        episodes = draw_episodes(world, count, seed_sequence(0, CERTIFICATION), steps)
        control = DiscountedByTime()
        rollout = Rollout(policy, scenario, episodes, False, control, False, False, world)
        values.append(rollout.run("Checking the length of a step", None, ("value",))["value"])
    in_steps, in_time = values
    return float(in_steps.mean()), float(in_time.mean()), standard_error(in_steps - in_time)
