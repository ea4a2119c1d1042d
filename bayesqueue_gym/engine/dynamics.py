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
from bayesqueue_gym.engine.chances import (
    can_overflow,
    write_chances_of_attempts,
    write_holding_costs,
)
from bayesqueue_gym.engine.choices import undo_choices_that_end
from bayesqueue_gym.engine.clock import EVENT, tick
from bayesqueue_gym.engine.learning import pay_and_learn
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    count_at,
    is_constant,
    lane_count,
    worth_trying,
)
from bayesqueue_gym.model.random_numbers import uniform
from bayesqueue_gym.support.arrays import Array


@stage
def transition(classes: Classes, state: Mutable[State], rewards: Mutable[Array]) -> None:
    """Advance every lane by one step, and write what it paid."""
    write_holding_costs(classes, state, rewards)
    _draw_events(classes, state)
    if classes.is_continuous:
        nothing = len(classes.chance)
        for i in range(lane_count(state)):
            state.event[i] = select(state.ends_by[i] == EVENT, state.event[i], nothing)
    if classes.has_unknown_rates:
        _settle_attempts(classes, state)
    for e in worth_trying(state, state.event[0], 0, len(classes.chance)):
        _apply_event(classes, state, e, rewards)
    undo_choices_that_end(classes, state)
    _clear_counters(classes, state)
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
        elif is_constant(classes.per, e):
            for i in range(n):
                state.event[i] = select((start <= draw[i]) & (draw[i] < end), e, state.event[i])
        else:
            for i in range(n):
                is_possible = count_at(state, classes.per, e, i) > 0
                happens = (start <= draw[i]) & (draw[i] < end) & is_possible
                state.event[i] = select(happens, e, state.event[i])


@inline
def _clear_counters(classes: Classes, state: Mutable[State]) -> None:
    """Some counters go back to 0 when their class is empty, as an interrupted phase does."""
    for j in range(len(classes.cleared)):
        counter = classes.cleared[j]
        k = classes.cleared_with[j]
        for i in range(lane_count(state)):
            state.counters[counter, i] = select(
                state.length[k, i] > 0, state.counters[counter, i], 0
            )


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
        state.ended[i] = unknowns[state.event[i]] + 1
    for i in range(lane_count(state)):
        # Every lane is listed, but the next one overwrites it unless it draws.
        drawing[count] = i
        count += state.ended[i] > 0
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
def _apply_event(classes: Classes, state: Mutable[State], e: int, rewards: Mutable[Array]) -> None:
    """Charge the cost of event ``e`` and change the counters, in the lanes where it has happened.

    A pass over all lanes for each event vectorizes, and so is faster than a lookup for each lane.
    """
    n = lane_count(state)
    cost = classes.cost[e]
    if can_overflow(classes, e):
        k = classes.grows[e]
        for i in range(n):
            happened = state.event[i] == e
            is_lost = happened & (state.length[k, i] >= classes.capacity[k])
            state.length[k, i] -= is_lost  # This cancels the gain below.
            rewards[i] -= select(happened, cost, 0.0) + select(is_lost, classes.loss_cost[k], 0.0)
    elif cost:
        for i in range(n):
            rewards[i] -= select(state.event[i] == e, cost, 0.0)
    for change in range(len(classes.event_counter)):
        counter = classes.event_counter[change, e]
        amount = classes.event_amount[change, e]
        if amount:
            for i in range(n):
                state.counters[counter, i] += select(state.event[i] == e, amount, 0)
