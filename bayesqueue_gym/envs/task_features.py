"""The features of a batch of observations or of lanes, each of which belongs to its own task."""

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, Closure, call_each, values_of
from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import load_observation
from bayesqueue_gym.engine.state import Blocks, block_width
from bayesqueue_gym.envs.feature_kernels import write_rows
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.support.arrays import Array


class TaskFeatures:
    """This is ``ClassFeatures`` for each task, in one compiled call."""

    def __init__(self, tasks: Tasks, detailed: bool) -> None:
        self.first = ClassFeatures(tasks[0], detailed)
        self._closures = []
        for task in tasks:
            features = ClassFeatures(task, detailed)
            if features.count != self.first.count:
                raise InputError(
                    f"features: {task.label} and {tasks[0].label} have basic features of different "
                    "shapes. Use the detailed ones."
                )
            lane = Blocks(task, 1, single=True).allocate_states()
            self._closures.append(Closure(_write_one, class_constants(task), features.scales, lane))
        self._frames = Closure.stack(self._closures)
        # A first call finds each closure's address, which the copies of its frame then have.
        self._write(self._frames, np.array([task.first_observation for task in tasks]))

    def __call__(self, observations: Array, numbers: Array) -> Array:
        """Return features of shape (N, rows, count), given the number of each row's task."""
        return self._write(self._frames[numbers], observations)

    def _write(self, frames: Array, observations: Array) -> Array:
        rows = np.ascontiguousarray(observations, np.float64)
        features = np.empty((len(rows), self.first.rows, self.first.count), np.float32)
        call_each(frames, np.arange(len(rows)), (rows, features))
        return features


@stage
def _write_one(bound: Mutable[Bound], row: int, arrays: Mutable[tuple[Array, Array]]) -> None:
    constants, scales, states = values_of(bound)
    observations, features = arrays
    load_observation(constants[0], states[0], 0, observations[row])
    write_rows(constants, scales, states, False, row, features)


def closure_of_lanes(features: ClassFeatures) -> Closure:
    """Return a closure for ``call_each`` that gives one lane of some states these features."""
    lane = Blocks(features.scenario, 1, single=True).allocate_states()
    return Closure(_write_of_lane, class_constants(features.scenario), features.scales, lane)


@stage
def _write_of_lane(bound: Mutable[Bound], lane: int, arrays: Mutable[tuple[Array, Array]]) -> None:
    """Features are written for a whole block, so the lane is first copied into one of its own."""
    constants, scales, alone = values_of(bound)
    states, features = arrays
    block, i = divmod(lane, block_width(states[0]))
    state = states[block]
    copy = alone[0]
    for counter in range(len(state.counters)):
        copy.counters[counter, 0] = state.counters[counter, i]
    for u in range(len(state.mean)):
        copy.belief[0, u, 0] = state.belief[0, u, i]
        copy.belief[1, u, 0] = state.belief[1, u, i]
    copy.slot[0] = state.slot[i]
    copy.place[0] = state.place[i]
    write_rows(constants, scales, alone, True, lane, features)
