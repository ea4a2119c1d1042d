"""The evaluator's compiled loop."""

from typing import Any, NamedTuple

from bayesqueue_gym.jit import Array, ByType, kernel, routine
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.dynamics import assign_server, transition
from bayesqueue_gym.model.layout import Batch
from bayesqueue_gym.model.regret import believed_loss, true_loss
from bayesqueue_gym.rules.choice import choose

REGRET, RETURN, EXTRA_ROWS = range(3)
"""The rows of ``Ledger.totals``. Those from EXTRA_ROWS on belong to the meter."""


class Ledger(NamedTuple):
    """The accounts of a block of episodes that start together, longest first."""

    lengths: Array
    totals: Array
    actions: Array
    terms: Array
    discount_factor: float
    full_steps: int
    """Steps are weighted β^t up to here. Later ones are thinned by ending at random instead."""
    serve_next: bool


class PlainMeter(NamedTuple):
    """Takes the per-step regret as it is."""

    extra_rows: int = 0


_adjustment = ByType("adjust")
adjuster, adjust = _adjustment.register, _adjustment.call
"""(meter, batch, ledger, n, weight) adds to LOSS something with a known discounted mean."""


@adjuster(PlainMeter)
def _leave(meter: PlainMeter, batch: Batch, ledger: Ledger, n: int, weight: float) -> None:
    return


@routine
def _score_step(meter: Any, batch: Batch, ledger: Ledger, n: int, time: int) -> int:
    """Take the actions in the ledger. Return how many episodes go on."""
    weight = ledger.discount_factor ** float(min(time, ledger.full_steps))
    loss, reward = batch.lanes[at.LOSS], batch.lanes[at.REWARD]
    assign_server(batch, ledger.actions, n, ledger.serve_next)
    if len(ledger.terms):
        believed_loss(batch, ledger.terms, n, loss)
    else:
        true_loss(batch, n, loss)
    adjust(meter, batch, ledger, n, weight)
    transition(batch, n)
    regrets, returns = ledger.totals[REGRET], ledger.totals[RETURN]
    later = weight * ledger.discount_factor
    for i in range(n):
        regrets[i] += weight * loss[i]
    for i in range(n):
        returns[i] += later * reward[i]
    while n and ledger.lengths[n - 1] <= time + 1:
        n -= 1
    return n


@kernel
def score_step(meter: Any, batch: Batch, ledger: Ledger, n: int, time: int) -> int:
    return _score_step(meter, batch, ledger, n, time)


@kernel
def run_rule(
    rule: Any, meter: Any, batch: Batch, ledger: Ledger, n: int, time: int, until: int
) -> tuple[int, int]:
    """Run to step ``until``, or to the end, or until the rule stalls. Return ``n`` and the time."""
    while n and time < until and choose(rule, batch, n, ledger.actions):
        n = _score_step(meter, batch, ledger, n, time)
        time += 1
    return n, time
