"""The flags that a report suggests. The log is fitted with each, before it is suggested.

A flag is suggested only if that fit passes the checks of ``agreement.py`` that the flag is meant to
mend, and every check that the present fit passes. A check that is skipped counts as passed.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting import agreement
from bayesqueue_gym.fitting.customers import Log
from bayesqueue_gym.fitting.request import DAY, Request
from bayesqueue_gym.fitting.result import Fit
from bayesqueue_gym.support import limits

_WEEKS_FOR_PROFILE = 1.8
"""A weekly profile is tried for a log of more weeks than this."""
_NOTICEABLE = 0.02
"""A figure is named if the flag moves it by this share."""


class Candidate(NamedTuple):
    reason: str
    flags: str
    changes: dict[str, Any]
    """These are the fields of the request that the flags set."""
    mends: set[str]
    """These name the checks that the fit with these flags must pass."""


class Advice(NamedTuple):
    request: Request
    text: str


def tried_advice(fit: Fit, log: Log, refit: Callable[[Request], Fit]) -> Iterator[Advice]:
    for candidate in _candidates(fit, log):
        request = fit.request.model_copy(update=candidate.changes)
        with contextlib.suppress(InputError):
            with warnings.catch_warnings(action="ignore"):
                other = refit(request)
            if other.disagreements.keys() <= fit.disagreements.keys() - candidate.mends:
                yield Advice(request, _in_words(candidate, fit, other))


def _candidates(fit: Fit, log: Log) -> Iterator[Candidate]:
    request = fit.request
    failed = fit.disagreements.keys()
    if name := log.likely_id:
        reason = f"The values of {name!r} repeat, and each row counts as a customer. If they are"
        yield Candidate(f"{reason} rows of one, pass", f"--id {name!r}", {"id_column": name}, set())
    if hours := fit.checks.open_hours:
        reason = f"Hardly anyone arrives outside {hours}. To count only those hours, pass"
        mends = {agreement.LOAD, agreement.LITTLE}
        yield Candidate(reason, f"--between {hours}", {"between": hours}, mends)
    peak = agreement.peak_in_service(log) if agreement.AT_ONCE in failed else None
    if peak and peak <= limits.SERVERS:
        changes: dict[str, Any] = {"servers": peak, "preemptive": None}
        mends = {agreement.AT_ONCE, agreement.OVERLOAD, agreement.WAITS}
        yield Candidate("For the log's own peak, pass", f"--servers {peak}", changes, mends)
    is_off = fit.checks.varies_by_hour or failed & {agreement.WAITS, agreement.ON_DUTY}
    if is_off and fit.watch and log.has_clock and (request.servers or not request.profile):
        weeks = (fit.watch.ends[-1] - fit.watch.begins[0]) / (7 * DAY)
        cycle = request.profile or ("week" if weeks > _WEEKS_FOR_PROFILE else "day")
        changes = {"profile": cycle}
        flags = f"--profile {cycle}"
        if request.profile or any(math.isfinite(c.mean_wait) for c in fit.classes):
            changes |= {"servers": None, "preemptive": None}
            flags += " and no number of servers" if request.servers else ""
        mends = {agreement.LOAD, agreement.OVERLOAD, agreement.WAITS, agreement.ON_DUTY}
        yield Candidate("For rates and servers by the hour, pass", flags, changes, mends)


def _figures(fit: Fit) -> dict[str, float]:
    rows = [c.rows for c in fit.classes]
    _, model_wait, _ = fit.waits or (math.nan,) * 3
    return {
        "the customers": sum(rows),
        "the arrival rate": sum(c.arrival_rate.value for c in fit.classes),
        "the mean service": np.average([1 / c.service_rate.value for c in fit.classes], 0, rows),
        "the log's mean wait": np.average([c.mean_wait for c in fit.classes], 0, rows),
        "the model's mean wait": model_wait,
        "the load": fit.scenario.load,
        "the most servers": fit.scenario.network.servers[0],
    }


def _in_words(candidate: Candidate, fit: Fit, other: Fit) -> str:
    before = _figures(fit)
    moves = [
        f"{name} from {before[name]:,.6g} to {after:,.6g}"
        if name == "the customers"
        else f"{name} from {before[name]:.3g} to {after:.3g}"
        for name, after in _figures(other).items()
        if abs(after - before[name]) > _NOTICEABLE * before[name]
    ]
    effect = f"moves {', '.join(moves)}" if moves else "leaves the mean rates as they are"
    left = ", ".join(other.disagreements)
    verdict = f"It still disagrees with the log on {left}." if left else "It agrees with the log."
    if agreement.AT_ONCE in fit.disagreements and not isinstance(other.scenario.servers, int):
        verdict += f" But servers by the hour cannot be checked on {agreement.AT_ONCE}."
    return f"{candidate.reason} {candidate.flags}. That fit {effect}. {verdict}"
