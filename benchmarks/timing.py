"""Timing two things in turn."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Race(NamedTuple):
    work: str
    peer: str
    ours: str
    theirs: str
    ratio: float
    target: float | None

    def cells(self) -> list[str]:
        verdict = ""
        if self.target is not None:
            verdict = f"{_times(self.target)} {'met' if self.ratio >= self.target else 'MISSED'}"
        return [self.work, self.ours, self.peer, self.theirs, _times(self.ratio), verdict]


def _times(ratio: float) -> str:
    """A ratio of speeds. Below 1 it is given as one of times."""
    shown = max(ratio, 1 / ratio)
    return f"{shown:,.{0 if shown >= 100 else 1 if shown >= 1.5 else 2}f}×" + " the time" * (
        ratio < 1
    )


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_seconds(work: Callable[[], Any], rounds: int = 3) -> float:
    work()
    return statistics.median(seconds(work) for _ in range(rounds))


def rate(count: float, unit: str) -> str:
    return f"{count / 1e6:,.1f}M {unit}/s" if count >= 1e6 else f"{count / 1e3:,.0f}k {unit}/s"


def race(
    work: str,
    ours: Callable[[], float | None],
    peer: str,
    theirs: Callable[[], float | None],
    target: float | None,
    rounds: int = 5,
    units: tuple[str, str] = ("steps", "steps"),
    warm: bool = True,
) -> Race:
    """Alternate the two after a warm-up, and take the median of the rounds' ratios.

    Each function returns how much it did, or None if both solve the same one problem.
    """
    if warm:
        ours(), theirs()
    speeds: tuple[list[float], list[float]] = [], []
    times = []
    for _ in range(rounds):
        for function, its_speeds in zip((ours, theirs), speeds, strict=True):
            start = time.perf_counter()
            amount = function()
            times.append(time.perf_counter() - start)
            its_speeds.append((amount or 1) / times[-1])
    medians = zip(map(statistics.median, speeds), units, strict=True)
    shown = [rate(speed, unit) if amount else f"{1 / speed:.3g} s" for speed, unit in medians]
    ratio = statistics.median(a / b for a, b in zip(*speeds, strict=True))
    return Race(work, peer, shown[0], shown[1], ratio, target)
