"""The clairvoyant of one part, as a dynamic programme over the queues, solved for each truth.

Where the truths are few, each has one table for all episodes. Otherwise each episode gets its own,
if that is cheap. Beyond that there is no clairvoyant, and so no regret.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.parts import at_own_pace
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.hypotheses import (
    Hypotheses,
    count_kinds,
    draw_means,
    list_hypotheses,
)
from bayesqueue_gym.solvers.mdp.discounted import DiscountedProcess, discounted_process
from bayesqueue_gym.solvers.mdp.policy_iteration import improve
from bayesqueue_gym.solvers.mdp.state_space import StateSpace, is_open
from bayesqueue_gym.solvers.mdp.value_iteration import WIDTH, iterate_truths
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.storage import content_key, load_cached, store_cached
from bayesqueue_gym.support.threads import thread_map

ACCURACY = 1e-9
"""The error that a table may have, as a share of ``gross_value``."""
CUT_ACCURACY = 1e-6
"""The value that cutting the open queues may lose, as a share of ``gross_value``."""
MOST_ROWS = 300_000
"""The most states of a table that serves all episodes, for one SIMD pack of hypotheses."""
MOST_ROWS_EACH = 5_000
"""The most states of a table that is solved anew for each episode."""
MOST_HYPOTHESES = 64
"""With more truths than this, each episode gets a table of its own."""
MOST_PAIRS = 6_000_000
"""In a network, this limits rows times joint actions, for up to four hypotheses."""
_HYPOTHESES_AT_MOST_PAIRS = 4
_PAIRS_PER_ROW_EACH = 10
"""A network's table for one episode may have this many times ``MOST_ROWS_EACH`` pairs."""
_MOST_WORK = 2e10
"""The budget for solving all hypotheses, in the units of ``Progress.work``."""
_MOST_WORK_EACH = 1.5e8
"""The budget for one pack of truths, where each episode gets a table of its own."""
_MOST_WORK_ONCE_ACCEPTED = 5 * _MOST_WORK
"""Once the trial truths have kept to their budget, later solves get this looser one."""
_MANY_PAIRS = 30_000
"""A network with more pairs than this is solved by policy iteration."""
_ROUNDING = 1e-14
"""The relative error that is allowed for the rounding in one sweep."""
_TRUTHS_AT_ONCE = 64
_ROUTING_STEPS = 100
"""How many services ahead a customer's earnings are followed."""
_SLOW_QUANTILE = 0.01
"""The first trial truth has each unknown service rate at this quantile of its prior."""
_FIRST_ROOM = 16.0
"""The first cap of an open queue lies this far above its servers and its initial length."""
_GROWTH_MARGIN = 1.1
"""The room grows to this multiple of what the last error suggests is enough."""
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 3
"""Each time, the room grows by a factor between these two."""


class Solution(NamedTuple):
    """The clairvoyant's tables. The first axis of each array runs over the truths."""

    values: Array
    regrets: Array
    """(truths, rows, joint actions): V(s) − Q(s, a), and infinity where a is impossible."""


def gross_value(scenario: Scenario, means: Array) -> Array:
    """The size of what is at stake, for each row of means. It only sets scales."""
    network = scenario.network
    gamma = scenario.discount_rate
    costs = [a.customers.cost_of_waiting(gamma) + a.customers.loss_cost for a in network.activities]
    stakes = means[..., : len(costs)] + costs
    customers = traffic.inflows(scenario.events) / gamma + [
        c.initial_queue for c in network.classes
    ]
    rates = stakes * [a.service_rate for a in network.activities]
    best_rates = np.stack([rates[..., list(menu)].max(axis=-1) for menu in network.menus], axis=-1)
    always_busy = best_rates @ network.servers / gamma
    all_served = stakes @ customers[network.class_of]
    all_refused = sum((s.refusal_cost or 0) * s.mean_arrival_rate for s in network.streams) / gamma
    # The last two terms keep the scale positive where nothing is at stake.
    served = np.minimum(all_served, always_busy)
    return np.asarray(served + all_refused + 1e-6 * always_busy + 1e-300)


class _Values(NamedTuple):
    values: Array
    noise: Array
    """A step's regret below this is the solver's error."""
    work: float
    """The work that it takes to solve one SIMD pack of truths."""


def _solve(
    process: DiscountedProcess,
    means: Array,
    budget: float,
    overflow_pays: Array | None = None,
    threads: int | None = None,
) -> _Values:
    scenario = process.space.scenario
    beta = scenario.discount_factor
    allowed = ACCURACY * gross_value(scenario, means)
    is_large = scenario.is_network and len(process.weights) > _MANY_PAIRS
    solver, width = (improve, 1) if is_large else (iterate_truths, WIDTH)

    def solve_columns(first: int) -> _Values:
        columns = slice(first, first + width)
        pays: Array | float = 0 if overflow_pays is None else overflow_pays[columns]
        rewards = process.step_rewards(means[columns], pays)
        for report in solver(process, rewards, means[columns]):
            rounding = _ROUNDING * np.abs(report.values).max(axis=0) / (1 - beta)
            error = allowed[columns] + rounding
            if np.all(report.greatest - report.least <= error):
                break
            if report.work > budget:
                raise TooLargeError(
                    f"its {len(process.pairs):,} states would take too long to solve"
                )
        values = report.values + (report.least + report.greatest) / 2
        return _Values(values.T, 2 * error * (1 - beta), report.work * WIDTH / width)

    solved = thread_map(solve_columns, range(0, len(means), width), threads)
    values, noise, work = zip(*solved, strict=True)
    return _Values(np.concatenate(values), np.concatenate(noise), max(work))


def _with_regrets(
    process: DiscountedProcess, means: Array, values: Array, noise: Array
) -> Solution:
    regrets = np.full((len(means), *process.pairs.shape), np.inf)
    for first in range(0, len(means), _TRUTHS_AT_ONCE):
        truths = slice(first, first + _TRUTHS_AT_ONCE)
        found = process.regrets(values[truths], means[truths])
        above_noise = np.abs(found) > noise[truths, None]
        regrets[truths][:, process.pairs >= 0] = found * above_noise
    return Solution(np.ascontiguousarray(values), regrets)


@dataclass(frozen=True)
class Programme:
    space: StateSpace
    work: float
    """The work that it takes to solve one SIMD pack of truths."""
    cut_error: float
    """An estimate of the value that cutting the open queues loses."""
    hypotheses: Hypotheses | None
    solution: Solution | None
    """The tables at the hypotheses. Both fields are None if each episode gets its own table."""

    @functools.cached_property
    def _processes(self) -> tuple[DiscountedProcess, DiscountedProcess]:
        """The process that is quickest to solve, and the process at the scenario's step rate."""
        process = discounted_process(self.space)
        quick = at_own_pace(self.space.scenario)
        if quick.step_rate == self.space.scenario.step_rate:
            return process, process
        return discounted_process(StateSpace(quick, self.space.caps)), process

    def solve(self, means: Array, threads: int | None = None) -> Solution:
        """Solve a table for each row of means."""
        with progress.task("Solving the clairvoyant for each truth"):
            quick, process = self._processes
            solved = _solve(quick, means, _MOST_WORK_ONCE_ACCEPTED, None, threads)
            return _with_regrets(process, means, solved.values, solved.noise)


def programme(scenario: Scenario) -> Programme:
    """The dynamic programme of a scenario that has one part.

    If that is too large, this raises ``TooLargeError``, with a reason that follows the word 'as'.
    """
    found = _programme(scenario.unnamed())
    if isinstance(found, str):
        raise TooLargeError(found)
    return found


@functools.lru_cache(maxsize=32)
def _programme(scenario: Scenario) -> Programme | str:
    two_valued, smooth = count_kinds(scenario)
    are_few = not smooth and 2**two_valued <= MOST_HYPOTHESES
    hypotheses = list_hypotheses(scenario) if are_few else None
    found = _stored(scenario, hypotheses)
    if "reason" in found:
        return str(found["reason"])
    solution = hypotheses and Solution(found["values"], found["regrets"])
    space = StateSpace(scenario, found["caps"])
    return Programme(space, float(found["work"]), float(found["cut_error"]), hypotheses, solution)


def _stored(scenario: Scenario, hypotheses: Hypotheses | None) -> dict[str, Array]:
    """The solution, or the reason why there is none. Either is cached on disk."""
    key = "clairvoyant-" + content_key(scenario.to_dict(), code_digest(__name__))
    found = load_cached(key)
    if found is not None:
        return found
    quick = at_own_pace(scenario)
    try:
        with progress.task("Solving the clairvoyant"):
            is_quick = quick.step_rate == scenario.step_rate
            found = _search(scenario, hypotheses) if is_quick else _stored(quick, hypotheses)
    except TooLargeError as error:
        found = {"reason": np.array(str(error))}
    if hypotheses is not None and "values" in found:
        process = discounted_process(StateSpace(scenario, found["caps"]))
        solution = _with_regrets(process, hypotheses.means, found["values"], found["noise"])
        found |= solution._asdict()
    store_cached(key, found)
    return found


def _pack_count(truths: int) -> int:
    """How many SIMD packs it takes to hold this many truths."""
    return math.ceil(truths / WIDTH)


def _check_size(space: StateSpace, hypotheses: Hypotheses | None) -> None:
    count = MOST_HYPOTHESES if hypotheses is None else len(hypotheses.means)
    most_rows = MOST_ROWS_EACH if hypotheses is None else MOST_ROWS // _pack_count(count)
    limit = f"{most_rows:,} states"
    if space.scenario.is_network:
        groups = math.ceil(count / _HYPOTHESES_AT_MOST_PAIRS)
        most_pairs = _PAIRS_PER_ROW_EACH * most_rows if hypotheses is None else MOST_PAIRS // groups
        most_rows = most_pairs // space.action_count
        limit = f"{most_pairs:,} pairs of a state and a joint action"
    if space.size > most_rows:
        each = ", each for a table of its own in every episode" if hypotheses is None else ""
        raise TooLargeError(f"its queues and servers have more than {limit}{each}")


def most_earned(scenario: Scenario, means: Array) -> Array:
    """(truths, classes): the most that a customer can earn on the way out."""
    network = scenario.network
    routing = traffic.routing_matrix(scenario.events)
    earned = np.zeros((len(means), len(network.classes)))
    steps = _ROUTING_STEPS if routing.any() else 1
    for _ in range(steps):
        by_activity = means[:, : len(routing)] + earned @ routing.T
        np.maximum.at(earned.T, network.class_of, by_activity.T)
    return earned


def _trial_means(scenario: Scenario) -> Array:
    """A few truths from the prior. The first has the slow rates, under which queues are longest."""
    means = draw_means(scenario, WIDTH // 2, 0)
    for u, unknown in enumerate(scenario.network.unknowns):
        if unknown.is_rate and unknown.is_open:
            family = unknown.family
            means[0, u] = family.mean_distribution(*family.prior_belief).ppf(_SLOW_QUANTILE)
    return means


def _search(scenario: Scenario, hypotheses: Hypotheses | None) -> dict[str, Array]:
    """Lengthen the open queues until what is cut off is negligible, and solve the hypotheses.

    To measure that, each truth is solved a second time, with a tenth of its worth paid for each
    customer who is set aside. Ten times the difference is what they could have earned.
    """
    network = scenario.network
    cut = is_open(scenario)
    room = _FIRST_ROOM
    trial = None
    least = network.by_class(network.servers[network.station_of])
    least += [c.initial_queue for c in network.classes]
    while True:
        caps = np.where(cut, least + int(room), network.capacities).astype(np.int64)
        space = StateSpace(scenario, caps)
        _check_size(space, hypotheses)
        if trial is None:
            few = hypotheses is not None and len(hypotheses.means) <= WIDTH // 2
            trial = hypotheses.means if hypotheses and few else _trial_means(scenario)
        process = discounted_process(space)
        spared = [c.cost_of_waiting(scenario.discount_rate) for c in network.classes]
        worth = (most_earned(scenario, trial) + spared) * cut
        budget = _MOST_WORK / _pack_count(len(hypotheses.means)) if hypotheses else _MOST_WORK_EACH
        unpaid = 0 * worth
        paid_a_tenth = 0.1 * worth
        pays = np.vstack([unpaid, paid_a_tenth] if cut.any() else [unpaid])
        copies = len(pays) // len(trial)
        solved = _solve(process, np.tile(trial, (copies, 1)), budget, pays)
        at_start = solved.values[:, space.start].reshape(-1, len(trial))
        errors = 10 * np.maximum(at_start[-1] - at_start[0], 0)
        excess = (errors / (CUT_ACCURACY * gross_value(scenario, trial))).max()
        if excess <= 1:
            break
        # The error falls about geometrically with the room.
        relative_error = min(excess * CUT_ACCURACY, 0.5)
        growth = _GROWTH_MARGIN * math.log(CUT_ACCURACY) / math.log(relative_error)
        room *= min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
    found = {"caps": caps, "work": solved.work, "cut_error": errors.max()}
    if hypotheses is not None:
        count = len(hypotheses.means)
        if not few:
            solved = _solve(process, hypotheses.means, _MOST_WORK_ONCE_ACCEPTED)
        found |= {"values": solved.values[:count], "noise": solved.noise[:count]}
    return {name: np.asarray(value) for name, value in found.items()}
