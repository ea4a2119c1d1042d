"""The dynamic programme's table as a function of any state, and the rule that it gives.

L(q, χ) is the table, linear in each χ between nodes, and 0 past the queue caps or the last count.
While a lane is being read, NODE and SHARE hold each belief's lower node and the upper one's weight.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.clairvoyant import worth_ranges
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.choice import chooser, score_myopically, serve_best
from bayesqueue_gym.solvers import bellman
from bayesqueue_gym.solvers.belief_grid import COUNTS, FIXED, LOG_ODDS
from bayesqueue_gym.solvers.state_grid import StateGrid

KIND, STRIDE, BOX_STRIDE, CAP, TRUSTED_CAP = range(5)
"""The columns of ``Lookahead.axes``."""

TRUSTED = 0.85
"""Near a cap the table rewards overflowing it. So the rule shrinks queues into this share."""
SETTLED = 20.0
"""Past these log-odds for every class, L is below 1e-8 of its scale, and the rule is greedy."""


class Lookahead(NamedTuple):
    table: Array
    rows: Array
    """The table's row for each queue vector in the box of the caps, flattened."""
    axes: Array
    locators: Array
    chances: Array
    """(K, nodes): χ at each node."""
    trusted_total: int
    members: Array
    weights: Array
    factors: Array


def build_lookahead(scenario: Scenario, grid: StateGrid, table: Array) -> Lookahead:
    beliefs, queues = grid.beliefs(scenario), grid.queues()
    rows = bellman.row_numbers(grid, queues)
    axes = np.column_stack(
        [
            [belief.kind for belief in beliefs],
            bellman.belief_strides(beliefs),
            np.array(rows.strides) // rows.itemsize,
            grid.caps,
            [max(1, int(TRUSTED * cap)) for cap in grid.caps],
        ]
    )
    chances = np.zeros((len(beliefs), max(belief.size for belief in beliefs)))
    for own, belief in zip(chances, beliefs, strict=True):
        own[: belief.size] = belief.chances()
    return Lookahead(
        table,
        rows.ravel(),
        axes.astype(np.int64),
        np.array([belief.locator() for belief in beliefs], np.float64),
        chances,
        max(int(TRUSTED * grid.total_cap), len(beliefs)),
        *bellman.build_losses(scenario, beliefs, queues),
    )


def order_is_certain(scenario: Scenario) -> bool:
    """Whether the clairvoyant's order is known from the start, so that greedy loses nothing."""
    low, high = worth_ranges(scenario)
    for k, c in enumerate(scenario.classes):
        if c.reward.two_valued and c.reward.prior_belief[0] in (0, 1):
            low[k] = high[k] = high[k] if c.reward.prior_belief[0] else low[k]
    order = np.lexsort((high, low))
    return bool(np.all(high[order][:-1] <= low[order][1:]))


@routine
def _locate(guide: Lookahead, batch: Batch, k: int, i: int, a: float, b: float) -> bool:
    """Set class ``k``'s NODE and SHARE for the belief (a, b). False if it is off the grid."""
    node, share, locator, inside = 0, 0.0, guide.locators[k], True
    if guide.axes[k, KIND] == LOG_ODDS:
        node = int(min(max((b - locator[0]) / locator[1] + 1.0 + 1e-7, 0.0), locator[2] - 2.0))
        lower = guide.chances[k, node]
        share = (a - lower) / max(guide.chances[k, node + 1] - lower, 1e-300)
        share = 0.0 if share < 1e-12 else min(share, 1.0)
    elif guide.axes[k, KIND] == COUNTS:
        highs = np.floor(a - batch.classes[k, at.PRIOR_A] + 0.5)
        lows = np.floor(b - batch.classes[k, at.PRIOR_B] + 0.5)
        inside = 0.0 <= highs < locator[0] and 0.0 <= lows < locator[1]
        node = int(highs * locator[1] + lows) if inside else 0
    batch.queues[at.NODE, k, i], batch.queues[at.SHARE, k, i] = node, share
    return inside


@routine
def locate_beliefs(guide: Lookahead, batch: Batch, i: int) -> bool:
    """Locate lane ``i``'s beliefs. False where L is 0 from here on: off the grid, or settled."""
    queues, settled = batch.queues, True
    for k in range(len(guide.axes)):
        kind = guide.axes[k, KIND]
        sure = kind == FIXED or (kind == LOG_ODDS and abs(queues[at.BELIEF_B, k, i]) > SETTLED)
        settled = settled and sure
    if settled:
        return False
    for k in range(len(guide.axes)):
        if not _locate(guide, batch, k, i, queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i]):
            return False
    return True


@routine
def read(guide: Lookahead, batch: Batch, i: int, values: Array) -> float:
    """Interpolate one row of values at the located beliefs."""
    queues, base, between = batch.queues, 0, 0
    for k in range(len(guide.axes)):
        base += int(queues[at.NODE, k, i]) * guide.axes[k, STRIDE]
        between += queues[at.SHARE, k, i] > 0.0
    value = 0.0
    for corner in range(1 << between):
        column, weight, bits = base, 1.0, corner
        for k in range(len(guide.axes)):
            share = queues[at.SHARE, k, i]
            if share > 0.0:
                column += (bits & 1) * guide.axes[k, STRIDE]
                weight *= share if bits & 1 else 1.0 - share
                bits >>= 1
        value += weight * values[column]
    return value


@routine
def row_at(guide: Lookahead, lengths: Array, i: int, moved: int, change: int) -> int:
    """The table's row for lane ``i``'s queues, with ``change`` added to class ``moved``."""
    place = 0
    for k in range(len(guide.axes)):
        length = lengths[k, i] + (change if k == moved else 0)
        if length > guide.axes[k, CAP]:
            return 0
        place += int(length) * guide.axes[k, BOX_STRIDE]
    return int(guide.rows[place])


@routine
def serving_drift(
    guide: Lookahead, batch: Batch, lengths: Array, i: int, k: int, here: float
) -> float:
    """μ_k (E L after a completion of class ``k`` − ``here``)."""
    p, queues = batch.classes[k], batch.queues
    values, after = guide.table[row_at(guide, lengths, i, k, -1)], 0.0
    if guide.axes[k, KIND] == FIXED:
        after = read(guide, batch, i, values)
    else:
        a, b = queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i]
        low, high = family.true_mean(p[at.FAMILY], p, 0.0), family.true_mean(p[at.FAMILY], p, 1.0)
        chance = (queues[at.MEAN, k, i] - low) / (high - low)
        for outcome in range(2):
            new_a, new_b = family.update(p[at.FAMILY], p, a, b, 1.0, float(outcome))
            if _locate(guide, batch, k, i, new_a, new_b):
                after += (chance if outcome else 1.0 - chance) * read(guide, batch, i, values)
        _locate(guide, batch, k, i, a, b)
    return float(p[at.SERVICE_RATE] * (after - here))


@routine
def loss_rate(guide: Lookahead, batch: Batch, i: int, row: int, k: int) -> float:
    """ℓ of serving class ``k``, averaged over the located beliefs."""
    loss = 0.0
    for s in range(len(guide.members)):
        if not guide.members[s, k]:
            loss += guide.factors[row, s] * read(guide, batch, i, guide.weights[s])
    return loss


@chooser(Lookahead)
def _look_ahead(rule: Lookahead, batch: Batch, n: int, actions: Array) -> bool:
    """One Bellman step on L. Queues past the trusted region are shrunk into it, the empty ones
    staying empty. Where nothing that matters is left to learn, the rule is greedy."""
    queues, size = batch.queues, len(rule.axes)
    lengths = queues[at.IN_PLAY]
    score_myopically(batch, n)
    for i in range(n):
        waiting, spare = 0, 0.0
        for k in range(size):
            lengths[k, i] = min(queues[at.LENGTH, k, i], rule.axes[k, TRUSTED_CAP])
            waiting += lengths[k, i] > 0.0
            spare += lengths[k, i]
        if waiting < 2 or not locate_beliefs(rule, batch, i):
            continue
        if spare > rule.trusted_total:
            shrink = (rule.trusted_total - waiting) / (spare - waiting)
            for k in range(size):
                if lengths[k, i] > 0.0:
                    lengths[k, i] = 1.0 + math.floor((lengths[k, i] - 1.0) * shrink)
        row = row_at(rule, lengths, i, 0, 0)
        here = read(rule, batch, i, rule.table[row])
        for k in range(size):
            if lengths[k, i] > 0.0:
                drift = serving_drift(rule, batch, lengths, i, k, here)
                queues[at.SCORE, k, i] = -loss_rate(rule, batch, i, row, k) - drift
    serve_best(batch, n, actions)
    return True
