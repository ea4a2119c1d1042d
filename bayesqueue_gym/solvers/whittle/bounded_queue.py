"""The queue side of the index recursion, for a class with a capacity and perhaps abandonment.

Such a class changes in value while it waits, so it does not simply retire. Let V be its value over
that of never serving it. With rates in units of μ, θ the abandonment rate, g the mean reward less
the charge, and V′ the mean of V after a completion,

    C(q) = g + saved_cost(q) + V′(q − 1) − V(q) + θ (V(q) − V(q − 1))
    (γ + λ + θq) V(q) − λ V(q + 1) − θq V(q − 1) = max(0, C(q)).

The saved cost is what a completion spares, and the index is where C is zero. A stride of s
completions moves the belief with the chance 1/s at each. Policy iteration solves one belief, and
each of its rounds is a tridiagonal system.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.simd import MEDIUM, SINGLE
from bayesqueue_gym.model.sections import Customers
from bayesqueue_gym.solvers.whittle.queue_grid import LAST, Step
from bayesqueue_gym.support.arrays import Array

MOST_CAPACITY = 4096
load, store, fill = MEDIUM.load, MEDIUM.store, MEDIUM.fill
multiply_add = MEDIUM.multiply_add
divide = MEDIUM.divide
if_positive = MEDIUM.if_positive
larger = MEDIUM.larger
widen = MEDIUM.convert
load_single, store_single = SINGLE.load, SINGLE.store
shorten = SINGLE.convert

_OFFER, _VALUE, _GAIN, _ONWARD, _SCRATCH, PLANES = range(6)
"""The planes of ``room``: the terms of C that do not depend on this belief's V, then V, C, the
Thomas algorithm's factors, and a spare one."""
_SPARE_ROUNDS = 20
"""Policy iteration takes at most one round for each queue, and this many more."""
_SETTLED = 1e-10
"""Policy iteration ends once no wrong choice loses this much."""
_ROUNDING = 1e-9
"""Costs that differ by no more than this share count as equal."""
_INDEXABILITY_SLACK = 1e3
"""A served queue disproves indexability only if it loses this many times the rounding error."""
_ARRIVAL_DEVIATIONS = 3
"""The number of arrivals is taken to be at most this many deviations above its mean."""


class BoundedSteps(NamedTuple):
    """Each array has an entry for every queue from 0. ``busy`` is padded to a multiple of 4."""

    up: Array
    down: Array
    abandonment: float
    discount: float
    saved_cost: Array
    busy: Array
    base: Array
    """A class that is always served has V = busy · g + base."""
    wanted: Array

    def advance(self, step: Step, work: Mutable[Any], values: Mutable[Array], i: int) -> bool:
        """Write C to ``work.continuation`` and V to ``values[i]``.

        Policy iteration starts from the policy of the last belief. Returns whether no queue has a
        positive V at the lowest charge.
        """
        room = work.room
        size = len(self.up)
        gain = widen(step.gain)
        moving = 0.0 if step.power == LAST else 0.5**step.power
        for q in range(1, size):  # The offer is all of C that does not depend on this belief's V.
            known = (self.saved_cost[q] + moving * step.escape * self.base[q - 1]) / step.unit
            offer = multiply_add(gain, 1.0, fill(known))
            if moving > 0.0:
                offer = multiply_add(offer, moving, widen(load_single(work.expected, 0, q - 1)))
            store(room, _OFFER, q, offer)
        for _ in range(size + _SPARE_ROUNDS):
            _evaluate(self, moving, room)
            if _improve(self, moving, room) < _SETTLED:
                break
        worthless = True
        for q in range(len(self.busy)):
            store_single(values, i, q, shorten(load(room, _VALUE, q)))
            store_single(work.continuation, 0, q, shorten(load(room, _GAIN, q)))
            worthless &= room[_VALUE, q, 0] <= 0.0
        return worthless


@inline
def _evaluate(steps: BoundedSteps, moving: float, room: Mutable[Array]) -> None:
    """Write the V of serving wherever the gain is positive, by the Thomas algorithm."""
    onward = fill(0)
    value = fill(0)
    for q in range(len(steps.up)):
        serves = if_positive(load(room, _GAIN, q), fill(1))
        down = multiply_add(fill(steps.down[q]), 1.0 - moving - steps.abandonment, serves)
        outflow = fill(steps.discount + steps.up[q] + steps.down[q])
        outflow = multiply_add(outflow, 1.0 - steps.abandonment, serves)
        pivot = multiply_add(outflow, -1.0, multiply_add(fill(0), down, onward))
        scale = divide(fill(1), pivot)
        earned = multiply_add(multiply_add(fill(0), down, value), serves, load(room, _OFFER, q))
        onward = multiply_add(fill(0), steps.up[q], scale)
        value = multiply_add(fill(0), scale, earned)
        store(room, _ONWARD, q, onward)
        store(room, _VALUE, q, value)
    for q in range(len(steps.up) - 2, -1, -1):
        value = multiply_add(load(room, _VALUE, q), load(room, _ONWARD, q), value)
        store(room, _VALUE, q, value)


@inline
def _improve(steps: BoundedSteps, moving: float, room: Mutable[Array]) -> float:
    """Write the new gains. Return the most that the last policy lost by a wrong choice."""
    worst = fill(0)
    for q in range(1, len(steps.up)):
        shorter, here = load(room, _VALUE, q - 1), load(room, _VALUE, q)
        gain = multiply_add(load(room, _OFFER, q), 1.0 - moving - steps.abandonment, shorter)
        gain = multiply_add(gain, steps.abandonment - 1.0, here)
        taken = if_positive(load(room, _GAIN, q), gain)
        worst = larger(multiply_add(larger(gain, fill(0)), -1.0, taken), worst)
        store(room, _GAIN, q, gain)
    store(room, _SCRATCH, 0, worst)
    most = 0.0
    for lane in range(room.shape[2]):
        most = max(most, room[_SCRATCH, 0, lane])
    return most


@dataclass(frozen=True)
class LossModel:
    """How a class loses customers, and what that does to its index if its reward is known.

    Rates are in units of μ. The index is then μ times the reward plus a *shift* for each queue.
    """

    arrival: float
    abandonment: float
    discount: float
    capacity: int
    holding_cost: float
    loss_cost: float

    @functools.cached_property
    def _rates(self) -> tuple[Array, Array]:
        """The rates of arrivals and of abandonments at each queue."""
        lengths = np.arange(self.capacity + 1)
        return self.arrival * (lengths < self.capacity), self.abandonment * lengths

    def _value(self, serves: Array, flows: Array) -> Array:
        """The discounted sum of some flows, if the class is served at these queues."""
        up, abandonments = self._rates
        down = abandonments + (1 - self.abandonment) * serves
        bands = np.array([-np.roll(up, 1), self.discount + up + down, -np.roll(down, -1)])
        return np.asarray(solve_banded((1, 1), bands, flows))

    @functools.cached_property
    def marginal_costs(self) -> Array:
        """What the last customer of each queue adds to the cost of never serving the class."""
        lengths = np.arange(self.capacity + 1)
        _, abandonments = self._rates
        lost = abandonments + self.arrival * (lengths == self.capacity)
        cost = self._value(0 * lengths, self.holding_cost * lengths + self.loss_cost * lost)
        return np.insert(np.diff(cost), 0, cost[1] - cost[0])

    @functools.cached_property
    def _saved_cost(self) -> Array:
        return (1 - self.abandonment) * self.marginal_costs + self.abandonment * self.loss_cost

    @functools.cached_property
    def _known(self) -> tuple[Array, bool]:
        """The shifts, and whether the class is indexable, if its reward is known.

        The charge falls from infinity, and each queue's shift is where it comes to be served.
        """
        saved_cost = self._saved_cost
        serves = np.zeros(self.capacity + 1)
        shifts = saved_cost.copy()
        indexable = True
        slack = _ROUNDING * np.abs(saved_cost).max()
        if np.ptp(saved_cost) <= slack:
            return shifts, True
        for _ in range(self.capacity):
            spared = np.diff(self._value(serves, np.c_[serves, serves * saved_cost]), axis=0)
            immediate = np.array([np.ones(self.capacity), saved_cost[1:]])
            work, gain = immediate - (1 - self.abandonment) * spared.T
            ties = np.where(serves[1:] == 0, gain / np.maximum(work, 1e-12), -np.inf)
            q = int(ties.argmax()) + 1
            advantage = gain - ties[q - 1] * work
            indexable &= bool(np.all(advantage[serves[1:] > 0] >= -_INDEXABILITY_SLACK * slack))
            shifts[q] = ties[q - 1]
            serves[q] = 1
        return np.r_[shifts[1], shifts[1:]], indexable

    @property
    def shifts(self) -> Array:
        return self._known[0]

    @property
    def is_indexable(self) -> bool:
        return self._known[1]

    @functools.cached_property
    def least(self) -> float:
        """The solver takes this off every saved cost and charge, so that no bonus is negative."""
        return float(min(self.shifts.min(), self._saved_cost.min()))

    @functools.cached_property
    def spread(self) -> float:
        """How much the saved costs and shifts differ. At 0, the costs are only a higher reward."""
        spread = float(max(self.shifts.max(), self._saved_cost.max()) - self.least)
        return spread if spread > _ROUNDING * abs(self.least) else 0.0

    @property
    def floor(self) -> float:
        """Where this is not 0, a bonus is (charge − mean) / (mean + floor)."""
        return self.spread and self.spread + abs(self.least)

    def steps(self) -> BoundedSteps:
        serves = 1.0 * (np.arange(self.capacity + 1) > 0)
        saved_cost = self._saved_cost - self.least
        busy, base = self._value(serves, np.c_[serves, serves * saved_cost]).T
        padded = np.pad(busy, (0, -len(busy) % 4)).astype(np.float32)
        queues = np.arange(1, self.capacity + 1)
        return BoundedSteps(
            *self._rates, self.abandonment, self.discount, saved_cost, padded, base.copy(), queues
        )

    def depths(self, shares: Array) -> Array:
        """The completions after which only these shares of the discounted ones are left."""
        times = -np.log(shares) / self.discount
        margin = _ARRIVAL_DEVIATIONS * math.sqrt(self.arrival) * np.sqrt(times)
        arrivals = self.capacity + self.arrival * times + margin
        return np.asarray(np.minimum(times - np.log(shares), arrivals))


def loss_model(c: Customers, arrival_rate: float, service_rate: float, gamma: float) -> LossModel:
    rates = arrival_rate, c.abandonment_rate, gamma, c.holding_cost
    arrival, abandonment, discount, holding = (rate / service_rate for rate in rates)
    return LossModel(arrival, abandonment, discount, c.capacity or 0, holding, c.loss_cost)
