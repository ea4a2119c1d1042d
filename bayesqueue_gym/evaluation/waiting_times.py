"""The distribution of the waits that a long run has seen, from the histograms of ``rollout.waits``.

Within a bin, waits are taken to lie evenly. A bin is 4.4% wide, so a quantile is off by about a
part in 10,000 where the distribution is smooth, and never by more than a bin.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.errors import check_number
from bayesqueue_gym.rollout.stretches import Runs
from bayesqueue_gym.rollout.waits import EDGES, SERVED
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.intervals import ratio_of_means

_SAVED_SHARES = (0.5, 0.8, 0.9, 0.95, 0.99)
"""A saved result has the quantiles at these shares."""


class Waits:
    """The waits of some customers. Each figure comes as an estimate and its standard error."""

    def __init__(self, counts: Array, step_rate: float) -> None:
        """``counts`` has the axes batch, way of ending and bin. With no counts, figures are NaN."""
        self._edges = EDGES[1:] / step_rate
        self._served = counts[:, SERVED].cumsum(axis=1)
        self._ended = counts.sum(axis=1).cumsum(axis=1)
        """Each batch has this many waits up to each of the edges."""

    def _share(self, cumulative: Array, time: float) -> tuple[float, float]:
        within = np.array([np.interp(time, self._edges, batch) for batch in cumulative])
        return ratio_of_means(within, self._ended[:, -1])

    def service_level(self, within: float) -> tuple[float, float]:
        return self._share(self._served, check_number("within", within, 0, 1e300))

    def quantile(self, share: float) -> tuple[float, float]:
        """The error is the share's own, carried over to the wait, as in Woodruff's method."""
        share = check_number("share", share, 0, 1)
        wait = self._wait_at(share)
        if math.isnan(wait):
            return wait, wait
        _, error = self._share(self._ended, wait)
        return wait, (self._wait_at(min(share + error, 1)) - self._wait_at(share - error)) / 2

    def _wait_at(self, share: float) -> float:
        ended = self._ended.sum(axis=0)
        if not ended[-1]:
            return math.nan
        count = share * ended[-1]
        j = int(np.searchsorted(ended, count))
        return (
            float(np.interp(count, ended[j - 1 : j + 1], self._edges[j - 1 : j + 1])) if j else 0.0
        )

    def to_dict(self) -> dict[str, Any]:
        """Some quantiles, and the service level as a curve, at the edges where it rises."""
        total = self._ended[:, -1].sum()
        if not total:
            return {}
        served = self._served.sum(axis=0)
        rises = np.diff(served, prepend=-1) > 0
        shown = rises | np.append(rises[1:], False)
        return {
            "quantiles": {str(share): self._wait_at(share) for share in _SAVED_SHARES},
            "within": self._edges[shown].tolist(),
            "service_level": (served[shown] / total).tolist(),
        }


class AllWaits(NamedTuple):
    overall: Waits
    by_class: list[Waits]
    by_slot: list[Waits]


def read_waits(runs: Runs, grows: Array) -> AllWaits:
    """A class whose queue grows, or was too long to follow, makes NaN of all that it is part of."""
    world = runs.world
    by_block = runs.of_blocks("histograms")
    counts = by_block.reshape(-1, *by_block.shape[2:]).astype(np.int64)
    is_unknown = grows | runs.of_blocks("overrun").any(axis=0)
    of_classes, of_slots = np.split(counts.swapaxes(0, 1), [world.num_classes])
    of_classes[is_unknown] = 0
    if is_unknown.any():
        of_slots[:] = 0
    return AllWaits(
        Waits(of_slots.sum(axis=0), world.step_rate),
        [Waits(each, world.step_rate) for each in of_classes],
        [Waits(each, world.step_rate) for each in of_slots],
    )


def notes_on_waits(runs: Runs, grows: Array) -> list[str]:
    overrun = runs.of_blocks("overrun").any(axis=0) & ~grows
    return [
        f"The queue of {runs.world.class_names[k]} was too long to follow each customer, so its "
        "service levels and quantiles are NaN, as are those of all classes together."
        for k in np.flatnonzero(overrun)
    ]
