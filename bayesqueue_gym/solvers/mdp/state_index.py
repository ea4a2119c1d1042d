"""Finding the state and the action of a running episode, or *lane*, in a solver's tables.

A *part* is a piece of the network that shares nothing with the rest, and is solved alone. Its
states are numbered in two ways, as in ``state_space.py``:

- Its *box* has a point for every value of the counters that determine a state, with each queue cut
  at a *cap*. A point's *place* is the sum of each counter times its *stride*.
- Only some points can occur. Each of those has a *row* in the part's tables, and an array of rows
  gives the row at each place.

A part's *joint action* is one number, whose digits are the choices of its decisions. A table of
values has an entry for each row, and a table of regrets has one for each row and joint action.
A *decision* is one entry of the action, such as a station's, and a *choice* is one of its values.

Below, p is a part, k a class, d a decision and i a lane.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Ints, Record, allocate, copy_fields, record_type
from bayesqueue_gym.engine.state import LONGEST_QUEUE, Classes, State, lane_count
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import choice_shifts
from bayesqueue_gym.solvers.mdp.state_space import StateSpace
from bayesqueue_gym.support.arrays import Array


class StateIndex(Record):
    """The ``StateSpace`` of every part. Their boxes lie end to end in one array of rows."""

    cap: Annotated[Ints, "class"]
    part_of_counter: Annotated[Ints, "counter"]
    stride: Annotated[Ints, "counter"]
    """The first counters are the numbers present, so counter k is cut at ``cap[k]``."""
    part_of_decision: Annotated[Ints, "decision"]
    radix: Annotated[Ints, "decision"]
    """What a decision's choice is multiplied by in its part's joint action."""
    choice_shift: Annotated[Ints, "choice"]
    """How far each choice moves the place. It is 0 for one that is undone after its step."""
    decisions: Annotated[Ints, "decision"]
    first_decision: Annotated[Ints, "part"]
    decision_count: Annotated[Ints, "part"]
    """The parts' decisions lie end to end in ``decisions``. These two fields give each range."""
    first_place: Annotated[Ints, "part"]
    """Where a part's box begins in the array of rows."""
    height: Annotated[Ints, "part"]
    """How many rows a part has."""
    action_count: Annotated[Ints, "part"]
    """How many joint actions a part has."""
    first_value: Annotated[Ints, "part"]
    first_entry: Annotated[Ints, "part"]
    """Where a part's tables begin, in the flat array of values and in that of regrets."""


def starts_of(sizes: Sequence[int] | Array) -> Array:
    """Where arrays of these sizes begin, if they lie end to end."""
    return np.asarray(np.cumsum(sizes) - sizes)


def index_of_parts(scenario: Scenario) -> Array:
    """An array of one ``StateIndex``, with only the parts and their joint actions filled in."""
    parts = parts_of(scenario)
    table = scenario.events
    sizes = {
        "part": len(parts),
        "class": scenario.num_classes,
        "counter": len(table.counters),
        "decision": len(table.decisions),
        "choice": scenario.actions.width,
    }
    records = allocate(record_type(StateIndex, **sizes), 1)
    index = records[0]
    for p, part in enumerate(parts):
        choice_counts = table.sizes[part.decisions]
        index.part_of_counter[part.counters] = p
        index.part_of_decision[part.decisions] = p
        index.radix[part.decisions] = np.cumprod(choice_counts) // choice_counts
        index.action_count[p] = choice_counts.prod()
        index.decision_count[p] = len(choice_counts)
    index.decisions = np.concatenate([part.decisions for part in parts])
    index.first_decision = starts_of(index.decision_count)
    return records


def build_index(
    scenario: Scenario, spaces: Sequence[StateSpace], depths: Sequence[int]
) -> tuple[Array, Array]:
    """Return an array of one complete ``StateIndex``, and the row at each place.

    Part p has the space ``spaces[p]``, ``depths[p]`` tables of values, and as many of regrets.
    """
    records = index_of_parts(scenario)
    index = records[0]
    for part, space in zip(parts_of(scenario), spaces, strict=True):
        index.cap[part.classes] = space.caps
        index.stride[part.counters] = space.strides
    index.choice_shift = choice_shifts(scenario.events, index.stride)
    index.height = [space.size for space in spaces]
    index.first_place = starts_of([len(space.rows) for space in spaces])
    index.first_value = starts_of(index.height * depths)
    index.first_entry = starts_of(index.height * depths * index.action_count)
    return records, np.concatenate([space.rows for space in spaces])


def with_current_index(held: Any, scenario: Scenario) -> Any:
    """Return something unpickled, with each ``StateIndex`` of version 0.3 in today's form.

    Such an index may lie anywhere within lists and named tuples.
    """
    if type(held) is list:
        return [with_current_index(member, scenario) for member in held]
    if isinstance(held, tuple) and hasattr(held, "_fields"):
        return type(held)(*with_current_index(list(held), scenario))
    if not isinstance(held, np.ndarray) or "class_stride" not in (held.dtype.names or ()):
        return held
    records = index_of_parts(scenario)
    copy_fields(held, records)
    index = records[0]
    counters = scenario.events.counters
    index.stride[counters.present] = held[0].class_stride
    index.stride[counters.in_service] = held[0].activity_stride
    index.choice_shift = choice_shifts(scenario.events, index.stride)
    return records


@inline
def write_places(
    index: StateIndex, caps: Array, state: State, counters: Array, places: Mutable[Array]
) -> None:
    """Write ``places[part, lane]``, the places in the boxes, with the queues cut at ``caps``.

    ``counters`` has all of the state's counters, or for a rule only the shown ones.
    """
    n = lane_count(state)
    for p in range(len(index.height)):
        for i in range(n):
            places[p, i] = index.first_place[p]
    for counter in range(len(counters)):
        p = index.part_of_counter[counter]
        stride = index.stride[counter]
        cap = caps[counter] if counter < len(caps) else LONGEST_QUEUE
        if stride:
            for i in range(n):
                places[p, i] += min(counters[counter, i], cap) * stride


@inline
def write_places_before_action(
    index: StateIndex, classes: Classes, state: State, places: Mutable[Array]
) -> None:
    """Write the places at which the step began. Call this after its choices have been taken.

    The counters then include the choices, so their shifts are subtracted.
    """
    write_places(index, index.cap, state, state.counters, places)
    for d in range(len(classes.pool)):
        p = index.part_of_decision[d]
        for j in range(1, classes.choice_count[d]):
            shift = index.choice_shift[classes.first_choice[d] + j]
            if shift:
                for i in range(lane_count(state)):
                    places[p, i] -= select(state.serving[d, i] == j, shift, 0)


@inline
def write_joint_action(index: StateIndex, p: int, state: State, joint: Mutable[Array]) -> None:
    """Write the joint action that part ``p`` has just taken in each lane."""
    for i in range(lane_count(state)):
        joint[i] = 0
    for j in range(index.first_decision[p], index.first_decision[p] + index.decision_count[p]):
        d = index.decisions[j]
        for i in range(lane_count(state)):
            joint[i] += state.serving[d, i] * index.radix[d]
