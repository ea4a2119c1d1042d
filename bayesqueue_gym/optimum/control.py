"""The dynamic programme as a control variate.

For any bounded function L of the state, and any policy,

    regret = L(s_0) + E Σ_t β^t [ℓ_t / (m + γ) + β E(L(s_(t+1)) | s_t, a_t) − L(s_t)],

because the added terms telescope. With L the optimal regret, the bracket is what the action loses
against the best one. So it is zero along an optimal path, and almost all the noise is gone.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.state import Blocks, Classes, State, class_count, lane_count
from bayesqueue_gym.optimum import guide as guides
from bayesqueue_gym.optimum.belief_grid import COUNTS, LOG_ODDS
from bayesqueue_gym.optimum.guide import NOW, Guide, Places
from bayesqueue_gym.optimum.state_grid import BLUR, CAUSES, HIGH_EDGE, LOW_EDGE, QUEUE_CAP
from bayesqueue_gym.records import Floats, scratch


class ControlMemory(Places):
    blame: Annotated[Floats, "cause", "lane"]
    """The discounted bracket, split by the limit of the grid that causes it."""


class ControlVariate(NamedTuple):
    guide: Guide
    averages: bool
    """Replace the loss under the truth by the table's average, which has less noise."""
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
        guide, unsettled = self.guide, scratch(state.time, np.int64)
        scale = 1.0 / (classes.step_rate + classes.discount_rate)
        guides.mark_unsettled(guide, state, unsettled)
        for i in range(lane_count(state)):
            if unsettled[i] and guides.locate(guide, classes, state, memory, i):
                row, served = guides.row_at(guide, state.length, i, 0, 0), state.serving[i] - 1
                if self.averages and row and served >= 0:
                    loss[i] = scale * guides.loss_rate(guide, memory, i, row, served)
                loss[i] += scale * _drift(guide, classes, state, memory, i, row)
            if self.blames and abs(loss[i]) > 1e-13:
                memory.blame[culprit_of(guide, classes, state, i), i] += weight * loss[i]


@inline
def _drift(guide: Guide, classes: Classes, state: State, places: Places, i: int, row: int) -> float:
    """The rate at which the discounted L of lane ``i`` is expected to change."""
    here, served = (
        guides.read(guide.table, row, guide.axes, places, i, 0, NOW),
        state.serving[i] - 1,
    )
    drift = -classes.discount_rate * here
    for k in range(class_count(state)):
        longer = guides.row_at(guide, state.length, i, k, 1)
        after = guides.read(guide.table, longer, guide.axes, places, i, 0, NOW)
        drift += classes.arrival_rate[k] * (after - here)
    if served >= 0:
        after = guides.after_service(guide, places, state.length, i, served)
        drift += classes.service_rate[served] * (after - here)
    return float(drift)


@inline
def culprit_of(guide: Any, classes: Classes, state: State, i: int) -> int:
    """The limit of the grid that lane ``i`` is nearest to breaking, as a row of ``blame``."""
    total_cap = CAUSES * class_count(state)
    culprit, guilt, total = total_cap, 0.0, 0
    for k in range(class_count(state)):
        total += state.length[k, i]
        a, b, axis = state.belief[0, k, i], state.belief[1, k, i], guide.axes[k]
        below = above = blur = 0.0
        if axis.kind == LOG_ODDS:
            # The suspicion peaks at the last node, and fades as the belief nears certainty.
            lowest, highest = guide.chances[k, 1], guide.chances[k, axis.nodes - 2]
            below = min(a / lowest, (lowest / max(a, 1e-300)) ** 2)
            above = min((1 - a) / (1 - highest), ((1 - highest) / max(1 - a, 1e-300)) ** 2)
            offset = (b - axis.first_odds) / axis.spacing % 1.0
            blur = 0.1 if lowest < a < highest and 1e-6 < offset < 1 - 1e-6 else 0.0
        elif axis.kind == COUNTS:
            above = (a - classes.prior[k, 0]) / axis.highs
            below = (b - classes.prior[k, 1]) / axis.lows
        long = 1e9 if state.length[k, i] > axis.trusted_cap else 0.0
        for cause, own in ((QUEUE_CAP, long), (LOW_EDGE, below), (HIGH_EDGE, above), (BLUR, blur)):
            if own > guilt:
                culprit, guilt = CAUSES * k + cause, own
    return total_cap if total > guide.trusted_total and guilt < 1e9 else culprit
