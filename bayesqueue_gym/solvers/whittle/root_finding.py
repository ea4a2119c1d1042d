"""Finding the charge at which the continuation value is 0, for many beliefs and queues at once.

The value C of going on is convex in the charge, and falls. So the two nearest samples on each side
of its root bracket that root: the chord passes above C, and the lines through each side's pair pass
below. Charges are proposed on nested grids, so that one pass serves every root near it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, routine
from bayesqueue_gym.compiling.records import Record
from bayesqueue_gym.compiling.simd import SINGLE
from bayesqueue_gym.solvers.whittle.belief_transitions import Origin, bonus_of, mean_after
from bayesqueue_gym.support.arrays import Array

WIDTH = SINGLE.width
_LOWER_WEIGHT, _UPPER_WEIGHT = 0.6, 0.4
"""A root is estimated as the mean of its two bounds, with these weights."""
_LEAST_ADVANCE = 4.0
"""A search with no upper bound yet moves up by at least this many tolerances."""
_FINEST_CUT, _COARSEST_CUT = 0.1, 0.5
"""The next grid's spacing lies between these shares of a bracket's width."""
_LEAST_SPACING = 0.25
"""No grid's spacing is below this share of the tolerance."""
_ROUND_UP = 0.1
"""A spacing whose log2 is within this of the next whole number is rounded up, and not down."""


class Accuracy(NamedTuple):
    """A root is settled once its bounds are within the larger of two distances."""

    tolerance: float
    share: float
    """The first distance is the tolerance, and the second is this share of the root's bonus."""


class Bracket(Record):
    """The charges nearest to a root, and C at each.

    C is positive on the left. A missing sample is infinitely far.
    """

    far_left: float
    left: float
    right: float
    far_right: float
    at_far_left: float
    at_left: float
    at_right: float
    at_far_right: float
    mean: float
    """The belief's mean reward, below which no root lies."""
    floor: float
    """The belief's mean reward, as a bonus over the origin's mean."""
    level: float
    """The estimate of the root, as a bonus over the origin's mean."""
    settled: bool
    has_two_roots: bool
    """Whether C was seen to change its sign twice."""


@inline
def add_sample(bracket: Mutable[Bracket], charge: float, value: float) -> None:
    if value > 0.0:
        if bracket.left < charge < bracket.right:
            bracket.far_left, bracket.at_far_left = bracket.left, bracket.at_left
            bracket.left, bracket.at_left = charge, value
        elif bracket.far_left < charge < bracket.left:
            bracket.far_left, bracket.at_far_left = charge, value
    elif bracket.left < charge < bracket.right:
        bracket.far_right, bracket.at_far_right = bracket.right, bracket.at_right
        bracket.right, bracket.at_right = charge, value
    elif bracket.right < charge < bracket.far_right:
        bracket.far_right, bracket.at_far_right = charge, value


@inline
def _zero_of_line(x: float, at_x: float, other: float, at_other: float) -> float:
    """Where the line through two samples is 0. It is −∞ unless both exist and the line falls."""
    slope = (at_other - at_x) / (other - x)
    return x - at_x / slope if slope < 0.0 else -np.inf


@inline
def _bounds(b: Bracket, convex: bool) -> tuple[float, float, float]:
    """The least and the greatest that the root can be, and an estimate between them."""
    upper = b.right if b.left == -np.inf else _zero_of_line(b.left, b.at_left, b.right, b.at_right)
    upper = b.right if upper == -np.inf else upper
    from_left = _zero_of_line(b.left, b.at_left, b.far_left, b.at_far_left)
    from_right = _zero_of_line(b.right, b.at_right, b.far_right, b.at_far_right)
    upper = max(upper, b.mean)
    if not convex and upper < np.inf:  # Then the three lines only show how far C bends.
        right = max(b.right, b.mean)
        lower = min(max(min(from_left, from_right, upper), b.left, b.mean), right)
        bent = max(from_left, from_right, upper) if min(from_left, from_right) > -np.inf else right
        estimate = upper if b.left > -np.inf else 0.5 * (lower + upper)
        return lower, min(bent, right), estimate
    lower = min(max(from_left, from_right, b.left, b.mean), upper)
    estimate = _LOWER_WEIGHT * lower + _UPPER_WEIGHT * upper if upper < np.inf else lower
    return lower, upper, estimate


@routine
def propose(
    origin: Origin, brackets: Mutable[Array], accuracy: Accuracy, levels: Mutable[Array]
) -> int:
    """Update each estimate, and write the bonuses to try next, rising. Return their number.

    Many roots get two nodes of a grid each, which they can share. The few of one belief get one
    pack, with a lane at each estimate.
    """
    count = 0
    unsettled = 0
    tolerance = accuracy.tolerance
    for row in brackets:
        for bracket in row:
            if bracket.settled:
                continue
            lower, upper, estimate = _bounds(bracket, origin.convex)
            bracket.level = level = bonus_of(origin, estimate)
            floor = bonus_of(origin, max(bracket.left, bracket.mean))
            if upper == np.inf:  # All samples lie to the left, so look further.
                level += max(level - bracket.floor, _LEAST_ADVANCE * tolerance)
                bracket.level = level
                spacing = 0.5 * (level - floor)
            else:
                gap = bonus_of(origin, upper) - bonus_of(origin, lower)
                allowed = max(tolerance, accuracy.share * (level - bracket.floor))
                bracket.settled = gap <= allowed
                if bracket.settled:
                    continue
                # The gap falls with the square of the spacing, except at a kink.
                width = min(bonus_of(origin, bracket.right) - floor, 1.0)
                spacing = width * min(max(math.sqrt(allowed / gap), _FINEST_CUT), _COARSEST_CUT)
            # Each spacing is the tolerance times a power of two, so that the grids are nested.
            power = np.floor(math.log2(max(spacing / tolerance, _LEAST_SPACING)) + _ROUND_UP)
            spacing = tolerance * 2.0**power
            count = _insert(levels, count, spacing * np.floor(level / spacing))
            count = _insert(levels, count, spacing * (np.floor(level / spacing) + 1.0))
            unsettled += 1
    if len(brackets) == 1 and unsettled <= WIDTH < count:
        count = 0
        for bracket in brackets[0]:
            if not bracket.settled:
                count = _insert(levels, count, bracket.level)
    return count


@routine
def _insert(levels: Mutable[Array], count: int, level: float) -> int:
    """Insert a level among the first ``count``, which rise, if it is new. Return their number."""
    place = count
    while place and levels[place - 1] > level:
        place -= 1
    if place and levels[place - 1] == level:
        return count
    for j in range(count, place, -1):
        levels[j] = levels[j - 1]
    levels[place] = level
    return count + 1


@inline
def open_brackets(origin: Origin, rows: Array, brackets: Mutable[Array]) -> None:
    """``brackets`` has a row for each wanted belief, and a column for each wanted queue."""
    for count in range(len(rows)):
        for total in range(rows[count].low, rows[count].high + 1):
            mean = mean_after(origin, float(count), float(total))
            floor = bonus_of(origin, mean)
            for bracket in brackets[rows[count].start + total - rows[count].low]:
                bracket.far_left = bracket.left = -np.inf
                bracket.far_right = bracket.right = np.inf
                bracket.mean = mean
                bracket.floor = floor
                bracket.settled = False
                bracket.has_two_roots = False
