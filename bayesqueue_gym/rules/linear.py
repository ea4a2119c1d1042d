"""A rule whose scores are linear in the features. An evolution strategy tunes it."""

from typing import Annotated, NamedTuple

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.state import Classes, State, activity_count, lane_count
from bayesqueue_gym.envs.features import write_features
from bayesqueue_gym.rules.scores import Memory, serve_above
from bayesqueue_gym.support.arrays import Array

OWN = 3
"""An activity also has its own weights for features 1 to 3: its queue, mean and uncertainty."""
_FIRST_OWN_FEATURE = 1


class LinearWeights(Memory):
    """Each lane has weights of its own, so that a block can run many candidates at once."""

    weights: Annotated[npt.NDArray[np.float32], "feature", "lane"]
    biases: Annotated[npt.NDArray[np.float32], "activity", "lane"]
    own_weights: Annotated[npt.NDArray[np.float32], "activity", OWN, "lane"]
    features: Annotated[npt.NDArray[np.float32], "activity", "feature", "lane"]


class LinearRule(NamedTuple):
    """Start the activities with the highest total score, and none below 0 if idling is allowed."""

    scales: Array

    def choose(self, classes: Classes, state: State, memory: Mutable[LinearWeights]) -> bool:
        n = lane_count(state)
        total = scratch(state.time, np.float32)
        write_features(classes, self.scales[0], state, True, memory.features)
        for a in range(activity_count(state)):
            for i in range(n):
                total[i] = memory.biases[a, i]
            for f in range(len(memory.weights)):
                for i in range(n):
                    total[i] += memory.weights[f, i] * memory.features[a, f, i]
            for f in range(OWN):
                feature = _FIRST_OWN_FEATURE + f
                for i in range(n):
                    total[i] += memory.own_weights[a, f, i] * memory.features[a, feature, i]
            for i in range(n):
                memory.score[a, i] = total[i]
        serve_above(state, memory, 0.0 if state.may_idle else -np.inf)
        return True
