"""A matching of the highest total score, for when stations want more customers than wait.

Stations are added one at a time, each along its best augmenting path. The new station takes a
customer, which may displace another station, which takes another customer or idles, and so on.
"""

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import State, activity_at, is_ready, lane_count, queued
from bayesqueue_gym.support.arrays import Array

_LEAST_IMPROVEMENT = 1e-12
"""A path counts as better only by more than this share of its gain, so rounding makes no cycle."""


@stage
def settle_conflicts(state: State, scores: Array, least: float, choices: Mutable[Array]) -> None:
    """Replace ``choices`` by the best matching, in the lanes where they are not possible together.

    On entry, each station has the choice that would be best for it alone.
    """
    n = lane_count(state)
    spare = scratch(state.length, np.int64)
    short = scratch(state.time, np.int64)
    for k in range(len(state.length)):
        for i in range(n):
            spare[k, i] = queued(state, k, i)
            short[i] = 0
    for a in range(len(state.busy)):
        k = state.class_of[a]
        s = state.station_of[a]
        j = state.choice_of[a]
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
    weights = scratch(state.class_of, np.float64)
    lowest = 0.0
    for a in range(len(weights)):
        allowed = is_ready(state, a, i) and scores[a, i] >= least
        weights[a] = scores[a, i] if allowed else np.nan
        lowest = min(lowest, scores[a, i]) if allowed else lowest
    # The weights are shifted to at least 0, so that starting anyone is no worse than idling.
    for a in range(len(weights)):
        weights[a] -= lowest
    for k in range(len(state.length)):
        spare[k, i] = queued(state, k, i)
    for s in range(len(state.free)):
        if choices[s, i]:
            wanted = state.class_of[activity_at(state, s, choices[s, i])]
            if spare[wanted, i]:
                spare[wanted, i] -= 1
            else:
                _augment(state, weights, choices, spare, s, i)


@inline
def _augment(
    state: State, weights: Array, choices: Mutable[Array], spare: Mutable[Array], last: int, i: int
) -> None:
    """Add station ``last`` to the best matching of those before it, by Bellman-Ford."""
    # For a station that has lost its customer, ``gains`` holds the best gain so far, and ``takers``
    # holds the activity that took the customer.
    gains = scratch(state.menu_size, np.float64)
    takers = scratch(state.menu_size, np.int64)
    for s in range(last):
        gains[s] = -np.inf
    gains[last] = 0.0
    choices[last, i] = 0
    # The best path so far ends at station ``end``, which starts activity ``taken``, or idles at −1.
    best = 0.0
    end = last
    taken = -1
    for _ in range(last + 1):
        changed = False
        for a in range(len(weights)):
            s = state.station_of[a]
            k = state.class_of[a]
            if s > last or not gains[s] + weights[a] > -np.inf:
                continue
            gain = gains[s] + weights[a]
            if spare[k, i]:
                if gain > best or (gain == best and taken < 0):
                    best, end, taken = gain, s, a
                continue
            # No customer of the class is spare, so one must be taken from an earlier station.
            for other in range(last):
                held = activity_at(state, other, max(choices[other, i], 1))
                after = gain - weights[held]
                if (
                    choices[other, i]
                    and state.class_of[held] == k
                    and after > gains[other] + _LEAST_IMPROVEMENT * abs(gain)
                ):
                    gains[other] = after
                    takers[other] = a
                    changed = True
                    if after > best:
                        best, end, taken = after, other, -1
        if not changed:
            break
    if taken >= 0:
        spare[state.class_of[taken], i] -= 1
    choices[end, i] = state.choice_of[taken] if taken >= 0 else 0
    # The path is followed back to station ``last``, and each station on it takes its new customer.
    for _ in range(last):
        if end != last:
            taken = takers[end]
            end = state.station_of[taken]
            choices[end, i] = state.choice_of[taken]
