"""The index of a class with an unknown service rate, on grids. ``rate_solver`` has the method.

A belief has a *chance*: that of ``fast``, or the mean chance of success. What serving gains, its
*flow*, is linear in that. A table holds the *bonus*, which is the index less the flow.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from bayesqueue_gym.compiling.jit import inline
from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.solvers.whittle.queue_grid import emptying_exponent
from bayesqueue_gym.solvers.whittle.rate_solver import WORK_ROWS, Queue, pass_beta, sweep_two_point
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached
from bayesqueue_gym.support.threads import stop_if_cancelled, thread_map

TOLERANCE = 5e-3
"""The index's relative error, as measured against brute force."""
KNEE, GROWTH = 32, 0.1
"""A grid of queues or of attempts has every whole number up to the knee. Then its gaps grow."""
LEAST_ODDS, ODDS_STEP, CHANCES = -16.0, 0.125, 257
"""The first node, the spacing and the size of the grid of the chance's log-odds."""
COUNTS = 128
"""A ``beta`` table has this many counts of attempts."""
MOST_ATTEMPTS = 2_000
_MOST_BELIEFS = 1_500
_MOST_SWEEPS = 100_000
_CHARGES = 80
_DEPTH = 7
"""How far a pass looks ahead, in units of 1/γ."""
_FEWEST_ATTEMPTS = 60
"""A pass looks at least this many attempts ahead."""
_EMPTYING_REACH = 8
"""The index is taken as constant once the discount until the queue empties is e to minus this."""
_SPARE_QUEUE = 8
"""The queue's grid goes on for this many customers beyond that."""
_NODES_WITH_COSTS, _NODES_WITHOUT_COSTS = 200, 800
"""A two-valued belief is solved on about this many log-odds. Costs need a solve for each charge."""
_ODDS_SPREADS = 6
"""The log-odds reach over this many deviations of the evidence that comes in a time of 1/γ."""
_LEAST_REACH, _MOST_REACH = 0.01, 12
"""The log-odds of a two-valued belief reach from 0 to a size between these two."""
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-12, 1e-4
"""Sweeps end at a change below the first, or once the values' relative error is the second."""
_CHANCE_MARGIN = 1e-5
"""The chances around which a ``beta`` pass is laid out stay this far from 0 and 1."""
_CHARGE_STEP = 0.2
"""The log-odds of the charges of a ``beta`` table lie this far apart."""
_ODDS = LEAST_ODDS + ODDS_STEP * np.arange(CHANCES)


@inline
def place_of(count: float) -> float:
    """Where a queue or a count of attempts lies on its grid. It is the inverse of ``nodes_of``."""
    return count if count <= KNEE else KNEE + math.log1p(GROWTH * (count - KNEE)) / GROWTH


def nodes_of(size: int) -> Array:
    places = np.arange(size, dtype=float)
    return np.where(places <= KNEE, places, KNEE + np.expm1(GROWTH * (places - KNEE)) / GROWTH)


@dataclass(frozen=True)
class RateArm:
    """All that a bonus depends on. Rates are in units of the attempt rate."""

    arrival: float
    abandonment: float
    discount: float
    capacity: int | None
    flows: tuple[tuple[float, float], ...]
    """For each queue, the flows at the chances 0 and 1, scaled to lie between 0 and 1. The last
    pair holds for longer queues too."""
    likelihoods: tuple[tuple[float, float], ...] = ()
    """For a two-valued belief, each outcome's chance if that is good and if it is bad.
    The first outcome is a failure."""
    prior: tuple[float, float] = (0.0, 0.0)
    """For a ``beta`` belief, the prior's α and β."""

    @property
    def has_costs(self) -> bool:
        """Whether the flow changes with the queue."""
        return len(self.flows) > 1

    @functools.cached_property
    def ends(self) -> Array:
        """(2, queues): the flows on the queue's grid."""
        return resampled(np.transpose(self.flows), np.arange(len(self.flows)), self.lengths)

    @functools.cached_property
    def lengths(self) -> Array:
        """The queue's grid. It ends at the capacity, or where the index no longer changes."""
        fastest = 1 - min(self.likelihoods[0]) if self.likelihoods else 1.0
        exponent = emptying_exponent(self.arrival, fastest, self.discount)
        longest = _SPARE_QUEUE + math.ceil(_EMPTYING_REACH / exponent)
        if self.capacity and (self.abandonment or self.has_costs or self.capacity < longest):
            longest = self.capacity
        nodes = nodes_of(math.ceil(place_of(longest)) + 1)
        return np.append(nodes[nodes <= longest - 1], longest)

    @property
    def tolerance(self) -> float:
        """Where a pass ends early, it misses a bonus of the order of the belief's deviation."""
        alpha, beta = self.prior
        is_short = MOST_ATTEMPTS * self.discount < _DEPTH / 2
        if self.likelihoods or not is_short:
            return TOLERANCE
        return TOLERANCE + math.sqrt(beta / alpha / (alpha + beta + MOST_ATTEMPTS))

    @property
    def queue(self) -> Queue:
        step = np.insert(1 / np.diff(self.lengths), 0, 0)
        up = self.arrival * np.roll(step, -1)
        down = self.abandonment * self.lengths * step
        return Queue(up, down, step, self.abandonment, self.discount)


@functools.lru_cache(maxsize=32)
def bonuses_of(arm: RateArm) -> Array:
    """The bonuses by count, chance and queue. For a two-valued belief, there is only one count."""
    key = "rate-index-" + content_key(repr(arm), code_digest(__name__))
    if (stored := load_cached(key)) is None:
        with progress.task("Solving the index of an unknown rate"):
            table = _two_point(arm)[None] if arm.likelihoods else _beta(arm)
        queues = nodes_of(math.ceil(place_of(arm.lengths[-1])) + 1)
        stored = {"bonuses": resampled(table, arm.lengths, queues).astype(np.float32)}
        store_cached(key, stored)
    return stored["bonuses"]


def resampled(table: Array, nodes: Array, wanted: Array) -> Array:
    """Interpolate a table linearly along its last axis. Past its end, it is taken as constant."""
    places = np.interp(wanted, nodes, np.arange(len(nodes)))
    below, above = table[..., places.astype(int)], table[..., np.ceil(places).astype(int)]
    return np.ascontiguousarray(below + places % 1 * (above - below))


def _crossings(gains: Array, places: Array) -> Array:
    """Where gains turn positive along the first axis, by the line through the two before."""
    first = np.maximum(np.argmax(gains > 0, axis=0), 2)
    far, near = (np.take_along_axis(gains, first[None] - j, axis=0)[0] for j in (2, 1))
    steps = np.clip(near / np.minimum(far - near, -1e-300), 0, 1)
    return np.asarray(places[first - 1] + steps * (places[1] - places[0]))


class _OddsGrid:
    """The chances 0 and 1, and between them evenly spaced log-odds, as far as they matter."""

    def __init__(self, arm: RateArm, count: int) -> None:
        self._arm = arm
        good, bad = np.array(arm.likelihoods).T
        evidence = np.abs(np.log(np.maximum(good, 1e-9) / np.maximum(bad, 1e-9)))
        spread = math.sqrt((good + bad) / 2 @ evidence**2 / arm.discount)
        reach = np.clip(_ODDS_SPREADS * spread + 2 * evidence.max(), _LEAST_REACH, _MOST_REACH)
        least = evidence[evidence > 1e-9].min(initial=reach)
        spacing = max(least / math.ceil(least * count / 2 / reach), 2 * reach / _MOST_BELIEFS)
        self.odds = np.arange(-reach, reach, spacing)
        self.chances = chi = np.r_[0, expit(self.odds), 1]
        # A posterior between two nodes is split between them with its mean kept.
        outcomes = np.outer(chi, good) + np.outer(1 - chi, bad)
        posteriors = np.outer(chi, good) / np.maximum(outcomes, 1e-300)
        places = np.interp(posteriors, chi, range(len(chi)))
        lower = np.minimum(places.astype(np.int64), len(chi) - 2)
        shares = np.stack([lower + 1 - places, places - lower], axis=2)
        targets = np.stack([lower, lower + 1], axis=2).reshape(len(chi), -1)
        self._moves = targets, (outcomes[..., None] * shares).reshape(targets.shape)
        self.flows = np.outer(1 - chi, arm.ends[0]) + np.outer(chi, arm.ends[1])

    def gains(self, charge: float) -> Array:
        """(chances, queues): C at this charge. It starts from the value of being told the truth."""
        values, gains = np.zeros((2, *self.flows.shape))
        work = np.zeros((WORK_ROWS, len(self._arm.lengths)))
        targets, chances = self._moves
        queue = self._arm.queue
        flows = self.flows - charge
        # At the chances 0 and 1 the truth is known, so every move leads back to the same belief.
        ends = [0, -1]
        unmoved = np.indices(targets.shape)[0, :2]
        told_values, told_gains = np.zeros((2, 2, len(work[0])))
        sweep_two_point(queue, flows[ends], unmoved, chances[ends], work, told_values, told_gains)
        values += np.c_[1 - self.chances, self.chances] @ told_values
        previous = math.inf
        for _ in range(_MOST_SWEEPS):
            stop_if_cancelled()
            change = sweep_two_point(queue, flows, targets, chances, work, values, gains)
            contraction = np.clip(1 - change / previous, 0, 0.1)
            scale = max(values[:, 1].max(), 1)
            if change <= _ABSOLUTE_ERROR + _RELATIVE_ERROR * contraction * scale:
                return np.asarray(gains)
            previous = change
        raise ConvergenceError("The index of an unknown service rate did not converge.")


def _two_point(arm: RateArm) -> Array:
    if arm.has_costs:
        grid = _OddsGrid(arm, _NODES_WITH_COSTS)
        charges = np.linspace(1.5, -0.5, 2 * _CHARGES)
        gains = np.array(list(thread_map(grid.gains, charges.tolist(), None)))
        indices = _crossings(gains, charges)
        return resampled((indices - grid.flows).T, grid.chances, expit(_ODDS)).T
    if arm.flows[0][0] > arm.flows[0][1]:  # The truth that is called good is the worse one.
        mirrored = tuple((bad, good) for good, bad in arm.likelihoods)
        return _two_point(replace(arm, flows=((0.0, 1.0),), likelihoods=mirrored))[::-1]
    # At a charge w, serving is worth χ (1 − w) T_good − (1 − χ) w T_bad, where T is the time served
    # under each truth. So only the ratio of the two factors matters, and one charge stands for all.
    grid = _OddsGrid(arm, _NODES_WITHOUT_COSTS)
    shifts = np.minimum(_crossings(grid.gains(0.5)[1:-1], grid.odds), 0)
    return np.asarray(expit(_ODDS[:, None] - shifts) - expit(_ODDS[:, None]))


def _thresholds(arm: RateArm, counts: Array, charge: float) -> Array:
    """(counts, queues): the chance at which the index is the charge, or NaN if no node shows it."""
    stop_if_cancelled()
    low, high = arm.ends
    size = len(arm.lengths)
    # The pass covers the chances at which the flows meet the charge, and a few deviations of α
    # around them.
    meets = np.clip(
        (charge - low) / np.maximum(high - low, 1e-9), _CHANCE_MARGIN, 1 - _CHANCE_MARGIN
    )
    margin = 1.5 if arm.has_costs else 1.0
    least, most = meets.min() / margin, min(meets.max() * margin, 1 - _CHANCE_MARGIN)
    deviations = np.sqrt(counts * meets.mean() * (1 - meets.mean()))
    # The smaller α's deviation is, the more often its spacing is halved, down to 1/64.
    spacings = 0.5 ** np.clip(np.ceil(np.log2(24 / deviations**1.5)), 0, 6)
    tops = np.minimum(most * counts + 4 * deviations + 3, counts * (1 - 1e-9))
    tops -= tops % spacings
    widths = np.minimum(tops, (most - least) * counts + 9 * deviations + 12)
    rows = int((widths / spacings).max())
    thresholds = np.full((len(counts), size), np.nan)
    work = np.zeros((WORK_ROWS, size))
    values = np.zeros((2, rows + 1, size))
    pass_beta(arm.queue, arm.ends - charge, counts, tops, spacings, work, values, thresholds)
    return thresholds


def _beta(arm: RateArm) -> Array:
    alpha, beta = arm.prior
    low, high = arm.ends
    attempts = nodes_of(COUNTS)
    count = int(np.clip(_DEPTH / arm.discount, _FEWEST_ATTEMPTS, MOST_ATTEMPTS))
    # A prior with α + β above MOST_ATTEMPTS is solved at that weight, and its bonus is scaled down.
    counts = min(alpha + beta, MOST_ATTEMPTS) + np.arange(count)
    wanted = alpha + beta + attempts
    solved = np.append(np.minimum(wanted, counts[count * 2 // 3]), counts[-1])
    reach = np.clip(logit(np.array([alpha, alpha + count]) / (alpha + beta + count)), -9, 9)
    reach_of_costs = 2 if arm.has_costs else 0
    charges = expit(np.arange(reach[0] - 0.5 - reach_of_costs, reach[1] + 1.5, _CHARGE_STEP))
    even_count = _CHARGES // 2 if arm.has_costs else 0
    charges = np.union1d(charges, np.linspace(0, 1.2, even_count))

    def at_charge(charge: float) -> Array:
        return resampled(_thresholds(arm, counts, charge).T, counts, solved)

    found = np.stack(list(thread_map(at_charge, charges.tolist(), None)), axis=-1)
    table = np.zeros((len(solved), CHANCES, len(low)))
    for q, n in np.ndindex(*found.shape[:2]):
        chances = found[q, n]
        shown = np.isfinite(chances)
        if shown.any():
            bonuses = charges - low[q] - chances * (high[q] - low[q])
            table[n, :, q] = np.interp(_ODDS, logit(chances[shown]), bonuses[shown])
    # The last count learns nothing. Past those that are solved, the rest falls as 1 / count.
    return np.asarray(table[-1] + (table[:-1] - table[-1]) * (solved[:-1] / wanted)[:, None, None])
