"""The Whittle index of a class whose service rate is unknown.

Rates are in units of the attempt rate. At a given charge, let V be the class's value over that of
never serving it, and V⁺ and V⁻ its values at the beliefs after a success and after a failure. With
θ̄ the chance of success, a the abandonment rate and g what serving gains, less the charge,

    C(q) = g + θ̄ V⁺(q − 1) + (1 − θ̄) V⁻(q) − V(q) + a (V(q) − V(q − 1))
    (γ + λ + aq) V(q) − λ V(q + 1) − aq V(q − 1) = max(0, C(q)).

The index is the charge at which C is 0. C has a kink there, so that point is found from the side on
which the class is not served.
"""

import math
from typing import NamedTuple

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.support.arrays import Array

OFFER, GAIN, ONWARD, ABOVE, TWO_ABOVE, WORK_ROWS = range(6)
"""The rows of ``work``: the terms of C that other beliefs give, C itself, the Thomas algorithm's
factors, and C at the two beliefs above."""
_FIRST_SUCCESS = 2
"""A two-valued belief's moves before this one follow a failure, and the rest follow a success."""


class Queue(NamedTuple):
    """The arrays have an entry for each node of the queue's grid."""

    up: Array
    down: Array
    """The rates of moving a node up by arrivals, and down by abandonments."""
    step: Array
    """The chance that one customer fewer is the node below."""
    abandonment: float
    discount: float


@inline
def _solve_belief(
    queue: Queue,
    success_in_place: float,
    failure_in_place: float,
    work: Mutable[Array],
    v: Mutable[Array],
) -> bool:
    """Write V and C by policy iteration, from the last belief's policy.

    ``success_in_place`` and ``failure_in_place`` are the chances of a success and of a failure that
    leave the belief where it is. Returns whether the class is served at any queue.
    """
    size = len(v)
    stay = 1.0 - success_in_place - failure_in_place
    back = success_in_place - queue.abandonment
    for _ in range(size + 2):
        onward = value = 0.0
        for q in range(size):
            serves = work[GAIN, q] > 0.0
            down = queue.down[q] + serves * back * queue.step[q]
            scale = 1.0 / (queue.discount + queue.up[q] + serves * stay + down * (1.0 - onward))
            onward = queue.up[q] * scale
            value = (serves * work[OFFER, q] + down * value) * scale
            work[ONWARD, q] = onward
            v[q] = value
        for q in range(size - 2, -1, -1):
            v[q] += work[ONWARD, q] * v[q + 1]
        changed = False
        serving = False
        for q in range(1, size):
            gain = work[OFFER, q] - stay * v[q] + back * queue.step[q] * (v[q - 1] - v[q])
            changed |= (gain > 0.0) != (work[GAIN, q] > 0.0) and abs(gain) > 1e-13
            work[GAIN, q] = gain
            serving |= gain > 0.0
        if not changed:
            break
    return serving


@inline
def _add_offer(queue: Queue, chance: float, succeeds: bool, v: Array, work: Mutable[Array]) -> None:
    for q in range(1, len(v)):
        work[OFFER, q] += chance * (v[q] + succeeds * queue.step[q] * (v[q - 1] - v[q]))


@kernel
def sweep_two_point(
    queue: Queue,
    flows: Array,
    targets: Array,
    chances: Array,
    work: Mutable[Array],
    values: Mutable[Array],
    gains: Mutable[Array],
) -> float:
    """One Gauss–Seidel sweep up the beliefs and one down. Returns the largest change of V.

    ``targets`` and ``chances`` have each belief's moves. The first two are those of a failure.
    """
    count = len(flows)
    change = 0.0
    for turn in range(2 * count):
        b = turn if turn < count else 2 * count - 1 - turn
        success_in_place = failure_in_place = 0.0
        for q in range(values.shape[1]):
            work[OFFER, q] = flows[b, q]
            work[GAIN, q] = gains[b, q]
            work[ABOVE, q] = values[b, q]  # This row keeps the old V, to measure its change.
        for move in range(targets.shape[1]):
            succeeds = move >= _FIRST_SUCCESS
            if targets[b, move] != b:
                _add_offer(queue, chances[b, move], succeeds, values[targets[b, move]], work)
            elif succeeds:
                success_in_place += chances[b, move]
            else:
                failure_in_place += chances[b, move]
        _solve_belief(queue, success_in_place, failure_in_place, work, values[b])
        for q in range(values.shape[1]):
            gains[b, q] = work[GAIN, q]
            change = max(change, abs(values[b, q] - work[ABOVE, q]))
    return change


@kernel
def pass_beta(
    queue: Queue,
    flows: Array,
    counts: Array,
    tops: Array,
    spacings: Array,
    work: Mutable[Array],
    values: Mutable[Array],
    thresholds: Mutable[Array],
) -> None:
    """Write, for each count α + β and each queue, the mean at which C is 0.

    ``flows`` has g at the means 0 and 1. The pass goes backwards through the counts. At each, α
    falls from ``tops`` by ``spacings``, until serving never pays. Where a success would leave the
    next count's nodes, learning is over.
    """
    filled = 0
    for stage in range(len(counts) - 1, -1, -1):
        now, later = values[stage % 2], values[1 - stage % 2]
        last = min(stage + 1, len(counts) - 1)
        later_filled = filled
        filled = 0
        idle = 0
        while idle < 2 and filled < len(now) and tops[stage] > filled * spacings[stage]:
            alpha = tops[stage] - filled * spacings[stage]
            mean = alpha / counts[stage]
            learns = later_filled > 0 and alpha + 1.0 <= tops[last]
            for q in range(now.shape[1]):
                work[OFFER, q] = flows[0, q] + mean * (flows[1, q] - flows[0, q])
                work[TWO_ABOVE, q] = work[ABOVE, q]
                work[ABOVE, q] = work[GAIN, q]
            if learns:
                for success in range(2):
                    place = (tops[last] - alpha - success) / spacings[last]
                    node = int(place)
                    chance = mean if success else 1.0 - mean
                    for j in range(node, min(math.ceil(place) + 1, later_filled)):
                        weight = chance * (1.0 - abs(place - j))
                        _add_offer(queue, weight, success > 0, later[j], work)
            in_place = 0.0 if learns else 1.0
            serves = _solve_belief(
                queue, in_place * mean, in_place * (1.0 - mean), work, now[filled]
            )
            idle += not serves
            if filled > 1:
                for q in range(1, now.shape[1]):
                    if work[TWO_ABOVE, q] > 0.0 >= work[ABOVE, q] > work[GAIN, q]:
                        steps = min(work[GAIN, q] / (work[GAIN, q] - work[ABOVE, q]), 2.0)
                        thresholds[stage, q] = (alpha + steps * spacings[stage]) / counts[stage]
            filled += 1
