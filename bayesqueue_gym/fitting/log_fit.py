"""``fit``: a scenario from a log."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesqueue_gym.errors import MissingExtraError
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.fields import parse
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.system import progress

if TYPE_CHECKING:
    from bayesqueue_gym.fitting.result import ClassFit, Fit
    from bayesqueue_gym.model.scenario import Scenario

_SUSPECT_LOAD = 1.5
"""Impatient customers make a load above 1 bearable, but this much suggests a wrong flag."""


def fit(
    log: str | os.PathLike[str],
    class_column: str,
    discount_rate: float,
    *,
    name: str | None = None,
    **options: Any,
) -> "Fit":
    """Estimate a scenario from a CSV or TSV log with one row for each customer.

    It needs the ``fit`` extra. What is ambiguous raises ``InputError``, which names the flag of
    ``bayesqueue fit`` that settles it. Each flag is an option here: ``--arrival-rate`` is
    ``arrival_rate``.

    Args:
        log: The file.
        class_column: The column that holds each customer's class.
        discount_rate: Per ``unit``. One over it is how far ahead the scheduler cares.
        name: The scenario's name. By default the log's.
        **options: ``arrival`` or ``arrival_rate``; ``service``, or ``start`` and ``end``; and any
            of ``wait``, ``outcome``, ``served``, ``abandoned``, ``reward``, ``success``,
            ``family``, ``prior_share``, ``servers``, ``preemptive``, ``unit``, ``between``,
            ``encoding``, ``decimal``, ``dates`` and ``clock``.
    """
    given = {"class_column": class_column, "discount_rate": discount_rate, **options}
    request = parse(Request, {key: value for key, value in given.items() if value is not None}, "")
    MissingExtraError.check("Fitting a log", "fit", "polars")
    from bayesqueue_gym.fitting import checks, rates
    from bayesqueue_gym.fitting.reading import display_name, read_log
    from bayesqueue_gym.fitting.result import ClassFit, Fit
    from bayesqueue_gym.fitting.rewards import fit_rewards
    from bayesqueue_gym.fitting.table import Table

    path, unit = Path(log), request.seconds
    with progress.task("Reading the log"):
        read = read_log(Table(path, request.columns, request.encoding), request)
    watch = rates.watch_of(read, request)
    classes = [
        ClassFit(
            own.name,
            own.count,
            rates.arrival_rate(own, read, watch, request),
            rates.service_rate(own.services, unit),
            rates.abandonment_rate(own, unit) if request.abandoned else None,
            reward,
            *checks.observed_waits(own, unit),
        )
        for own, reward in zip(read.classes, fit_rewards(read.classes, request), strict=True)
    ]
    label = display_name((name or path.stem).encode(errors="replace").decode())
    scenario = _scenario(label or "log", classes, request)
    found = checks.check_log(read, watch, [c.abandonment_rate for c in scenario.classes], request)
    predictions = None
    if traffic.lasting_load(scenario.network) >= 1 or scenario.load >= _SUSPECT_LOAD:
        found.misfits.insert(0, _overload(scenario, traffic.lasting_load(scenario.network)))
        warnings.warn(found.misfits[0], stacklevel=2)
    if traffic.lasting_load(scenario.network) < 1 and any(
        len(c.served_waits) for c in read.classes
    ):
        predictions, settled = checks.predict_waits(scenario)
        if not settled:
            found.misfits.append(
                "The simulated queues were still growing, so its waits are too low."
            )
    return Fit(
        scenario, tuple(classes), request, read.rows, read.omissions, watch, found, predictions
    )


def _scenario(name: str, classes: "list[ClassFit]", request: Request) -> "Scenario":
    preemptive = request.servers == 1 if request.preemptive is None else request.preemptive
    return load_scenario(
        {"name": name, "discount_rate": request.discount_rate, "servers": request.servers}
        | {"preemptive": preemptive, "classes": [c.to_table() for c in classes]}
    )


def _overload(scenario: "Scenario", lasting: float) -> str:
    effect = "queues grow without end" if lasting >= 1 else "many customers abandon"
    return (
        f"The work that arrives would keep {scenario.load * scenario.servers:.3g} servers busy, "
        f"and the scenario has {scenario.servers:,}, so {effect}. Check --servers and --unit."
    )
