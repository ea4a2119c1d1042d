"""The rule that the dynamic programme's table gives: one Bellman step on L."""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count
from bayesqueue_gym.optimum import guide as guides
from bayesqueue_gym.optimum.guide import NOW, Guide, Places
from bayesqueue_gym.records import scratch
from bayesqueue_gym.rules.choice import Memory, score_myopically, serve_best


class LookaheadMemory(Memory, Places):
    pass


class Lookahead(NamedTuple):
    guide: Guide

    def choose(self, classes: Classes, state: State, memory: Mutable[LookaheadMemory]) -> bool:
        """Where nothing that matters is left to learn, or off the grid, the rule is greedy."""
        guide, unsettled = self.guide, scratch(state.time, np.int64)
        lengths = scratch(state.length, np.int64)
        score_myopically(classes, state, memory)
        guides.mark_unsettled(guide, state, unsettled)
        for i in range(lane_count(state)):
            if not unsettled[i] or _shrink_queues(guide, state, i, lengths) < 2:
                continue
            if not guides.locate(guide, classes, state, memory, i):
                continue
            row = guides.row_at(guide, lengths, i, 0, 0)
            here = guides.read(guide.table, row, guide.axes, memory, i, 0, NOW)
            for k in range(class_count(state)):
                if lengths[k, i] > 0:
                    after = guides.after_service(guide, memory, lengths, i, k)
                    drift = classes.service_rate[k] * (after - here)
                    memory.score[k, i] = -guides.loss_rate(guide, memory, i, row, k) - drift
        serve_best(state, memory)
        return True


@inline
def _shrink_queues(guide: Guide, state: State, i: int, lengths: Mutable[Array]) -> int:
    """Bring lane ``i``'s queues into the trusted region, emptying none. Return how many wait."""
    waiting = total = 0
    for k in range(class_count(state)):
        lengths[k, i] = min(state.length[k, i], guide.axes[k].trusted_cap)
        waiting += lengths[k, i] > 0
        total += lengths[k, i]
    if total > guide.trusted_total:
        shrink = (guide.trusted_total - waiting) / (total - waiting)
        for k in range(class_count(state)):
            if lengths[k, i] > 0:
                lengths[k, i] = 1 + math.floor((lengths[k, i] - 1) * shrink)
    return waiting
