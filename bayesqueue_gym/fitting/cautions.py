"""What can move a rate although every value was read. Each gives no sentence, or one."""

import re
from collections.abc import Sequence

import numpy as np

from bayesqueue_gym.fitting.numbers import Floats, tick_of
from bayesqueue_gym.fitting.table import Table, column_key

_THING = "ticket|case|incident|issue|request|order|call|visit|job|unique"
_ID = rf"({_THING})?(id|no|nr|number|key|#)|ticket|case|incident"


def outliers(name: str, flag: str, values: Floats, rows: Floats) -> list[str]:
    """A row that alone moves a mean by a tenth, and that the next largest do not lead up to."""
    positive = values[values > 0]
    if len(positive) < 10:
        return []
    few = min(5, len(positive) // 10)
    top = np.sort(np.partition(positive, -few - 1)[-few - 1 :])
    rise = top[-1] / (positive.sum() - top[-1])
    if rise < 0.1 or top[-1] < 8 * top[0]:
        return []
    row = rows[np.nanargmax(values)]
    return [
        f"Row {row:,} alone raises the mean {flag} of {name} by {rise:.0%}. Check that it is real."
    ]


def repeated_arrivals(by_class: Sequence[Floats]) -> list[str]:
    """By chance, two arrivals share a tick of the clock half as often as they are one apart."""
    tick = min(tick_of(by_class[0]) or 1e-3, 60)
    same = apart = repeats = 0.0
    for arrivals in by_class:
        ticks, counts = np.unique(np.round(arrivals / tick), return_counts=True)
        same += float(counts @ (counts - 1)) / 2
        repeats += len(arrivals) - len(ticks)
        apart += (counts[1:] * counts[:-1]) @ (np.diff(ticks) == 1) / 2
    if same - apart < max(4 * apart**0.5, 0.1 * apart, 0.02 * sum(map(len, by_class)), 2):
        return []
    return [
        f"{repeats:,.0f} rows repeat the class and the arrival of another, and each counts as a "
        "customer. If they are rows of one, name its column with --id."
    ]


def repeated_ids(table: Table) -> list[str]:
    """A column that is named like an id, and whose values come again among the first rows. A
    counter that merely starts over comes again in other classes too."""
    places = [j for j, name in enumerate(table.header) if re.fullmatch(_ID, column_key(name))]
    (kind,) = table.places["class"]
    chunk = next(table.chunks([kind, *places]), None) if places else None
    for place in (place for place in places if place != kind):
        if chunk is None or str(place) not in chunk.columns:
            break
        rows = chunk.filter(chunk[str(place)] != "").select(str(place), str(kind))
        ids, pairs = rows[str(place)].n_unique(), rows.n_unique()
        if (
            max(len(rows) / 100, 10) <= ids < 0.9 * len(rows)
            and pairs - ids < (len(rows) - ids) / 5
        ):
            name = table.name_of(place)
            return [
                f"The values of {name!r} repeat, and each row counts as a customer. If they are "
                f"rows of one, pass --id {name!r}."
            ]
    return []


def closed_hours(counts: Floats, seconds: Floats) -> list[str]:
    """From the arrivals and the time watched in each hour of the day."""
    expected = seconds * counts.sum() / seconds.sum()
    is_closed = counts <= 0.03 * expected
    runs = [(int(np.argmin(np.roll(is_closed, -hour))), hour) for hour in range(24)]
    length, closes = max(runs)
    shut = np.roll(expected, -closes)[:length].sum()
    if shut < max(15, 0.05 * counts.sum()):
        return []
    hours = f"{(closes + length) % 24:02}:00-{closes or 24:02}:00"
    return [
        f"Hardly anyone arrives outside {hours}, and the other hours lower the arrival rates by "
        f"{shut / counts.sum():.0%}. Pass --between {hours}, or --profile."
    ]
