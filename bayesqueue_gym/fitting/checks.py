"""Checks that find where the model does not fit the log."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from bayesqueue_gym.fitting.cautions import open_hours
from bayesqueue_gym.fitting.customers import Customers, Log
from bayesqueue_gym.fitting.hours import HOURS_A_DAY, count_by_hour
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.rates import Watch
from bayesqueue_gym.fitting.request import DAY, Request

_RARE = 1e-3
"""Uneven arrivals or misfitting services are named only if their p-value is below this."""
_MATTERS = 0.05
"""A distribution is named as a misfit only if it is this far from the exponential."""
_SAMPLE = 200_000
"""A class's service times are thinned to at most this many."""
_LEAST_UNEVENNESS = 0.01
"""Arrivals are uneven only if their rate's mean squared relative deviation reaches this."""
_LEAST_WATCHED = 60
"""An hour of the day has an arrival rate only if it was watched for more seconds than this."""
_FEWEST_DAYS = 3
"""A log without a clock that has fewer days than this is compared in twelfths, and not by day."""
_TWELFTHS = 12
_WHOLE_SHARE = 0.9
"""A day is compared with the others only if it lasts this share of their median length."""
_LEAST_SPREAD = 1e-9
"""This keeps the deviation of a fitted lognormal above 0."""
_STANDARD_ERRORS = 3
"""A curve of patience may stray by this many standard errors beyond ``_MATTERS``."""
_LEAST_EXPECTED = 5
"""The chi-squared test takes only the periods that expect this many arrivals."""
_LEAST_AT_RISK = 30
"""The curve of patience covers only the waits that this many customers reached."""
_FEWEST_POINTS, _MOST_POINTS = 5, 500
"""A curve of patience is skipped below the first number of points, and thinned to the second."""
_MOST_NAMED = 6


@dataclass
class Checks:
    """The findings of the checks, which the report states and draws."""

    misfits: list[str] = field(default_factory=list)
    on_services: str = ""
    """This names the classes whose service times are not exponential, if there are any."""
    varies_by_hour: bool = False
    open_hours: str | None = None
    """Hardly anyone arrives outside these hours."""
    hourly: Floats | None = None
    """This is the arrival rate in each hour of the day, or NaN in an hour hardly watched."""
    services: dict[str, Floats] = field(default_factory=dict)
    """For each class, this has quantiles of the service time over its mean."""
    patience: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    """Each class has waits over its mean patience, and the share that would wait that long."""


LEVELS = 1 - np.geomspace(0.999, 0.002, 120)
"""The quantiles of service times are taken at these levels, which lie densest in the tail."""


def check_log(log: Log, watch: Watch | None, rates: Sequence[float], request: Request) -> Checks:
    """Run every check. ``rates`` are the classes' abandonment rates, per unit of time."""
    checks = Checks()
    if watch is not None:
        _check_arrivals(checks, log, watch, request)
    _check_services(checks, log.classes)
    _check_patience(checks, log.classes, [rate / request.seconds for rate in rates])
    return checks


def _uneven(counts: Floats, seconds: Floats) -> tuple[float, float] | None:
    """Return the least and the greatest rate over the mean, if they differ by more than chance."""
    expected = seconds * counts.sum() / seconds.sum()
    testable = expected >= _LEAST_EXPECTED
    counts = counts[testable]
    expected = expected[testable]
    if len(counts) < 2:
        return None
    excess = float(np.sum((counts - expected) ** 2 / expected))
    if stats.chi2.sf(excess, len(counts) - 1) > _RARE or excess < _LEAST_UNEVENNESS * counts.sum():
        return None
    return float((counts / expected).min()), float((counts / expected).max())


def _check_arrivals(checks: Checks, log: Log, watch: Watch, request: Request) -> None:
    if log.has_clock:
        counts = np.sum([count_by_hour(c.arrivals, HOURS_A_DAY) for c in log.classes], 0)
        seconds = watch.by_hour()
        checks.hourly = (
            counts / np.where(seconds > _LEAST_WATCHED, seconds, np.nan) * request.seconds
        )
        if not request.profile and (ratios := _uneven(counts, seconds)):
            checks.varies_by_hour = True
            checks.open_hours = open_hours(counts, seconds)
            checks.misfits.append(
                f"Arrivals vary by hour, from {ratios[0]:.2f} to {ratios[1]:.2f} times their mean, "
                f"with the peak at {np.nanargmax(checks.hourly):02}:00. The model has one rate, so "
                "it understates the waits of busy hours."
            )
    begins, ends = watch.begins, watch.ends
    parts = "days"
    if len(begins) < _FEWEST_DAYS and not log.has_clock:
        cuts = np.linspace(begins[0], ends[-1], _TWELFTHS + 1)
        parts = "twelfths of the log"
        begins, ends = cuts[:-1], cuts[1:]
    whole = ends - begins >= _WHOLE_SHARE * np.median(ends - begins)
    passed = np.sum([np.searchsorted(c.arrivals, [begins, ends]) for c in log.classes], axis=0)
    counts = (passed[1] - passed[0])[whole]
    expected = (ends - begins)[whole]
    if request.profile == "week":  # Each day is compared with the others of its weekday.
        weekday = (begins[whole] // DAY % 7).astype(int)
        expected = np.bincount(weekday, counts)[weekday] / np.bincount(weekday)[weekday]
    if ratios := _uneven(counts, expected):
        checks.misfits.append(
            f"Arrivals vary between {parts}, from {ratios[0]:.2f} to {ratios[1]:.2f} times their "
            "mean. The intervals of the arrival rates leave that out."
        )


def _thinned(values: Floats) -> Floats:
    return values[:: 1 + len(values) // _SAMPLE]


def _distance(values: Floats, law: Any) -> float:
    """Return Kolmogorov's distance. Logs round, so it is taken at the middle of each tie."""
    distinct, counts = np.unique(values, return_counts=True)
    empirical = (np.cumsum(counts) - counts / 2) / len(values)
    return float(np.abs(empirical - law.cdf(distinct)).max())


def _check_services(checks: Checks, classes: Sequence[Customers]) -> None:
    off: list[str] = []
    nearer = 0
    for c in classes:
        scaled = _thinned(c.services) / c.services.mean()
        checks.services[c.name] = np.quantile(scaled, LEVELS)
        distance = _distance(scaled, stats.expon())
        logs = np.log(scaled[scaled > 0])
        if distance > _MATTERS and stats.kstwo.sf(distance, len(scaled)) < _RARE:
            off.append(f"{c.name} {c.services.std() / c.services.mean():.2f}")
            lognormal = stats.norm(logs.mean(), logs.std() + _LEAST_SPREAD)
            if _distance(logs, lognormal) < distance:
                nearer += 1
    if off:
        checks.on_services = (
            f"Service times are not exponential in {len(off)} of {len(classes)} classes, and a "
            f"lognormal fits {nearer} of those better. Their deviation over their mean, which is 1 "
            f"for the exponential: {_some(off)}."
        )


def _check_patience(checks: Checks, classes: Sequence[Customers], rates: Sequence[float]) -> None:
    """Compare Kaplan and Meier's curve of each class's patience with the exponential."""
    off = []
    for c, rate in zip(classes, rates, strict=True):
        times, leaving = np.unique(c.abandoned_waits, return_counts=True)
        by_outcome = c.served_waits, c.abandoned_waits
        at_risk = np.sum(
            [len(waits) - np.searchsorted(waits, times) for waits in by_outcome], axis=0
        )
        known = int(np.sum(at_risk >= _LEAST_AT_RISK))
        if not rate or known < _FEWEST_POINTS:
            continue
        times = times[:known]
        leaving = leaving[:known]
        risk = at_risk[:known]
        staying = np.cumprod(1 - leaving / risk)
        errors = staying * np.sqrt(np.cumsum(leaving / risk**2))
        stride = 1 + known // _MOST_POINTS
        checks.patience[c.name] = (rate * times)[::stride], staying[::stride]
        if np.any(abs(staying - np.exp(-rate * times)) > _MATTERS + _STANDARD_ERRORS * errors):
            off.append(c.name)
    if off:
        checks.misfits.append(
            f"Patience is not exponential in {_some(off)}. The rate is an average over the waits "
            "that the log has."
        )


def _some(items: Sequence[str]) -> str:
    text = ", ".join(items[:_MOST_NAMED])
    if len(items) > _MOST_NAMED:
        text += f" and {len(items) - _MOST_NAMED} more"
    return text
