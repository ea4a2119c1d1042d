"""The dynamic programme as a control variate.

For any bounded function L of the state, and any policy,

    regret = L(s_0) + E Σ_t β^t [ℓ_t / (m + γ) + β E(L(s_(t+1)) | s_t, a_t) − L(s_t)],

because the added terms telescope. With L the optimal regret, the bracket is what the action loses
against the best one. So it is zero along an optimal path, and almost all the noise is gone.
"""

from typing import NamedTuple

from bayesqueue_gym.evaluation.scoring import EXTRA_ROWS, Ledger, adjuster
from bayesqueue_gym.jit import routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.rules import lookahead
from bayesqueue_gym.rules.lookahead import KIND, TRUSTED_CAP, Lookahead, read, row_at
from bayesqueue_gym.solvers.belief_grid import COUNTS, LOG_ODDS
from bayesqueue_gym.solvers.state_grid import BLUR, CAUSES, HIGH_EDGE, LOW_EDGE, QUEUE_CAP


class ControlVariate(NamedTuple):
    guide: Lookahead
    extra_rows: int = 0
    """If not 0, these rows of the ledger get the bracket, split by the limit that causes it."""


@adjuster(ControlVariate)
def _subtract(meter: ControlVariate, batch: Batch, ledger: Ledger, n: int, weight: float) -> None:
    guide, classes, lengths = meter.guide, batch.classes, batch.queues[at.LENGTH]
    gamma, loss = classes[0, at.DISCOUNT_RATE], batch.lanes[at.LOSS]
    scale = 1.0 / (classes[0, at.STEP_RATE] + gamma)
    for i in range(n):
        if lookahead.locate_beliefs(guide, batch, i):
            row, served = row_at(guide, lengths, i, 0, 0), int(batch.lanes[at.SERVING, i]) - 1
            here = read(guide, batch, i, guide.table[row])
            drift = -gamma * here
            for k in range(len(classes)):
                after = read(guide, batch, i, guide.table[row_at(guide, lengths, i, k, 1)])
                drift += classes[k, at.ARRIVAL_RATE] * (after - here)
            if served >= 0:
                drift += lookahead.serving_drift(guide, batch, lengths, i, served, here)
                if row and not len(ledger.terms):  # The table's average has less noise.
                    loss[i] = scale * lookahead.loss_rate(guide, batch, i, row, served)
            loss[i] += scale * drift
        if meter.extra_rows and abs(loss[i]) > 1e-13:
            _blame(guide, batch, ledger, i, weight * loss[i])


@routine
def _blame(guide: Lookahead, batch: Batch, ledger: Ledger, i: int, amount: float) -> None:
    """Book ``amount`` to the limit of the grid that lane ``i`` is nearest to breaking."""
    queues, size = batch.queues, len(guide.axes)
    culprit, guilt, total = CAUSES * size, 0.0, 0.0
    for k in range(size):
        total += queues[at.LENGTH, k, i]
        a, b, locator = queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i], guide.locators[k]
        below = above = blur = 0.0
        if guide.axes[k, KIND] == LOG_ODDS:
            # The suspicion peaks at the last node, and fades as the belief nears certainty.
            lowest, highest = guide.chances[k, 1], guide.chances[k, int(locator[2]) - 2]
            below = min(a / lowest, (lowest / max(a, 1e-300)) ** 2)
            above = min((1 - a) / (1 - highest), ((1 - highest) / max(1 - a, 1e-300)) ** 2)
            offset = (b - locator[0]) / locator[1] % 1.0
            blur = 0.1 if lowest < a < highest and 1e-6 < offset < 1 - 1e-6 else 0.0
        elif guide.axes[k, KIND] == COUNTS:
            above = (a - batch.classes[k, at.PRIOR_A]) / locator[0]
            below = (b - batch.classes[k, at.PRIOR_B]) / locator[1]
        long = 1e9 if queues[at.LENGTH, k, i] > guide.axes[k, TRUSTED_CAP] else 0.0
        for cause, own in ((QUEUE_CAP, long), (LOW_EDGE, below), (HIGH_EDGE, above), (BLUR, blur)):
            if own > guilt:
                culprit, guilt = CAUSES * k + cause, own
    if total > guide.trusted_total and guilt < 1e9:
        culprit = CAUSES * size
    ledger.totals[EXTRA_ROWS + culprit, i] += amount
