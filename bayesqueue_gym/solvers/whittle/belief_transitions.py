"""Where one or more rewards take a belief.

After some completions, a belief depends only on their ``count`` and on the ``total`` of their
statistics. A *statistic* is what a reward tells of the hidden parameter θ, such as 1 for a high
reward and 0 for a low one. A *jump* is what the next few, a *stride*, add to that total.

A *charge* is a price for each completion, and the index comes from the charge at which serving on
is worth nothing. A *bonus* is a charge's excess over the mean reward, on the family's scale.
"""

import math
from typing import Any, NamedTuple

from bayesqueue_gym.compiling.jit import Mutable, inline, routine
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.support.arrays import Array

OUTCOMES = 1024
"""The room in ``jumps``, whose two rows are the values of a jump and their chances."""
VALUE, CHANCE = range(2)
"""The rows of ``jumps``."""

_FEW = 4.0
"""A sum of whole numbers with a smaller variance is too lumpy to pass for normal."""
_MOST_SKEWNESS = 1.5
"""A jump that is represented by three points has its skewness clipped to this size."""
_MOST_COUNTS = 64
"""A jump that is represented by a count has at most this many outcomes."""
_NEGLIGIBLE = 1e-7
"""The outcomes of a count end where the next has at most this share of the mass so far."""


class Origin(NamedTuple):
    """The belief (a, b) from which counts and totals are taken."""

    family: Any
    a: float
    b: float
    discrete: bool
    convex: bool
    """Whether the value of serving on is convex in the charge, as it is where nobody is lost."""
    spread: float
    floor: float
    """The spread is how much the costs that a completion saves vary with the queue. Where they do,
    a bonus is a share of the mean plus the floor. Both are 0 without a ``LossModel``."""


@inline
def mean_after(origin: Origin, count: float, total: float) -> float:
    a, b = formulas.update(origin.family, origin.a, origin.b, count, total)
    return float(formulas.predictive_mean(origin.family, a, b))


@routine
def bonus_of(origin: Origin, charge: float) -> float:
    if origin.floor > 0.0:
        mean = mean_after(origin, 0.0, 0.0)
        return (charge - mean) / (mean + origin.floor)
    return float(formulas.bonus(origin.family, origin.a, origin.b, charge))


@routine
def charge_at(origin: Origin, bonus: float) -> float:
    if origin.floor > 0.0:
        mean = mean_after(origin, 0.0, 0.0)
        return mean + bonus * (mean + origin.floor)
    return float(formulas.index_reward(origin.family, origin.a, origin.b, bonus))


@routine
def moments(
    origin: Origin, count: float, total: float, stride: float
) -> tuple[float, float, float, float]:
    """The mean, deviation and skewness of the sum of the next ``stride`` statistics, and the
    correlation of two. They share θ, so the sum spreads more than that of independent ones."""
    a, b = formulas.update(origin.family, origin.a, origin.b, count, total)
    mean, variance, skewness = formulas.moments(origin.family, a, b)
    correlation = formulas.correlation(origin.family, a, b)
    pooled = 1.0 + (stride - 1.0) * correlation
    skewness *= (
        (2.0 * pooled - 1.0 + correlation) / (1.0 + correlation) / math.sqrt(stride * pooled)
    )
    return stride * mean, math.sqrt(variance * stride * pooled), skewness, correlation


@routine
def write_jumps(
    origin: Origin, count: float, total: float, stride: int, points: int, jumps: Mutable[Array]
) -> int:
    """Write the jumps of the next ``stride`` completions, in rising order. Return their number.

    One completion has the family's own outcomes, with about ``points`` nodes if they are many. A
    longer stride has a few that match the moments.
    """
    if stride == 1:
        a, b = formulas.update(origin.family, origin.a, origin.b, count, total)
        return int(formulas.outcomes(origin.family, a, b, points, jumps[VALUE], jumps[CHANCE]))
    mean, deviation, skewness, _ = moments(origin, count, total, float(stride))
    if origin.discrete and deviation * deviation < _FEW:
        # A sum that is skewed to the left lies near its greatest value, which is the stride.
        most = stride if skewness < 0.0 else 0
        size = _write_counts(mean, deviation * deviation, most, jumps)
    else:
        clipped = min(max(skewness, -_MOST_SKEWNESS), _MOST_SKEWNESS)
        size = _write_three(mean, deviation, clipped, jumps)
    _keep_the_mean(origin, count, total, stride, mean, size, jumps)
    return size


@inline
def _write_three(mean: float, deviation: float, skewness: float, jumps: Mutable[Array]) -> int:
    """Write three points with these moments, and a fourth moment that is right for a normal."""
    gap = math.sqrt(12.0 + 3.0 * skewness * skewness)
    down = 0.5 * (skewness - gap)
    up = 0.5 * (skewness + gap)
    jumps[VALUE, 0] = mean + deviation * down
    jumps[VALUE, 1] = mean
    jumps[VALUE, 2] = mean + deviation * up
    jumps[CHANCE, 0] = -1.0 / (down * gap)
    jumps[CHANCE, 2] = 1.0 / (up * gap)
    jumps[CHANCE, 1] = 1.0 - jumps[CHANCE, 0] - jumps[CHANCE, 2]
    return 3


@inline
def _write_counts(mean: float, variance: float, most: int, jumps: Mutable[Array]) -> int:
    """Write the binomial, Poisson or negative binomial count with this mean and variance.

    If ``most`` is not 0, it is the shortfall from ``most`` that has such a distribution.
    """
    mean = most - mean if most else mean
    ratio = mean / max(variance, 1e-300)
    size = 0
    chance = 1.0
    mass = 0.0
    while chance > _NEGLIGIBLE * mass and size < _MOST_COUNTS:
        jumps[VALUE, size] = size
        jumps[CHANCE, size] = chance
        mass += chance
        size += 1
        # Panjer's recursion gives the next chance for all three distributions.
        chance *= (mean * ratio + (size - 1) * (1.0 - ratio)) / size
    for o in range(size):
        jumps[CHANCE, o] /= mass
    if most:  # The shortfalls become values, and are reversed so that those rise.
        for o in range((size + 1) // 2):
            last = size - 1 - o
            jumps[VALUE, o], jumps[VALUE, last] = most - last, most - o
            jumps[CHANCE, o], jumps[CHANCE, last] = jumps[CHANCE, last], jumps[CHANCE, o]
    return size


@inline
def _keep_the_mean(
    origin: Origin,
    count: float,
    total: float,
    stride: int,
    centre: float,
    size: int,
    jumps: Mutable[Array],
) -> None:
    """Tilt the chances so that the mean reward is expected to stay where it is.

    That holds for an exact posterior, and any drift would add up over the strides.
    """
    now = mean_after(origin, count, total)
    drift = 0.0
    response = 0.0
    offset = 0.0
    for o in range(size):
        offset += jumps[CHANCE, o] * (jumps[VALUE, o] - centre)
    for o in range(size):
        rise = mean_after(origin, count + stride, total + jumps[VALUE, o]) - now
        drift += jumps[CHANCE, o] * rise
        response += jumps[CHANCE, o] * rise * (jumps[VALUE, o] - centre - offset)
    # Where this test fails, the drift and the response are only rounding errors.
    if abs(drift) * (jumps[VALUE, size - 1] - jumps[VALUE, 0]) < response:
        for o in range(size):
            jumps[CHANCE, o] *= 1.0 - drift / response * (jumps[VALUE, o] - centre - offset)
