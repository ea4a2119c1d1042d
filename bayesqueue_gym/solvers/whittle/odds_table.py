"""Whittle's rule where each class's mean reward is known or one of two, and no customer is lost.

The rule serves the class with the highest *index*: the highest price for the server at which that
class, taken alone as an *arm*, would still serve.

Let χ be the belief that a class has the greater of its two means. Its index is the reward rate
that it would expect if the odds χ / (1 − χ) were higher by a factor, which depends on the length of
its queue alone. The logarithm of that factor is the exploration *bonus*. With the *odds ratio*
r = exp(−bonus), the belief at the higher odds is χ / (r + (1 − r) χ). So a plain table of r, by
class and queue length, gives every index with no branch.

Below, K is the number of classes, and a "queue" is a queue's length.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, kernel
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.engine.state import Classes, State, activity_count, lane_count
from bayesqueue_gym.rules.scores import Memory, serve_best
from bayesqueue_gym.solvers.whittle.arm import Arm
from bayesqueue_gym.solvers.whittle.lookup import Lookup, look_up
from bayesqueue_gym.solvers.whittle.table import IndexTables
from bayesqueue_gym.support.arrays import Array

MOST_ENTRIES = 2**21
"""The table is used only if, at its full size, it would have at most this many entries."""
_LEAST_GAP = 1e-300
"""A known reward has no gap between its two means. This stands in, so that it can be divided by."""
_FIRST_QUEUES = 8
"""A class's table is filled to at least this queue."""


class OddsRule(NamedTuple):
    """The compiled rule. If ``choose`` returns False, call ``OddsTable.extend`` and try again."""

    odds_ratios: Array
    """(K, queues): the inverse of the factor by which the index raises the odds."""
    filled: Array
    """(K,): the last queue that is in the table."""
    longest: Array
    """(K,): the last queue that the table will ever need."""
    wanted: Array
    """(K,): a queue that was missing from the table."""

    def choose(
        self: Mutable["OddsRule"], classes: Classes, state: State, memory: Mutable[Memory]
    ) -> bool:
        complete = True
        odds_ratio = scratch(state.time, np.float64)
        for k in range(activity_count(state)):
            rate = classes.service_rate[k]
            least = classes.least_mean[k]
            saved = classes.waiting_cost[k]  # A completion saves this cost, on top of its reward.
            inverse_gap = 1.0 / max(classes.greatest_mean[k] - least, _LEAST_GAP)
            table = self.odds_ratios[k]
            filled = self.filled[k]
            needed = 0
            # The table is read in a separate loop, so that the formula's loop vectorizes.
            for i in range(lane_count(state)):
                needed = max(needed, state.length[state.class_of[k], i])
                odds_ratio[i] = table[np.uint64(min(state.length[state.class_of[k], i], filled))]
            for i in range(lane_count(state)):
                # The belief χ is inverse_gap * excess, and ``raised`` is the excess at higher odds.
                excess = max(state.mean[k, i] - least, 0.0)
                raised = excess / (odds_ratio[i] + (1.0 - odds_ratio[i]) * (inverse_gap * excess))
                memory.score[k, i] = rate * (least + raised + saved)
            if min(needed, self.longest[k]) > filled:
                self.wanted[k] = min(needed, self.longest[k])
                complete = False
        if complete:
            serve_best(state, memory)
        return complete


@kernel
def _write_bonuses(
    tables: Mutable[Lookup], table: int, first: int, bonuses: Mutable[Array]
) -> None:
    """Write the bonuses of the queues from ``first`` on, or NaN where one is not solved yet."""
    for j in range(len(bonuses)):
        # The 0.0 allows no error beyond the tolerance. The bonus is the same at every belief, so
        # it is read at the coordinates (1.0, 1.0).
        bonuses[j] = look_up(tables, table, 0.0, first + j, 1.0, 1.0)[0]


def _longest(arms: list[Arm]) -> Array:
    """The last queue that each arm's table needs. It is 0 where the reward is known."""
    return np.array([arm.longest_queue * (np.ptp(arm.family.mean_range) > 0) for arm in arms])


def fits_odds_table(arms: list[Arm]) -> bool:
    """Whether every mean reward has at most two values, and the full table is small enough."""
    two_valued = all(arm.family.two_valued for arm in arms)
    return two_valued and len(arms) * int(_longest(arms).max()) <= MOST_ENTRIES


class OddsTable:
    """The table and the rule for some arms. The table doubles as longer queues are met."""

    lift = 0.0
    """Other tables add this to every score so that none is negative. This one adds nothing."""

    def __init__(self, arms: list[Arm]) -> None:
        self._arms = arms
        self._tables = IndexTables(arms)
        self._lock = threading.Lock()
        filled, wanted = np.zeros((2, len(arms)), np.int64)
        self._rule = OddsRule(np.ones((len(arms), 1)), filled, _longest(arms), wanted)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arms. A lock cannot be pickled, and the table fills again on demand."""
        return OddsTable, (self._arms,)

    def rule(self, every_class: bool) -> OddsRule:
        """The rule as it stands. It always scores every class, so ``every_class`` is unused."""
        return self._rule

    def extend(self) -> None:
        """Fill the table past each queue that the rule found missing, to a power of two.

        Another thread may be reading the rule, so it is replaced whole.
        """
        with self._lock:
            odds_ratios, filled, _, wanted = self._rule
            ends = {
                k: max(1 << (queue - 1).bit_length(), _FIRST_QUEUES)
                for k, queue in enumerate(wanted.tolist())
                if queue > filled[k]
            }
            bonuses = {k: np.full(end - filled[k], np.nan) for k, end in ends.items()}
            # A lookup that gives NaN asks for its rows, and the next pass solves them.
            while missing := [k for k in ends if np.isnan(bonuses[k]).any()]:
                self._tables.extend()
                for k in missing:
                    _write_bonuses(
                        self._tables.lookup, self._tables.numbers[k], filled[k] + 1, bonuses[k]
                    )
            width = len(odds_ratios[0])
            last_queue = max([width - 1, *ends.values()])
            growth = last_queue + 1 - width
            odds_ratios = np.pad(odds_ratios, ((0, 0), (0, growth)))
            filled = filled.copy()
            for k, end in ends.items():
                odds_ratios[k, filled[k] + 1 : end + 1] = np.exp(-np.maximum(bonuses[k], 0.0))
                filled[k] = end
            self._rule = self._rule._replace(odds_ratios=odds_ratios, filled=filled)
