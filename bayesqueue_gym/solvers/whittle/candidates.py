"""Which waiting classes could have the highest index, by bounds that need no table.

A class's Whittle *index* is the highest *charge* for the server at which the class, taken alone,
would still be served. It is at least the *myopic rate*, which is what serving earns now at the
belief's mean reward. So only a class whose index could reach the best myopic rate is a *candidate*,
and needs its index looked up. A *lane* is one of the episodes that are simulated side by side.

Two bounds hold the index from above. Both take it as a reward for each completion:

- A reward x between the least and the greatest possible mean has the *odds*
  (x − least) / (greatest − x). The index's odds are at most the mean's, divided by ``odds_ratio``.
- Let each reward move the mean x with a variance of at most v. At the charge x + d, the t-th
  completion from now gains at most E (x_t − x − d)⁺ ≤ t v / 4d, and the first loses d. So
  d² ≤ v Σ t / 4, where the sum is discounted, and ends when the queue empties.
"""

from collections.abc import Sequence
from typing import Any

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Record, allocate, record_type
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.state import Classes, State, activity_count, is_ready, lane_count
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.rules.scores import Memory
from bayesqueue_gym.solvers.whittle.arm import Arm
from bayesqueue_gym.support.arrays import Array

_ENDLESS = 1e100
"""This stands for a limit that does not apply. It is finite, so that 0 times it is 0."""
_LEAST_RANGE = 1e-300
"""The range of a class's means counts as at least this, so that it can be divided by."""
_SHADE = 1.0 - 1e-9
"""A level is lowered by this factor before a comparison, so that rounding rules out no class."""


class UpperBound(Record):
    """What bounds one class's index."""

    odds_ratio: float
    shift: float
    """The most that costs add to its mean reward."""
    square: float
    linear: float
    most: float
    """With q waiting, Σ t / 4 is at most square · q² + linear · q, and at most this."""


def upper_bounds(arms: Sequence[Sequence[Arm]], shifts: Array) -> Array:
    """An ``UpperBound`` for each class, given its arms by rising dilation.

    An *arm* is the problem of one class alone. A *dilation* multiplies its discount and arrival
    rates, to allow for the time that better classes take. The bound holds for all of the arms.
    """
    bounds = allocate(record_type(UpperBound), len(arms))
    for k, class_arms in enumerate(arms):
        undilated, most_dilated = class_arms[0], class_arms[-1]
        load = most_dilated.arrival_rate / most_dilated.service_rate
        effective_horizon = undilated.service_rate / undilated.discount_rate
        square = _ENDLESS
        linear = 0.0
        # This is the discounted Σ t / 4 of a queue that never empties.
        most = effective_horizon * (1 + effective_horizon) / 4
        if undilated.losses:
            most = _ENDLESS
        elif load < 1:
            # These follow from the mean and the variance of a busy period's completions.
            square = 1 / (8 * (1 - load) ** 2)
            linear = (load * (1 + load) / (1 - load) ** 2 - 1) / (8 * (1 - load))
        bounds[k] = undilated.odds_ratio, shifts[k], square, linear, most
    return bounds


@inline
def find_candidates(
    upper_bounds: Array,
    classes: Classes,
    state: State,
    memory: Memory,
    level: Mutable[Array],
    is_candidate: Mutable[Array],
) -> None:
    """Write ``level``, the best myopic rate, and mark the classes whose index could reach it.

    ``memory.score`` must hold the myopic rates.
    """
    for i in range(lane_count(state)):
        level[i] = 0.0
    for k in range(activity_count(state)):
        for i in range(lane_count(state)):
            level[i] = max(level[i], memory.score[k, i] * is_ready(state, k, i))
    for k in range(activity_count(state)):
        _mark(classes, k, upper_bounds[k], state, level, is_candidate)


@with_family
@stage
def _mark(
    family: Any,
    classes: Classes,
    k: int,
    upper_bound: UpperBound,
    state: State,
    level: Array,
    is_candidate: Mutable[Array],
) -> None:
    """Mark the lanes in which activity ``k`` is ready, and both of its bounds reach ``level``."""
    least = classes.least_mean[k]
    shaded_service_time = _SHADE / classes.service_rate[k]
    odds_ratio = upper_bound.odds_ratio
    shift = upper_bound.shift
    square, linear = upper_bound.square, upper_bound.linear
    slope = (1.0 - odds_ratio) / max(classes.greatest_mean[k] - least, _LEAST_RANGE)
    most = upper_bound.most
    for i in range(lane_count(state)):
        # The index reaches the level if it is worth this reward for each completion.
        needed = level[i] * shaded_service_time - shift
        mean = state.mean[k, i]
        q = float(state.length[state.class_of[k], i])
        excess = max(mean - least, 0.0)
        shortfall = max(needed - mean, 0.0)
        # The first bound is least + excess / (odds_ratio + slope · excess), multiplied out.
        by_odds = excess >= (needed - least) * (odds_ratio + slope * excess)
        variance = formulas.next_variance(family, state.belief[0, k, i], state.belief[1, k, i])
        quarter_sum = min(max(square * q + linear, 0.0) * q, most)
        # The second bound has the shortfall as d. It is negated, so that a NaN rules out nothing.
        by_variance = not shortfall * shortfall > variance * quarter_sum
        is_candidate[k, i] = by_odds & by_variance & is_ready(state, k, i)
