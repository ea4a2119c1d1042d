"""Sums over the steps of where the customers are. All long-run figures follow from them."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Floats, Ints, Record, scratch
from bayesqueue_gym.engine.chances import can_overflow, overflows, write_chances
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count, queued
from bayesqueue_gym.support.arrays import Array


class Occupancy(Record):
    present: Annotated[Ints, "class", "lane"]
    in_service: Annotated[Ints, "activity", "lane"]
    happened: Annotated[Floats, "event", "lane"]
    overflowed: Annotated[Floats, "event", "lane"]
    """These sum the chance of each event, and the chance that its customer finds the class full.

    That has less noise than counting the events themselves.
    """
    steps_in: Annotated[Ints, "slot", "lane"]
    waiting_in: Annotated[Ints, "slot", "lane"]
    """With slots only, these two count the steps in each slot, and all who waited in them."""


class OccupancySums(NamedTuple):
    """This control changes no regret, and only keeps its memory."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        scenario = blocks.scenario
        slots = len(scenario.network.schedule)
        return blocks.record_type(Occupancy, slot=slots, event=len(scenario.events))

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
            write_chances(classes, state, e, True, chances)
            for i in range(n):
                sums.happened[e, i] += chances[i]
            if can_overflow(classes, e):
                for i in range(n):
                    is_lost = overflows(classes, state, classes.capacity, e, i)
                    sums.overflowed[e, i] += select(is_lost, chances[i], 0.0)


@inline
def _add_by_slot(classes: Classes, state: State, sums: Mutable[Occupancy]) -> None:
    for i in range(lane_count(state)):
        total = 0
        for k in range(len(state.length)):
            total += queued(state, k, i)
        sums.steps_in[state.slot[i], i] += 1
        sums.waiting_in[state.slot[i], i] += total
