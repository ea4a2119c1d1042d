"""The optimal stopping problem behind the index, for one belief and a pack of charges.

The arm pays its mean reward x less a charge at each completion, and may retire for good. With
q ≥ 1 waiting, the value of going on is

    C(q, χ) = δ (x(χ) − charge) + Σ_q′ A(q, q′) E max(0, C(q′, χ′)),

with δ and A from ``queue_grid``. The index is μ times the charge at which C is zero. Charges are
written as a *bonus* over the starting mean.

After t completions the belief depends only on the total of their statistics. So each stage is a
window of totals around the stopping boundary: below it the arm has retired, and above it the arm
never will. A window holds every whole total if they fit, and else an even grid. Late stages take
several completions at once. ``resolution`` scales the depth, the grids and the strides.
"""

import math

import numpy as np

from bayesqueue_gym.jit import Array, inline, kernel, routine
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.solvers.queue_grid import QueueSteps
from bayesqueue_gym.solvers.simd import SINGLE

WIDTH = SINGLE.width
load, store, fill = SINGLE.load, SINGLE.store, SINGLE.fill
multiply_add, larger = SINGLE.multiply_add, SINGLE.larger

CODE, START_A, START_B, DISCRETE, PATIENCE, DEPTH, SPAN, RESOLUTION = range(8)
"""The entries of ``arm``. PATIENCE is 1/(1 − δ); DEPTH and SPAN cap the stages and windows."""

COUNT, POWER, FIRST, SPACING, POINTS, STAGE_COLUMNS = range(6)
"""The columns of ``stages``. A stage starts after COUNT completions and takes 2^POWER more."""

OUTCOMES = 2048


@routine
def _belief(arm: Array, p: Array, count: float, total: float) -> tuple[float, float]:
    a, b = family.update(arm[CODE], p, arm[START_A], arm[START_B], count, total)
    return a, b


@routine
def _mean(arm: Array, p: Array, count: float, total: float) -> float:
    a, b = _belief(arm, p, count, total)
    return float(family.mean(arm[CODE], p, a, b))


@routine
def _jumps(
    arm: Array, p: Array, count: float, total: float, stride: int, points: int, jumps: Array
) -> tuple[int, float, float, float]:
    """Write the distribution of the next ``stride`` statistics' sum into ``jumps``.

    Return its size, and one statistic's deviation, skewness and correlation with the next. A sum
    of several is near normal, and three points with its first moments stand for it.
    """
    a, b = _belief(arm, p, count, total)
    values, chances = jumps[0], jumps[1]
    size = family.outcomes(arm[CODE], p, a, b, points, values, chances)
    centre = first = second = third = 0.0
    for j in range(size):
        centre += chances[j] * values[j]
    for j in range(size):
        offset = values[j] - centre
        first += chances[j] * abs(offset)
        second += chances[j] * offset * offset
        third += chances[j] * offset * offset * offset
    deviation = math.sqrt(second)
    skewness = third / (second * deviation) if second > 1e-200 else np.inf
    correlation = family.correlation(arm[CODE], p, a, b)
    if stride > 1:
        pooled = 1.0 + (stride - 1) * correlation
        spread = deviation * math.sqrt(stride * pooled)
        skew = skewness * (2.0 * pooled - 1.0 + correlation) / (1.0 + correlation)
        skew = min(max(skew / math.sqrt(stride * pooled), -3.0), 3.0)
        gap = math.sqrt(12.0 + 3.0 * skew * skew)
        down, up = 0.5 * (skew - gap), 0.5 * (skew + gap)
        values[0], chances[0] = stride * centre + spread * down, -1.0 / (down * gap)
        values[2], chances[2] = stride * centre + spread * up, 1.0 / (up * gap)
        values[1], chances[1] = stride * centre, 1.0 - chances[0] - chances[2]
        size = 3
    if not arm[DISCRETE]:  # A heavy tail must not set the scale of the grid.
        deviation = min(deviation, 1.5 * first)
    return size, deviation, skewness, correlation


@routine
def _edge(
    arm: Array, p: Array, count: float, low: float, high: float, mean: float, jumps: Array
) -> tuple[float, float, float]:
    """The total in [low, high] that gives ``mean``, how far learning will still move it, and the
    skewness of a statistic there."""
    for _ in range(60):
        middle = 0.5 * (low + high)
        if _mean(arm, p, count, middle) < mean:
            low = middle
        else:
            high = middle
        if high - low < (0.25 if arm[DISCRETE] else 1e-5 * (abs(low) + abs(high))):
            break
    _, deviation, skewness, correlation = _jumps(arm, p, count, high, 1, 12, jumps)
    memory = 1.0 / (correlation + 1.0 / arm[PATIENCE])
    return high, min(deviation * math.sqrt(memory), arm[SPAN]), abs(skewness)


@kernel
def plan_stages(
    arm: Array, p: Array, top: float, powers: int, width: int, stages: Array, jumps: Array
) -> int:
    """Lay out the stages for bonuses up to ``top``. Return the last, or -1 if they do not fit."""
    resolution, start = arm[RESOLUTION], _mean(arm, p, 0.0, 0.0)
    depth = resolution * (min(3.0 * arm[PATIENCE], arm[DEPTH]) + 16.0)
    count = low = high = 0.0
    skewness = np.inf
    stages[0, COUNT], stages[0, FIRST], stages[0, SPACING], stages[0, POINTS] = 0.0, 0.0, 1.0, 1.0
    for j in range(1, len(stages)):
        power, longest = 0, count / max(32.0 * resolution * resolution, 8.0)
        while power + 1 < powers and 2 << power <= longest:
            power += 1
        if skewness * skewness * max(resolution, 1.0) > 1 << power:
            power = 0
        stages[j - 1, POWER] = power
        _jumps(arm, p, count, low, 1 << power, width, jumps)
        low += jumps[0, 0]
        size = _jumps(arm, p, count, high, 1 << power, width, jumps)[0]
        high += jumps[0, size - 1]
        count += 1 << power

        bottom, below, skewness = _edge(arm, p, count, low, high, start, jumps)
        summit, above, other = _edge(arm, p, count, low, high, start + top, jumps)
        skewness = max(skewness, other)
        low = max(low, bottom - (2.5 + 0.5 * resolution) * below - 2.0 * arm[DISCRETE])
        high = min(high, summit + (3.0 + resolution) * above + 2.0 * arm[DISCRETE])
        if arm[DISCRETE]:
            low, high = max(np.floor(low), 0.0), np.ceil(high)
        points = min(width, high - low + 1.0) if arm[DISCRETE] else width
        stages[j, COUNT], stages[j, FIRST], stages[j, POINTS] = count, low, points
        stages[j, SPACING] = (high - low) / (points - 1.0) if high > low else 1.0
        if count >= depth:
            return j
    return -1


@inline
def _deposit(weights: Array, points: int, place: float, chance: float) -> tuple[int, int]:
    """Spread ``chance`` over the nodes around ``place``, as cubic interpolation would."""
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


@kernel
def continuation_values(
    arm: Array,
    p: Array,
    steps: QueueSteps,
    bonuses: Array,
    unit: float,
    stages: Array,
    jumps: Array,
    weights: Array,
    values: Array,
    expected: Array,
) -> None:
    """Leave C(q, start) / unit for each queue node and a pack of bonuses in ``values[0, 0]``.

    ``jumps``, ``weights`` and ``expected`` are scratch.
    """
    width, size, last = values.shape[1], values.shape[2], len(stages) - 1
    start = _mean(arm, p, 0.0, 0.0)
    for lane in range(WIDTH):
        expected[0, 0, lane] = bonuses[lane] / unit
    charges = load(expected, 0, 0)

    for j in range(last, -1, -1):
        stage, now, later = stages[j], values[j % 2], values[1 - j % 2]
        power, following = int(stage[POWER]) if j < last else 0, stages[min(j + 1, last)]
        points, spacing = int(following[POINTS]), following[SPACING]
        matrix, band, earnings = steps.matrices[power], steps.bands[power], steps.earnings[power]
        nodes = width
        for i in range(int(stage[POINTS])):
            total = stage[FIRST] + i * stage[SPACING]
            gain = multiply_add(
                fill((_mean(arm, p, stage[COUNT], total) - start) / unit), -1, charges
            )
            if j == last:  # No more learning: serve out the busy period, or retire now.
                for q in range(size):
                    store(now, i, q, larger(fill(0), multiply_add(fill(0), steps.busy[q], gain)))
                continue

            outcomes, deviation, _, _ = _jumps(
                arm, p, stage[COUNT], total, 1 << power, nodes, jumps
            )
            nodes = int(min(16.0 * deviation / spacing, 2 * width))
            low, high, escape, escape_gain = points, 0, 0.0, 0.0
            for o in range(outcomes):
                landing, chance = total + jumps[0, o], jumps[1, o]
                place = (landing - following[FIRST]) / spacing
                if place > points - 1 + 1e-9:
                    escape += chance
                    escape_gain += chance * (_mean(arm, p, following[COUNT], landing) - start)
                elif place > -1e-9 and chance > 1e-30:
                    first, end = _deposit(weights, points, place, chance)
                    low, high = min(low, first), max(high, end)
            escaped = larger(fill(0), multiply_add(fill(escape_gain / unit), -escape, charges))
            for q in range(size):
                value = multiply_add(fill(0), steps.busy[q], escaped)
                for n in range(low, high):
                    value = multiply_add(value, weights[n], load(later, n, q))
                store(expected, 0, q, value)
            for n in range(low, high):
                weights[n] = 0.0
            for q in range(size):
                value = multiply_add(fill(0), earnings[q], gain)
                for r in range(band[q, 0], band[q, 1]):
                    value = multiply_add(value, matrix[q, np.uint64(r)], load(expected, 0, r))
                store(now, i, q, larger(fill(0), value) if j else value)


@kernel
def zero_crossings(bonuses: Array, values: Array, roots: Array) -> bool:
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


@kernel
def mean_spread(arm: Array, p: Array, jumps: Array) -> tuple[float, float, float]:
    """The starting mean, the deviation of its next update, and that of where it will end."""
    start = _mean(arm, p, 0.0, 0.0)
    size, _, _, correlation = _jumps(arm, p, 0.0, 0.0, 1, 64, jumps)
    variance = 0.0
    for o in range(size):
        if jumps[1, o] > 0.0:
            variance += jumps[1, o] * (_mean(arm, p, 1.0, jumps[0, o]) - start) ** 2
    return start, math.sqrt(variance), math.sqrt(variance / max(correlation, 1e-300))
