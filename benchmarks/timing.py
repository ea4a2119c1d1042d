"""Timing two things in turn."""

import statistics
import sys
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
    first_call: float | None
    """What our first call took beyond a later one: compiling, or loading compiled code."""

    def cells(self) -> list[str]:
        verdict = ""
        if self.target is not None:
            verdict = f"{self.target:,g}× {'met' if self.ratio >= self.target else 'MISSED'}"
        ratios = f"{self.ratio:,.1f}×", verdict
        first = "" if self.first_call is None else f"{self.first_call:.1f} s"
        return [self.work, self.ours, self.peer, self.theirs, *ratios, first]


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
    warm_peer: bool = True,
) -> Race:
    """Alternate the two after a warm-up, and take the median of the rounds' ratios.

    Each function returns how much it did, or None if both solve the same one problem.
    """
    print(f"timing {work} against {peer}", file=sys.stderr)
    first = seconds(ours)
    if warm_peer:
        theirs()
    speeds: tuple[list[float], list[float]] = [], []
    times = []
    for _ in range(rounds):
        for function, own in zip((ours, theirs), speeds, strict=True):
            start = time.perf_counter()
            amount = function()
            times.append(time.perf_counter() - start)
            own.append((amount or 1) / times[-1])
    medians = zip(map(statistics.median, speeds), units, strict=True)
    shown = [rate(speed, unit) if amount else f"{1 / speed:.3g} s" for speed, unit in medians]
    ratio = statistics.median(a / b for a, b in zip(*speeds, strict=True))
    extra = max(first - statistics.median(times[::2]), 0.0)
    return Race(work, peer, shown[0], shown[1], ratio, target, extra)
