"""The control variate of the long run: the expected change of a bounded function of the state.

Under any stable policy, that *drift* has the time average 0, so adding it to the reward leaves no
bias. Let the function be the optimum's relative values h. Then the sum is, in every state, the
optimal reward rate less what the action loses. So for a good policy it has almost no noise.

Below, p is an independent part of the network, e an event and i a lane (one running episode).
``mdp/state_index.py`` says how a state is found in a table, by its *place* and its *row*.
"""

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import allocate, record_type, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.chances import overflows, shift_of, write_chances
from bayesqueue_gym.engine.state import Classes, State, lane_count
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.solvers.clairvoyant.hypotheses import Hypotheses
from bayesqueue_gym.solvers.clairvoyant.tabled_regret import Tables, write_true_tables
from bayesqueue_gym.solvers.mdp.state_index import (
    StateIndex,
    write_places,
    write_places_before_action,
)
from bayesqueue_gym.support.arrays import Array

RelativeValues = Tables
"""Their ``values`` are h for each part and truth, and their ``regrets`` the actions' losses."""


def no_relative_values() -> RelativeValues:
    """Return empty tables, of the same types as any others."""
    axes = dict.fromkeys(("class", "counter", "decision", "choice", "part"), 1)
    index = allocate(record_type(StateIndex, **axes), 1)
    numbers = np.zeros(0, np.int64)
    amounts = np.zeros(0)
    hypotheses = Hypotheses(
        numbers, numbers, amounts[None], numbers[None], amounts[None], numbers[None]
    )
    return Tables(index, np.zeros(0, np.int32), amounts, amounts, hypotheses, numbers)


@stage
def add_drift(
    tables: RelativeValues,
    classes: Classes,
    state: State,
    weights: Array,
    inside: Array,
    drift: Mutable[Array],
) -> None:
    """Add the change of h by the step's choices, and its expected change by the step's event.

    The first counts where ``inside`` is 1, and the second is multiplied by ``weights``. Past the
    table's caps, h is as at the caps.
    """
    index = tables.index[0]
    n = lane_count(state)
    before = scratch((index.height, state.time), np.int64)
    places = scratch((index.height, state.time), np.int64)
    firsts = scratch((index.height, state.time), np.int64)
    here = scratch((index.height, state.time), np.float64)
    table = scratch(state.time, np.int64)
    chances = scratch(state.time, np.float64)
    write_places_before_action(index, classes, state, before)
    write_places(index, index.cap, state, state.counters, places)
    for p in range(len(index.height)):
        write_true_tables(tables, p, state, table)
        for i in range(n):
            firsts[p, i] = index.first_value[p] + table[i] * index.height[p]
            here[p, i] = _value_at(tables, firsts[p, i], places[p, i])
            drift[i] += inside[i] * (here[p, i] - _value_at(tables, firsts[p, i], before[p, i]))
    for e in range(len(classes.chance)):
        if not classes.event_amount[0, e]:
            continue  # The event changes no counter.
        p = index.part_of_counter[classes.event_counter[0, e]]
        k = classes.shrinks[e]
        with_room = shift_of(classes, e, index.stride, False)
        when_full = shift_of(classes, e, index.stride, classes.grows[e] != NONE)
        write_chances(classes, state, e, True, chances)
        for i in range(n):
            shift = select(overflows(classes, state, index.cap, e, i), when_full, with_room)
            if k != NONE:  # A class that is past its cap stays at the cap.
                shift += select(state.length[k, i] > index.cap[k], index.stride[k], 0)
            place = places[p, i] + select(chances[i] > 0.0, shift, 0)
            change = _value_at(tables, firsts[p, i], place) - here[p, i]
            drift[i] += weights[i] * chances[i] * change


@inline
def _value_at(tables: RelativeValues, first: int, place: int) -> float:
    return float(tables.values[np.uint64(first + tables.rows[np.uint64(place)])])
