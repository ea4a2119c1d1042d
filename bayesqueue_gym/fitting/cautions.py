"""Cautions about what can move a rate although every value was read.

Each function returns a list that holds one sentence or none.
"""

import re
from collections.abc import Sequence

import numpy as np

from bayesqueue_gym.fitting.hours import HOURS_A_DAY
from bayesqueue_gym.fitting.numbers import Floats, tick_of
from bayesqueue_gym.fitting.table import Table, column_key

_THING = "ticket|case|incident|issue|request|order|call|visit|job|unique"
_ID = rf"({_THING})?(id|no|nr|number|key|#)|ticket|case|incident"
_FEWEST_VALUES = 10
_OUTLIER_RISE = 0.1
"""An outlier raises the mean by at least this share."""
_OUTLIER_RATIO = 8
"""An outlier is at least this many times the value that ranks a few places below it."""
_FINEST_TICK, _COARSEST_TICK = 1e-3, 60
_CLOSED_SHARE = 0.03
"""An hour is closed if it has at most this share of the arrivals that a steady rate gives."""


def outliers(name: str, flag: str, values: Floats, rows: Floats) -> list[str]:
    """Name a row that alone moves a mean by a tenth, and lies far above the next largest."""
    positive = values[values > 0]
    if len(positive) < _FEWEST_VALUES:
        return []
    few = min(5, len(positive) // 10)
    top = np.sort(np.partition(positive, -few - 1)[-few - 1 :])
    rise = top[-1] / (positive.sum() - top[-1])
    if rise < _OUTLIER_RISE or top[-1] < _OUTLIER_RATIO * top[0]:
        return []
    row = rows[np.nanargmax(values)]
    return [
        f"Row {row:,} alone raises the mean {flag} of {name} by {rise:.0%}. Check that it is real."
    ]


def repeated_arrivals(by_class: Sequence[Floats]) -> list[str]:
    """Say if more rows share a class and an arrival than chance explains.

    By chance, two arrivals share a tick of the clock half as often as they are one tick apart.
    """
    tick = min(tick_of(by_class[0]) or _FINEST_TICK, _COARSEST_TICK)
    same = apart = repeats = 0.0
    for arrivals in by_class:
        ticks, counts = np.unique(np.round(arrivals / tick), return_counts=True)
        same += float(counts @ (counts - 1)) / 2
        repeats += len(arrivals) - len(ticks)
        apart += (counts[1:] * counts[:-1]) @ (np.diff(ticks) == 1) / 2
    least_excess = max(4 * apart**0.5, 0.1 * apart, 0.02 * sum(map(len, by_class)), 2)
    if same - apart < least_excess:
        return []
    return [
        f"{repeats:,.0f} rows repeat the class and the arrival of another, and each counts as a "
        "customer. If they are rows of one, name its column with --id."
    ]


def repeated_ids(table: Table) -> list[str]:
    """Name a column that is called like an id, and whose values repeat among the first rows.

    A counter that merely starts over is not named, since its values come again in other classes.
    """
    places = [j for j, name in enumerate(table.header) if re.fullmatch(_ID, column_key(name))]
    (class_place,) = table.places["class"]
    chunk = next(table.chunks([class_place, *places]), None) if places else None
    for place in places:
        if place == class_place:
            continue
        if chunk is None or str(place) not in chunk.columns:
            break
        rows = chunk.filter(chunk[str(place)] != "").select(str(place), str(class_place))
        ids = rows[str(place)].n_unique()
        pairs = rows.n_unique()
        ids_repeat = max(len(rows) / 100, 10) <= ids < 0.9 * len(rows)
        repeats_keep_class = pairs - ids < (len(rows) - ids) / 5
        if ids_repeat and repeats_keep_class:
            name = table.name_of(place)
            return [
                f"The values of {name!r} repeat, and each row counts as a customer. If they are "
                f"rows of one, pass --id {name!r}."
            ]
    return []


def closed_hours(counts: Floats, seconds: Floats) -> list[str]:
    """Name the open hours, given the arrivals and the seconds watched in each hour of the day."""
    expected = seconds * counts.sum() / seconds.sum()
    is_closed = counts <= _CLOSED_SHARE * expected
    runs = [(int(np.argmin(np.roll(is_closed, -hour))), hour) for hour in range(HOURS_A_DAY)]
    length, closes = max(runs)
    shut = np.roll(expected, -closes)[:length].sum()
    if shut < max(15, 0.05 * counts.sum()):
        return []
    opens = (closes + length) % HOURS_A_DAY
    hours = f"{opens:02}:00-{closes or HOURS_A_DAY:02}:00"
    return [
        f"Hardly anyone arrives outside {hours}, and the other hours lower the arrival rates by "
        f"{shut / counts.sum():.0%}. Pass --between {hours}, or --profile."
    ]
