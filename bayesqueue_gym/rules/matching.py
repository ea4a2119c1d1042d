"""Where stations want more customers of a class than wait: a matching of the highest total score.

Stations are added one at a time, each along its best augmenting path. It takes a customer, which
may displace another station, which takes another customer or idles, and so on.
"""

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.model.state import State, activity_at, is_ready, lane_count, queued
from bayesqueue_gym.numerics.arrays import Array


@stage
def settle_conflicts(state: State, scores: Array, least: float, choices: Mutable[Array]) -> None:
    """``choices`` are each station's best alone. They stand wherever they are possible together."""
    n, spare, short = (
        lane_count(state),
        scratch(state.length, np.int64),
        scratch(state.time, np.int64),
    )
    for k in range(len(state.length)):
        for i in range(n):
            spare[k, i], short[i] = queued(state, k, i), 0
    for a in range(len(state.busy)):
        k, s, j = state.class_of[a], state.station_of[a], state.choice_of[a]
        for i in range(n):
            spare[k, i] -= choices[s, i] == j
            short[i] |= spare[k, i] < 0
    for i in range(n):
        if short[i]:
            _match(state, scores, least, choices, spare, i)


@inline
def _match(
    state: State,
    scores: Array,
    least: float,
    choices: Mutable[Array],
    spare: Mutable[Array],
    i: int,
) -> None:
    weights, lowest = scratch(state.class_of, np.float64), 0.0
    for a in range(len(weights)):
        allowed = is_ready(state, a, i) and scores[a, i] >= least
        weights[a] = scores[a, i] if allowed else np.nan
        lowest = min(lowest, scores[a, i]) if allowed else lowest
    for a in range(len(weights)):  # So that starting anyone is no worse than idling.
        weights[a] -= lowest
    for k in range(len(state.length)):
        spare[k, i] = queued(state, k, i)
    for s in range(len(state.free)):
        if choices[s, i] and spare[state.class_of[activity_at(state, s, choices[s, i])], i]:
            spare[state.class_of[activity_at(state, s, choices[s, i])], i] -= 1
        elif choices[s, i]:
            _augment(state, weights, choices, spare, s, i)


@inline
def _augment(
    state: State, weights: Array, choices: Mutable[Array], spare: Mutable[Array], last: int, i: int
) -> None:
    """Add station ``last`` to the best matching of those before it, by Bellman-Ford."""
    # For a station that has lost its customer: the best gain so far, and the activity that took it.
    gains, takers = scratch(state.menu_size, np.float64), scratch(state.menu_size, np.int64)
    for s in range(last):
        gains[s] = -np.inf
    gains[last], choices[last, i] = 0.0, 0
    best, end, taken = 0.0, last, -1
    for _ in range(last + 1):
        changed = False
        for a in range(len(weights)):
            s, k = state.station_of[a], state.class_of[a]
            if s > last or not gains[s] + weights[a] > -np.inf:
                continue
            gain = gains[s] + weights[a]
            if spare[k, i] and (gain > best or (gain == best and taken < 0)):
                best, end, taken = gain, s, a
            for other in range(0 if spare[k, i] else last):
                held = activity_at(state, other, max(choices[other, i], 1))
                after = gain - weights[held]
                if (
                    choices[other, i]
                    and state.class_of[held] == k
                    and after > gains[other] + 1e-12 * abs(gain)
                ):
                    gains[other], takers[other], changed = after, a, True
                    if after > best:
                        best, end, taken = after, other, -1
        if not changed:
            break
    if taken >= 0:
        spare[state.class_of[taken], i] -= 1
    choices[end, i] = state.choice_of[taken] if taken >= 0 else 0
    for _ in range(last):
        if end != last:
            taken = takers[end]
            end = state.station_of[taken]
            choices[end, i] = state.choice_of[taken]
