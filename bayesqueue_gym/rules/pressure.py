"""MaxWeight and MaxPressure: the rules that weigh each activity by its queue."""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.elementary import as_float
from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    activity_count,
    believed_pay,
    believed_rate,
    lane_count,
)
from bayesqueue_gym.rules.scores import Memory, serve_above

_MARGIN = 1e-13
"""Downstream queues weigh this share more, so a score of 0 is negative in spite of rounding."""


class Pressure(NamedTuple):
    """An activity scores μ w q, where q is the number present in its class, and the weight w is
    what a completion is expected to earn and spare."""

    floor: float
    """This is added to every weight, so that queues count even where nothing is earned."""
    downstream: bool
    """Whether to subtract the weighted queues to which the activity sends its customers.

    A station then idles unless that difference is positive.
    """

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        n = lane_count(state)
        weighted = scratch(state.length, np.float64)
        for k in range(len(state.length)):
            for i in range(n):
                weighted[k, i] = 0.0
        for a in range(activity_count(state)):
            k = state.class_of[a]
            cost = classes.waiting_cost[a] + self.floor
            for i in range(n):
                weight = believed_pay(classes, state, a, i) + cost
                pressure = weight * as_float(state.length[k, i])
                memory.score[a, i] = pressure
                weighted[k, i] = max(weighted[k, i], pressure)
        if self.downstream:
            for route in range(len(classes.route_chance)):
                a = classes.route_from[route]
                k = classes.route_to[route]
                chance = classes.route_chance[route]
                for i in range(n):
                    memory.score[a, i] -= chance * (1.0 + _MARGIN) * weighted[k, i]
        for a in range(activity_count(state)):
            for i in range(n):
                memory.score[a, i] *= believed_rate(classes, state, a, i)
        serve_above(state, memory, 0.0 if self.downstream else -np.inf)
        return True
