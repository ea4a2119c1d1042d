"""The event of a step, for the single environment, the vector one and the evaluator.

Steps come at a constant rate, and each holds at most one event, which is called *uniformization*.
Once a step's choices are taken, holding costs are charged on the queues as they stand.
Then one uniform number picks an *outcome*: a row of the table in ``model/events.py``, or the row
after those, in which nothing happens. Below, e is an outcome and i a lane.
"""

import math

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.chances import write_chances_of_attempts, write_holding_costs
from bayesqueue_gym.engine.choices import undo_choices_that_end
from bayesqueue_gym.engine.clock import tick
from bayesqueue_gym.engine.learning import pay_and_learn
from bayesqueue_gym.engine.state import Classes, State, count_at, lane_count
from bayesqueue_gym.model.random_numbers import uniform
from bayesqueue_gym.support.arrays import Array


@stage
def transition(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    """Advance every lane by one step, and write what it paid."""
    write_holding_costs(classes, state, rewards)
    _draw_events(classes, state)
    if classes.has_unknown_rates:
        _settle_attempts(classes, state)
    _change_counters(classes, state)
    if classes.has_losses:
        _lose_customers(classes, state, rewards)
    undo_choices_that_end(classes, state)
    _draw_from(classes, state, classes.pays, rewards)
    if classes.has_unknown_rates:
        _show_failures(classes, state)
    if classes.has_slots:
        tick(classes, state)


@inline
def _draw_events(classes: Classes, state: Mutable[State]) -> None:
    """Write each lane's outcome. ``EventTable.intervals`` describes how one is found."""
    n = lane_count(state)
    nothing = len(classes.chance)
    draw = scratch(state.time, np.float64)
    left = scratch(state.time, np.float64)
    chances = scratch(state.time, np.float64)
    for i in range(n):
        draw[i] = uniform(state.event_key[i], state.time[i])
        state.event[i] = nothing
        state.time[i] += 1
    for e in range(nothing):
        start = classes.start[e]
        end = classes.end[e]
        if math.isnan(end):
            # The event's interval is as long as its chance, and may follow the previous event's.
            # The draw lies ``past`` the interval's start, and ``left`` past its end.
            write_chances_of_attempts(classes, state, e, chances)
            for i in range(n):
                past = select(math.isnan(start), left[i], draw[i] - start)
                happens = (past >= 0.0) & (past < chances[i])
                left[i] = past - chances[i]
                state.event[i] = select(happens, e, state.event[i])
        else:
            for i in range(n):
                is_possible = count_at(state, classes.per, e, i) > 0
                happens = (start <= draw[i]) & (draw[i] < end) & is_possible
                state.event[i] = select(happens, e, state.event[i])


@inline
def _draw_from(
    classes: Classes, state: Mutable[State], unknowns: Array, amounts: Mutable[Array]
) -> None:
    """In each lane, draw from the unknown that ``unknowns`` names for its outcome, and learn.

    What is drawn is added to ``amounts``, and ``state.ended`` names the unknown, counted from 1.
    """
    drawing = scratch(state.time, np.int64)
    count = 0
    for i in range(lane_count(state)):
        u = unknowns[state.event[i]]
        state.ended[i] = u + 1
        # Every lane is listed, but the next one overwrites it unless it draws.
        drawing[count] = i
        count += u >= 0
    pay_and_learn(classes, state, drawing, count, amounts)


@inline
def _settle_attempts(classes: Classes, state: Mutable[State]) -> None:
    """A completion at an unknown rate is only an attempt. Its draw is above 0 if it succeeds."""
    drawn = scratch(state.time, np.float64)
    for i in range(lane_count(state)):
        drawn[i] = 0.0
    _draw_from(classes, state, classes.tries, drawn)
    for i in range(lane_count(state)):
        state.event[i] = select(drawn[i] > 0.0, state.event[i], classes.failure[state.event[i]])


@inline
def _show_failures(classes: Classes, state: Mutable[State]) -> None:
    """Where an attempt has failed, name its unknown rate in ``state.ended``."""
    for i in range(lane_count(state)):
        e = state.event[i]
        state.ended[i] = select(classes.fails[e], classes.tries[e] + 1, state.ended[i])


@inline
def _change_counters(classes: Classes, state: Mutable[State]) -> None:
    """An outcome with fewer changes than others adds 0 in the rest, so the loop has no branch."""
    for change in range(len(classes.event_counter)):
        for i in range(lane_count(state)):
            e = state.event[i]
            state.counters[classes.event_counter[change, e], i] += classes.event_amount[change, e]


@inline
def _lose_customers(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    """Charge each outcome's cost, and take back a customer who has joined a full class."""
    for i in range(lane_count(state)):
        e = state.event[i]
        k = max(classes.grows[e], 0)  # If no class has grown, class 0 is within its capacity.
        lost = state.length[k, i] > classes.capacity[k]
        state.length[k, i] -= lost
        rewards[i] -= classes.cost[e] + select(lost, classes.loss_cost[k], 0.0)
