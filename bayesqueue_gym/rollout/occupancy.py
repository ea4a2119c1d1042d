"""Sums over the steps of where the customers are. All long-run figures follow from them."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Floats, Ints, Record, scratch
from bayesqueue_gym.engine.dynamics import write_chances
from bayesqueue_gym.engine.state import LONGEST_QUEUE, Blocks, Classes, State, lane_count, queued
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.support.arrays import Array


class Occupancy(Record):
    present: Annotated[Ints, "class", "lane"]
    in_service: Annotated[Ints, "activity", "lane"]
    turned_away: Annotated[Floats, "class", "lane"]
    """``turned_away`` sums the chance that a customer finds the class full."""
    steps_in: Annotated[Ints, "slot", "lane"]
    waiting_in: Annotated[Ints, "slot", "lane"]
    """With slots only, these two count the steps in each slot, and all who waited in them."""


class OccupancySums(NamedTuple):
    """This control changes no regret, and only keeps its memory."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Occupancy, slot=len(blocks.scenario.network.schedule))

    def adjust(
        self, classes: Classes, state: State, sums: Mutable[Occupancy], regret: Array, weight: float
    ) -> None:
        n = lane_count(state)
        chances = scratch(state.time, np.float64)
        for k in range(len(state.length)):
            for i in range(n):
                sums.present[k, i] += state.length[k, i]
        for a in range(len(state.busy)):
            for i in range(n):
                sums.in_service[a, i] += state.busy[a, i]
        if classes.has_slots:
            _add_by_slot(classes, state, sums)
        for e in range(len(classes.chance)):
            k = classes.joins[e]
            if k != NONE and classes.capacity[k] <= LONGEST_QUEUE:
                write_chances(classes, state, e, True, chances)
                for i in range(n):
                    is_full = state.length[k, i] >= classes.capacity[k]
                    sums.turned_away[k, i] += select(is_full, chances[i], 0.0)


@inline
def _add_by_slot(classes: Classes, state: State, sums: Mutable[Occupancy]) -> None:
    for i in range(lane_count(state)):
        total = 0
        for k in range(len(state.length)):
            total += queued(state, k, i)
        sums.steps_in[state.slot[i], i] += 1
        sums.waiting_in[state.slot[i], i] += total
