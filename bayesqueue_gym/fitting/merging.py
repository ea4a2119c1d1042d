"""Several rows for one customer, merged into one."""

import numpy as np
import polars as pl

from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.reading import NO_CLASS

_AMOUNTS = ("service", "wait", "reward")


def _is_total(frame: pl.DataFrame, name: str) -> bool:
    """Whether a customer's rows repeat one amount, or hold a running total. If not, they add up."""
    own = pl.col(name)
    steps = frame.filter(own > 0).select(own.diff().over("id")).to_series().drop_nulls()
    return bool(2 * (steps == 0).sum() > len(steps) or (len(steps) >= 10 and (steps >= 0).all()))


def merge_by_id(columns: dict[str, Floats]) -> tuple[dict[str, Floats], str]:
    """A customer has the first arrival and start, the last end and class, and was served if any
    row says so. The sentence says what was done."""
    floats = pl.col(pl.Float64)
    frame = pl.DataFrame(columns).with_columns(pl.when(floats.is_finite()).then(floats))
    frame = frame.unique(
        [name for name in columns if name != "row"], keep="first", maintain_order=True
    )
    frame = frame.sort(
        [name for name in ("arrival", "start", "end", "row") if name in columns], nulls_last=True
    )
    parts = [
        pl.col(name).min() for name in ("row", "outcome", "arrival", "start") if name in columns
    ]
    parts += [pl.col("end").max()] * ("end" in columns)
    parts += [pl.col("class").filter(pl.col("class") != NO_CLASS).last().fill_null(NO_CLASS)]
    added = [name for name in _AMOUNTS if name in columns and not _is_total(frame, name)]
    for name in (name for name in _AMOUNTS if name in columns):
        own = pl.col(name)
        parts.append(
            pl.when(own.count() > 1)
            .then(own.sum() if name in added else own.max())
            .otherwise(own.max())
        )
    merged = frame.group_by("id").agg(parts).drop("id").sort("row")
    note = f"{len(columns['row']):,} rows were merged into {len(merged):,} customers"
    note += f", with each one's {' and '.join(added)} added up" * bool(
        added and len(merged) < len(frame)
    )
    return {own.name: np.array(own.to_numpy()) for own in merged}, f"{note}."
