"""``observation="events"``: no belief, only the queues and what the last step showed."""

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.jit import Array, Mutable, kernel
from bayesqueue_gym.model.families.family import UNBOUNDED
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import class_count, lane_count, queued


def event_space(scenario: Scenario) -> spaces.Box:
    """K queues; K flags for whose service just ended; K amounts, of which that one is what it
    paid; and without preemption the K numbers in service."""
    size = scenario.num_classes
    high = [
        *(c.capacity or UNBOUNDED for c in scenario.classes),
        *[1] * size,
        *[UNBOUNDED**1.8] * size,
    ]
    high += [] if scenario.preemptive else [scenario.servers] * size
    return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))


@kernel
def _write(states: Array, out: Mutable[Array]) -> None:
    for b in range(len(states)):
        state = states[b]
        size = class_count(state)
        for i in range(lane_count(state)):
            row = out[state.first + i]
            for k in range(size):
                row[k], row[size + k] = queued(state, k, i), state.ended[i] == k + 1
                row[2 * size + k] = min(state.paid[i], 1e36) if state.ended[i] == k + 1 else 0.0
                if len(row) > 3 * size:
                    row[3 * size + k] = state.busy[k, i]


class Events:
    def __init__(self, scenario: Scenario) -> None:
        self._width = event_space(scenario).shape[0]

    def flat(self, states: Array, count: int) -> Array:
        """The ``count`` lanes in use, one row each."""
        out = np.empty((count, self._width), np.float32)
        _write(states, out)
        return out
