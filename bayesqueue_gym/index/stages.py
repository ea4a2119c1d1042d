"""The beliefs that can follow one belief, laid out in stages.

After t completions the belief depends only on the total of their statistics. So each *stage* is a
window of totals around the stopping boundary: below it the arm has retired, and above it the arm
never will. A window holds every whole total if they fit, and else an even grid. Late stages take
several completions in one *stride*.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, inline, kernel, routine
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.records import Record

OUTCOMES = 2048
"""The room in ``jumps``, whose two rows are the values of a sum of statistics and their chances."""


class Problem(NamedTuple):
    """One arm at one belief (a, b)."""

    family: Any
    a: float
    b: float
    discrete: bool
    patience: float
    """1 / (1 − δ): the discounted number of completions in endless service."""
    deepest: float
    widest: float
    """The family's ``learning_span``, which caps the stages and the windows."""
    resolution: float
    """Scales the depth, the grids and the strides."""


class Stage(Record):
    count: float
    """The completions before this stage."""
    power: int
    """It takes 2^power more."""
    first: float
    spacing: float
    points: int
    """Its window holds the totals first + i · spacing, for i below this."""


@inline
def mean_after(problem: Problem, count: float, total: float) -> float:
    a, b = formulas.update(problem.family, problem.a, problem.b, count, total)
    return float(formulas.predictive_mean(problem.family, a, b))


@routine
def describe_jumps(
    problem: Problem, count: float, total: float, stride: int, points: int, jumps: Mutable[Array]
) -> tuple[int, float, float, float]:
    """Write the distribution of the next ``stride`` statistics' sum into ``jumps``.

    Return its size, and one statistic's deviation, skewness and correlation with the next. A sum
    of several is near normal, and three points with its first moments stand for it.
    """
    a, b = formulas.update(problem.family, problem.a, problem.b, count, total)
    values, chances = jumps[0], jumps[1]
    size = formulas.outcomes(problem.family, a, b, points, values, chances)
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
    correlation = formulas.correlation(problem.family, a, b)
    if stride > 1:
        # Rewards share θ, so their sum spreads more than that of independent ones.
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
    if not problem.discrete:  # A heavy tail must not set the scale of the grid.
        deviation = min(deviation, 1.5 * first)
    return size, deviation, skewness, correlation


@routine
def _edge(
    problem: Problem, count: float, low: float, high: float, mean: float, jumps: Mutable[Array]
) -> tuple[float, float, float]:
    """The total in [low, high] that gives ``mean``, how far learning will still move it, and the
    skewness of a statistic there."""
    for _ in range(60):
        middle = 0.5 * (low + high)
        if mean_after(problem, count, middle) < mean:
            low = middle
        else:
            high = middle
        if high - low < (0.25 if problem.discrete else 1e-5 * (abs(low) + abs(high))):
            break
    _, deviation, skewness, correlation = describe_jumps(problem, count, high, 1, 12, jumps)
    memory = 1.0 / (correlation + 1.0 / problem.patience)
    return high, min(deviation * math.sqrt(memory), problem.widest), abs(skewness)


@kernel
def plan_stages(
    problem: Problem,
    top: float,
    powers: int,
    width: int,
    stages: Mutable[Array],
    jumps: Mutable[Array],
) -> int:
    """Lay out the stages for bonuses up to ``top``. Return the last, or -1 if they do not fit."""
    resolution, start = problem.resolution, mean_after(problem, 0.0, 0.0)
    depth = resolution * (min(3.0 * problem.patience, problem.deepest) + 16.0)
    count = low = high = 0.0
    skewness = np.inf
    stages[0].count, stages[0].first, stages[0].spacing, stages[0].points = 0.0, 0.0, 1.0, 1
    for j in range(1, len(stages)):
        # A stride is a small share of the count so far, and long enough for its sum to be normal.
        power, longest = 0, count / max(32.0 * resolution * resolution, 8.0)
        while power + 1 < powers and 2 << power <= longest:
            power += 1
        if skewness * skewness * max(resolution, 1.0) > 1 << power:
            power = 0
        stages[j - 1].power = power
        # The totals that the last window can reach,
        describe_jumps(problem, count, low, 1 << power, width, jumps)
        low += jumps[0, 0]
        size = describe_jumps(problem, count, high, 1 << power, width, jumps)[0]
        high += jumps[0, size - 1]
        count += 1 << power

        # cut to those near the boundaries of the least and the greatest bonus.
        bottom, below, skewness = _edge(problem, count, low, high, start, jumps)
        summit, above, other = _edge(problem, count, low, high, start + top, jumps)
        skewness = max(skewness, other)
        low = max(low, bottom - (2.5 + 0.5 * resolution) * below - 2.0 * problem.discrete)
        high = min(high, summit + (3.0 + resolution) * above + 2.0 * problem.discrete)
        if problem.discrete:
            low, high = max(np.floor(low), 0.0), np.ceil(high)
        points = min(width, high - low + 1.0) if problem.discrete else width
        stages[j].count, stages[j].first, stages[j].points = count, low, int(points)
        stages[j].spacing = (high - low) / (points - 1.0) if high > low else 1.0
        if count >= depth:
            return j
    return -1


@kernel
def mean_spread(problem: Problem, jumps: Mutable[Array]) -> tuple[float, float, float]:
    """The starting mean, the deviation of its next update, and that of where it will end."""
    start = mean_after(problem, 0.0, 0.0)
    size, _, _, correlation = describe_jumps(problem, 0.0, 0.0, 1, 64, jumps)
    variance = 0.0
    for o in range(size):
        if jumps[1, o] > 0.0:
            variance += jumps[1, o] * (mean_after(problem, 1.0, jumps[0, o]) - start) ** 2
    return start, math.sqrt(variance), math.sqrt(variance / max(correlation, 1e-300))
