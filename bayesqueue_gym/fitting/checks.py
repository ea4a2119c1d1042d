"""Where the model does not fit the log, and what it predicts beside what the log shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bayesqueue_gym.fitting.customers import Customers, Log
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.rates import Watch
from bayesqueue_gym.fitting.request import DAY, Request
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.intervals import Z_95, standard_error
from bayesqueue_gym.system import progress

_RARE, _MATTERS = 1e-3, 0.05
"""A misfit is named if chance would hardly give it, and its distribution is this far off."""
_LANES, _SAMPLE = 128, 200_000


@dataclass
class Checks:
    """What the report says and draws."""

    misfits: list[str] = field(default_factory=list)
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
        hours = ((c.arrivals % DAY // 3_600).astype(int) for c in log.classes)
        counts, seconds = (
            np.sum([np.bincount(own, minlength=24) for own in hours], 0),
            watch.by_hour(),
        )
        checks.hourly = counts / np.where(seconds > 60, seconds, np.nan) * request.seconds
        if ratios := _uneven(counts, seconds):
            checks.misfits.append(
                f"Arrivals vary by hour, from {ratios[0]:.2f} to {ratios[1]:.2f} times their mean, "
                f"with the peak at {np.nanargmax(checks.hourly):02}:00. The model has one rate, so "
                "it understates the waits of busy hours. Fit a steady stretch with --between."
            )
    begins, ends, parts = watch.begins, watch.ends, "days"
    if len(begins) < 3 and not log.has_clock:
        cuts, parts = np.linspace(begins[0], ends[-1], 13), "twelfths of the log"
        begins, ends = cuts[:-1], cuts[1:]
    whole = ends - begins >= 0.9 * np.median(ends - begins)
    passed = np.sum([np.searchsorted(c.arrivals, [begins, ends]) for c in log.classes], axis=0)
    if ratios := _uneven((passed[1] - passed[0])[whole], (ends - begins)[whole]):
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
        distance, logs = _distance(scaled, stats.expon()), np.log(scaled)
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


class Prediction(NamedTuple):
    """A class's mean wait and the share that abandons, each with half its 95% interval."""

    wait: float
    wait_error: float
    abandoning: float
    abandoning_error: float


def predict_waits(scenario: Scenario) -> tuple[list[Prediction], bool]:
    """Simulate the scenario's long run, and say whether its queues had settled.

    A log does not say how customers were picked. Here a free server takes any waiting one, with
    equal chances, and finishes it. Little's law turns the mean queue into the mean wait.
    """
    from bayesqueue_gym.envs.vector import BayesQueueVectorEnv

    data, size = scenario.to_dict(), scenario.num_classes
    data["preemptive"] = False
    data["classes"] = [c | {"reward": {"family": "known", "mean": 1}} for c in data["classes"]]
    arrivals, services, leaving = np.transpose(
        [
            (a.customers.arrival_rate, a.service_rate, a.customers.abandonment_rate)
            for a in scenario.network.activities
        ]
    )
    slowest = (
        np.average(1 / services, weights=arrivals)
        / max(1 - traffic.lasting_load(scenario.network), 0.05) ** 2
    )
    slowest = max(
        slowest, np.average(np.where(leaving, 1 / (leaving + 1e-300), 0), weights=arrivals)
    )
    third = int(np.clip(15 * slowest * scenario.step_rate, 2_000, 300_000 // (size + 10)))
    env = BayesQueueVectorEnv(_LANES, load_scenario(data), horizon=3 * third + 1, regret_info=False)
    random, totals = np.random.default_rng(0), np.zeros((3, _LANES, size))
    shown, _ = env.reset(seed=0)
    with progress.task("Simulating the fitted model", 3 * third) as advance:
        for step in range(3 * third):
            queues = shown[:, :size].cumsum(axis=1)
            actions = 1 + (queues > random.random((_LANES, 1)) * queues[:, -1:]).argmax(axis=1)
            actions *= (queues[:, -1] > 0) & (shown[:, size:].sum(axis=1) < scenario.servers)
            totals[step // third] += shown[:, :size] - (actions[:, None] == np.arange(1, size + 1))
            shown = env.step(actions)[0]
            advance(1)
    growth = (totals[2] - totals[1]).sum(axis=1)
    settled = growth.mean() <= max(3 * standard_error(growth), 0.02 * totals[2].sum(axis=1).mean())
    predictions = []
    for waits, rate in zip((totals[1:].mean(axis=0) / third / arrivals).T, leaving, strict=True):
        wait, error = float(waits.mean()), Z_95 * standard_error(waits)
        predictions.append(Prediction(wait, error, float(rate * wait), float(rate * error)))
    return predictions, bool(settled)


def observed_waits(own: Customers, unit: float) -> tuple[float, float]:
    """The mean wait of all who joined the queue, and the share that abandoned."""
    count = len(own.served_waits) + len(own.abandoned_waits)
    total = float(own.served_waits.sum() + own.abandoned_waits.sum())
    return total / count / unit if count else math.nan, own.abandonments / own.count
