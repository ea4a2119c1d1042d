"""From lanes to observations, and back."""

import math
from typing import Any

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline, kernel
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import (
    LONGEST_QUEUE,
    Classes,
    State,
    block_width,
    class_count,
    lane_count,
)

_BELOW_ONE = 1.0 - 2.0**-24


@inline
def observe(
    classes: Classes, state: State, first: int, observations: Mutable[Array], masks: Mutable[Array]
) -> None:
    """Write the lanes' observations and action masks, from row ``first`` on."""
    # With the rows' lengths as constants, the compiler can transpose in vector registers.
    size, parts = class_count(state), len(classes.shown_class)
    shown, allowed = observations.flat, masks.flat
    for i in range(lane_count(state)):
        row, idle = first + i, True
        for k in range(size):
            shown[row * (size + parts) + k] = state.length[k, i]
            allowed[row * (size + 1) + k + 1] = state.length[k, i] > 0
            idle &= state.length[k, i] == 0
        allowed[row * (size + 1)] = idle
        for j in range(parts):
            part = state.belief[classes.shown_part[j], classes.shown_class[j], i]
            # Rounding to float32 must not show a likely thing as certain.
            nearly_one = (part > _BELOW_ONE) & (part < 1.0)
            shown[row * (size + parts) + size + j] = _BELOW_ONE if nearly_one else part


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
    for j in range(len(classes.shown_class)):
        state.belief[classes.shown_part[j], classes.shown_class[j], i] = observation[size + j]
    for k in range(size):
        _complete_belief(classes, k, state, i)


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
