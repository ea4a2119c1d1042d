"""The decisions of a step: which choices are possible, and what taking one changes.

This is the compiled interpreter of the choices in ``model/events.py``. Below, d is a decision, j
one of its choices, ``row`` that choice's number in the list of all choices, and i a lane.
"""

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.clock import EVENT, INSTANT, draw_spans
from bayesqueue_gym.engine.state import Classes, State, count_at, lane_count, worth_trying
from bayesqueue_gym.support.arrays import Array


@inline
def has_what_it_needs(classes: Classes, state: State, row: int, i: int) -> bool:
    return bool(count_at(state, classes.needs, row, i) > 0)


@inline
def has_pool(classes: Classes, state: State, d: int, i: int) -> bool:
    """Whether decision d can take any choice, as a station can while it has a free server."""
    return bool(state.counters[classes.pool[d], i] > 0)


@inline
def may_pass(classes: Classes, state: State, d: int) -> bool:
    """Whether decision d may take the choice 0 while another is possible."""
    return bool(state.may_idle and classes.may_pass[d])


@stage
def take_choices(classes: Classes, state: Mutable[State], wanted: Array, serve_next: bool) -> None:
    """Take the choices ``wanted[decision, lane]`` in turn, and note in ``serving`` what was taken.

    An impossible choice becomes 0. Under ``serve_next``, or where the decision moves on, it becomes
    the next possible one in cyclic order instead. Where the choice 0 is allowed, it stands.
    """
    n = lane_count(state)
    found = scratch(state.time, np.int64)
    for d in range(len(classes.pool)):
        if serve_next or classes.moves_on[d]:
            _move_on(classes, state, wanted, d, found)
        else:
            _keep_possible(classes, state, wanted, d, found)
        for i in range(n):
            state.serving[d, i] = select(has_pool(classes, state, d, i), found[i], 0)
        _apply(classes, state, d, 1)
    if classes.is_continuous:
        _time_the_step(classes, state)


@stage
def _time_the_step(classes: Classes, state: Mutable[State]) -> None:
    """A step takes no time if it has made a lasting choice, such as a start, and could make more.

    The policy is then asked again at the same instant.
    """
    n = lane_count(state)
    has_chosen = scratch(state.time, np.int64)
    could_again = scratch(state.time, np.int64)
    for i in range(n):
        has_chosen[i] = could_again[i] = 0
    for d in range(len(classes.pool)):
        if classes.lasts[d]:
            first = classes.first_choice[d]
            for i in range(n):
                has_chosen[i] |= state.serving[d, i] > 0
            for row in range(first + 1, first + classes.choice_count[d]):
                for i in range(n):
                    is_needed = has_what_it_needs(classes, state, row, i)
                    could_again[i] |= is_needed & has_pool(classes, state, d, i)
    for i in range(n):
        is_instant = (has_chosen[i] & could_again[i]) > 0
        state.span[i] = select(is_instant, 0.0, 1.0)
        state.ends_by[i] = select(is_instant, INSTANT, EVENT)
    if classes.has_slots:
        draw_spans(classes, state)


@inline
def _keep_possible(
    classes: Classes, state: State, wanted: Array, d: int, found: Mutable[Array]
) -> None:
    for i in range(lane_count(state)):
        found[i] = 0
    for j in worth_trying(state, wanted[d, 0], 1, classes.choice_count[d]):
        row = classes.first_choice[d] + j
        for i in range(lane_count(state)):
            takes = (wanted[d, i] == j) & has_what_it_needs(classes, state, row, i)
            found[i] = select(takes, j, found[i])


@inline
def _move_on(classes: Classes, state: State, wanted: Array, d: int, found: Mutable[Array]) -> None:
    """Find the first possible choice, from the wanted one on, in cyclic order.

    The lowest possible choice is the fallback. The first from the wanted one on replaces it.
    """
    must_choose = not may_pass(classes, state, d)
    for i in range(lane_count(state)):
        found[i] = 0
    for j in range(1, classes.choice_count[d]):
        row = classes.first_choice[d] + j
        for i in range(lane_count(state)):
            want = wanted[d, i]
            in_turn = (found[i] == 0) | ((found[i] < want) & (want <= j))
            is_wanted = (want > 0) | must_choose
            takes = in_turn & is_wanted & has_what_it_needs(classes, state, row, i)
            found[i] = select(takes, j, found[i])


@inline
def _apply(classes: Classes, state: Mutable[State], d: int, sign: int) -> None:
    """Make the changes of the choice that decision d took, or with a ``sign`` of −1 undo them."""
    n = lane_count(state)
    for j in worth_trying(state, state.serving[d, 0], 1, classes.choice_count[d]):
        row = classes.first_choice[d] + j
        # The changes are taken in pairs, which halves the passes over the lanes.
        for change in range(0, len(classes.choice_counter), 2):
            one = classes.choice_counter[change, row]
            other = classes.choice_counter[change + 1, row]
            to_one = sign * classes.choice_amount[change, row]
            to_other = sign * classes.choice_amount[change + 1, row]
            for i in range(n):
                is_taken = state.serving[d, i] == j
                state.counters[one, i] += select(is_taken, to_one, 0)
                state.counters[other, i] += select(is_taken, to_other, 0)
    pool = classes.pool[d]
    for i in range(n):
        state.counters[pool, i] -= select(state.serving[d, i] > 0, sign, 0)


@inline
def undo_choices_that_end(classes: Classes, state: Mutable[State]) -> None:
    """At a step's end, undo the choices that do not last, such as a preemptive server's."""
    for d in range(len(classes.pool)):
        if not classes.lasts[d]:
            _apply(classes, state, d, -1)
