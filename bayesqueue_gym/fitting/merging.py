"""Several rows for one customer, merged into one."""

import numpy as np
import polars as pl

from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.reading import FIRST_OTHER_OUTCOME, NO_CLASS

_AMOUNTS = ("service", "wait", "reward")
_PART = 2**19
"""About this many rows are merged at a time, to spare memory."""
_FEWEST_STEPS = 10
"""It takes this many steps without a fall to show that an amount is a running total."""


def _is_total(frame: pl.DataFrame, name: str) -> bool:
    """Tell whether a customer's rows repeat one amount or hold a running total, and do not add."""
    amount = pl.col(name)
    steps = frame.filter(amount > 0).select(amount.diff().over("id")).to_series().drop_nulls()
    mostly_repeats = 2 * (steps == 0).sum() > len(steps)
    return bool(mostly_repeats or (len(steps) >= _FEWEST_STEPS and (steps >= 0).all()))


def _repeats(columns: dict[str, Floats], ids: Floats, chosen: Floats) -> pl.DataFrame:
    """Return the chosen rows that share their id, in order of time, each with its ``place``."""
    chosen = chosen[pl.Series(ids[chosen]).is_duplicated().to_numpy()]
    frame = pl.DataFrame({name: column[chosen] for name, column in columns.items()})
    floats = pl.col(pl.Float64)
    moments = [name for name in ("arrival", "start", "end") if name in columns]
    frame = frame.with_columns(
        pl.when(floats.is_finite()).then(floats), id=ids[chosen], place=chosen
    )
    return frame.sort([*moments, "place"], nulls_last=True)


def _merged(frame: pl.DataFrame, added: list[str]) -> pl.DataFrame:
    firsts = pl.col([n for n in ("place", "outcome", "arrival", "start") if n in frame.columns])
    parts = [firsts.min()]
    if "end" in frame.columns:
        parts.append(pl.col("end").max())
    parts += [pl.col("class").filter(pl.col("class") != NO_CLASS).last().fill_null(NO_CLASS)]
    for name in _AMOUNTS:
        if name in frame.columns:
            amount = pl.col(name)
            total = amount.sum() if name in added else amount.max()
            parts.append(pl.when(amount.count() > 1).then(total).otherwise(amount.max()))
    return frame.group_by("id").agg(parts).drop("id")


def merge_by_id(columns: dict[str, Floats]) -> str:
    """Merge the rows in place, and say what was done. A customer has the first arrival and start,
    the last end and class, and was served if any row says so.

    A row with another outcome than served or abandoned gives its moments, and no amount."""
    ids = columns.pop("id")
    amounts = [name for name in _AMOUNTS if name in columns]
    is_other = columns["outcome"] >= FIRST_OTHER_OUTCOME
    ignored = [name for name in amounts if (columns[name][is_other] > 0).any()]
    for name in amounts:
        columns[name][is_other] = np.nan
    added: list[str] | None = None
    kept = np.ones(len(ids), np.bool_)
    parts = (ids % (1 + len(ids) // _PART)).astype(np.uint8)
    for part in np.unique(parts):
        frame = _repeats(columns, ids, np.flatnonzero(parts == part))
        if frame.is_empty():
            continue
        kept[frame["place"].to_numpy()] = False
        frame = frame.unique(["id", *columns.keys() - {"row"}], keep="first", maintain_order=True)
        if added is None:
            has_several = frame["id"].is_duplicated().any()
            added = [name for name in amounts if has_several and not _is_total(frame, name)]
        merged = _merged(frame, added)
        places = merged.drop_in_place("place").to_numpy()
        kept[places] = True
        for series in merged:
            columns[series.name][places] = series.to_numpy()
    for name in columns:
        columns[name] = columns[name][kept]
    note = f"{len(ids):,} rows were merged into {kept.sum():,} customers"
    note += f", with each one's {' and '.join(added)} added up." if added else "."
    if ignored:
        note += (
            f" No {' or '.join(ignored)} was taken from a row with an outcome that is not named."
        )
    return note
