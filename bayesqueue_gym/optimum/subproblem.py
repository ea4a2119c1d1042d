"""One class alone, which hires servers at a price that changes with time.

Its best value is found by backward induction over the steps. Every cut can only raise that value:

- It may use any number of servers in any step, and interrupt them.
- Its beliefs are a finite chain that shows at least what real rewards would.
- Past its cap, the queue is endless, and costs only what the cap would.
- After the last step, it earns its mean reward on every server, for free.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.hypotheses import levels_of, spread_over
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.optimum.belief_grid import Extent, LogOddsGrid, is_learned

_COUNTS, _LEVELS = 20, 17


class Chain(NamedTuple):
    """The beliefs, each with its mean reward, and the moves between them on a completion."""

    means: Array
    first: Array
    """The chance of starting at each."""
    sources: Array
    targets: Array
    chances: Array


def _settled(means: Array, first: Array) -> Chain:
    return Chain(means, first, np.arange(len(means)), np.arange(len(means)), np.ones(len(means)))


def belief_chain(c: Activity, revealed: bool) -> tuple[Chain, float]:
    """The chain, and the part of the mean reward that lies above its highest node."""
    family, (a, b) = c.reward, c.reward.prior_belief
    if c.truth is not None or not is_learned(family):
        mean = family.mean_at(a, b) if c.truth is None else family.true_mean_at(c.truth)
        return _settled(np.array([mean]), np.ones(1)), 0.0
    if revealed:
        return _settled(np.array(family.ends), np.array([1 - a, a])), 0.0
    if isinstance(family, TwoPoint):
        reach = min(6.0, 12 * np.ptp(family.evidence))
        grid = LogOddsGrid(family, Extent(reach + max(b, 0), reach + max(-b, 0), 0.05))
        if grid.size > 200:
            grid = LogOddsGrid(family, Extent(reach, reach, 1.0))
        (bad, good), (sources, targets, chances) = family.ends, grid.transitions()
        means, used = bad + (good - bad) * grid.chances(), chances > 0
        first = np.arange(grid.size) == grid.start
        return Chain(means, 1.0 * first, sources[used], targets[used], chances[used]), 0.0
    return _until_revealed(c, _COUNTS if isinstance(family, Beta) else 1)


def _until_revealed(c: Activity, depth: int) -> tuple[Chain, float]:
    """The beliefs after fewer than ``depth`` rewards. The next one shows θ itself."""
    family, prior = c.reward, c.reward.prior_belief
    levels = np.unique([family.mean_range[0], *levels_of(family, _LEVELS)])
    counts, highs = np.tril_indices(depth)
    beliefs = [family.formulas.update(*prior, n, s) for n, s in zip(counts, highs, strict=True)]
    size, transitions = len(beliefs), []
    for node, (a, b) in enumerate(beliefs):
        if counts[node] < depth - 1:
            lower = node + counts[node] + 1
            transitions += [(node, lower, b / (a + b)), (node, lower + 1, a / (a + b))]
        else:
            shares = spread_over(family, a, b, levels)
            transitions += [(node, size + j, share) for j, share in enumerate(shares) if share > 0]
    transitions += [(size + j, size + j, 1.0) for j in range(len(levels))]
    sources, targets, chances = map(np.array, zip(*transitions, strict=True))
    means = np.array([*(family.mean_at(*belief) for belief in beliefs), *levels])
    chain = Chain(means, 1.0 * (np.arange(len(means)) == 0), sources, targets, chances)
    return chain, float(family.expected_excess(*prior, levels[-1]))


class Subproblem(NamedTuple):
    """Chances and amounts are for one step, and arrays have an entry for each queue length."""

    chain: Chain
    mean_rewards: Array
    """What a completion earns at each belief."""
    arriving: Array
    leaving: Array
    """If none is served."""
    completing: Array
    staying: Array
    """How much less likely an abandonment is, if as many as possible are served."""
    shorter: Array
    """Where a completion leads."""
    servers: Array
    costs: Array
    loss_cost: float
    discount_factor: float
    last_values: Array
    start: int
    extra: float
    """To be added to its value."""


def subproblem(scenario: Scenario, k: int, cap: int, revealed: bool) -> Subproblem:
    activity, rate, gamma = (
        scenario.network.activities[k],
        scenario.step_rate,
        scenario.discount_rate,
    )
    c, pool, (chain, beyond) = (
        activity.customers,
        scenario.network.servers[0],
        belief_chain(activity, revealed),
    )
    endless = c.capacity is None or cap < c.capacity
    lengths = np.arange((cap if endless else c.capacity or 0) + 1)
    top = lengths == lengths[-1]
    most = activity.service_rate * pool / gamma
    mean_rewards, holding, loss_cost, extra = (
        chain.means,
        c.holding_cost,
        c.loss_cost,
        beyond * most,
    )
    if c.capacity is None:  # Nobody is lost, so the holding cost is a reward, less a constant.
        mean_rewards, holding, loss_cost = mean_rewards + holding / gamma, 0.0, 0.0
        extra -= c.holding_cost * (c.initial_queue / gamma + c.mean_arrival_rate / gamma**2)
    real = ~(top & endless)
    servers = np.where(real, np.minimum(lengths, pool), pool)
    leaving = c.abandonment_rate / rate * lengths * real
    refused = c.mean_arrival_rate / rate * (top & real)
    return Subproblem(
        chain,
        mean_rewards,
        c.mean_arrival_rate / rate * ~top,
        leaving,
        activity.service_rate / rate * servers,
        c.abandonment_rate / rate * servers * real,
        np.maximum(lengths - real, 0),
        servers * 1.0,
        holding / rate * lengths * real + loss_cost * (leaving + refused),
        loss_cost,
        scenario.discount_factor,
        mean_rewards * most,
        min(c.initial_queue, int(lengths[-1])),
        extra,
    )


def value_and_use(own: Subproblem, prices: Array) -> tuple[float, Array]:
    """Its best value at these prices a server and step, and the servers that it then hires in
    each step, on average."""
    shape = len(own.mean_rewards), len(own.servers) + 2
    serves, use = np.zeros((len(prices), *shape), np.uint8), np.zeros(len(prices))
    value = _backward(own, prices, np.zeros((3, *shape)), serves)
    _forward(own, serves, np.zeros((3, *shape)), use)
    return value + own.extra, use


@inline
def _mix(chain: Chain, backward: bool, before: Array, after: Mutable[Array]) -> None:
    """Values go backward through a completion's moves, and chances forward."""
    for node in range(len(after)):
        for q in range(after.shape[1]):
            after[node, q] = 0.0
    for entry in range(len(chain.chances)):
        source, target, chance = chain.sources[entry], chain.targets[entry], chain.chances[entry]
        taken, given = before[target if backward else source], after[source if backward else target]
        for q in range(len(given)):
            given[q] += chance * taken[q]


@kernel
def _backward(
    own: Subproblem, prices: Array, room: Mutable[Array], serves: Mutable[Array]
) -> float:
    """Queue length q lies in column q + 1, so that it always has two neighbours."""
    size, learned = len(own.servers), room[2]
    for node in range(len(own.mean_rewards)):
        for q in range(size + 2):
            room[len(prices) % 2, node, q] = own.last_values[node]
    for t in range(len(prices) - 1, -1, -1):
        now, later = room[t % 2], room[1 - t % 2]
        _mix(own.chain, True, later, learned)
        for node in range(len(own.mean_rewards)):
            value, after, mean_reward, price = (
                later[node],
                learned[node],
                own.mean_rewards[node],
                prices[t],
            )
            for q in range(size):
                here, fall = value[q + 1], value[q] - value[q + 1]
                gain = own.completing[q] * (
                    mean_reward + after[np.uint64(own.shorter[q] + 1)] - here
                )
                gain += own.staying[q] * (own.loss_cost - fall) - price * own.servers[q]
                rest = own.arriving[q] * (value[q + 2] - here) + own.leaving[q] * fall
                now[node, q + 1] = own.discount_factor * (
                    here + rest - own.costs[q] + max(gain, 0.0)
                )
                serves[t, node, q + 1] = gain > 0.0
    total = 0.0
    for node in range(len(own.mean_rewards)):
        total += own.chain.first[node] * room[0, node, own.start + 1]
    return total


@kernel
def _forward(own: Subproblem, serves: Array, room: Mutable[Array], use: Mutable[Array]) -> None:
    size, completed = len(own.servers), room[2]
    for node in range(len(own.mean_rewards)):
        room[0, node, own.start + 1] = own.chain.first[node]
    for t in range(len(use)):
        now, later, hired = room[t % 2], room[1 - t % 2], 0.0
        for node in range(len(own.mean_rewards)):
            for q in range(size + 2):
                completed[node, q] = 0.0
            for q in range(size):
                served = now[node, q + 1] * serves[t, node, q + 1]
                completed[node, np.uint64(own.shorter[q] + 1)] += served * own.completing[q]
                hired += served * own.servers[q]
        _mix(own.chain, False, completed, later)
        for node in range(len(own.mean_rewards)):
            for q in range(size):
                here = now[node, q + 1] if now[node, q + 1] > 1e-30 else 0.0
                served = here * serves[t, node, q + 1]
                up, down = here * own.arriving[q], here * own.leaving[q] - served * own.staying[q]
                later[node, q] += down
                later[node, q + 1] += here - up - down - served * own.completing[q]
                later[node, q + 2] += up
        use[t] = hired
