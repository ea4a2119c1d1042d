"""A rule whose scores are linear in the features. An evolution strategy tunes it.

An *option* is an activity, or a *placement*: one stream sending its customer to one class.
"""

from typing import Annotated, NamedTuple

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.state import Classes, State, activity_count, lane_count, option_at
from bayesqueue_gym.envs.feature_kernels import write_features
from bayesqueue_gym.rules.routing import has_streams, place_best
from bayesqueue_gym.rules.scores import Memory, serve_above
from bayesqueue_gym.support.arrays import Array

OWN = 3
"""An option also has its own weights for features 1 to 3: its queue, mean and uncertainty."""
_FIRST_OWN_FEATURE = 1


class LinearWeights(Memory):
    """Each lane has weights of its own, so that a block can run many candidates at once."""

    weights: Annotated[npt.NDArray[np.float32], "feature", "lane"]
    biases: Annotated[npt.NDArray[np.float32], "option", "lane"]
    own_weights: Annotated[npt.NDArray[np.float32], "option", OWN, "lane"]
    features: Annotated[npt.NDArray[np.float32], "option", "feature", "lane"]


class LinearRule(NamedTuple):
    """Start the activities with the highest total score, and none below 0 if idling is allowed.

    Each stream takes its best placement, and likewise turns customers away if all are below 0.
    """

    scales: Array

    def choose(self, classes: Classes, state: State, memory: Mutable[LinearWeights]) -> bool:
        n = lane_count(state)
        total = scratch(state.time, np.float32)
        write_features(classes, self.scales[0], state, True, memory.features)
        for a in range(activity_count(state)):
            _write_scores(state, memory, a, total)
            for i in range(n):
                memory.score[a, i] = total[i]
        serve_above(state, memory, 0.0 if state.may_idle else -np.inf)
        if has_streams(state):
            _place(classes, state, memory)
        return True


@inline
def _write_scores(state: State, memory: LinearWeights, option: int, total: Mutable[Array]) -> None:
    n = lane_count(state)
    for i in range(n):
        total[i] = memory.biases[option, i]
    for f in range(len(memory.weights)):
        for i in range(n):
            total[i] += memory.weights[f, i] * memory.features[option, f, i]
    for f in range(OWN):
        feature = _FIRST_OWN_FEATURE + f
        for i in range(n):
            total[i] += memory.own_weights[option, f, i] * memory.features[option, feature, i]


@inline
def _place(classes: Classes, state: State, memory: Mutable[LinearWeights]) -> None:
    total = scratch(state.time, np.float32)
    scores = scratch((classes.actions, state.time), np.float64)
    for d in range(len(state.free), len(state.serving)):
        first = classes.first_choice[d]
        for i in range(lane_count(state)):
            scores[first, i] = 0.0
        for j in range(1, classes.choice_count[d]):
            _write_scores(state, memory, option_at(classes, state, d, j), total)
            for i in range(lane_count(state)):
                scores[first + j, i] = total[i]
    place_best(classes, state, scores, True, memory.action)
