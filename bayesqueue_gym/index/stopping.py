"""The optimal stopping problem behind the index, for one belief and a pack of charges.

The arm pays its mean reward x less a charge at each completion, and may retire for good. With
q ≥ 1 waiting, the value of going on is

    C(q, χ) = δ (x(χ) − charge) + Σ_q′ A(q, q′) E max(0, C(q′, χ′)),

with δ and A from ``queue_grid``. The index is μ times the charge at which C is zero. Charges are
written as a *bonus* over the starting mean. ``stages`` lays out the beliefs that can follow.
"""

import numpy as np

from bayesqueue_gym.index.queue_grid import QueueSteps
from bayesqueue_gym.index.stages import Problem, Stage, describe_jumps, mean_after
from bayesqueue_gym.jit import Array, Mutable, inline, kernel
from bayesqueue_gym.simd import SINGLE

WIDTH = SINGLE.width
load, store, fill = SINGLE.load, SINGLE.store, SINGLE.fill
multiply_add, larger = SINGLE.multiply_add, SINGLE.larger


@inline
def _deposit(weights: Mutable[Array], points: int, place: float, chance: float) -> tuple[int, int]:
    """Spread ``chance`` over the nodes around ``place``, as cubic interpolation would.

    Returns the range of nodes that it touched.
    """
    nearest = int(place + 0.5)
    if abs(place - nearest) < 1e-9:
        weights[nearest] += chance
        return nearest, nearest + 1
    if points < 4:
        first = min(int(place), points - 2)
        weights[first] += chance * (first + 1 - place)
        weights[first + 1] += chance * (place - first)
        return first, first + 2
    first = min(max(int(place) - 1, 0), points - 4)
    x = place - first
    weights[first] -= chance * (x - 1.0) * (x - 2.0) * (x - 3.0) / 6.0
    weights[first + 1] += chance * x * (x - 2.0) * (x - 3.0) / 2.0
    weights[first + 2] -= chance * x * (x - 1.0) * (x - 3.0) / 2.0
    weights[first + 3] += chance * x * (x - 1.0) * (x - 2.0) / 6.0
    return first, first + 4


@inline
def _land(
    problem: Problem,
    total: float,
    jumps: Array,
    size: int,
    following: Stage,
    weights: Mutable[Array],
) -> tuple[int, int, float, float]:
    """Follow each jump from ``total`` into the next stage's window.

    A jump that lands inside adds to ``weights``. One below has retired, and is worth 0. One above
    *escapes*: it will never retire. Returns the range of the weights, the chance of escaping, and
    the mean reward's rise on those paths, times that chance.
    """
    start, last = mean_after(problem, 0.0, 0.0), following.points - 1
    low, high, escape, escape_gain = following.points, 0, 0.0, 0.0
    for o in range(size):
        landing, chance = total + jumps[0, o], jumps[1, o]
        place = (landing - following.first) / following.spacing
        if place > last + 1e-9:
            escape += chance
            escape_gain += chance * (mean_after(problem, following.count, landing) - start)
        elif place > -1e-9 and chance > 1e-30:
            first, end = _deposit(weights, following.points, place, chance)
            low, high = min(low, first), max(high, end)
    return low, high, escape, escape_gain


@kernel
def continuation_values(
    problem: Problem,
    steps: QueueSteps,
    bonuses: Array,
    unit: float,
    stages: Array,
    jumps: Mutable[Array],
    weights: Mutable[Array],
    values: Mutable[Array],
    expected: Mutable[Array],
) -> None:
    """Leave C(q, start) / unit for each queue node and a pack of bonuses in ``values[0, 0]``.

    It works backward through the stages, in the two halves of ``values`` by turns. Dividing by
    ``unit`` keeps single precision in range. ``jumps``, ``weights`` and ``expected`` are scratch.
    """
    width, queues, last = values.shape[1], values.shape[2], len(stages) - 1
    start = mean_after(problem, 0.0, 0.0)
    for lane in range(WIDTH):
        expected[0, 0, lane] = bonuses[lane] / unit
    charges = load(expected, 0, 0)

    for j in range(last, -1, -1):
        stage, following = stages[j], stages[min(j + 1, last)]
        now, later, power = values[j % 2], values[1 - j % 2], stage.power if j < last else 0
        matrix, band, earnings = steps.matrices[power], steps.bands[power], steps.earnings[power]
        nodes = width
        for i in range(stage.points):
            total = stage.first + i * stage.spacing
            rise = mean_after(problem, stage.count, total) - start
            gain = multiply_add(fill(rise / unit), -1, charges)
            if j == last:  # No more learning: serve out the busy period, or retire now.
                for q in range(queues):
                    store(now, i, q, larger(fill(0), multiply_add(fill(0), steps.busy[q], gain)))
                continue

            size, deviation, _, _ = describe_jumps(
                problem, stage.count, total, 1 << power, nodes, jumps
            )
            nodes = int(
                min(16.0 * deviation / following.spacing, 2 * width)
            )  # As fine as the grid.
            low, high, escape, escape_gain = _land(problem, total, jumps, size, following, weights)
            escaped = larger(fill(0), multiply_add(fill(escape_gain / unit), -escape, charges))
            for q in range(queues):  # The mean over beliefs, for each next queue,
                value = multiply_add(fill(0), steps.busy[q], escaped)
                for n in range(low, high):
                    value = multiply_add(value, weights[n], load(later, n, q))
                store(expected, 0, q, value)
            for n in range(low, high):
                weights[n] = 0.0
            for q in range(queues):  # and then over next queues.
                value = multiply_add(fill(0), earnings[q], gain)
                for r in range(band[q, 0], band[q, 1]):
                    value = multiply_add(value, matrix[q, np.uint64(r)], load(expected, 0, r))
                store(now, i, q, larger(fill(0), value) if j else value)


@kernel
def zero_crossings(bonuses: Array, values: Array, roots: Mutable[Array]) -> bool:
    """For each queue node, the bonus at which C is zero. False if the bonuses are too small."""
    for q in range(len(roots)):
        c, j = values[q], 1
        while j < len(c) and c[j] > 0.0:
            j += 1
        if j == len(c):
            return False
        left, right = bonuses[j - 1], bonuses[j]
        if not c[j - 1] > 0.0:
            roots[q] = left
            continue
        slope = (c[j] - c[j - 1]) / (right - left)
        root = left - c[j - 1] / slope
        # C is convex in the bonus: bend the chord through the nearest third point.
        earlier = j == len(c) - 1 or (j > 1 and root - bonuses[j - 2] < bonuses[j + 1] - root)
        third = j - 2 if earlier else j + 1
        bend = ((c[third] - c[j]) / (bonuses[third] - right) - slope) / (bonuses[third] - left)
        for _ in range(3):
            root = left - c[j - 1] / min(slope + max(bend, 0.0) * (root - right), slope)
        roots[q] = root
    return True
