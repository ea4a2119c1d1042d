"""The standard error of a mean, and the intervals that go with it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

Z_95 = 1.959963984540054
Z_99_ONE_SIDED = 2.3263478740408408
_FEWEST_EFFECTIVE = 3
"""The variance should be spread over at least as many samples as this many equal ones."""


def standard_error(samples: npt.NDArray[Any]) -> float:
    return float(np.std(samples, ddof=1) / math.sqrt(len(samples)))


def _skew_allowance(samples: npt.NDArray[Any], z: float) -> float:
    """By how many standard errors a normal limit at ``z`` moves, by Johnson's allowance for skew.

    Where most samples are near zero and a few are large, a plain upper limit is often too low.
    """
    if not standard_error(samples) > 0:
        return 0.0
    skewness = float(np.mean(((samples - samples.mean()) / samples.std()) ** 3))
    return skewness * (2 * z**2 + 1) / (6 * math.sqrt(len(samples)))


def upper_limit(samples: npt.NDArray[Any]) -> float:
    """A one-sided 99% limit for the mean, with an allowance for skewness."""
    allowance = max(_skew_allowance(samples, Z_99_ONE_SIDED), 0.0)
    return float(samples.mean()) + (Z_99_ONE_SIDED + allowance) * standard_error(samples)


def is_surely_below(samples: npt.NDArray[Any], level: float) -> bool:
    """Whether the mean lies below ``level``, by the empirical Bernstein bound at one in 10,000.

    A normal limit would often be fooled by a few skewed samples. The bound needs the samples'
    range, for which this takes the one that is seen, stretched to the level.
    """
    log_odds, span = math.log(2 / 1e-4), max(samples.max(), level) - samples.min()
    margin = math.sqrt(2 * log_odds) * standard_error(samples)
    return bool(samples.mean() + margin + 7 / 3 * span * log_odds / (len(samples) - 1) < level)


def mean_interval(samples: npt.NDArray[Any], unseen: float = 0.0) -> tuple[float, float]:
    """The 95% interval of a mean. It is longer on the side to which the samples are skewed.

    ``unseen`` is added to its upper end, for what samples too rare to have come up may add.
    """
    mean = float(samples.mean())
    error = standard_error(samples)
    allowance = _skew_allowance(samples, Z_95)
    low = mean - (Z_95 + max(-allowance, 0.0)) * error
    return low, mean + (Z_95 + max(allowance, 0.0)) * error + unseen


def difference_interval(
    samples: npt.NDArray[Any], unseen_in_first: float, unseen_in_second: float
) -> tuple[float, float]:
    """The 95% interval of the mean of paired differences: a first loss less a second."""
    low, high = mean_interval(samples, unseen_in_first)
    return low - unseen_in_second, high


def unseen_share(count: int) -> float:
    """The most chance, at 95%, of something that ``count`` samples missed: the rule of three."""
    return 3 / count


def rests_on_few(samples: npt.NDArray[Any]) -> bool:
    """Whether so few samples hold the variance that even a skewed interval cannot be trusted."""
    squares = (samples - samples.mean()) ** 2
    if not squares.any():
        return False
    shares = squares / squares.sum()
    return bool(1 / (shares @ shares) < _FEWEST_EFFECTIVE)


def margin_of(row: Mapping[str, Any], figure: str) -> float:
    """The longer half of a figure's interval. A row of version 0.3 has only a standard error."""
    if row.get(f"{figure}_high") is None:
        return float(Z_95 * row[f"{figure}_se"])
    return float(max(row[f"{figure}_high"] - row[figure], row[figure] - row[f"{figure}_low"]))


def half_width(means: Sequence[float], margins: Sequence[Any], learned: bool) -> float:
    """Half the 95% interval of the mean over seeds, given half of each seed's own interval.

    Each seed has its own evaluation episodes. So for a learner, the spread of the seeds' means
    holds both training and evaluation noise, and Student's t covers the two.
    """
    from scipy import stats

    count = len(means)
    evaluation = math.hypot(*margins) / count
    if not learned or count < 2:
        return evaluation
    return max(evaluation, float(stats.t.ppf(0.975, count - 1) * stats.sem(means)))


def ratio_of_means(tops: npt.NDArray[Any], bottoms: npt.NDArray[Any]) -> tuple[float, float]:
    """With its standard error, by the delta method. Both are NaN if the bottom is 0."""
    if not (bottom := float(bottoms.mean())):
        return math.nan, math.nan
    ratio = float(tops.mean()) / bottom
    return ratio, standard_error(tops - ratio * bottoms) / bottom
