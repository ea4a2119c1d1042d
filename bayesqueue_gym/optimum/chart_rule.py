"""A ``Chart`` as a rule and as a control variate, as ``lookahead`` and ``control`` are a guide."""

from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.moves import COMPLETION, row_of
from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.state import Blocks, Classes, State, class_count, lane_count
from bayesqueue_gym.optimum import guide as guides
from bayesqueue_gym.optimum.chart import Chart
from bayesqueue_gym.optimum.control import ControlMemory, culprit_of
from bayesqueue_gym.optimum.guide import NOW, Places
from bayesqueue_gym.optimum.state_grid import CAUSES
from bayesqueue_gym.rules.choice import has_choice, serve_if_it_gains
from bayesqueue_gym.rules.knowing import NodeChances, OverWorlds, score_over_worlds


@inline
def _later(chart: Chart, places: Places, i: int, pair: int) -> float:
    """β E L after the step."""
    moves, size, total = chart.moves, len(chart.axes), 0.0
    for event in range(moves.targets.shape[1]):
        weight, row, k = (
            moves.weights[pair, event],
            moves.targets[pair, event],
            event - COMPLETION * size,
        )
        if weight > 0.0 and 0 <= k < size:
            total += weight * guides.read_after_service(chart.table, row, chart.axes, places, i, k)
        elif weight > 0.0:
            total += weight * guides.read(chart.table, row, chart.axes, places, i, 0, NOW)
    return total


@inline
def _loss(chart: Chart, places: Places, i: int, pair: int) -> float:
    return guides.read(chart.losses, pair, chart.axes, places, i, 0, NOW)


class ChartMemory(NodeChances, Places):
    pass


class ChartRule(NamedTuple):
    chart: Chart
    beyond: OverWorlds
    """QMDP, which acts where the counts of a ``beta`` class are off the grid."""

    def choose(self, classes: Classes, state: State, memory: Mutable[ChartMemory]) -> bool:
        chart = self.chart
        for i in range(lane_count(state)):
            for k in range(class_count(state)):
                memory.score[k, i] = 0.0
            if not has_choice(state, i):
                continue
            if not guides.locate(chart, classes, state, memory, i):
                score_over_worlds(self.beyond, classes, state, memory, i)
                continue
            pairs = chart.moves.pairs[row_of(chart.trusted, state, i, 0)]
            idling = 0.0
            for action in range(0 if state.may_idle else 1, len(pairs)):
                pair = pairs[action]
                if pair >= 0:
                    regret = _loss(chart, memory, i, pair) + _later(chart, memory, i, pair)
                    if action > 0:
                        memory.score[action - 1, i] = idling - regret
                    else:
                        idling = regret
        serve_if_it_gains(state, memory)
        return True


class ChartMeter(NamedTuple):
    chart: Chart
    averages: bool
    blames: bool

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(ControlMemory, cause=CAUSES * blocks.size + 1)

    def adjust(
        self,
        classes: Classes,
        state: State,
        memory: Mutable[ControlMemory],
        loss: Mutable[Array],
        weight: float,
    ) -> None:
        chart = self.chart
        for i in range(lane_count(state)):
            inside = guides.locate(chart, classes, state, memory, i)
            for k in range(class_count(state)):
                inside &= state.length[k, i] <= chart.moves.caps[k]
            if inside:
                row = row_of(chart.moves, state, i, state.serving[i])
                pair = chart.moves.pairs[row, state.serving[i]]
                loss[i] = _loss(chart, memory, i, pair) if self.averages else loss[i]
                here = guides.read(chart.table, row, chart.axes, memory, i, 0, NOW)
                loss[i] += _later(chart, memory, i, pair) - here
            if self.blames and abs(loss[i]) > 1e-13:
                memory.blame[culprit_of(chart, classes, state, i), i] += weight * loss[i]
