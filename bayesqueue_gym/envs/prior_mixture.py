"""Tasks that differ only in their priors, run side by side as the lanes of one simulator.

A prior matters only at the start of an episode, and to the scales of features and rewards. So the
steps vectorize as one scenario's do, which is several times as fast as a ``Mixture``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.closures import Closure, call_each
from bayesqueue_gym.engine.starting import draw_task
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.mixture import space_around
from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.envs.simulator import Simulator, Step
from bayesqueue_gym.envs.spaces import check_starts, refuse_starts
from bayesqueue_gym.envs.stepping import REWARD
from bayesqueue_gym.envs.task_features import closure_of_lanes
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.support.arrays import Array


class PriorMixture(Simulator):
    """It deals its tasks as a ``Mixture`` does, or ``draws`` them as a ``DrawnMixture`` does.

    ``originals`` has a simulator of one lane for each task. Those never run.
    """

    def __init__(self, count: int, originals: Sequence[Simulator], draws: bool) -> None:
        self._originals = originals
        self._numbers = np.arange(count) % len(originals)
        """This is the number of each lane's task."""
        self._draws = draws
        self._scales = np.array([original.reward_scale for original in originals])
        super().__init__(count, originals[0].scenario, originals[0].options)
        self.space = space_around(originals)

    def _bind(self) -> None:
        super()._bind()
        self._numbers = self._numbers.copy()  # An unpickled array may be read-only.
        self.task_of_lane = self._numbers if self._draws else None
        self._writers: list[Closure] = []
        if self.options.observation == "features":
            self._writers = [closure_of_lanes(ClassFeatures(task)) for task in self.tasks]
            self._frames = Closure.stack(
                [self._writers[number] for number in self._numbers.tolist()]
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_writers": [], "_frames": None}

    @property
    def tasks(self) -> Tasks:
        return tuple(original.scenario for original in self._originals)

    @property
    def parts(self) -> list[Simulator]:
        """Give each lane's original, from which its scenario and options are read."""
        return [self._originals[number] for number in self._numbers.tolist()]

    def configure(self, options: Options) -> None:
        super().configure(options)
        self._settings[0].reward_scale = 1.0  # Each lane is scaled after the step.
        for original in self._originals:
            original.configure(options)

    def _check_each_start(self, starts: Array) -> None:
        if self._draws:
            refuse_starts()
        for number, task in enumerate(self.tasks):
            check_starts(starts[self._numbers == number], task)

    def _begin_episodes(self, chosen: Array, from_start: bool) -> None:
        if self._draws:
            for lane in np.flatnonzero(chosen).tolist():
                number = self._numbers[lane] = draw_task(self.states, lane, len(self._originals))
                if self._writers:
                    self._frames[lane] = self._writers[number].frame
        for number in np.unique(self._numbers[chosen]).tolist():
            lanes = chosen & (self._numbers == number)
            self._originals[number].begin_in(self.states, lanes, from_start)

    def step(self, actions: Array) -> Step:
        ended, observations, masks, amounts, endings = super().step(actions)
        if ended >= 0:
            amounts[REWARD] *= self._scales[self._numbers]
        return ended, observations, masks, amounts, endings

    def shown(self, beliefs: Array) -> Array:
        if not self._writers:
            return super().shown(beliefs)
        activities = len(self.scenario.network.activities)
        features = np.empty((self.count, *self.space.shape), np.float32)
        by_activity = features.reshape(self.count, activities, -1)
        call_each(self._frames, np.arange(self.count), (self.states, by_activity))
        return features
