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
"""The names are listed by hours ahead of UTC. An ambiguous one matters only beside another zone."""
_HOURS = {name: hours for hours, names in _NAMES.items() for name in names.split()}
_SHIFT = r"[-+−]\d\d?(?::?\d\d)?"
_ZONE = rf"(?i)\s*(?:(?:utc|gmt)?\s*{_SHIFT}(?:\s+\(?[a-z]{{3,4}}\)?)?|{'|'.join(_HOURS)})$"


def _offset(zone: str) -> float:
    if found := re.search(r"([-+−])(\d\d?)(?::?(\d\d))?\b", zone):
        sign, hours, minutes = found.groups()
        seconds = 3_600 * int(hours) + 60 * int(minutes or 0)
        return seconds if sign == "+" else -seconds
    return 3_600 * _HOURS.get(zone.strip().lower(), math.nan)


def split_zones(times: pl.Series) -> tuple[pl.Series, Floats]:
    """Return the times without their zones, and each one's seconds ahead of UTC, or NaN."""
    if not times.str.contains(r"[^\d:.]").any():
        return times, np.full(len(times), np.nan)
    zones = times.str.extract(f"({_ZONE})").fill_null("")
    return times.str.replace(_ZONE, ""), by_value(zones, _offset)
