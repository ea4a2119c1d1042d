"""The hours of a day, and those of a week that begins on Monday at 00:00."""

import numpy as np

from bayesqueue_gym.fitting.numbers import Floats

HOUR = 3_600
"""An hour has this many seconds."""
HOURS_A_DAY = 24
WEEK = 168
"""A week has this many hours."""
_MONDAY = 96 * HOUR
"""Moments count from 1 January 1970, a Thursday, so the first Monday begins four days later."""


def hour_in_cycle(moments: Floats, hours: int) -> Floats:
    return np.asarray((moments - _MONDAY) // HOUR % hours, np.int64)


def count_by_hour(moments: Floats, hours: int) -> Floats:
    """Count the moments that fall in each hour of a cycle of ``hours`` hours."""
    return np.bincount(hour_in_cycle(moments, hours), minlength=hours)


def time_by_hour(begins: Floats, ends: Floats, hours: int) -> Floats:
    """Return the seconds of these stretches that fall in each hour of the cycle."""

    def before(moments: Floats) -> Floats:
        """For each hour of the cycle, sum its whole hours and odd seconds before the moments."""
        whole, part = np.divmod(moments - _MONDAY, HOUR)
        cycles, hour = np.divmod(whole.astype(np.int64), hours)
        later = len(hour) - np.bincount(hour, minlength=hours).cumsum()
        return np.array([cycles.sum() + later, np.bincount(hour, part, hours)])

    whole, part = before(ends) - before(begins)
    return np.asarray(np.maximum(HOUR * whole + part, 0))
