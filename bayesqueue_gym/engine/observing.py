"""From lanes to observations, and back, in the order that ``Layout`` gives."""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, values_of
from bayesqueue_gym.compiling.elementary import as_float
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.records import scratch, window
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.choices import has_pool, has_what_it_needs, may_pass
from bayesqueue_gym.engine.clock import set_clock, shown_place
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.starting import return_to_start, show_start
from bayesqueue_gym.engine.state import LONGEST_QUEUE, Classes, State, lane_count, queued
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.support.arrays import Array

_BELOW_ONE = 1.0 - 2.0**-24
"""This is the greatest float32 below 1."""
_MOST_IN_SERVICE = 1e9
"""A loaded number in service is cut to this, so that it fits an integer."""
BELIEF_TOLERANCE = 1e-6
"""The loaded beliefs of unknowns that share a factor may differ by this much."""


@inline
def as_shown(part: float) -> float:
    """Rounding a belief to float32 must not show a likely thing as certain."""
    return np.float64(np.float32(_BELOW_ONE if (part > _BELOW_ONE) & (part < 1.0) else part))


@stage
def observe(
    classes: Classes,
    state: State,
    first_row: int,
    observations: Mutable[Array],
    masks: Mutable[Array],
) -> None:
    """Write the block's observations and action masks, in the rows from ``first_row`` on."""
    size = len(state.length)
    n = lane_count(state)
    rows = window(observations, first_row, (state.time, classes.columns))
    # A whole column is converted to float32 at once, and then spread over the rows.
    column = scratch(state.time, np.float32)
    for j in range(len(classes.columns)):
        if j < size:
            for i in range(n):
                column[i] = as_float(queued(state, j, i))
        elif j < size + len(classes.shown_part):
            part = classes.shown_part[j - size]
            u = classes.shown_unknown[j - size]
            for i in range(n):
                column[i] = as_shown(state.belief[part, u, i])
        elif j < size + len(classes.shown_part) + len(classes.shown_activity):
            a = classes.shown_activity[j - size - len(classes.shown_part)]
            for i in range(n):
                column[i] = as_float(state.busy[a, i])
        else:
            for i in range(n):
                column[i] = shown_place(classes, state, i)
        _write_column(column, n, rows, j)

    allowed = window(masks, first_row, (state.time, classes.actions))
    ready = scratch(state.time, np.int64)
    idles = scratch(state.time, np.int64)
    for d in range(len(classes.pool)):
        first = classes.first_choice[d]
        can_pass = may_pass(classes, state, d)
        for i in range(n):
            idles[i] = 1
        for row in range(first + 1, first + classes.choice_count[d]):
            for i in range(n):
                is_needed = has_what_it_needs(classes, state, row, i)
                ready[i] = is_needed & has_pool(classes, state, d, i)
                idles[i] &= can_pass | (ready[i] ^ 1)
            _write_column(ready, n, allowed, row)
        _write_column(idles, n, allowed, first)


@inline
def _write_column(column: Array, n: int, rows: Mutable[Array], j: int) -> None:
    """Write four rows at a time, as the loop's overhead would otherwise equal its work."""
    for i in range(0, n - 3, 4):
        rows[i, j] = column[i]
        rows[i + 1, j] = column[i + 1]
        rows[i + 2, j] = column[i + 2]
        rows[i + 3, j] = column[i + 3]
    for i in range(n & ~3, n):
        rows[i, j] = column[i]


@kernel
def observe_blocks(
    constants: Array, states: Array, observations: Mutable[Array], masks: Mutable[Array]
) -> None:
    for b in range(len(states)):
        observe(constants[0], states[b], states[b].first, observations, masks)


@stage
def observe_part(bound: Bound, first_row: int, outputs: Mutable[tuple[Array, Array]]) -> None:
    """This is ``observe_blocks`` as a closure of its first two arguments, for ``call_each``."""
    constants, states = values_of(bound)
    observations, masks = outputs
    for b in range(len(states)):
        observe(constants[0], states[b], first_row + states[b].first, observations, masks)


@stage
def load_observation(classes: Classes, state: Mutable[State], i: int, observation: Array) -> None:
    """Put an observation into lane ``i``. What it does not show stays as it is."""
    size = len(state.length)
    show_start(classes, state, i)
    for k in range(size):
        state.length[k, i] = math.ceil(min(observation[k], np.float64(LONGEST_QUEUE)))
    for j in range(len(classes.shown_part)):
        state.belief[classes.shown_part[j], classes.shown_unknown[j], i] = observation[size + j]
    for u in range(len(state.mean)):
        _complete_belief(classes, u, state, i)
    for j in range(len(classes.shown_activity)):
        a = classes.shown_activity[j]
        shown = observation[size + len(classes.shown_part) + j]
        busy = math.ceil(min(shown, _MOST_IN_SERVICE))
        state.busy[a, i] = busy
        state.length[state.class_of[a], i] += busy
        state.held[state.class_of[a], i] += busy
        state.free[state.station_of[a], i] -= busy
    if classes.has_slots:
        set_clock(classes, state, i, observation[len(observation) - 1])


@inline
def is_possible(classes: Classes, state: State, i: int) -> bool:
    """Whether a loaded lane keeps to the servers, the capacities and the shared beliefs."""
    possible = True
    for s in range(len(state.free)):
        possible &= classes.staffing[state.slot[i], s] - state.free[s, i] <= classes.servers[s]
    for k in range(len(state.length)):
        possible &= state.length[k, i] <= classes.capacity[k]
    for u in range(len(state.mean)):
        gap = abs(state.belief[0, u, i] - state.belief[0, classes.leader[u], i])
        possible &= gap <= BELIEF_TOLERANCE
    return possible


@with_family
@inline
def _complete_belief(family: Any, classes: Classes, u: int, state: Mutable[State], i: int) -> None:
    a, b = formulas.belief_from(family, state.belief[0, u, i], state.belief[1, u, i])
    state.belief[0, u, i], state.belief[1, u, i] = a, b
    state.mean[u, i] = formulas.predictive_mean(family, a, b)


@kernel
def load_observations(
    constants: Array, states: Mutable[Array], observations: Array, chosen: Array
) -> None:
    """Put each chosen row of ``observations`` into its lane, with any phases at their first."""
    for b in range(len(states)):
        state = states[b]
        for i in range(lane_count(state)):
            if chosen[state.first + i]:
                return_to_start(constants[0], state, i)
                load_observation(constants[0], state, i, observations[state.first + i])
