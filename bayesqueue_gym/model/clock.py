"""Each lane's place in a ``Schedule``, in compiled code. Call these only if there are slots."""

import math

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.model import streams
from bayesqueue_gym.model.schedule import ROUNDING
from bayesqueue_gym.model.state import Classes, State, lane_count


@inline
def slot_count(classes: Classes) -> int:
    return len(classes.staffing) - 1


@inline
def stop_clock(classes: Classes, state: Mutable[State], i: int) -> None:
    """Until it is set, the lane is in no slot, and has all its servers."""
    state.slot[i] = slot_count(classes)


@inline
def _move_to(classes: Classes, state: Mutable[State], i: int, place: float) -> None:
    """If too few servers are free for a shift to end, their number goes below 0."""
    state.place[i], slot, last = place, min(int(place), slot_count(classes) - 1), state.slot[i]
    for s in range(len(state.free) if slot != last else 0):
        state.free[s, i] += classes.staffing[slot, s] - classes.staffing[last, s]
    state.slot[i] = slot


@stage
def start_clock(classes: Classes, state: Mutable[State], i: int) -> None:
    """At the start of a slot that is drawn evenly, unless the clock has been set."""
    if state.slot[i] == slot_count(classes):
        draw = streams.uniform(state.episode_key[i], streams.CLOCK)
        _move_to(classes, state, i, float(math.floor(draw * slot_count(classes))))
    state.first_place[i], state.ticks[i] = state.place[i], 0


@stage
def set_clock(classes: Classes, state: Mutable[State], i: int, shown: float) -> None:
    """To the place that an observation shows."""
    count, share = slot_count(classes), min(max(shown, 0.0), 1.0)
    place = max(share * count, math.floor((share + ROUNDING) * count))
    _move_to(classes, state, i, place if place < count else 0.0)


@inline
def shown_place(classes: Classes, state: State, i: int) -> float:
    count = slot_count(classes)
    return float(min(state.place[i], state.slot[i] + 1 - 2 * ROUNDING * count) / count)


@stage
def tick(classes: Classes, state: Mutable[State]) -> None:
    count = slot_count(classes)
    for i in range(lane_count(state)):
        state.ticks[i] += 1
        place = state.first_place[i] + state.ticks[i] / classes.steps_per_slot
        _move_to(classes, state, i, max(place - count * math.floor(place / count), 0.0))
