"""Each lane's place in a ``Schedule``, in compiled code.

A *place* is a time in the cycle, counted in slots. These functions may be called only for a
scenario that has slots.
"""

import math

from bayesqueue_gym.compiling.elementary import logarithm
from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import Classes, State, lane_count
from bayesqueue_gym.model import random_numbers
from bayesqueue_gym.model.schedule import ROUNDING

EVENT, INSTANT, END_OF_SLOT = range(3)
"""In continuous time a step ends with its event, or at once, or with its slot. See ``State``."""


@inline
def slot_count(classes: Classes) -> int:
    return len(classes.staffing) - 1


@inline
def stop_clock(classes: Classes, state: Mutable[State], i: int) -> None:
    """Put lane ``i`` in no slot, where it has all its servers until its clock is set."""
    state.slot[i] = slot_count(classes)


@inline
def _move_to(classes: Classes, state: Mutable[State], i: int, place: float) -> None:
    """Move lane ``i`` to a place in the cycle, and change shifts if the slot is a new one.

    If too few servers are free for a shift to end, the number of free servers goes below 0.
    """
    slot = min(int(place), slot_count(classes) - 1)
    last_slot = state.slot[i]
    state.place[i] = place
    if slot != last_slot:
        for s in range(len(state.free)):
            state.free[s, i] += classes.staffing[slot, s] - classes.staffing[last_slot, s]
    state.slot[i] = slot


@stage
def start_clock(classes: Classes, state: Mutable[State], i: int) -> None:
    """Start the clock where it was set, or else at the start of a slot.

    That is the first slot if they do not repeat, and otherwise one that is drawn uniformly.
    """
    if state.slot[i] == slot_count(classes):
        draw = random_numbers.uniform(state.episode_key[i], random_numbers.CLOCK)
        slot = math.floor(draw * slot_count(classes)) if classes.slots_repeat else 0
        _move_to(classes, state, i, float(slot))
    state.first_place[i] = state.place[i]
    state.ticks[i] = 0


@stage
def set_clock(classes: Classes, state: Mutable[State], i: int, shown: float) -> None:
    """Set lane ``i``'s clock to the place that an observation shows as a share of the cycle."""
    count = slot_count(classes)
    share = min(max(shown, 0.0), 1.0)
    place = max(share * count, math.floor((share + ROUNDING) * count))
    at_the_end = 0.0 if classes.slots_repeat else float(count)
    _move_to(classes, state, i, place if place < count else at_the_end)


@inline
def shown_place(classes: Classes, state: State, i: int) -> float:
    count = slot_count(classes)
    return float(min(state.place[i], state.slot[i] + 1 - 2 * ROUNDING * count) / count)


@inline
def exponential_span(state: State, i: int) -> float:
    """The time until the next event of lane ``i``, in units of the mean such time."""
    key = random_numbers.branch(state.episode_key[i], random_numbers.SPANS)
    return float(-logarithm(random_numbers.uniform(key, state.time[i])))


@stage
def draw_spans(classes: Classes, state: Mutable[State]) -> None:
    """In continuous time, draw how long each step lasts, and end it early if its slot ends."""
    for i in range(lane_count(state)):
        drawn = state.span[i] * exponential_span(state, i)
        left = max(state.slot[i] + 1 - state.place[i], 0.0) * classes.steps_per_slot
        if not classes.slots_repeat and state.slot[i] == slot_count(classes) - 1:
            left = math.inf
        state.span[i] = min(drawn, left)
        state.ends_by[i] = select(drawn > left, END_OF_SLOT, state.ends_by[i])


@stage
def tick(classes: Classes, state: Mutable[State]) -> None:
    """Move each lane's clock on by one step."""
    count = slot_count(classes)
    for i in range(lane_count(state)):
        state.ticks[i] += 1
        if not classes.is_continuous:
            place = state.first_place[i] + state.ticks[i] / classes.steps_per_slot
        elif state.ends_by[i] == END_OF_SLOT:
            place = state.slot[i] + 1.0
        else:
            place = state.place[i] + state.span[i] / classes.steps_per_slot
        if classes.slots_repeat:
            place = max(place - count * math.floor(place / count), 0.0)
        _move_to(classes, state, i, min(place, float(count)))
