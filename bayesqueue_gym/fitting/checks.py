"""Where the model does not fit the log."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from bayesqueue_gym.fitting.cautions import closed_hours
from bayesqueue_gym.fitting.customers import Customers, Log
from bayesqueue_gym.fitting.hours import count_by_hour
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.rates import Watch
from bayesqueue_gym.fitting.request import DAY, Request

_RARE, _MATTERS = 1e-3, 0.05
"""A misfit is named if chance would hardly give it, and its distribution is this far off."""
_SAMPLE = 200_000


@dataclass
class Checks:
    """What the report says and draws."""

    misfits: list[str] = field(default_factory=list)
    varies_by_hour: bool = False
    hourly: Floats | None = None
    """The arrival rate in each hour of the day; NaN where none was watched."""
    services: dict[str, Floats] = field(default_factory=dict)
    """For each class, quantiles of the service time over its mean."""
    patience: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    """For each class, waits over its mean patience, and the share that would wait that long."""


LEVELS = 1 - np.geomspace(0.999, 0.002, 120)


def check_log(log: Log, watch: Watch | None, rates: Sequence[float], request: Request) -> Checks:
    """``rates`` are those of abandonment, per unit."""
    checks = Checks()
    if watch is not None:
        _check_arrivals(checks, log, watch, request)
    _check_services(checks, log.classes)
    _check_patience(checks, log.classes, [rate / request.seconds for rate in rates])
    return checks


def _uneven(counts: Floats, seconds: Floats) -> tuple[float, float] | None:
    """The least and the greatest rate over the mean one, if they differ by more than chance."""
    expected = seconds * counts.sum() / seconds.sum()
    counts, expected = counts[expected >= 5], expected[expected >= 5]
    if len(counts) < 2:
        return None
    excess = float(np.sum((counts - expected) ** 2 / expected))
    if stats.chi2.sf(excess, len(counts) - 1) > _RARE or excess < 0.01 * counts.sum():
        return None
    return float((counts / expected).min()), float((counts / expected).max())


def _check_arrivals(checks: Checks, log: Log, watch: Watch, request: Request) -> None:
    if log.has_clock:
        counts, seconds = (
            np.sum([count_by_hour(c.arrivals, 24) for c in log.classes], 0),
            watch.by_hour(),
        )
        checks.hourly = counts / np.where(seconds > 60, seconds, np.nan) * request.seconds
        if not request.profile and (ratios := _uneven(counts, seconds)):
            checks.varies_by_hour = True
            log.cautions += closed_hours(counts, seconds)
            checks.misfits.append(
                f"Arrivals vary by hour, from {ratios[0]:.2f} to {ratios[1]:.2f} times their mean, "
                f"with the peak at {np.nanargmax(checks.hourly):02}:00. The model has one rate, so "
                "it understates the waits of busy hours."
            )
    begins, ends, parts = watch.begins, watch.ends, "days"
    if len(begins) < 3 and not log.has_clock:
        cuts, parts = np.linspace(begins[0], ends[-1], 13), "twelfths of the log"
        begins, ends = cuts[:-1], cuts[1:]
    whole = ends - begins >= 0.9 * np.median(ends - begins)
    passed = np.sum([np.searchsorted(c.arrivals, [begins, ends]) for c in log.classes], axis=0)
    counts, expected = (passed[1] - passed[0])[whole], (ends - begins)[whole]
    if request.profile == "week":  # Each day is held against the others of its name.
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
    """Kolmogorov's distance, at the middle of each run of equal values, since logs round them."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(np.abs((np.cumsum(counts) - counts / 2) / len(values) - law.cdf(distinct)).max())


def _check_services(checks: Checks, classes: Sequence[Customers]) -> None:
    off, nearer = [], 0
    for c in classes:
        scaled = _thinned(c.services) / c.services.mean()
        checks.services[c.name] = np.quantile(scaled, LEVELS)
        distance, logs = _distance(scaled, stats.expon()), np.log(scaled[scaled > 0])
        if distance > _MATTERS and stats.kstwo.sf(distance, len(scaled)) < _RARE:
            off.append(f"{c.name} {c.services.std() / c.services.mean():.2f}")
            nearer += _distance(logs, stats.norm(logs.mean(), logs.std() + 1e-9)) < distance
    if off:
        checks.misfits.append(
            f"Service times are not exponential in {len(off)} of {len(classes)} classes, and a "
            f"lognormal fits {nearer} of those better. Their deviation over their mean, which the "
            f"model takes for 1: {_some(off)}."
        )


def _check_patience(checks: Checks, classes: Sequence[Customers], rates: Sequence[float]) -> None:
    """Kaplan and Meier's curve, over the waits that at least 30 customers reached."""
    off = []
    for c, rate in zip(classes, rates, strict=True):
        times, leaving = np.unique(c.abandoned_waits, return_counts=True)
        waits = c.served_waits, c.abandoned_waits
        at_risk = np.sum([len(own) - np.searchsorted(own, times) for own in waits], axis=0)
        known = int(np.sum(at_risk >= 30))
        if not rate or known < 5:
            continue
        times, leaving, risk = times[:known], leaving[:known], at_risk[:known]
        staying = np.cumprod(1 - leaving / risk)
        errors = staying * np.sqrt(np.cumsum(leaving / risk**2))
        checks.patience[c.name] = (rate * times)[:: 1 + known // 500], staying[:: 1 + known // 500]
        if np.any(abs(staying - np.exp(-rate * times)) > _MATTERS + 3 * errors):
            off.append(c.name)
    if off:
        checks.misfits.append(
            f"Patience is not exponential in {_some(off)}. The rate is an average over the waits "
            "that the log has."
        )


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:6]) + f" and {len(items) - 6} more" * (len(items) > 6)
