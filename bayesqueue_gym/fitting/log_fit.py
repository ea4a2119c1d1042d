"""``fit``, which estimates a scenario from a log with a row for each customer.

It reads the log, estimates each class's rates and rewards, and builds the scenario. Then it
simulates the scenario's waits, and checks the log against the model's assumptions.

The *watch* is the time during which arrivals were logged. A *profile* gives the arrival rates for
each hour of a day or of a week. With a profile and no ``servers``, the *staffing* chooses each
hour's servers so that the model's queue is near the log's. The *lasting load* is the load of the
classes that lose nobody: at 1 or more, their queues grow without end.

Most of ``fitting`` is imported inside the functions, once the ``fit`` extra is known to be there.
"""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesqueue_gym.errors import InputError, MissingExtraError
from bayesqueue_gym.fitting.request import DAY, SECONDS, Request
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.fields import parse
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.support import progress

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.customers import Log
    from bayesqueue_gym.fitting.profile import Profile
    from bayesqueue_gym.fitting.rates import Watch
    from bayesqueue_gym.fitting.result import ClassFit, Fit
    from bayesqueue_gym.model.scenario import Scenario

_FEWEST_DAYS_FOR_WEEK = 4
"""A weekly profile is refused for a log that spans fewer days than this."""
_NEARLY_A_WEEK = 6
_NEARLY_A_DAY = 0.95
"""A log that spans this many days is taken to cover the whole cycle of its profile."""


def fit(
    log: Any,
    class_column: str,
    discount_rate: float,
    *,
    name: str | None = None,
    **options: Any,
) -> "Fit":
    """Estimate a scenario from a log of customers.

    It needs the ``fit`` extra. What is ambiguous raises ``InputError``, which names the flag of
    ``bayesqueue fit`` that settles it. Each flag is an option here: ``--arrival-rate`` is
    ``arrival_rate``.

    Args:
        log: A polars or pandas dataframe, or a file: CSV, TSV, Excel or Parquet, which may be
            compressed or the one file of an archive.
        class_column: The column that holds each customer's class.
        discount_rate: Per ``unit``. One over it is how far ahead the scheduler cares.
        name: The scenario's name. By default the log's.
        **options: ``arrival`` or ``arrival_rate``; ``service``, or ``start`` and ``end``; and any
            of ``wait``, ``outcome``, ``served``, ``abandoned``, ``reward``, ``success``,
            ``family``, ``prior_share``, ``servers``, ``preemptive``, ``profile``, ``unit``,
            ``variability``, ``between``, ``id_column``, ``columns``, ``sheet``, ``encoding``,
            ``decimal``, ``dates`` and ``clock``.
    """
    given = {"class_column": class_column, "discount_rate": discount_rate, **options}
    request = parse(Request, {key: value for key, value in given.items() if value is not None}, "")
    MissingExtraError.check("Fitting a log", "fit", "polars")
    from bayesqueue_gym.fitting.advice import tried_advice

    def refit(other: Request) -> "Fit":
        """Servers do not change how the log is read, and a profile does only across time zones."""
        ignored = {"servers", "preemptive"} | (set() if parsed.has_zones else {"profile"})
        reads_alike = other.model_dump(exclude=ignored) == request.model_dump(exclude=ignored)
        return _fit(parsed if reads_alike else _read(log, other), other, source, name)

    source = os.fspath(log) if isinstance(log, str | os.PathLike) else ""
    parsed = _read(log, request)
    result = _fit(parsed, request, source, name)
    result = dataclasses.replace(result, advice=tuple(tried_advice(result, parsed, refit)))
    # A profile would refine the model. Any other advice puts the rates themselves in doubt.
    advised = (text for other, text in result.advice if other.profile == request.profile)
    for sentence in (*result.disagreements.values(), *result.cautions, *advised):
        warnings.warn(sentence, stacklevel=2)
    return result


def _fit(parsed: "Log", request: Request, source: str, name: str | None) -> "Fit":
    from bayesqueue_gym.fitting import agreement, checks, prediction, rates
    from bayesqueue_gym.fitting.profile import profile_of
    from bayesqueue_gym.fitting.reading import display_name
    from bayesqueue_gym.fitting.result import Fit

    watch = rates.watch_of(parsed, request)
    by_hour = None
    if watch and request.profile:
        by_hour = profile_of(parsed, watch, _hours(parsed, request))
    classes = _fit_classes(parsed, watch, by_hour, request)

    given_name = name or Path(source.removesuffix(".gz")).stem
    label = display_name(given_name.encode(errors="replace").decode())
    scenario = _scenario(label or "log", classes, by_hour, request)

    lasting_load = traffic.lasting_load(scenario.events)
    predicted = prediction.Predicted()
    if lasting_load < 1 and any(len(c.served_waits) for c in parsed.classes):
        predicted = prediction.predict_waits(scenario)
    # The staffing treats all classes as one, so the simulated queues may miss the log's. The
    # servers are then chosen once more, and the new ones are kept if their queues are nearer.
    if by_hour and request.servers is None and (corrected := by_hour.corrected(predicted.waiting)):
        restaffed = _scenario(scenario.label, classes, corrected, request)
        if traffic.lasting_load(restaffed.events) < 1:
            predicted_again = prediction.predict_waits(restaffed)
            if by_hour.miss(predicted_again.waiting) < by_hour.miss(predicted.waiting):
                scenario = restaffed
                predicted = predicted_again

    abandonment_rates = [c.abandonment_rate for c in scenario.classes]
    checked = checks.check_log(parsed, watch, abandonment_rates, request)
    if not predicted.settled:
        checked.misfits.append("The simulated queues were still growing, so its waits are too low.")
    result = Fit(
        scenario=scenario,
        classes=tuple(classes),
        request=request,
        rows=parsed.rows,
        left_out=parsed.omissions,
        watch=watch,
        checks=checked,
        predictions=predicted.classes,
        cautions=tuple(parsed.cautions),
        notes=tuple(parsed.notes),
        profile=by_hour,
        model_waiting=predicted.waiting,
        source=source,
    )
    return dataclasses.replace(result, disagreements=agreement.disagreements(result, parsed))


def _read(log: Any, request: Request) -> "Log":
    from bayesqueue_gym.fitting.cautions import repeated_ids
    from bayesqueue_gym.fitting.customers import customers_of
    from bayesqueue_gym.fitting.reading import read_rows
    from bayesqueue_gym.fitting.sources import open_log

    with progress.task("Reading the log"), open_log(log, request) as table:
        parsed = customers_of(read_rows(table, request), request)
        if not request.id_column:
            parsed.likely_id = repeated_ids(table)
    if parsed.likely_id:
        parsed.cautions.append(
            f"The values of {parsed.likely_id!r} repeat, and each row counts as a customer."
        )
    return parsed


def _hours(log: "Log", request: Request) -> int:
    """Return the number of hours in the profile's cycle, if the log is long enough for it."""
    from bayesqueue_gym.fitting.hours import HOURS_A_DAY, WEEK

    days = (log.span[1] - log.span[0]) / DAY if log.span else 0
    if request.profile == "week" and days < _FEWEST_DAYS_FOR_WEEK:
        raise InputError(f"--profile: the log covers {days:.2g} days. Accepted for so few: day.")
    if days < (_NEARLY_A_WEEK if request.profile == "week" else _NEARLY_A_DAY):
        log.notes.append(
            f"It covers less than a {request.profile}, and nobody arrives in the rest."
        )
    return WEEK if request.profile == "week" else HOURS_A_DAY


def _fit_classes(
    log: "Log", watch: "Watch | None", by_hour: "Profile | None", request: Request
) -> "list[ClassFit]":
    """Estimate each class's rates, in the request's unit of time, and its rewards."""
    from bayesqueue_gym.fitting import rates
    from bayesqueue_gym.fitting.result import ClassFit
    from bayesqueue_gym.fitting.rewards import fit_rewards
    from bayesqueue_gym.fitting.variability import shape_with

    unit = request.seconds
    waited = [rates.time_waited(c, log) / unit for c in log.classes]
    has_patience = bool(request.abandoned) and all(map(math.isfinite, waited))
    anyone_abandons = any(c.abandonments for c in log.classes)
    if anyone_abandons and not any(len(c.abandoned_waits) for c in log.classes):
        if has_patience:
            effect = "are taken to have waited as the served did."
        else:
            effect = "the model has no abandonment."
        log.cautions.append(f"Nobody who gave up has a wait. They count as arrivals, and {effect}")
    rewards = fit_rewards(log.classes, request)
    classes: list[ClassFit] = []
    for k, (customers, reward) in enumerate(zip(log.classes, rewards, strict=True)):
        scv = float(customers.services.var(ddof=1) / customers.services.mean() ** 2)
        fitted = ClassFit(
            name=customers.name,
            rows=customers.count,
            arrival_rate=rates.arrival_rate(customers, log, watch, request),
            service_rate=rates.service_rate(customers.services, unit, customers.unfinished),
            abandonment_rate=rates.abandonment_rate(customers, waited[k]) if has_patience else None,
            reward=reward,
            mean_wait=waited[k] / customers.count,
            abandoned_share=customers.abandonments / customers.count
            if request.abandoned
            else math.nan,
            hourly_rates=tuple((by_hour.arrival_rates[k] * unit).tolist()) if by_hour else (),
            service_scv=scv,
            service_shape=shape_with(scv) if request.variability else None,
        )
        classes.append(fitted)
    return classes


def _scenario(
    name: str, classes: "list[ClassFit]", by_hour: "Profile | None", request: Request
) -> "Scenario":
    """Build the scenario. Unless servers are given, it has one, or the staffing of its profile."""
    from bayesqueue_gym.fitting.profile import staffing

    servers: Any = request.servers or 1
    if by_hour and request.servers is None:
        # The staffing takes rates per second, and one abandonment rate for all classes together.
        seconds_waited = sum(c.mean_wait * c.rows for c in classes) * request.seconds
        abandonments = sum(c.abandoned_share * c.rows for c in classes if c.abandonment_rate)
        service_rates = [c.service_rate.value / request.seconds for c in classes]
        abandonment_rate = abandonments / seconds_waited if seconds_waited > 0 else 0.0
        servers = staffing(by_hour, service_rates, abandonment_rate)
    return load_scenario(
        {
            "name": name,
            "discount_rate": request.discount_rate,
            "servers": servers,
            "preemptive": servers == 1 if request.preemptive is None else request.preemptive,
            "slot_length": SECONDS["hours"] / request.seconds if by_hour else None,
            "classes": [c.to_table() for c in classes],
        }
    )
