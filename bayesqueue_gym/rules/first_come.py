"""First come, first served. An observation shows no order, so the rule keeps one itself.

Each class has a *ring*, a circular buffer of *stamps* that say in which order its queued customers
came. The rule infers who came and left from how the counts change from step to step. Patience is
exponential, so the one who abandons is drawn at random.

A customer in preemptive service still counts as queued, and stays at the front of the ring.
``taken[k]`` counts the customers at the front of class k's ring whom a station has claimed.
Below, s is a station, a an activity, and i a *lane*, which is one running episode.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.compiling.records import Ints, scratch
from bayesqueue_gym.engine.state import Blocks, Classes, State, activity_at, lane_count, queued
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.random_numbers import uniform
from bayesqueue_gym.rules.scores import EXPLORATION, STATION_SHIFT, TIE_BREAK, Memory, step_key
from bayesqueue_gym.support.arrays import Array

_TICK = 16
"""The clock moves on by this much with each customer who joins, to leave room between stamps."""
_WRAP = 2**32 - 1
"""Stamps have 32 bits, and this mask wraps them around."""
LAST_TICKET = 2**56
"""A *ticket* is a customer's number in the order of joining. Up to this, the clock fits 64 bits."""


class Lines(Memory):
    stamps: Annotated[npt.NDArray[np.uint32], "lane", "class", "depth"]
    """The depth is a power of two. Customers beyond that depth get their stamps later."""
    clock: Annotated[Ints, "lane"]
    """The latest stamp, before it is wrapped. It counts arrivals, and not time."""
    slot: Annotated[Ints, "lane"]
    """The slot of the day at the last choice. A new slot may have other numbers of servers."""
    head: Annotated[Ints, "class", "lane"]
    count: Annotated[Ints, "class", "lane"]
    present: Annotated[Ints, "class", "lane"]
    """Where the ring begins, and how many were queued and present at the last choice."""


class FirstCome(NamedTuple):
    unused: Any = 0
    """Pickles from version 0.3 give the rule one field."""

    def choose(self, classes: Classes, state: State, memory: Mutable[Lines]) -> bool:
        taken = scratch(classes.capacity, np.int64)
        for i in range(lane_count(state)):
            moved = (state.ended[i] > 0) | (state.slot[i] != memory.slot[i])
            memory.slot[i] = state.slot[i]
            for k in range(len(taken)):
                queue_changed = queued(state, k, i) != memory.count[k, i]
                present_changed = state.length[k, i] != memory.present[k, i]
                moved |= queue_changed | present_changed
                taken[k] = 0
            if moved:  # Otherwise the last action stands.
                _follow_services(classes, state, memory, taken, i)
                _follow_queues(state, memory, taken, i, False)
                _serve_oldest(state, memory, taken, i)
        return True


@kernel
def follow_reports(constants: Array, states: Array, memories: Mutable[Array], serves: bool) -> None:
    """Follow one lane that shows a real system, and let its stations choose only if ``serves``.

    ``state.ended`` must be the activity that has just completed, counted from 1, or else 0. The
    earliest customer is taken to be the one who abandons.
    """
    classes = constants[0]
    taken = scratch(classes.capacity, np.int64)
    for k in range(len(taken)):
        taken[k] = 0
    _follow_services(classes, states[0], memories[0], taken, 0)
    _follow_queues(states[0], memories[0], taken, 0, True)
    if serves:
        _serve_oldest(states[0], memories[0], taken, 0)


def lines_with(blocks: Blocks, tickets: Sequence[Sequence[int]]) -> Array:
    """Return the ``Lines`` of one lane with these tickets by class, and room for one more each."""
    depth = 2 << max(map(len, tickets)).bit_length()
    memories = blocks.allocate(Lines, depth=depth)
    lines = memories[0]
    for k, line in enumerate(tickets):
        times = (np.array(line, np.int64) + 1) * _TICK
        lines.stamps[0, k, : len(line)] = times & _WRAP
        lines.count[k] = len(line)
        lines.clock[0] = times.max(initial=lines.clock[0])
    return memories


def tickets_in(memories: Array) -> list[list[int]]:
    """Return the tickets by class of the customers in the ``Lines`` of one lane."""
    lines = memories[0]
    clock = lines.clock[0]
    tickets = []
    for ring, head, count in zip(lines.stamps[0], lines.head[:, 0], lines.count[:, 0], strict=True):
        ages = (clock - np.roll(ring, -head)[:count].astype(np.int64)) & _WRAP
        tickets.append(((clock - ages) // _TICK - 1).tolist())
    return tickets


@inline
def _follow_services(
    classes: Classes, state: State, memory: Mutable[Lines], taken: Mutable[Array], i: int
) -> None:
    """Remove the customers who have started or finished, and count those in preemptive service."""
    for s in range(len(state.free)):
        if not memory.action[s, i]:
            continue
        a = activity_at(state, s, memory.action[s, i])
        k = state.class_of[a]
        goes_on = classes.preemptive[s] and state.ended[i] != a + 1
        if goes_on and state.ended[i] == NONE and state.length[k, i] < memory.present[k, i]:
            # Someone has left, and an observation does not show who. So draw whether it was this
            # customer, by the rate of service against the rate at which the others abandon.
            impatience = classes.abandonment_rate[k] / classes.service_rate[a]
            others = impatience * (memory.count[k, i] - 1)
            draw = uniform(step_key(state, memory, i), TIE_BREAK + (s << STATION_SHIFT))
            goes_on = draw * (1 + others) > 1
        if goes_on and taken[k] < queued(state, k, i):
            taken[k] += 1
        else:
            memory.action[s, i] = 0
            if memory.count[k, i]:
                _remove(memory, k, i, min(taken[k], memory.count[k, i] - 1))


@inline
def _remove(memory: Mutable[Lines], k: int, i: int, place: int) -> None:
    """Take out the customer at a place in the line, counted from its head."""
    depth = memory.stamps.shape[2]
    head = memory.head[k, i]
    memory.count[k, i] -= 1
    if place >= depth:
        return
    for j in range(place, 0, -1):
        ahead = memory.stamps[i, k, (head + j - 1) & (depth - 1)]
        memory.stamps[i, k, (head + j) & (depth - 1)] = ahead
    memory.head[k, i] = (head + 1) & (depth - 1)
    unstamped = memory.count[k, i] - depth + 1
    if unstamped > 0:
        # The first customer without a stamp gets one, as if all such had come at even intervals.
        last = int(memory.stamps[i, k, (head - 1) & (depth - 1)])
        memory.stamps[i, k, head] = (last + _age(memory, last, i) // (unstamped + 1)) & _WRAP


@inline
def _age(memory: Lines, stamp: int, i: int) -> int:
    return int((memory.clock[i] - stamp) & _WRAP)


@inline
def _follow_queues(
    state: State, memory: Mutable[Lines], taken: Array, i: int, earliest_leaves: bool
) -> None:
    """Bring each ring up to date with its queue: remove those who left, and stamp newcomers."""
    depth = memory.stamps.shape[2]
    for k in range(len(taken)):
        now = queued(state, k, i)
        memory.present[k, i] = state.length[k, i]
        if memory.count[k, i] > now + depth:  # A caller of predict has jumped to another state.
            memory.count[k, i] = now
        while memory.count[k, i] > now:
            others = 1 if earliest_leaves else memory.count[k, i] - taken[k]
            leaver = int(uniform(step_key(state, memory, i), EXPLORATION) * others)
            _remove(memory, k, i, taken[k] + leaver)
        for place in range(memory.count[k, i], min(now, depth)):
            memory.clock[i] += _TICK
            memory.stamps[i, k, (memory.head[k, i] + place) & (depth - 1)] = memory.clock[i] & _WRAP
        memory.clock[i] += _TICK * (now > max(memory.count[k, i], depth))
        memory.count[k, i] = now


@inline
def _serve_oldest(state: State, memory: Mutable[Lines], taken: Mutable[Array], i: int) -> None:
    for s in range(len(state.free)):
        if state.free[s, i] <= 0:  # A preemptive station's shift may just have ended.
            memory.action[s, i] = 0
        elif not memory.action[s, i]:
            _take_oldest(state, memory, taken, s, i)


@inline
def _take_oldest(
    state: State, memory: Mutable[Lines], taken: Mutable[Array], s: int, i: int
) -> None:
    depth = memory.stamps.shape[2]
    oldest = -1
    for j in range(1, state.menu_size[s] + 1):
        k = state.class_of[activity_at(state, s, j)]
        if taken[k] < memory.count[k, i]:
            stamp = memory.stamps[i, k, (memory.head[k, i] + taken[k]) & (depth - 1)]
            age = _age(memory, int(stamp), i)
            if age > oldest:
                oldest = age
                memory.action[s, i] = j
    if memory.action[s, i]:
        taken[state.class_of[activity_at(state, s, memory.action[s, i])]] += 1
