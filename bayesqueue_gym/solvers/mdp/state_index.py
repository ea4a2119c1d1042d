"""Finding the state and the action of a running episode, or *lane*, in a solver's tables.

A *part* is a piece of the network that shares nothing with the rest, and is solved alone. Its
states are numbered in two ways, as in ``decision_process.py``:

- Its *box* has a point for every count of customers present and in service, with each queue cut at
  a *cap*. A point's *place* is the sum of each count times its *stride*.
- Only some points can occur. Each of those has a *row* in the part's tables, and an array of rows
  gives the row at each place.

A part's *joint action* is one number, whose digits are the choices of its stations. A table of
values has an entry for each row, and a table of regrets has one for each row and joint action.

Below, p is a part, k a class, a an activity, s a station and i a lane.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Ints, Record, allocate, record_type
from bayesqueue_gym.engine.state import State, lane_count
from bayesqueue_gym.model.parts import Part
from bayesqueue_gym.solvers.mdp.decision_process import StateSpace
from bayesqueue_gym.support.arrays import Array


class StateIndex(Record):
    """The ``StateSpace`` of every part. Their boxes lie end to end in one array of rows."""

    part_of_class: Annotated[Ints, "class"]
    cap: Annotated[Ints, "class"]
    class_stride: Annotated[Ints, "class"]
    activity_stride: Annotated[Ints, "activity"]
    part_of_station: Annotated[Ints, "station"]
    radix: Annotated[Ints, "station"]
    """What a station's choice is multiplied by in its part's joint action."""
    stations: Annotated[Ints, "station"]
    first_station: Annotated[Ints, "part"]
    station_count: Annotated[Ints, "part"]
    """The parts' stations lie end to end in ``stations``. These two fields give each range."""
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


def index_of_parts(parts: Sequence[Part]) -> Array:
    """An array of one ``StateIndex``, with only the stations and the joint actions filled in."""
    sizes = {
        "class": sum(len(part.classes) for part in parts),
        "activity": sum(len(part.activities) for part in parts),
        "station": sum(len(part.stations) for part in parts),
    }
    records = allocate(record_type(StateIndex, part=len(parts), **sizes), 1)
    index = records[0]
    for p, part in enumerate(parts):
        choice_counts = part.scenario.actions.sizes
        index.part_of_class[part.classes] = p
        index.part_of_station[part.stations] = p
        index.radix[part.stations] = np.cumprod(choice_counts) // choice_counts
        index.action_count[p] = choice_counts.prod()
        index.station_count[p] = len(choice_counts)
    index.stations = np.concatenate([part.stations for part in parts])
    index.first_station = starts_of(index.station_count)
    return records


def build_index(
    parts: Sequence[Part], spaces: Sequence[StateSpace], depths: Sequence[int]
) -> tuple[Array, Array]:
    """Return an array of one complete ``StateIndex``, and the row at each place.

    Part p has ``depths[p]`` tables of values, and as many of regrets.
    """
    records = index_of_parts(parts)
    index = records[0]
    for part, space in zip(parts, spaces, strict=True):
        index.cap[part.classes] = space.caps
        index.class_stride[part.classes], index.activity_stride[part.activities] = space.strides
    index.height = [space.size for space in spaces]
    index.first_place = starts_of([len(space.rows) for space in spaces])
    index.first_value = starts_of(index.height * depths)
    index.first_entry = starts_of(index.height * depths * index.action_count)
    return records, np.concatenate([space.rows for space in spaces])


@inline
def write_places(
    index: StateIndex, caps: Array, state: State, undo: bool, places: Mutable[Array]
) -> None:
    """Write ``places[part, lane]``, the places in the boxes, with the queues cut at ``caps``.

    With ``undo``, the place is the one before this step's action.
    """
    n = lane_count(state)
    for p in range(len(index.height)):
        for i in range(n):
            places[p, i] = index.first_place[p]
    for k in range(len(state.length)):
        p = index.part_of_class[k]
        cap = caps[k]
        stride = index.class_stride[k]
        for i in range(n):
            places[p, i] += min(state.length[k, i], cap) * stride
    for a in range(len(state.busy)):
        s = state.station_of[a]
        stride = index.activity_stride[a]
        p = index.part_of_station[s]
        # To undo the action, the customer whom the station has just started is taken off. No choice
        # equals −1, so without ``undo`` nobody is.
        undone = state.choice_of[a] if undo else -1
        if stride:  # A preemptive activity has a stride of 0, as it is no part of the state.
            for i in range(n):
                places[p, i] += (state.busy[a, i] - (state.serving[s, i] == undone)) * stride


@inline
def write_joint_action(index: StateIndex, p: int, state: State, joint: Mutable[Array]) -> None:
    """Write the joint action that part ``p`` has just taken in each lane."""
    for i in range(lane_count(state)):
        joint[i] = 0
    for j in range(index.first_station[p], index.first_station[p] + index.station_count[p]):
        s = index.stations[j]
        for i in range(lane_count(state)):
            joint[i] += state.serving[s, i] * index.radix[s]
