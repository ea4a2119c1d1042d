"""Sums over continuous time of where the customers are. All long-run figures follow from them.

A *lane* is one running episode. Times are in units of 1/m, for the step rate m. Lanes take their
steps together, but those differ in length, so each lane has its own clock. A step counts for the
part of it that lies in the *window*, which is the same stretch of time for all lanes.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.elementary import as_float
from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Floats, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.chances import can_overflow, overflows, write_chances
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count, queued
from bayesqueue_gym.rollout.drift import RelativeValues, add_drift, no_relative_values
from bayesqueue_gym.rollout.waits import Queues, follow_customers, queue_sizes
from bayesqueue_gym.support.arrays import Array


class Occupancy(Queues):
    opens: float
    closes: float
    """These are the two ends of the window."""
    elapsed: Annotated[Floats, "lane"]

    present: Annotated[Floats, "class", "lane"]
    in_service: Annotated[Floats, "activity", "lane"]
    happened: Annotated[Floats, "event", "lane"]
    overflowed: Annotated[Floats, "event", "lane"]
    """These sum the chance of each event, and the chance that its customer finds the class full.

    That has less noise than counting the events themselves.
    """
    time_in: Annotated[Floats, "slot", "lane"]
    waiting_in: Annotated[Floats, "slot", "lane"]
    """With slots only, these two sum the time in each slot, and all who waited in it."""
    drift: Annotated[Floats, "lane"]
    """This sums the expected changes of the relative values, if there are any."""
    present_while: Annotated[Floats, "served", "class", "lane"]
    """On request, this splits ``present`` by the first station's choice."""


SUMS = (
    *("present", "in_service", "happened", "overflowed"),
    *("time_in", "waiting_in", "drift", "present_while"),
)


class OccupancySums(NamedTuple):
    """This control changes no regret, and only keeps its memory."""

    values: RelativeValues
    splits_by_choice: bool
    follows_customers: bool

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        scenario = blocks.scenario
        return blocks.record_type(
            Occupancy,
            slot=len(scenario.network.schedule),
            event=len(scenario.events),
            served=int(scenario.actions.sizes[0]) if self.splits_by_choice else 1,
            **queue_sizes(blocks, self.follows_customers),
        )

    def adjust(
        self, classes: Classes, state: State, sums: Mutable[Occupancy], regret: Array, _: float
    ) -> None:
        weights = scratch(state.time, np.float64)
        inside = scratch(state.time, np.int64)
        for i in range(lane_count(state)):
            start = sums.elapsed[i]
            sums.elapsed[i] = start + state.span[i]
            weights[i] = max(min(sums.elapsed[i], sums.closes) - max(start, sums.opens), 0.0)
            inside[i] = (sums.opens <= start) & (start < sums.closes)
        _add_customers_and_events(classes, state, weights, sums)
        if classes.has_slots:
            _add_by_slot(state, weights, sums)
        if self.splits_by_choice:
            _add_by_choice(state, weights, sums)
        if len(self.values.values):
            add_drift(self.values, classes, state, weights, inside, sums.drift)
        if self.follows_customers:
            follow_customers(classes, state, inside, sums)


def plain_sums(follows_customers: bool) -> OccupancySums:
    """The control for runs that are held against no optimum."""
    return OccupancySums(no_relative_values(), False, follows_customers)


@inline
def _add_customers_and_events(
    classes: Classes, state: State, weights: Array, sums: Mutable[Occupancy]
) -> None:
    n = lane_count(state)
    chances = scratch(state.time, np.float64)
    for k in range(len(state.length)):
        for i in range(n):
            sums.present[k, i] += weights[i] * as_float(state.length[k, i])
    for a in range(len(state.busy)):
        for i in range(n):
            sums.in_service[a, i] += weights[i] * as_float(state.busy[a, i])
    for e in range(len(classes.chance)):
        write_chances(classes, state, e, True, chances)
        for i in range(n):
            sums.happened[e, i] += weights[i] * chances[i]
        if can_overflow(classes, e):
            for i in range(n):
                is_lost = overflows(classes, state, classes.capacity, e, i)
                sums.overflowed[e, i] += select(is_lost, weights[i] * chances[i], 0.0)


@stage
def _add_by_slot(state: State, weights: Array, sums: Mutable[Occupancy]) -> None:
    for i in range(lane_count(state)):
        total = 0
        for k in range(len(state.length)):
            total += queued(state, k, i)
        sums.time_in[state.slot[i], i] += weights[i]
        sums.waiting_in[state.slot[i], i] += weights[i] * total


@stage
def _add_by_choice(state: State, weights: Array, sums: Mutable[Occupancy]) -> None:
    for k in range(len(state.length)):
        for i in range(lane_count(state)):
            sums.present_while[state.serving[0, i], k, i] += weights[i] * state.length[k, i]
