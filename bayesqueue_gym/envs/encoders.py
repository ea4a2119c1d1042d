"""Turning the belief observations that a step writes into features, or into events."""

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, Closure, call_each, values_of
from bayesqueue_gym.compiling.jit import Mutable
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import lane_count
from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array


class Encoder:
    def __init__(self, scenario: Scenario, kind: str) -> None:
        self._layout = scenario.layout
        self._features = ClassFeatures(scenario) if kind == "features" else None

    def __call__(self, beliefs: Array, states: Array) -> Array:
        if self._features is not None:
            return self._features.flat(states, len(beliefs))
        ended, paid = (states[name].reshape(-1)[: len(beliefs)] for name in ("ended", "paid"))
        return self._layout.with_news(beliefs, ended, paid)

    def closure(self, states: Array) -> Closure:
        """Return what ``of_parts`` calls for these states."""
        return self._features.closure(states) if self._features else Closure(_write_news, states)

    def of_parts(self, beliefs: Array, frames: Array, firsts: Array) -> Array:
        """Encode the lanes of several simulators, given each one's closure and first row."""
        count = len(beliefs)
        if self._features is not None:
            features = np.empty((count, self._features.rows, self._features.count), np.float32)
            call_each(frames, firsts, (features,))
            return features.reshape(count, -1)
        news = np.empty(count, np.int64), np.empty(count)
        call_each(frames, firsts, news)
        return self._layout.with_news(beliefs, *news)


@stage
def _write_news(bound: Bound, first_row: int, news: Mutable[tuple[Array, Array]]) -> None:
    (states,) = values_of(bound)
    ended, paid = news
    for b in range(len(states)):
        state = states[b]
        for i in range(lane_count(state)):
            ended[first_row + state.first + i] = state.ended[i]
            paid[first_row + state.first + i] = state.paid[i]


def encoder(scenario: Scenario, kind: str) -> Encoder | None:
    return None if kind == "belief" else Encoder(scenario, kind)
