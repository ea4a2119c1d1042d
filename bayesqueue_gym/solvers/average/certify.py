"""Two bounds on the long-run optimum of one part of a network, from tables for each truth.

A *hypothesis* is a truth that has a table, and its *gain* is its highest reward rate. Where every
class has a capacity, policy iteration bounds each gain from both sides. Otherwise the *open*
classes, which have none, are cut at a *total cap*, and the problem is solved twice:

- In the *optimistic* problem, a customer who finds the cut pays at once the most that could be
  earned, and costs nothing. That bounds the gain from above. Its policy is of no use, since it
  fills the queues on purpose to be rid of customers.
- In the *cautious* problem such a customer costs more than any other does. Its policy is simulated
  without a cut, and what it earns there bounds the gain from below.

The cap grows until the two gains meet, or the tables reach their limit. ``tabled.py`` then runs the
simulation.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.errors import TooLargeError, UnsupportedError
from bayesqueue_gym.model import stability, traffic
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.average.policy_iteration import Solution, solve
from bayesqueue_gym.solvers.clairvoyant import hypotheses as truths
from bayesqueue_gym.solvers.clairvoyant.hypotheses import Hypotheses
from bayesqueue_gym.solvers.clairvoyant.tables import most_earned
from bayesqueue_gym.solvers.mdp.decision_process import DecisionProcess, build_process
from bayesqueue_gym.solvers.mdp.state_space import StateSpace, is_open
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import thread_map

LEVELS = 17
"""A mean that has a density is tabled at this many levels."""
_MOST_HYPOTHESES = 256
_MOST_ENTRIES = 4e6
"""The tables have at most this many entries: states times joint actions times hypotheses."""
_CHEAP_ENTRIES = 2e5
_CHEAP_TOLERANCE = 1e-6
"""While the tables are this small, they grow until the gains agree this well."""
_ITERATION_SHARE = 1e-9
"""Policy iteration bounds a gain to this share of what is at stake."""
_LEAST_SCALE = 1e-3
"""A gain near 0 is judged against this share of what is at stake."""
_FIRST_TAIL, _LARGEST_TAIL = 1e-2, 1e-3
"""With ρ the load, ρ^n is about the chance of reaching the cap n. The first cap brings it down to
``_FIRST_TAIL``. A scenario is refused unless a cap that fits can reach ``_LARGEST_TAIL``."""
_LEAST_ROOM = 8
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.6
_CAUTION = 3
"""The cautious problem charges this multiple of the largest fall in relative value that one
event causes in the optimistic problem."""
_SLOWEST_LEVEL = 1e-3
"""An unknown rate is tabled at no less than this share of its greatest value."""


class SolvedPart(NamedTuple):
    """The first axis of each array runs over the hypotheses."""

    total_cap: int
    values: Array
    losses: Array
    """The values and the losses are the cautious problem's, as in a ``Solution``."""
    cautious: Array
    optimistic: Array
    """These are the two gains. Without open classes they are the bounds on the one gain."""
    at_stake: float
    """This is the size of the rewards and costs in a unit of time."""


def hypotheses_of(scenario: Scenario) -> Hypotheses:
    two_valued, smooth = truths.count_kinds(scenario)
    unknowns = scenario.network.unknowns
    is_unbounded = any(u.is_open and u.family.mean_range[1] == math.inf for u in unknowns)
    if smooth > 1 or is_unbounded or 2**two_valued * LEVELS**smooth > _MOST_HYPOTHESES:
        raise TooLargeError(
            f"it has too many truths. The tables cover {_MOST_HYPOTHESES} combinations of "
            "two_point unknowns and the levels of one beta unknown"
        )
    return truths.list_hypotheses(scenario, LEVELS)


def space_of(scenario: Scenario, total_cap: int) -> StateSpace:
    caps = np.where(is_open(scenario), total_cap, scenario.network.capacities)
    return StateSpace(scenario, caps.astype(np.int64), total_cap)


def scale_of(gain: float, at_stake: float) -> float:
    return max(abs(gain), _LEAST_SCALE * at_stake)


def first_cap(scenario: Scenario) -> int:
    """The first total cap. If no cap that fits would be of any use, this raises at once."""
    network = scenario.network
    count = len(hypotheses_of(scenario).means)
    first = needed = 0
    if is_open(scenario).any():
        if stability.is_overloaded(scenario):
            raise UnsupportedError("some of its queues grow without end under every policy")
        # A cap leaves room for every server, and for a customer that each activity could start.
        in_service = network.servers @ (network.by_station(is_open(scenario)[network.class_of]) > 0)
        least = int(in_service) + len(network.activities)
        decay = math.log(max(stability.worst_load(scenario), _LARGEST_TAIL))
        first = least + max(math.ceil(math.log(_FIRST_TAIL) / decay), _LEAST_ROOM)
        needed = max(first, math.ceil(math.log(_LARGEST_TAIL) / decay))
    if _entries(scenario, needed) * count > _MOST_ENTRIES:
        raise TooLargeError(
            f"its tables would need more than {_MOST_ENTRIES:,.0f} entries, one for each state, "
            "joint action and truth"
        )
    return first


def _entries(scenario: Scenario, total_cap: int) -> float:
    space = space_of(scenario, total_cap)
    return space.size * space.action_count


def solve_part(scenario: Scenario, tolerance: float) -> SolvedPart:
    """Solve at ever larger caps, until the mean gains agree to this share or no more fits."""
    hypotheses = hypotheses_of(scenario)
    count = len(hypotheses.means)
    chances = truths.prior_chances(scenario, hypotheses)
    cap = first_cap(scenario)
    while True:
        solved = _solve_at(scenario, cap, _with_positive_rates(scenario, hypotheses.means))
        scale = scale_of(float(chances @ solved.cautious), solved.at_stake)
        width = chances @ (solved.optimistic - solved.cautious) / scale
        is_cheap = _entries(scenario, cap) * count < _CHEAP_ENTRIES
        aim = min(tolerance, _CHEAP_TOLERANCE) if is_cheap else tolerance
        if width <= aim or not cap:
            return solved
        # The width falls about geometrically with the cap.
        growth = 1.1 * math.log(aim) / math.log(min(width, 0.5))
        larger = math.ceil(cap * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH))
        while _entries(scenario, larger) * count > _MOST_ENTRIES:
            larger -= 1 + larger // 100
        if larger < _LEAST_GROWTH * cap - 1:
            return solved
        cap = larger


def _with_positive_rates(scenario: Scenario, means: Array) -> Array:
    is_rate = np.array([unknown.is_rate for unknown in scenario.network.unknowns])
    return np.where(is_rate & (means == 0), _SLOWEST_LEVEL * means.max(axis=0), means)


def _solve_at(scenario: Scenario, total_cap: int, all_means: Array) -> SolvedPart:
    space = space_of(scenario, total_cap)
    with progress.task(f"Solving the long run on {space.size:,.0f} states"):
        process = build_process(space)
        at_stake = _at_stake(scenario, all_means)
        accuracy = _ITERATION_SHARE * at_stake
        solved = thread_map(lambda means: _solve_twice(process, means, accuracy), list(all_means))
    # Without holding costs, the optimist can pay too much at any cap, and this bound is the better.
    by_flows = [traffic.most_reward_rate(scenario.events, means) for means in all_means]
    return SolvedPart(
        total_cap,
        values=np.array([cautious.values for cautious, _ in solved]),
        losses=np.array([cautious.losses for cautious, _ in solved]),
        cautious=np.array([cautious.least for cautious, _ in solved]),
        optimistic=np.minimum([optimistic.greatest for _, optimistic in solved], by_flows),
        at_stake=at_stake,
    )


def _at_stake(scenario: Scenario, all_means: Array) -> float:
    """The best reward and the worst loss at the rate of all that can happen, and holding costs."""
    classes = scenario.classes
    amount = all_means[:, : len(scenario.network.activities)].max()
    amount += max(*(c.loss_cost for c in classes), scenario.events.column("cost").max())
    return float(amount * scenario.events.most + max(c.holding_cost for c in classes)) or 1.0


def _solve_twice(
    process: DecisionProcess, means: Array, accuracy: float
) -> tuple[Solution, Solution]:
    """Return the solutions of the cautious problem and of the optimistic one."""
    scenario = process.space.scenario
    cut = is_open(scenario)
    when_lost = -np.array([c.loss_cost for c in scenario.classes])
    all_at_once = np.where(cut, most_earned(scenario, means[None])[0], when_lost)
    optimistic = solve(process, means, all_at_once, accuracy, np.zeros(len(process.pairs)))
    if not cut.any():
        return optimistic, optimistic
    values = optimistic.values
    before = values[np.nonzero(process.pairs >= 0)[0]]
    steepest = max((before - values[targets]).max() for targets in process.targets.T)
    penalty = np.where(cut, -_CAUTION * steepest, when_lost)
    return solve(process, means, penalty, accuracy, values), optimistic
