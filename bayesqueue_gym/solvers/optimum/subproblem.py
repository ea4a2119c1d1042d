"""One class alone, which hires servers at a price that changes with time.

Its best value is found by backward induction over the steps. Every cut can only raise that value:

- It may use any number of servers in any step, and interrupt them.
- Its beliefs are a finite chain that shows at least what real rewards would.
- Past its cap, the queue is endless, and costs only what the cap would.
- After the last step, it earns its mean reward on every server, for free.
"""

from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, kernel
from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.hypotheses import levels_of, spread_over
from bayesqueue_gym.solvers.optimum.belief_grid import Extent, LogOddsGrid, is_learned
from bayesqueue_gym.support.arrays import Array

_COUNTS = 20
"""A ``beta`` class is shown θ itself at this many rewards."""
_LEVELS = 17
"""A θ that is shown is spread over about this many levels."""
_MOST_NODES = 200
"""A two-point belief whose grid would have more nodes than this gets a coarser grid."""
_FINE_SPLITTING, _COARSE_SPLITTING = 0.05, 1.0
"""The ``Extent.splitting`` of the usual grid, and of the coarser one."""
_NEGLIGIBLE_CHANCE = 1e-30
_MIXED = 2
"""The layer of a kernel's ``room`` that is for ``_mix``. Layers 0 and 1 hold alternate steps."""


class Chain(NamedTuple):
    """The beliefs, each with its mean reward, and the moves between them on a completion."""

    means: Array
    first: Array
    """The chance of starting at each belief."""
    sources: Array
    targets: Array
    chances: Array


def _settled(means: Array, first: Array) -> Chain:
    """A chain in which no belief ever moves."""
    return Chain(means, first, np.arange(len(means)), np.arange(len(means)), np.ones(len(means)))


def belief_chain(c: Activity, revealed: bool) -> tuple[Chain, float]:
    """The chain, and the part of the mean reward that lies above its highest node."""
    family = c.reward
    a, b = c.reward.prior_belief
    if c.truth is not None or not is_learned(family):
        mean = family.mean_at(a, b) if c.truth is None else family.true_mean_at(c.truth)
        return _settled(np.array([mean]), np.ones(1)), 0.0
    if revealed:
        return _settled(np.array(family.ends), np.array([1 - a, a])), 0.0
    if isinstance(family, TwoPoint):
        reach = min(6.0, 12 * np.ptp(family.evidence))
        grid = LogOddsGrid(family, Extent(reach + max(b, 0), reach + max(-b, 0), _FINE_SPLITTING))
        if grid.size > _MOST_NODES:
            grid = LogOddsGrid(family, Extent(reach, reach, _COARSE_SPLITTING))
        bad, good = family.ends
        sources, targets, chances = grid.transitions()
        means = bad + (good - bad) * grid.chances()
        used = chances > 0
        first = np.arange(grid.size) == grid.start
        return Chain(means, 1.0 * first, sources[used], targets[used], chances[used]), 0.0
    return _until_revealed(c, _COUNTS if isinstance(family, Beta) else 1)


def _until_revealed(c: Activity, depth: int) -> tuple[Chain, float]:
    """The chain of the beliefs after fewer than ``depth`` rewards. The next reward shows θ."""
    family = c.reward
    prior = c.reward.prior_belief
    levels = np.unique([family.mean_range[0], *levels_of(family, _LEVELS)])
    counts, highs = np.tril_indices(depth)
    beliefs = [family.formulas.update(*prior, n, s) for n, s in zip(counts, highs, strict=True)]
    size = len(beliefs)
    transitions = []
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
    """The chance of an abandonment, if nobody is served."""
    completing: Array
    staying: Array
    """How much less likely an abandonment is, if as many as possible are served."""
    shorter: Array
    """The queue length after a completion."""
    servers: Array
    costs: Array
    loss_cost: float
    discount_factor: float
    last_values: Array
    start: int
    extra: float
    """A constant that is added to the value of the backward induction."""


def subproblem(scenario: Scenario, k: int, cap: int, revealed: bool) -> Subproblem:
    activity = scenario.network.activities[k]
    rate = scenario.step_rate
    gamma = scenario.discount_rate
    c = activity.customers
    pool = scenario.network.servers[0]
    chain, beyond = belief_chain(activity, revealed)
    endless = c.capacity is None or cap < c.capacity
    lengths = np.arange((cap if endless else c.capacity or 0) + 1)
    top = lengths == lengths[-1]
    # This is the discounted number of completions if every server is always busy.
    most_completions = activity.service_rate * pool / gamma
    mean_rewards = chain.means
    holding = c.holding_cost
    loss_cost = c.loss_cost
    extra = beyond * most_completions
    if c.capacity is None:  # Nobody is lost, so the holding cost is a reward, less a constant.
        mean_rewards = mean_rewards + holding / gamma
        holding = loss_cost = 0.0
        extra -= c.holding_cost * (c.initial_queue / gamma + c.mean_arrival_rate / gamma**2)
    # Every length stands for itself, except the top of an endless queue.
    real = ~(top & endless)
    servers = np.where(real, np.minimum(lengths, pool), pool)
    leaving = c.abandonment_rate / rate * lengths * real
    refused = c.mean_arrival_rate / rate * (top & real)
    return Subproblem(
        chain=chain,
        mean_rewards=mean_rewards,
        arriving=c.mean_arrival_rate / rate * ~top,
        leaving=leaving,
        completing=activity.service_rate / rate * servers,
        staying=c.abandonment_rate / rate * servers * real,
        shorter=np.maximum(lengths - real, 0),
        servers=servers * 1.0,
        costs=holding / rate * lengths * real + loss_cost * (leaving + refused),
        loss_cost=loss_cost,
        discount_factor=scenario.discount_factor,
        last_values=mean_rewards * most_completions,
        start=min(c.initial_queue, int(lengths[-1])),
        extra=extra,
    )


def value_and_use(problem: Subproblem, prices: Array) -> tuple[float, Array]:
    """The class's best value, and the mean number of servers that it then hires in each step.

    ``prices`` has the price of one server for each step.
    """
    shape = len(problem.mean_rewards), len(problem.servers) + 2
    serves = np.zeros((len(prices), *shape), np.uint8)
    use = np.zeros(len(prices))
    value = _backward(problem, prices, np.zeros((3, *shape)), serves)
    _forward(problem, serves, np.zeros((3, *shape)), use)
    return value + problem.extra, use


@inline
def _mix(chain: Chain, backward: bool, before: Array, after: Mutable[Array]) -> None:
    """Values go backward through a completion's moves, and chances forward."""
    for node in range(len(after)):
        for q in range(after.shape[1]):
            after[node, q] = 0.0
    for entry in range(len(chain.chances)):
        source, target, chance = chain.sources[entry], chain.targets[entry], chain.chances[entry]
        taken = before[target if backward else source]
        given = after[source if backward else target]
        for q in range(len(given)):
            given[q] += chance * taken[q]


@kernel
def _backward(
    problem: Subproblem, prices: Array, room: Mutable[Array], serves: Mutable[Array]
) -> float:
    """Return the best value by backward induction, and mark in ``serves`` where serving is best.

    Queue length q lies in column q + 1, so that it always has two neighbours.
    """
    size = len(problem.servers)
    learned = room[_MIXED]
    for node in range(len(problem.mean_rewards)):
        for q in range(size + 2):
            room[len(prices) % 2, node, q] = problem.last_values[node]
    for t in range(len(prices) - 1, -1, -1):
        now, later = room[t % 2], room[1 - t % 2]
        _mix(problem.chain, True, later, learned)
        for node in range(len(problem.mean_rewards)):
            value = later[node]
            after = learned[node]
            mean_reward = problem.mean_rewards[node]
            price = prices[t]
            for q in range(size):
                here = value[q + 1]
                fall = value[q] - value[q + 1]
                after_completion = after[np.uint64(problem.shorter[q] + 1)]
                gain = problem.completing[q] * (mean_reward + after_completion - here)
                gain += problem.staying[q] * (problem.loss_cost - fall) - price * problem.servers[q]
                rest = problem.arriving[q] * (value[q + 2] - here) + problem.leaving[q] * fall
                undiscounted = here + rest - problem.costs[q] + max(gain, 0.0)
                now[node, q + 1] = problem.discount_factor * undiscounted
                serves[t, node, q + 1] = gain > 0.0
    total = 0.0
    for node in range(len(problem.mean_rewards)):
        total += problem.chain.first[node] * room[0, node, problem.start + 1]
    return total


@kernel
def _forward(problem: Subproblem, serves: Array, room: Mutable[Array], use: Mutable[Array]) -> None:
    """Follow the state's distribution under ``serves``, and write the mean servers hired."""
    size = len(problem.servers)
    completed = room[_MIXED]
    for node in range(len(problem.mean_rewards)):
        room[0, node, problem.start + 1] = problem.chain.first[node]
    for t in range(len(use)):
        now, later = room[t % 2], room[1 - t % 2]
        hired = 0.0
        for node in range(len(problem.mean_rewards)):
            for q in range(size + 2):
                completed[node, q] = 0.0
            for q in range(size):
                served = now[node, q + 1] * serves[t, node, q + 1]
                completed[node, np.uint64(problem.shorter[q] + 1)] += served * problem.completing[q]
                hired += served * problem.servers[q]
        _mix(problem.chain, False, completed, later)
        for node in range(len(problem.mean_rewards)):
            for q in range(size):
                here = now[node, q + 1] if now[node, q + 1] > _NEGLIGIBLE_CHANCE else 0.0
                served = here * serves[t, node, q + 1]
                up = here * problem.arriving[q]
                down = here * problem.leaving[q] - served * problem.staying[q]
                later[node, q] += down
                later[node, q + 1] += here - up - down - served * problem.completing[q]
                later[node, q + 2] += up
        use[t] = hired
