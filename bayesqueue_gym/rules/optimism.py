"""The two rules of the literature on unknown rates: learn first, or be optimistic.

Both measure what is still unknown by the belief's standard deviation, so they need no clock.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.state import SLOWEST, Classes, State, activity_count, lane_count
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.rules.scores import Memory, score_myopically, serve_best
from bayesqueue_gym.support.arrays import Array

_WIDEST = 1e3
"""A deviation that is infinite counts as this many times the mean."""


@with_family
@stage
def _write_deviation(
    family: Any, classes: Classes, u: int, state: State, deviations: Mutable[Array]
) -> None:
    for i in range(lane_count(state)):
        variance = formulas.mean_variance(family, state.belief[0, u, i], state.belief[1, u, i])
        deviations[u, i] = min(math.sqrt(variance), _WIDEST * state.mean[u, i])


@inline
def _write_deviations(classes: Classes, state: State, deviations: Mutable[Array]) -> None:
    for u in range(len(state.mean)):
        _write_deviation(classes, u, state, deviations)


class UpperBounds(NamedTuple):
    """Score each activity as if every unknown were ``width`` deviations above its mean."""

    width: float

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        bounds = scratch(state.mean, np.float64)
        _write_deviations(classes, state, bounds)
        for u in range(len(state.mean)):
            for i in range(lane_count(state)):
                hope = state.mean[u, i] + self.width * bounds[u, i]
                bounds[u, i] = min(hope, classes.greatest_mean[u])
        for a in range(activity_count(state)):
            u = classes.rate_of[a]
            for i in range(lane_count(state)):
                rate = classes.service_rate[a] if u == NONE else bounds[u, i]
                memory.score[a, i] = rate * (bounds[a, i] + classes.waiting_cost[a])
        serve_best(state, memory)
        return True


class LearnFirst(NamedTuple):
    """Serve first the activities whose relative deviation exceeds ``precision``, then be greedy."""

    precision: float

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        deviations = scratch(state.mean, np.float64)
        _write_deviations(classes, state, deviations)
        score_myopically(classes, state, memory)
        for i in range(lane_count(state)):
            above_all = SLOWEST
            for a in range(activity_count(state)):
                above_all += memory.score[a, i]
            for a in range(activity_count(state)):
                u = classes.rate_of[a]
                pay = state.mean[a, i] + classes.waiting_cost[a]
                uncertainty = deviations[a, i] / max(pay, SLOWEST)
                if u != NONE:
                    of_rate = deviations[u, i] / max(state.mean[u, i], SLOWEST)
                    uncertainty = max(uncertainty, of_rate)
                if uncertainty > self.precision:
                    memory.score[a, i] = above_all * (1.0 + uncertainty)
        serve_best(state, memory)
        return True
