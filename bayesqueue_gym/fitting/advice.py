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
        reason = f"If rows with one {name!r} are one customer, pass"
        yield Candidate(reason, f"--id {name!r}", {"id_column": name}, set())
    if (outcome := log.commonest_other_outcome) and agreement.WAITS in failed:
        reason = f"If the rows with the outcome {outcome!r} kept a server busy too, add"
        served = {"served": (*request.served, outcome)}
        yield Candidate(reason, f"--served {outcome!r}", served, {agreement.WAITS})
    if hours := fit.checks.open_hours:
        reason = f"Hardly anyone arrives outside {hours}. To count only those hours, pass"
        mends = {agreement.LOAD, agreement.LITTLE}
        yield Candidate(reason, f"--between {hours}", {"between": hours}, mends)
    peak = agreement.peak_in_service(log) if agreement.AT_ONCE in failed else None
    if peak and peak <= limits.SERVERS:
        mends = {agreement.AT_ONCE, agreement.OVERLOAD, agreement.WAITS}
        yield Candidate("For the log's own peak, pass", f"--servers {peak}", _servers(peak), mends)
    if fit.checks.varies_by_hour or failed & {agreement.WAITS, agreement.ON_DUTY}:
        yield from _profiles(fit, log)


def _servers(count: int | None) -> dict[str, Any]:
    """Preemption goes back to its default, which follows the number of servers."""
    return {"servers": count, "preemptive": None}


def _profiles(fit: Fit, log: Log) -> Iterator[Candidate]:
    """A profile is tried with the servers that the user gave, and then with estimated ones."""
    request = fit.request
    if not (log.span and log.has_clock):
        return
    weeks = (log.span[1] - log.span[0]) / (7 * DAY)
    cycle = request.profile or ("week" if weeks > _WEEKS_FOR_PROFILE else "day")
    flags = f"--profile {cycle}"
    mends = {agreement.LOAD, agreement.OVERLOAD, agreement.WAITS, agreement.ON_DUTY}
    if request.servers and not request.profile:
        yield Candidate("For arrival rates by the hour, add", flags, {"profile": cycle}, mends)
    has_waits = any(math.isfinite(c.mean_wait) for c in fit.classes)
    if request.servers:
        # Without waits the estimate is a guess, so it is tried only if the given number has failed.
        is_worth_trying = has_waits or bool(request.profile)
        flags += " and no number of servers"
    else:
        is_worth_trying = not request.profile
    if is_worth_trying:
        changes = {"profile": cycle} | _servers(None)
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
        "the most servers": fit.scenario.network.schedule.servers.max(),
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
    if other.profile and not other.request.servers:
        verdict += " But its servers are estimated from the log, so they cannot be checked on it."
    return f"{candidate.reason} {candidate.flags}. That fit {effect}. {verdict}"
