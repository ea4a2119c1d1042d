"""Cautions about a log whose values were all readable, but may still give misleading rates.

The first two functions return a list that holds one sentence or none. The others find the values
of flags that ``advice.py`` then tries.
"""

import re
from collections.abc import Sequence

import numpy as np

from bayesqueue_gym.fitting.hours import HOURS_A_DAY
from bayesqueue_gym.fitting.numbers import Floats, tick_of
from bayesqueue_gym.fitting.table import Table, column_key

_THING = "ticket|case|incident|issue|request|order|call|visit|job|unique"
_ID = rf"({_THING})?(id|no|nr|number|key|#)|ticket|case|incident"
"""This matches the name of a column that is likely to identify the customer."""
_FEWEST_VALUES = 10
"""No outlier is sought among fewer positive values than this."""
_OUTLIER_RISE = 0.1
"""An outlier raises the mean by at least this share."""
_OUTLIER_RATIO = 8
"""An outlier is at least this many times the value that ranks a few places below it."""
_VALUES_PER_PLACE, _MOST_PLACES = 10, 5
"""Those few places are one for every so many values, up to this greatest number."""
_FINEST_TICK, _COARSEST_TICK = 1e-3, 60
"""The tick of a log's clock is taken to lie between these numbers of seconds."""
_CHANCE_DEVIATIONS = 4
"""Pairs of equal arrivals must exceed their chance number by this many standard deviations."""
_EXCESS_OVER_CHANCE, _EXCESS_OVER_ROWS = 0.1, 0.02
"""The excess must also reach these shares of the chance number and of the rows."""
_FEWEST_EXCESS_PAIRS = 2
_FEWEST_IDS, _MOST_ROWS_PER_ID = 10, 100
"""A column with fewer distinct values, or with more rows for each, holds categories and not ids."""
_DISTINCT_SHARE = 0.9
"""Ids repeat if the distinct ones are fewer than this share of the rows."""
_REPEATS_PER_CHANGE = 5
"""Repeated ids keep their class if fewer than one in this many repeats has a new class."""
_CLOSED_SHARE = 0.03
"""An hour is closed if it has at most this share of the arrivals that a steady rate gives."""
_FEWEST_MISSED, _LEAST_MISSED_SHARE = 15, 0.05
"""Closed hours are named if a steady rate gives them this many arrivals, and this share of all."""


def outliers(name: str, flag: str, values: Floats, rows: Floats) -> list[str]:
    """Name a row that alone moves a mean by a tenth, and lies far above the next largest."""
    positive = values[values > 0]
    if len(positive) < _FEWEST_VALUES:
        return []
    few = min(_MOST_PLACES, len(positive) // _VALUES_PER_PLACE)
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
    same_pairs = 0.0
    chance_pairs = 0.0
    repeats = 0.0
    for arrivals in by_class:
        ticks, counts = np.unique(np.round(arrivals / tick), return_counts=True)
        same_pairs += float(counts @ (counts - 1)) / 2
        repeats += len(arrivals) - len(ticks)
        chance_pairs += (counts[1:] * counts[:-1]) @ (np.diff(ticks) == 1) / 2
    least_excess = max(
        _CHANCE_DEVIATIONS * chance_pairs**0.5,
        _EXCESS_OVER_CHANCE * chance_pairs,
        _EXCESS_OVER_ROWS * sum(map(len, by_class)),
        _FEWEST_EXCESS_PAIRS,
    )
    if same_pairs - chance_pairs < least_excess:
        return []
    return [
        f"{repeats:,.0f} rows repeat the class and the arrival of another, and each counts as a "
        "customer."
    ]


def repeated_ids(table: Table) -> str | None:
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
        fewest_ids = max(len(rows) / _MOST_ROWS_PER_ID, _FEWEST_IDS)
        ids_repeat = fewest_ids <= ids < _DISTINCT_SHARE * len(rows)
        repeats_keep_class = pairs - ids < (len(rows) - ids) / _REPEATS_PER_CHANGE
        if ids_repeat and repeats_keep_class:
            return table.name_of(place)
    return None


def open_hours(counts: Floats, seconds: Floats) -> str | None:
    """Name the open hours, given the arrivals and the seconds watched in each hour of the day."""
    expected = seconds * counts.sum() / seconds.sum()
    is_closed = counts <= _CLOSED_SHARE * expected
    # Each run is the number of closed hours in a row, and the hour from which they are counted.
    runs = [(int(np.argmin(np.roll(is_closed, -hour))), hour) for hour in range(HOURS_A_DAY)]
    length, closes = max(runs)
    missed = np.roll(expected, -closes)[:length].sum()
    if missed < max(_FEWEST_MISSED, _LEAST_MISSED_SHARE * counts.sum()):
        return None
    opens = (closes + length) % HOURS_A_DAY
    return f"{opens:02}:00-{closes or HOURS_A_DAY:02}:00"
