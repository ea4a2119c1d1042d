"""The bonuses of a class with an unknown service rate, on grids. ``rate_solver`` has the method."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayesqueue_gym.compiling.jit import inline
from bayesqueue_gym.compiling.sources import source_digest
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.index.queue_grid import emptying_exponent
from bayesqueue_gym.index.rate_solver import Queue, pass_beta, sweep_two_point
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.system import progress
from bayesqueue_gym.system.storage import content_key, load_cached, store_cached
from bayesqueue_gym.system.threads import stop_if_cancelled, thread_map

TOLERANCE = 5e-3
"""The index's relative error, as measured against brute force."""
KNEE, GROWTH = 32, 0.1
"""A grid of queues or of attempts has every whole number up to the knee. Then its gaps grow."""
LEAST_ODDS, ODDS_STEP, MEANS, COUNTS = -10.0, 0.125, 161, 160
"""A ``beta`` table's grid of the log-odds of the mean, and its number of counts of attempts."""
MOST_ATTEMPTS, _MOST_BELIEFS, _MOST_SWEEPS = 3_000, 1_500, 100_000


@inline
def place_of(count: float) -> float:
    return count if count <= KNEE else KNEE + math.log1p(GROWTH * (count - KNEE)) / GROWTH


def _nodes(size: int) -> Array:
    places = np.arange(size, dtype=float)
    return np.where(places <= KNEE, places, KNEE + np.expm1(GROWTH * (places - KNEE)) / GROWTH)


@dataclass(frozen=True)
class RateArm:
    """All that a bonus depends on. Rates are in units of the attempt rate."""

    arrival: float
    abandonment: float
    discount: float
    capacity: int | None
    likelihoods: tuple[tuple[float, float], ...] = ()
    """For a two-valued belief, each outcome's chance under the better truth and under the worse.
    The first outcome is a failure."""
    prior: tuple[float, float] = (0.0, 0.0)
    """Or else α and β."""

    @functools.cached_property
    def lengths(self) -> Array:
        """The queue's grid. It ends at the capacity, or where the index no longer changes."""
        fastest = 1 - min(self.likelihoods[0]) if self.likelihoods else 1.0
        longest = 8 + math.ceil(8 / emptying_exponent(self.arrival, fastest, self.discount))
        if self.capacity and (self.abandonment or self.capacity < longest):
            longest = self.capacity
        nodes = _nodes(math.ceil(place_of(longest)) + 1)
        return np.append(nodes[nodes <= longest - 1], longest)

    @property
    def queue(self) -> Queue:
        step = np.insert(1 / np.diff(self.lengths), 0, 0)
        up, down = self.arrival * np.roll(step, -1), self.abandonment * self.lengths * step
        return Queue(up, down, step, self.abandonment, self.discount)


@functools.lru_cache(maxsize=32)
def bonuses_of(arm: RateArm) -> Array:
    """(counts, means, queues), on the common grids. A two-valued belief needs only the queue."""
    key = "rate-index-" + content_key(repr(arm), source_digest(__name__))
    if (stored := load_cached(key)) is None:
        with progress.task("Solving the index of an unknown rate"):
            own = _two_point(arm)[None, None] if arm.likelihoods else _beta(arm)
        queues = _nodes(math.ceil(place_of(arm.lengths[-1])) + 1)
        stored = {"bonuses": _resampled(own, arm.lengths, queues).astype(np.float32)}
        store_cached(key, stored)
    return stored["bonuses"]


def _resampled(table: Array, nodes: Array, wanted: Array) -> Array:
    """Linear along the last axis, and constant past its end."""
    places = np.interp(wanted, nodes, np.arange(len(nodes)))
    below = np.minimum(places.astype(int), len(nodes) - 2)
    return np.asarray(table[..., below] + (places - below) * np.diff(table)[..., below])


def _two_point(arm: RateArm) -> Array:
    """Serving is worth χ (c_good − w) T_good − (1 − χ) (w − c_bad) T_bad, where T is the time
    served under each truth. So the best policy depends on the belief and the charge w only through
    the ratio of the two factors, and the charge halfway between the reward rates stands for all."""
    good, bad = np.array(arm.likelihoods).T
    evidence = np.abs(np.log(np.maximum(good, 1e-9) / np.maximum(bad, 1e-9)))
    if evidence.max() < 1e-9:
        return np.zeros(len(arm.lengths))
    spread = math.sqrt((good + bad) / 2 @ evidence**2 / arm.discount)
    above = min(12, 6 * spread + 2 * evidence.max())
    below, least = min(math.log1p(1 / arm.discount) + 0.1, above), evidence[evidence > 1e-9].min()
    spacing = max(least / math.ceil(least / (above / 400)), (above + below) / _MOST_BELIEFS)
    odds = np.arange(-below, above, spacing)
    chi = np.r_[0, expit(odds), 1]
    # A posterior between two nodes is split between them with its mean kept.
    outcomes = np.outer(chi, good) + np.outer(1 - chi, bad)
    places = np.interp(np.outer(chi, good) / np.maximum(outcomes, 1e-300), chi, range(len(chi)))
    lower = np.minimum(places.astype(np.int64), len(chi) - 2)
    targets = np.stack([lower, lower + 1], axis=2).reshape(len(chi), -1)
    shares = np.stack([lower + 1 - places, places - lower], axis=2)
    chances = (outcomes[..., None] * shares).reshape(targets.shape)
    values, gains = np.zeros((2, len(chi), len(arm.lengths)))
    arguments = arm.queue, 2 * chi - 1, targets, chances, np.zeros((4, len(arm.lengths)))
    previous = math.inf
    for _ in range(_MOST_SWEEPS):
        stop_if_cancelled()
        change = sweep_two_point(*arguments, values, gains)
        if change <= 1e-5 * min(1 - change / previous, 0.1) * values[-1, 1]:
            break
        previous = change
    else:
        raise ConvergenceError("The index of an unknown service rate did not converge.")
    bonuses = [0.0]
    for gain in gains[1:-1, 1:].T:
        first = max(int(np.argmax(gain > 0)), 1)
        bonuses.append(-np.interp(0, gain[first - 1 : first + 1], odds[first - 1 : first + 1]))
    return np.maximum(bonuses, 0)


def _thresholds(arm: RateArm, counts: Array, charge: float) -> Array:
    """(counts, queues): the mean at which the index is the charge, or NaN if no node shows it."""
    stop_if_cancelled()
    deviations = np.sqrt(counts * charge * (1 - charge))  # Of α, among the beliefs that matter.
    spacings = 0.5 ** np.clip(np.ceil(np.log2(24 / deviations**1.5)), 0, 6)
    tops = np.minimum(charge * counts + 4 * deviations + 3, counts * (1 - 1e-9))
    tops -= tops % spacings
    rows = int((np.minimum(tops, 9 * deviations + 12) / spacings).max()) + 1
    size = len(arm.lengths)
    work, thresholds = np.zeros((4, size)), np.full((len(counts), size), np.nan)
    pass_beta(
        arm.queue, charge, counts, tops, spacings, work, np.zeros((2, rows, size)), thresholds
    )
    return thresholds


def _beta(arm: RateArm) -> Array:
    (alpha, beta), size = arm.prior, len(arm.lengths)
    table, attempts = np.zeros((COUNTS, MEANS, size)), _nodes(COUNTS)
    if beta / alpha / (alpha + beta) < (TOLERANCE / 10) ** 2:  # The rate is as good as known.
        return table
    counts = alpha + beta + np.arange(int(np.clip(9 / arm.discount, 60, MOST_ATTEMPTS)))
    solved = np.minimum(attempts, len(counts) * 2 / 3)  # Later ones feel the end of the pass.
    ends = np.clip(logit([alpha / counts[-1], 1 - beta / counts[-1]]), -9, 9)
    charges = np.arange(ends[0] - 0.25, ends[1] + 1, 0.25)

    def at_charge(odds: float) -> Any:
        found = logit(_thresholds(arm, counts, expit(odds)))
        return _resampled(found.T, counts - counts[0], solved)

    means = LEAST_ODDS + ODDS_STEP * np.arange(MEANS)
    found = np.stack(list(thread_map(at_charge, charges.tolist(), None)), axis=-1)
    for q, n in np.ndindex(size, COUNTS):
        if (shown := np.isfinite(found[q, n])).any():
            table[n, :, q] = np.interp(means, found[q, n, shown], (charges - found[q, n])[shown])
    # From there on, a bonus is taken to fall as one over the count.
    table *= ((counts[0] + solved) / (counts[0] + attempts))[:, None, None]
    return np.maximum(table, 0, out=table)
