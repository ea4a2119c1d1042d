"""The standard error of a mean, and the intervals that go with it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

Z_95 = 1.959963984540054
Z_99_ONE_SIDED = 2.3263478740408408


def standard_error(samples: npt.NDArray[Any]) -> float:
    return float(np.std(samples, ddof=1) / math.sqrt(len(samples)))


def upper_limit(samples: npt.NDArray[Any]) -> float:
    """A one-sided 99% limit for the mean, with Johnson's allowance for skewness.

    Where most samples are near zero and a few are large, the plain normal limit would be too low
    too often.
    """
    z, offsets, error = Z_99_ONE_SIDED, samples - samples.mean(), standard_error(samples)
    skewness = max(float(np.mean((offsets / samples.std()) ** 3)), 0.0) if error > 0 else 0.0
    allowance = skewness * (2 * z**2 + 1) / (6 * math.sqrt(len(samples)))
    return float(samples.mean()) + (z + allowance) * error


def is_surely_below(samples: npt.NDArray[Any], level: float) -> bool:
    """Whether the mean lies below ``level``, by the empirical Bernstein bound at one in 10,000.

    A normal limit would often be fooled by a few skewed samples. The bound needs the samples'
    range, for which this takes the one that is seen, stretched to the level.
    """
    log_odds, span = math.log(2 / 1e-4), max(samples.max(), level) - samples.min()
    margin = math.sqrt(2 * log_odds) * standard_error(samples)
    return bool(samples.mean() + margin + 7 / 3 * span * log_odds / (len(samples) - 1) < level)


def half_width(means: Sequence[float], errors: Sequence[float], learned: bool) -> float:
    """Half the 95% interval of the mean over seeds.

    Each seed has its own evaluation episodes. So for a learner, the spread of the seeds' means
    holds both training and evaluation noise, and Student's t covers the two.
    """
    from scipy import stats

    count = len(means)
    evaluation = Z_95 * math.hypot(*errors) / count
    if not learned or count < 2:
        return evaluation
    return max(evaluation, float(stats.t.ppf(0.975, count - 1) * stats.sem(means)))


def ratio_of_means(tops: npt.NDArray[Any], bottoms: npt.NDArray[Any]) -> tuple[float, float]:
    """With its standard error, by the delta method. Both are NaN if the bottom is 0."""
    if not (bottom := float(bottoms.mean())):
        return math.nan, math.nan
    ratio = float(tops.mean()) / bottom
    return ratio, standard_error(tops - ratio * bottoms) / bottom
