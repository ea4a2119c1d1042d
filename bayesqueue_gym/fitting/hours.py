"""The hours of a day, and those of a week that begins on Monday at 00:00."""

import numpy as np

from bayesqueue_gym.fitting.numbers import Floats

HOUR, WEEK = 3_600, 168
_MONDAY = 96 * HOUR
"""Moments count from a Thursday."""


def count_by_hour(moments: Floats, hours: int) -> Floats:
    return np.bincount(((moments - _MONDAY) // HOUR % hours).astype(np.int64), minlength=hours)


def time_by_hour(begins: Floats, ends: Floats, hours: int) -> Floats:
    """The seconds of these stretches that fall in each hour of the cycle."""

    def before(moments: Floats) -> Floats:
        whole, part = np.divmod(moments - _MONDAY, HOUR)
        cycles, hour = np.divmod(whole.astype(np.int64), hours)
        later = len(hour) - np.bincount(hour, minlength=hours).cumsum()
        return np.array([cycles.sum() + later, np.bincount(hour, part, hours)])

    whole, part = before(ends) - before(begins)
    return np.asarray(np.maximum(HOUR * whole + part, 0))
