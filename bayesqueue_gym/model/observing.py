"""From lanes to observations, and back."""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline, kernel
from bayesqueue_gym.model.elementary import as_float
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import (
    LONGEST_QUEUE,
    POOLED,
    Classes,
    State,
    block_width,
    class_count,
    is_ready,
    lane_count,
    queued,
)
from bayesqueue_gym.records import only_if, scratch, window

_BELOW_ONE = 1.0 - 2.0**-24


@inline
def as_shown(part: float) -> float:
    """Rounding a belief to float32 must not show a likely thing as certain."""
    return np.float64(np.float32(_BELOW_ONE if (part > _BELOW_ONE) & (part < 1.0) else part))


@inline
def observe(
    classes: Classes, state: State, first: int, observations: Mutable[Array], masks: Mutable[Array]
) -> None:
    """Write the lanes' observations and action masks, from row ``first`` on."""
    size, n = class_count(state), lane_count(state)
    shown = scratch((classes.shown_class, state.time), np.float32)
    for k in range(size):
        for i in range(n):
            shown[k, i] = as_float(queued(state, k, i))
    for j in range(size, len(shown)):
        for i in range(n):
            shown[j, i] = as_shown(state.belief[classes.shown_part[j], classes.shown_class[j], i])
    _show_services(state, shown)
    _transpose(shown, n, window(observations, first, (state.time, classes.shown_class)))
    allowed, may_idle = window(masks, first, (state.time, classes.actions)), state.may_idle
    for i in range(n):
        present = 0
        for k in range(size):
            allowed[i, k + 1] = is_ready(state, k, i)
            present |= state.length[k, i]
        allowed[i, 0] = may_idle | (present == 0)


@only_if(POOLED)
def _show_services(state: State, shown: Mutable[Array]) -> None:
    for k in range(class_count(state)):
        for i in range(lane_count(state)):
            shown[len(shown) - class_count(state) + k, i] = as_float(state.busy[k, i])


@inline
def _transpose(columns: Array, n: int, rows: Mutable[Array]) -> None:
    for i in range(n):
        for j in range(len(columns)):
            rows[i, j] = columns[j, i]


@kernel
def observe_blocks(
    constants: Array, states: Array, observations: Mutable[Array], masks: Mutable[Array]
) -> None:
    for b in range(len(states)):
        observe(constants[0], states[b], b * block_width(states[b]), observations, masks)


@inline
def load_observation(classes: Classes, state: Mutable[State], i: int, observation: Array) -> None:
    """Put an observation into lane ``i``, as far as it shows the state."""
    size = class_count(state)
    for k in range(size):
        state.length[k, i] = math.ceil(min(observation[k], np.float64(LONGEST_QUEUE)))
        state.belief[0, k, i] = state.belief[1, k, i] = 0.0
    for j in range(len(classes.shown_class) - 1, size - 1, -1):  # So beliefs are written last.
        state.belief[classes.shown_part[j], classes.shown_class[j], i] = observation[j]
    for k in range(size):
        _complete_belief(classes, k, state, i)
    state.free[i] = classes.servers
    _load_services(state, classes, i, observation)


@only_if(POOLED)
def _load_services(state: Mutable[State], classes: Classes, i: int, observation: Array) -> None:
    for k in range(class_count(state)):
        shown = observation[len(classes.shown_class) - class_count(state) + k]
        state.busy[k, i] = math.ceil(min(shown, 1e9))
        state.length[k, i] += state.busy[k, i]
        state.free[i] -= state.busy[k, i]


@inline
def is_possible(classes: Classes, state: State, i: int) -> bool:
    """Whether a loaded lane keeps to the servers, the capacities and the shared beliefs."""
    possible = state.free[i] >= 0
    for k in range(class_count(state)):
        apart = abs(state.belief[0, k, i] - state.belief[0, classes.leader[k], i])
        possible &= (state.length[k, i] <= classes.capacity[k]) & (apart <= 1e-6)
    return possible  # type: ignore[no-any-return]


@with_family
def _complete_belief(family: Any, classes: Classes, k: int, state: Mutable[State], i: int) -> None:
    a, b = formulas.belief_from(family, state.belief[0, k, i], state.belief[1, k, i])
    state.belief[0, k, i], state.belief[1, k, i] = a, b
    state.mean[k, i] = formulas.predictive_mean(family, a, b)


@kernel
def load_observations(
    constants: Array, states: Mutable[Array], observations: Array, chosen: Array
) -> None:
    """Put each chosen row of ``observations`` into the lane of the same number."""
    for row in range(len(observations)):
        if chosen[row]:
            b, i = divmod(row, block_width(states[0]))
            load_observation(constants[0], states[b], i, observations[row])
