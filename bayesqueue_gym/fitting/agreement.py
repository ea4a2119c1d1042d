"""The fit, held against the log itself. Each of these figures is known in two ways.

Where the two disagree, a rate or the number of servers does not mean what the model takes it to
mean. The *watch* is the time during which arrivals were logged. A *profile* has arrival rates and
servers for each hour. The *lasting load* is the load of the classes that lose nobody.

Each check returns its complaint, or None if it passes or the log cannot show it.
"""

import datetime
import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from bayesqueue_gym.fitting.customers import Log
from bayesqueue_gym.fitting.hours import (
    HOUR,
    HOURS_A_DAY,
    count_by_hour,
    hour_in_cycle,
    time_by_hour,
)
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.prediction import affordable_duration
from bayesqueue_gym.fitting.rates import Watch
from bayesqueue_gym.model import traffic

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import Fit

LITTLE, LOAD, OVERLOAD, AT_ONCE, ON_DUTY, WAITS = (
    "Little's law",
    "the load that arrivals meet",
    "the load on the servers",
    "the number in service at once",
    "the servers on duty",
    "the mean wait",
)
_TOLERANCE = 0.25
"""Two figures disagree if they are this share of the larger apart."""
_CROWDED = 1.5
"""Arrivals may meet this many times the model's load, since no rate is steady within its hours."""
_BURST_SHARE, _BURST_SHARE_OF_ALL = 0.2, 0.01
"""A burst is an excess that makes up these shares of its hours' rates, and of all arrivals."""
_RARE = 1e-6
"""Chance alone must be less likely than this to give such arrivals."""
_FEWEST_ROWS = 30
_SUSPECT_LOAD = 1.5
"""Impatient customers make a load above 1 bearable, but this much suggests a wrong flag."""
_MOST_OVERLAPS = 0.03
"""This share of the services may start while every server is busy, as logs have slips."""
_PEAK = 0.995
"""The log's peak is this quantile of the number in service, just after a start."""


def disagreements(fit: "Fit", log: Log) -> dict[str, str]:
    """Return a sentence or two for each check that fails, by its name."""
    found = {OVERLOAD: _overload(fit)}
    if fit.watch and sum(c.count for c in log.classes) >= _FEWEST_ROWS:
        found[LITTLE] = _littles_law(log, fit.watch)
        found[LOAD] = _load_met(fit, log, fit.watch)
        found[ON_DUTY] = _on_duty(fit, log)
    found[AT_ONCE] = _at_once(fit, log)
    found[WAITS] = _waits(fit)
    return {name: text for name, text in found.items() if text}


def _differ(one: float, other: float, error: float = 0.0) -> bool:
    return abs(one - other) > error + _TOLERANCE * max(one, other)


def _overload(fit: "Fit") -> str | None:
    """The real servers coped with the log's work, so the scenario's servers should too."""
    scenario = fit.scenario
    lasting_load = traffic.lasting_load(scenario.events)
    if lasting_load < 1 and scenario.load < _SUSPECT_LOAD:
        return None
    effect = "queues grow without end" if lasting_load >= 1 else "many customers abandon"
    servers = scenario.network.schedule.servers.mean()
    return (
        f"The work that arrives would keep {scenario.load * servers:.3g} servers busy, and the "
        f"scenario has {servers:,.4g}, so {effect}. The servers or the unit may be wrong."
    )


def _littles_law(log: Log, watch: Watch) -> str | None:
    """The mean number present is the arrival rate times the mean stay, and can be counted too."""
    if log.stays is None:
        return None
    entries, exits, total_stay = log.stays
    by_law = total_stay / watch.seconds
    seconds_seen = watch.seconds_before(exits).sum() - watch.seconds_before(entries).sum()
    counted = float(seconds_seen) / watch.seconds
    if not _differ(by_law, counted):
        return None
    return (
        f"By Little's law, the rates put {by_law:.3g} customers in the system on average, but the "
        f"log has {counted:.3g} there in the hours that count. Waits and services may outlast "
        "those hours, or their columns may not agree with the moments."
    )


def _load_met(fit: "Fit", log: Log, watch: Watch) -> str | None:
    """Hold the arrivals against the model's. A *slot* is an hour of a profile, or else all time."""
    arrivals = np.sort(np.concatenate([c.arrivals for c in log.classes]))
    slots = fit.profile.arrival_rates.shape[1] if fit.profile else 1
    by_slot = count_by_hour(arrivals, slots)
    # The model expects this many in one hour of each slot. A slot that was watched for less than
    # an hour in all expects only what it had.
    hourly = by_slot * HOUR / np.maximum(watch.by_hour(slots), HOUR)
    return _crowding(arrivals, by_slot, hourly) or _burst(arrivals, by_slot, hourly, log)


def _crowding(arrivals: Floats, by_slot: Floats, hourly: Floats) -> str | None:
    """The pairs of customers who share an hour are about Poisson in number."""
    _, counts = np.unique(arrivals // HOUR, return_counts=True)
    pairs = float(counts @ (counts - 1)) / 2
    model_pairs = float(by_slot @ hourly) / 2
    if pairs > _CROWDED * model_pairs and stats.poisson.sf(pairs - 1, model_pairs) < _RARE:
        met, model_met = 2 * pairs / len(arrivals), 2 * model_pairs / len(arrivals)
        return (
            f"The load is uneven beyond the model: a customer arrives in an hour with {met:.3g} "
            f"others in the log, and {model_met:.3g} in the model. The longest gap is "
            f"{np.diff(arrivals).max() / HOUR:.3g} hours. Closing hours, bursts and a log that was "
            "kept in sittings all do that."
        )
    return None


def _burst(arrivals: Floats, by_slot: Floats, hourly: Floats, log: Log) -> str | None:
    """Find one hour, or else one day, whose excess makes up much of its slots' rates."""
    for name, length in (("hour", 1), ("day", HOURS_A_DAY)):
        periods, counts = np.unique(arrivals // (length * HOUR), return_counts=True)
        hours = periods[:, None] * length + np.arange(length)
        slots_in = hour_in_cycle(hours * HOUR, len(hourly))
        usual = hourly[slots_in].sum(axis=1)
        worst = int(np.argmax(counts - usual))
        in_its_slots = by_slot[np.unique(slots_in[worst])].sum()
        least_burst = max(_BURST_SHARE * in_its_slots, _BURST_SHARE_OF_ALL * len(arrivals))
        by_chance = len(periods) * stats.poisson.sf(counts[worst] - 1, usual[worst])
        if counts[worst] - usual[worst] > least_burst and by_chance < _RARE:
            return (
                f"One burst makes the load uneven beyond the model: the {name} from "
                f"{_name_of_hour(hours[worst, 0], log)} has {counts[worst]:,} arrivals for the "
                f"model's {usual[worst]:,.0f}. The fitted rates spread it over other days."
            )
    return None


def _name_of_hour(hour: float, log: Log) -> str:
    if log.has_dates:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(hours=hour)
        return f"{moment:%Y-%m-%d %H:%M}"
    return f"hour {hour:,.0f} on"


def peak_in_service(log: Log) -> int | None:
    if log.at_once is None or log.at_once.sum() < _FEWEST_ROWS:
        return None
    return int(np.searchsorted(log.at_once.cumsum(), _PEAK * log.at_once.sum()))


def _at_once(fit: "Fit", log: Log) -> str | None:
    """No more can be in service than there are servers. Servers by the hour are not checked."""
    servers = fit.scenario.servers
    peak = peak_in_service(log)
    if not isinstance(servers, int) or log.at_once is None or peak is None:
        return None
    if (share := log.at_once[servers + 1 :].sum() / log.at_once.sum()) <= _MOST_OVERLAPS:
        return None
    return (
        f"The log has up to {peak:,} customers in service at once, and the "
        f"scenario has {servers:,} servers. {share:.0%} of the services overlap beyond that, so "
        "there are more servers, or a customer has several rows, or a service includes its wait."
    )


def _on_duty(fit: "Fit", log: Log) -> str | None:
    """A profile's servers should be on duty only in hours in which the log has someone present."""
    if not fit.profile or log.stays is None:
        return None
    servers = fit.scenario.network.schedule.servers[:, 0]
    entries, exits, _ = log.stays
    is_closed = ~fit.profile.arrival_rates.any(axis=0)
    if is_closed.any():
        is_closed &= time_by_hour(entries, exits, len(servers)) == 0
    idle_share = servers @ is_closed / servers.sum()
    if idle_share <= _TOLERANCE:
        return None
    load = fit.scenario.load
    return (
        f"The scenario keeps servers on duty in {np.count_nonzero(servers * is_closed)} closed "
        f"hours, in which the log has nobody. So its load is {load:.2f}, for "
        f"{load / (1 - idle_share):.2f} while open, and it clears its queues overnight."
    )


def _waits(fit: "Fit") -> str | None:
    """The log is one short run of the system, so its mean wait has an error like a simulation's."""
    if not fit.waits:
        return None
    log_wait, model_wait, model_error = fit.waits
    arrival_rate = sum(c.mean_arrival_rate for c in fit.scenario.classes)
    simulated_time = affordable_duration(fit.scenario)
    simulated_rows = arrival_rate * simulated_time
    log_error = model_error * math.sqrt(simulated_rows / sum(c.rows for c in fit.classes))
    if not _differ(log_wait, model_wait, math.hypot(log_error, model_error)):
        return None
    return (
        f"The log's mean wait is {log_wait:.3g}, and the model's {model_wait:.3g}. "
        "The number of servers may be wrong, or may vary."
    )
