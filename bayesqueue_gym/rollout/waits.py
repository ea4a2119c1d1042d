"""Each customer's wait in continuous time, gathered into histograms.

The model only counts customers, so this keeps a *line* for each class, with the time at which each
one joined. Within a class the earliest is served first. The one who abandons is any of those who
wait, with equal chances. A wait ends when the service first starts, or when the customer leaves.

Times are in units of 1/m, for the step rate m. Below, k is a class and i a lane (one running
episode). The lanes count into *batches*, whose spread gives the standard errors.
"""

import math
from typing import Annotated

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Flags, Floats, Ints, Record
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.clock import exponential_span, slot_count
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.model import random_numbers
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.support.arrays import Array

SERVED, LOST = range(2)
"""A wait ends in one of these ways."""
LANES_IN_A_BATCH = 8
_BINS_PER_DOUBLING = 16
_FINENESS = 16
BINS = 2 + 32 * _BINS_PER_DOUBLING
EDGES = np.append(0.0, (2 ** (np.arange(BINS) / _BINS_PER_DOUBLING) - 1) / _FINENESS)
"""Bin j has the waits from edge j to edge j + 1. The first has those of exactly 0."""
_LONGEST_OPEN_LINE = 2**13
_MOST_IN_LINES = 2**16
"""The lines of one lane together have room for this many customers at most."""


class Queues(Record):
    now: Annotated[Floats, "lane"]
    joined: Annotated[Floats, "lane", "class", "depth"]
    head: Annotated[Ints, "class", "lane"]
    in_line: Annotated[Ints, "class", "lane"]
    """A line is a circular buffer. It holds those whose service has not yet started."""
    begun: Annotated[Ints, "class", "lane"]
    interrupted: Annotated[Ints, "class", "lane"]
    """These count the others who are present, and those of them whom no server held just now."""
    overrun: Annotated[Flags, "class"]
    """Whether a line has been too long to follow."""
    histograms: Annotated[npt.NDArray[np.int32], "batch", "row", 2, "bin"]
    """There is a row for each class, and then one for each slot in which customers joined."""


def queue_sizes(blocks: Blocks, are_followed: bool) -> dict[str, int]:
    """The lengths of the axes of ``Queues``. A line's depth is a power of two."""
    if not are_followed:
        return dict.fromkeys(("depth", "batch", "row", "bin"), 1)
    network = blocks.scenario.network
    longest = max(c.capacity or _LONGEST_OPEN_LINE for c in network.classes)
    affordable = _MOST_IN_LINES // len(network.classes)
    return {
        "depth": min(1 << longest.bit_length(), 1 << (affordable.bit_length() - 1)),
        "batch": math.ceil(min(blocks.count, blocks.width) / LANES_IN_A_BATCH),
        "row": len(network.classes) + len(network.schedule),
        "bin": BINS,
    }


@stage
def follow_customers(classes: Classes, state: State, inside: Array, lines: Mutable[Queues]) -> None:
    """Follow the last step's event, and this step's starts. Waits count where ``inside`` is 1."""
    for i in range(lane_count(state)):
        counts = inside[i] > 0
        if state.time[i]:
            _follow_event(classes, state, lines, i, counts)
        else:
            for k in range(len(state.length)):
                for _ in range(min(state.length[k, i], lines.joined.shape[2] + 1)):
                    _join(lines, k, i)
        for k in range(len(state.length)):
            while lines.begun[k, i] < state.held[k, i] and lines.in_line[k, i]:
                wait = _remove(lines, k, i, 0)
                lines.begun[k, i] += 1
                if counts:
                    _count(classes, state, lines, k, i, SERVED, wait)
            lines.interrupted[k, i] = lines.begun[k, i] - state.held[k, i]
        # Without slots a step counts with its mean length, but a wait needs the true one.
        lines.now[i] += state.span[i] * (1.0 if classes.has_slots else exponential_span(state, i))


@inline
def _follow_event(
    classes: Classes, state: State, lines: Mutable[Queues], i: int, counts: bool
) -> None:
    e = state.event[i]
    k = classes.leaves[e]
    if k != NONE:
        place = -1  # A negative place is that of someone whose service has begun.
        if not classes.in_service[e]:
            key = random_numbers.branch(state.episode_key[i], random_numbers.LEAVERS)
            waiting = lines.interrupted[k, i] + lines.in_line[k, i]
            place = int(random_numbers.uniform(key, state.time[i]) * waiting)
            place -= lines.interrupted[k, i]
        if 0 <= place < lines.in_line[k, i]:
            wait = _remove(lines, k, i, place)
            if counts:
                _count(classes, state, lines, k, i, LOST, wait)
        else:
            lines.begun[k, i] -= 1
    k = classes.joins[e]
    if k != NONE:
        if lines.begun[k, i] + lines.in_line[k, i] < state.length[k, i]:
            _join(lines, k, i)
        elif counts:  # The class was full.
            _count(classes, state, lines, k, i, LOST, 0.0)
    if classes.is_refusal[e] and counts:
        _count(classes, state, lines, NONE, i, LOST, 0.0)


@inline
def _join(lines: Mutable[Queues], k: int, i: int) -> None:
    depth = lines.joined.shape[2]
    if lines.in_line[k, i] == depth:
        lines.overrun[k] = 1
    else:
        lines.joined[i, k, (lines.head[k, i] + lines.in_line[k, i]) & (depth - 1)] = lines.now[i]
        lines.in_line[k, i] += 1


@inline
def _remove(lines: Mutable[Queues], k: int, i: int, place: int) -> float:
    """Take out the customer at a place in the line, counted from its head, and return the wait."""
    last = lines.joined.shape[2] - 1
    head = lines.head[k, i]
    wait = lines.now[i] - lines.joined[i, k, (head + place) & last]
    for j in range(head + place, head, -1):
        lines.joined[i, k, j & last] = lines.joined[i, k, (j - 1) & last]
    lines.head[k, i] = (head + 1) & last
    lines.in_line[k, i] -= 1
    return float(wait)


@inline
def _count(
    classes: Classes, state: State, lines: Mutable[Queues], k: int, i: int, end: int, wait: float
) -> None:
    batch = i // LANES_IN_A_BATCH
    j = 0
    if wait > 0.0:
        j = min(1 + int(_BINS_PER_DOUBLING * math.log2(1.0 + _FINENESS * wait)), BINS - 1)
    slot = 0
    if classes.has_slots:
        slot = math.floor(state.place[i] - wait / classes.steps_per_slot) % slot_count(classes)
    if k != NONE:  # One whom a stream turns away belongs to no class.
        lines.histograms[batch, k, end, j] += 1
    lines.histograms[batch, len(state.length) + slot, end, j] += 1
