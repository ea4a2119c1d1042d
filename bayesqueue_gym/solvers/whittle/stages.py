"""The beliefs that a backward pass visits, laid out in stages.

A *stage* is a count of completions, with a *window* of totals around the stopping boundary. Below
the window the arm has retired, and above it the arm never will. Early stages are one completion
apart and hold every whole total. Later ones take a *stride* of several completions, on a grid that
widens with it. So the work grows only with the logarithm of the horizon.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, routine
from bayesqueue_gym.compiling.records import Record
from bayesqueue_gym.solvers.whittle.belief_transitions import (
    VALUE,
    Origin,
    mean_after,
    moments,
    write_jumps,
)
from bayesqueue_gym.support.arrays import Array

_FEWEST_OUTCOMES, _MOST_OUTCOMES = 12.0, 400.0
"""The limits on ``Stage.outcomes``."""
_EDGE_OUTCOMES = 16
"""The nodes of the quadrature that says how far the ends of a window can move in one stride."""
_BISECTIONS = 24
_WHOLE_TOTAL_PRECISION = 0.25
"""A bisection among whole totals ends once its range is narrower than this."""
_SPACING_SHARE = 0.87
"""The spacing of a window's totals aims at this share of the deviation of one stride."""
_FEWEST_DISCRETE_GAPS = 12.0
"""A window of discrete rewards has at least this many gaps, unless it holds every whole total."""
_GAPS_PER_RESOLUTION = 8.0
"""Any other window aims at this many gaps at least, for each unit of resolution."""
_NEARLY_WHOLE_SPACING = 1.3
"""Below this spacing, a window of discrete rewards holds every whole total."""
_QUADRATURE_SPAN = 12.0
"""A quadrature has as many nodes as the grid has in this many deviations of one statistic."""
_LIKELY_BELOW, _LIKELY_ABOVE = 5.0, 6.0
"""Likely totals lie within these many deviations below and above the mean."""
_LIKELY_PER_SKEWNESS = 4.0
"""On the side of the longer tail, each unit of skewness adds this many deviations."""
_BASE_REACH, _REACH_PER_DOUBLING = 1.2, 0.27
"""A window reaches this many deviations above the charges, and this many more each time that the
resolution doubles."""
_SHORTER_BELOW = 0.6
"""Below the charges, the reach starts out shorter by this many deviations."""
_PATIENCE_WEIGHT = 0.25
"""That reach grows by this much for each factor of e in the horizon over which learning pays."""


class Discretization(NamedTuple):
    resolution: float
    """A stride is at most the count since the last wanted belief, divided by the resolution.
    Errors fall as 1 / resolution."""
    depth: float
    """The count, past the last wanted belief, after which nothing more is learned."""
    effective_horizon: float
    """1 / (1 − δ): the discounted number of completions in endless service."""
    widest: float
    """The largest change in the total that can matter."""
    longest_stride: int
    most_points: int


class Row(Record):
    """The beliefs at one count whose indices are wanted: those with totals from low to high."""

    low: int
    high: int
    start: int
    """How many wanted beliefs come before them."""


class Stage(Record):
    count: float
    power: int
    """The stride to the next stage is 2^power."""
    outcomes: int
    """How many nodes a quadrature of one reward needs, to be as fine as the grid."""
    first: float
    spacing: float
    points: int
    """Its window holds the totals first + i · spacing, for i below this."""


@routine
def plan_stages(
    origin: Origin,
    discretization: Discretization,
    rows: Array,
    least: float,
    greatest: float,
    stages: Mutable[Array],
    jumps: Mutable[Array],
) -> int:
    """Lay out the stages for charges from ``least`` to ``greatest``.

    Returns their number, or 0 if they do not fit.
    """
    count = 0.0
    low, high = float(rows[0].low), float(rows[0].high)
    last_row = len(rows) - 1
    for j in range(len(stages)):
        stage = stages[j]
        since = count - last_row
        if j <= last_row and rows[j].low <= rows[j].high:
            low, high = min(low, rows[j].low), max(high, rows[j].high)
        elif since > 0.0:
            low, high = _likely(origin, stages[last_row], since, low, high)
        low, high, deviation, skewness = _near_boundary(
            origin, discretization, count, low, high, least, greatest
        )

        # The grid resolves the spread of one stride, even where that would be less than a step.
        spacing = (
            _SPACING_SHARE * deviation * math.sqrt(max(since, 0.0) / discretization.resolution)
        )
        if origin.discrete:
            fewest = _FEWEST_DISCRETE_GAPS
        else:
            fewest = _GAPS_PER_RESOLUTION * discretization.resolution
        widest_spacing = (high - low) / fewest
        finest_spacing = (high - low) / (discretization.most_points - 2)
        spacing = max(min(spacing, widest_spacing), finest_spacing)
        if not -np.inf < low <= high < np.inf:
            return 0
        if origin.discrete and (spacing < _NEARLY_WHOLE_SPACING or since <= 0.0):
            low = np.floor(low + 1e-9)
            spacing = 1.0
            gaps = min(math.ceil(high - low - 1e-9), discretization.most_points - 1)
        else:
            gaps = math.ceil((high - low) / spacing) if high > low else 0
            spacing = (high - low) / gaps if gaps else 1.0
        stage.count = count
        stage.first = low
        stage.spacing = spacing
        stage.points = gaps + 1
        if j:
            outcomes = _QUADRATURE_SPAN * deviation / spacing
            stages[j - 1].outcomes = int(min(max(outcomes, _FEWEST_OUTCOMES), _MOST_OUTCOMES))
        stage.power = 0
        if since >= discretization.depth:
            return j + 1

        longest_stride = min(since / discretization.resolution, discretization.longest_stride)
        while 2 << stage.power <= longest_stride:
            stage.power += 1
        if not origin.discrete and skewness * skewness > 1 << stage.power:
            stage.power = 0  # The sum of so few skewed rewards cannot pass for normal.
        stride = 1 << stage.power
        high = low + (stage.points - 1) * spacing
        write_jumps(origin, count, low, stride, _EDGE_OUTCOMES, jumps)
        low += jumps[VALUE, 0]
        size = write_jumps(origin, count, high, stride, _EDGE_OUTCOMES, jumps)
        high = max(high + jumps[VALUE, size - 1], low)
        count += stride
    return 0


@inline
def _likely(
    origin: Origin, last: Stage, since: float, low: float, high: float
) -> tuple[float, float]:
    """Cut a range of totals to those that the last wanted stage is at all likely to lead to."""
    bottom, top = last.first, last.first + (last.points - 1) * last.spacing
    mean, deviation, skewness, _ = moments(origin, last.count, bottom, since)
    if abs(skewness) < 1.0:
        below = _LIKELY_BELOW + _LIKELY_PER_SKEWNESS * max(-skewness, 0.0)
        low = min(max(low, bottom + mean - below * deviation), high)
    mean, deviation, skewness, _ = moments(origin, last.count, top, since)
    if abs(skewness) < 1.0:
        above = _LIKELY_ABOVE + _LIKELY_PER_SKEWNESS * max(skewness, 0.0)
        high = max(min(high, top + mean + above * deviation), low)
    return low, high


@inline
def _near_boundary(
    origin: Origin,
    discretization: Discretization,
    count: float,
    low: float,
    high: float,
    least: float,
    greatest: float,
) -> tuple[float, float, float, float]:
    """Cut a range of totals to those from which the mean can still cross one of the charges.

    Returns the range, with the deviation and the skewness of a statistic there.
    """
    # The reach is measured in deviations of what is still to be learned.
    reach = _BASE_REACH + _REACH_PER_DOUBLING * math.log2(discretization.resolution)
    bottom = _total_with_mean(origin, count, low, high, least)
    below, deviation, skewness, correlation = _still_to_learn(origin, discretization, count, bottom)
    top = _total_with_mean(origin, count, bottom, high, greatest)
    above = _still_to_learn(origin, discretization, count, top)[0]
    steps = 2.0 * origin.discrete
    # The longer there is to use what is learned, the further below the charge it pays to go on.
    horizon = min(discretization.effective_horizon, discretization.depth)
    patience = _PATIENCE_WEIGHT * math.log1p(correlation * horizon)
    reach_below = reach - _SHORTER_BELOW + patience
    low = max(low, bottom - min(reach_below * below, discretization.widest) - steps)
    high = min(high, top + min(reach * above, discretization.widest) + steps)
    return low, high, deviation, skewness


@inline
def _still_to_learn(
    origin: Origin, discretization: Discretization, count: float, total: float
) -> tuple[float, float, float, float]:
    """How far, in totals, learning will still move the mean, and the moments of one statistic."""
    _, deviation, skewness, correlation = moments(origin, count, total, 1.0)
    ahead = deviation / math.sqrt(correlation + 1.0 / discretization.effective_horizon)
    return ahead, deviation, skewness, correlation


@routine
def _total_with_mean(origin: Origin, count: float, low: float, high: float, mean: float) -> float:
    """Bisect for the total that has this mean. If the range has none, this is its nearer end."""
    for _ in range(_BISECTIONS):
        if origin.discrete and high - low < _WHOLE_TOTAL_PRECISION:
            break
        middle = 0.5 * (low + high)
        if mean_after(origin, count, middle) < mean:
            low = middle
        else:
            high = middle
    return 0.5 * (low + high)
