"""The queue side of the index recursion, from one completion to the next.

Arrivals only raise the index, so stopping is decided at completions alone. Between two of them,
j customers arrive with discounted chance δ(1 − ρ)ρ^j, where δ = μ/(μ + γ) and ρ = λ/(λ + μ + γ).
Short queues are all nodes. Longer ones are thinned geometrically, up to the length at which the
chance z^q of emptying before the discount bites no longer matters.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.simd import SINGLE
from bayesqueue_gym.solvers.whittle.interpolation import nodes_between
from bayesqueue_gym.support import linear_systems
from bayesqueue_gym.support.arrays import Array

TIER_BITS = 3
"""Tier t holds the queues from 8^t to 8^(t+1)."""
QUEUE_BITS = 3
"""The coarsest grid of queues."""
_ORDER = 6
"""A function of the queue is interpolated through this many nodes."""
_NEGLIGIBLE_ENTRY = 1e-6
_NEGLIGIBLE_CLIMB = 1e-5
"""The grid ends where arrivals have only this chance to take the longest wanted queue."""
_FINE_REACH = 4
"""Past this multiple of the longest wanted queue, the nodes are those of the coarsest grid."""
_NEGLIGIBLE_ARRIVALS = 1e-12
"""Numbers of arrivals between two completions are lumped together from about this chance on."""
_LEAST_LEFT = 1e-7
"""Single precision cannot resolve a smaller share of a busy period than this."""
load, store, fill = SINGLE.load, SINGLE.store, SINGLE.fill
multiply_add, larger = SINGLE.multiply_add, SINGLE.larger


def emptying_exponent(arrival_rate: float, service_rate: float, discount_rate: float) -> float:
    """−log z, where z is the expected discount over the busy period of one customer."""
    slack = service_rate - arrival_rate - discount_rate
    root = math.sqrt(slack * slack + 4 * discount_rate * service_rate)
    eta = 2 * discount_rate * service_rate / (root + slack) if slack > 0 else (root - slack) / 2
    return math.log1p(eta / service_rate)


def _all_queues(top: int, bits: int, longest: int, utilization: float) -> Array:
    """The queues up to the longest wanted one, and those that arrivals can lead to."""
    if utilization < 1:
        reach = top + math.log(_NEGLIGIBLE_CLIMB) / math.log(max(utilization, 1e-9))
    else:
        reach = math.inf
    farthest = min(reach, longest)
    near = min(max(farthest, top), _FINE_REACH * top)
    nodes = {*nodes_between(1, near, bits), *nodes_between(near, max(farthest, near), QUEUE_BITS)}
    ordered = sorted(nodes)
    while len(ordered) % 4:
        ordered.append(2 * ordered[-1] - ordered[-2])
    return np.array(ordered, np.float64)


LAST = -1


class Step(NamedTuple):
    """What the queue's side needs to know of one belief."""

    power: int
    """Its stride is 2^power completions. ``LAST`` means that nothing more is learned."""
    gain: Array
    """The mean reward less each charge of the pack, in units of ``unit``."""
    unit: float
    escape: float
    """The chance that the next belief is so good that the class is always served."""


class QueueSteps(NamedTuple):
    """What 2^j completions do to a function of the queue, for each j. Q is a multiple of 4."""

    matrices: Array
    """(powers, Q/4, 4Q): the discounted chance of each next queue node, for four queues at a
    time. An empty queue drops out."""
    bands: Array
    """(powers, Q/4, 2): the next queues between which those four rows matter."""
    earnings: Array
    """(powers, Q): the discounted number of those completions that come before the queue
    empties."""
    busy: Array
    """(Q,): the discounted number of completions in the whole busy period."""
    wanted: Array
    """The places of the queues whose indices are kept."""

    def advance(self, step: Step, work: Mutable[Any], values: Mutable[Array], i: int) -> bool:
        """Write C to ``work.continuation`` and max(0, C) to ``values[i]``.

        Returns whether all those values are 0.
        """
        if step.power == LAST:
            # Nothing more is learned, so the arm serves out the busy period or retires now.
            for q in range(len(self.busy)):
                store(work.continuation, 0, q, multiply_add(fill(0), self.busy[q], step.gain))
        else:
            _over_queues(self, step.power, step.gain, work.expected, work.continuation)
        for q in range(len(self.busy)):
            store(values, i, q, larger(load(work.continuation, 0, q), fill(0)))
        return bool(values[i, len(self.busy) - 1, 0] <= 0.0)


@inline
def _over_queues(
    steps: QueueSteps, power: int, gain: Array, expected: Array, continuation: Mutable[Array]
) -> None:
    """Write C, which is what the stride earns plus the mean value where it leaves the queue.

    Four queues go together, so that four sums are in flight at once.
    """
    matrix = steps.matrices[power]
    earnings = steps.earnings[power]
    band = steps.bands[power]
    for group in range(len(band)):
        q = 4 * group
        a = multiply_add(fill(0), earnings[q], gain)
        b = multiply_add(fill(0), earnings[q + 1], gain)
        c = multiply_add(fill(0), earnings[q + 2], gain)
        d = multiply_add(fill(0), earnings[q + 3], gain)
        first, end = band[group, 0], band[group, 1]
        for column in range(first, end):
            value = load(expected, 0, column)
            r = np.uint64(4 * column)
            a = multiply_add(a, matrix[group, r], value)
            b = multiply_add(b, matrix[group, r + np.uint64(1)], value)
            c = multiply_add(c, matrix[group, r + np.uint64(2)], value)
            d = multiply_add(d, matrix[group, r + np.uint64(3)], value)
        store_four(continuation, q, a, b, c, d)


@inline
def store_four(row: Mutable[Array], q: int, a: Array, b: Array, c: Array, d: Array) -> None:
    store(row, 0, q, a)
    store(row, 0, q + 1, b)
    store(row, 0, q + 2, c)
    store(row, 0, q + 3, d)


def _interpolation(nodes: Array, queues: Array) -> tuple[Array, Array]:
    """Columns and weights that give a function at ``queues`` from its values at ``nodes``."""
    order = min(_ORDER, len(nodes))
    queues = np.minimum(queues, nodes[-1])
    below = np.searchsorted(nodes, queues, side="right") - 1
    columns = np.clip(below - (order // 2 - 1), 0, len(nodes) - order)[:, None] + np.arange(order)
    x = np.log(queues)[:, None]
    at = np.log(nodes)[columns]
    others = ~np.eye(order, dtype=bool)
    apart = np.where(others, at[:, :, None] - at[:, None, :], 1.0)
    return columns, np.where(others, (x - at)[:, None, :] / apart, 1.0).prod(axis=2)


@functools.lru_cache(maxsize=1024)
def queue_steps(
    tier: int,
    bits: int,
    finer: int,
    longest: int,
    arrival_rate: float,
    service_rate: float,
    discount_rate: float,
) -> QueueSteps:
    """The steps for a tier's queues on the grid of ``bits``.

    The nodes between those queues have ``finer`` more bits.
    """
    low = 1 << TIER_BITS * tier
    wanted = nodes_between(low, min(low << TIER_BITS, longest), bits)
    nodes = _all_queues(wanted[-1], bits + finer, longest, arrival_rate / service_rate)
    size = len(nodes)
    discount = service_rate / (service_rate + discount_rate)
    ratio = arrival_rate / (arrival_rate + service_rate + discount_rate)
    if ratio == 0:
        reach = 1
    else:
        reach = int(min(math.log(_NEGLIGIBLE_ARRIVALS) / math.log(ratio), nodes[-1])) + 2
    chances = discount * (1 - ratio) * ratio ** np.arange(reach)
    chances[-1] += discount * ratio**reach
    reached = nodes[:, None] - 1 + np.arange(reach)
    rows, arrivals = np.nonzero(reached)
    queues, which = np.unique(reached[rows, arrivals], return_inverse=True)
    columns, weights = _interpolation(nodes, queues)
    matrix = np.bincount(
        (rows[:, None] * size + columns[which]).ravel(),
        (chances[arrivals, None] * weights[which]).ravel(),
        minlength=size * size,
    ).reshape(size, size)

    matrices = [matrix]
    earnings = [np.full(size, discount)]
    for _ in range(max(0, int(math.log2(service_rate / discount_rate)))):
        earnings.append(earnings[-1] + matrices[-1] @ earnings[-1])
        matrices.append(matrices[-1] @ matrices[-1])
    stacked = np.array(matrices, dtype=np.float64)
    # Entries too small to matter move to the diagonal, so that each row keeps its discount.
    small = np.abs(stacked) < _NEGLIGIBLE_ENTRY
    diagonal = np.arange(size)
    small[:, diagonal, diagonal] = False
    stacked[:, diagonal, diagonal] += np.where(small, stacked, 0.0).sum(axis=2)
    stacked[small] = 0.0
    fours = stacked.reshape(len(stacked), -1, 4, size).swapaxes(2, 3)
    used = np.asarray(fours.any(axis=3))
    bands = np.stack([used.argmax(axis=2), size - used[:, :, ::-1].argmax(axis=2)], axis=2)
    return QueueSteps(
        matrices=np.ascontiguousarray(fours, np.float32).reshape(len(fours), -1, 4 * size),
        bands=bands,
        earnings=np.array(earnings, np.float32),
        busy=linear_systems.solve(np.eye(size) - matrix, earnings[0]).astype(np.float32),
        wanted=np.searchsorted(nodes, wanted),
    )


def depths(steps: QueueSteps, shares: Array) -> Array:
    """The completions after which only these shares of a wanted queue's busy period are left."""
    top = steps.wanted[-1]
    left = np.maximum(1 - steps.earnings[:, top] / steps.busy[top], _LEAST_LEFT)
    counts = 2.0 ** np.arange(len(left))
    # Past the last power, the discount alone shrinks what is left by a factor of e in twice that
    # many completions.
    beyond = counts[-1] * (1 + 2 * np.maximum(np.log(left[-1] / shares), 0))
    return np.array(
        [min([*counts[left <= share], far]) for share, far in zip(shares, beyond, strict=True)]
    )
