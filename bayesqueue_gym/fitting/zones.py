"""The zone at the end of a time of day."""

import math
import re

import numpy as np
import polars as pl

from bayesqueue_gym.fitting.numbers import Floats, by_value

_NAMES = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "cst mdt",
    -5: "est cdt",
    -4: "ast edt",
    -3: "adt brt art",
    0: "z ut utc gmt wet",
    1: "cet mez bst west wat",
    2: "cest mesz eet sast",
    3: "eest msk eat",
    4: "gst",
    5: "pkt",
    5.5: "ist",
    7: "ict wib",
    8: "sgt hkt pht awst",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
"""By hours ahead of UTC. A name with several meanings matters only beside another zone."""
_HOURS = {name: hours for hours, names in _NAMES.items() for name in names.split()}
_SHIFT = r"[-+−]\d\d?(?::?\d\d)?"
_ZONE = rf"(?i)\s*(?:(?:utc|gmt)?\s*{_SHIFT}(?:\s+\(?[a-z]{{3,4}}\)?)?|{'|'.join(_HOURS)})$"


def _offset(zone: str) -> float:
    if found := re.search(r"([-+−])(\d\d?)(?::?(\d\d))?\b", zone):
        return (3_600 * int(found[2]) + 60 * int(found[3] or 0)) * (1 if found[1] == "+" else -1)
    return 3_600 * _HOURS.get(zone.strip().lower(), math.nan)


def split_zones(times: pl.Series) -> tuple[pl.Series, Floats]:
    """The times without their zones, and the seconds by which each is ahead of UTC, or NaN."""
    if not times.str.contains(r"[^\d:.]").any():
        return times, np.full(len(times), np.nan)
    zones = times.str.extract(f"({_ZONE})").fill_null("")
    return times.str.replace(_ZONE, ""), by_value(zones, _offset)
