"""The clairvoyant of one part, as a dynamic programme over the queues, solved for each truth.

Where the truths are few, each has one table for all episodes. Otherwise each episode gets its own,
if that is cheap. Beyond that there is no clairvoyant, and so no regret.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.decision_process import (
    DecisionProcess,
    StateSpace,
    build_process,
    is_open,
)
from bayesqueue_gym.clairvoyant.hypotheses import (
    Hypotheses,
    count_kinds,
    draw_means,
    list_hypotheses,
)
from bayesqueue_gym.clairvoyant.policy_iteration import improve
from bayesqueue_gym.clairvoyant.value_iteration import WIDTH, iterate_truths
from bayesqueue_gym.compiling.sources import code_digest
from bayesqueue_gym.errors import TooLargeError
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.parts import at_own_pace
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.system import progress
from bayesqueue_gym.system.storage import content_key, load_cached, store_cached
from bayesqueue_gym.system.threads import thread_map

ACCURACY, CUT_ACCURACY = 1e-9, 1e-6
"""Of a table, and of cutting the open queues, as shares of ``gross_value``."""
MOST_ROWS, MOST_ROWS_EACH, MOST_HYPOTHESES = 300_000, 5_000, 64
MOST_PAIRS = 6_000_000
"""In a network, rows times joint actions, for up to four hypotheses."""
_MOST_WORK, _MOST_WORK_EACH, _MANY_PAIRS = 2e10, 1.5e8, 30_000


class Solution(NamedTuple):
    """A row of each array belongs to one truth."""

    values: Array
    regrets: Array
    """(truths, rows, joint actions): V(s) − Q(s, a), and infinity where a is impossible."""


def gross_value(scenario: Scenario, means: Array) -> Array:
    """The size of what is at stake, for each row of means. It only sets scales."""
    network, gamma = scenario.network, scenario.discount_rate
    costs = [a.customers.cost_of_waiting(gamma) + a.customers.loss_cost for a in network.activities]
    stakes = means[..., : len(costs)] + costs
    comers = traffic.inflows(network) / gamma + [c.initial_queue for c in network.classes]
    rates = stakes * [a.service_rate for a in network.activities]
    best = np.stack([rates[..., list(menu)].max(axis=-1) for menu in network.menus], axis=-1)
    fastest = best @ network.servers / gamma
    return np.asarray(
        np.minimum(stakes @ comers[network.class_of], fastest) + 1e-6 * fastest + 1e-300
    )


class _Values(NamedTuple):
    values: Array
    noise: Array
    """A step's regret below this is the solver's error."""
    work: float
    """What one pack of truths takes."""


def _solve(
    process: DecisionProcess,
    means: Array,
    budget: float,
    overflow_pays: Array | None = None,
    threads: int | None = None,
) -> _Values:
    scenario = process.space.scenario
    beta, allowed = scenario.discount_factor, ACCURACY * gross_value(scenario, means)
    is_large = scenario.is_network and len(process.weights) > _MANY_PAIRS
    solver, width = (improve, 1) if is_large else (iterate_truths, WIDTH)

    def solve_columns(first: int) -> _Values:
        own = slice(first, first + width)
        rewards = process.step_rewards(
            means[own], 0 if overflow_pays is None else overflow_pays[own]
        )
        for now in solver(process, rewards, means[own]):
            error = allowed[own] + 1e-14 * np.abs(now.values).max(axis=0) / (1 - beta)
            if np.all(now.greatest - now.least <= error):
                break
            if now.work > budget:
                raise TooLargeError(
                    f"its {len(process.pairs):,} states would take too long to solve"
                )
        values = now.values + (now.least + now.greatest) / 2
        return _Values(values.T, 2 * error * (1 - beta), now.work * WIDTH / width)

    values, noise, work = zip(
        *thread_map(solve_columns, range(0, len(means), width), threads), strict=True
    )
    return _Values(np.concatenate(values), np.concatenate(noise), max(work))


def _with_regrets(process: DecisionProcess, means: Array, values: Array, noise: Array) -> Solution:
    regrets = np.full((len(means), *process.pairs.shape), np.inf)
    for first in range(0, len(means), 64):
        own = slice(first, first + 64)
        found = process.regrets(values[own], means[own])
        regrets[own][:, process.pairs >= 0] = found * (np.abs(found) > noise[own, None])
    return Solution(np.ascontiguousarray(values), regrets)


@dataclass(frozen=True)
class Programme:
    space: StateSpace
    work: float
    """What one pack of truths takes to solve."""
    cut_error: float
    """An estimate of the value that cutting the open queues loses."""
    hypotheses: Hypotheses | None
    solution: Solution | None
    """At the hypotheses. Both are None if each episode gets its own."""

    @functools.cached_property
    def _processes(self) -> tuple[DecisionProcess, DecisionProcess]:
        """The one that is quickest to solve, and the one with the scenario's own steps."""
        process, quick = build_process(self.space), at_own_pace(self.space.scenario)
        is_same = quick.step_rate == self.space.scenario.step_rate
        return process if is_same else build_process(StateSpace(quick, self.space.caps)), process

    def solve(self, means: Array, threads: int | None = None) -> Solution:
        """A table for each row of means."""
        with progress.task("Solving the clairvoyant for each truth"):
            quick, process = self._processes
            solved = _solve(quick, means, 5 * _MOST_WORK, None, threads)
            return _with_regrets(process, means, solved.values, solved.noise)


def programme(scenario: Scenario) -> Programme:
    """That of one part. It raises ``TooLargeError``, with a reason that follows the word 'as'."""
    if isinstance(found := _programme(scenario.unnamed()), str):
        raise TooLargeError(found)
    return found


@functools.lru_cache(maxsize=32)
def _programme(scenario: Scenario) -> Programme | str:
    two_valued, smooth = count_kinds(scenario)
    are_few = not smooth and 2**two_valued <= MOST_HYPOTHESES
    hypotheses = list_hypotheses(scenario) if are_few else None
    if "reason" in (found := _stored(scenario, hypotheses)):
        return str(found["reason"])
    solution = hypotheses and Solution(found["values"], found["regrets"])
    space = StateSpace(scenario, found["caps"])
    return Programme(space, float(found["work"]), float(found["cut_error"]), hypotheses, solution)


def _stored(scenario: Scenario, hypotheses: Hypotheses | None) -> dict[str, Array]:
    key = "clairvoyant-" + content_key(scenario.to_dict(), code_digest(__name__))
    if (found := load_cached(key)) is not None:
        return found
    quick = at_own_pace(scenario)
    try:
        with progress.task("Solving the clairvoyant"):
            is_quick = quick.step_rate == scenario.step_rate
            found = _search(scenario, hypotheses) if is_quick else _stored(quick, hypotheses)
    except TooLargeError as error:
        found = {"reason": np.array(str(error))}
    if hypotheses is not None and "values" in found:
        process = build_process(StateSpace(scenario, found["caps"]))
        solution = _with_regrets(process, hypotheses.means, found["values"], found["noise"])
        found |= solution._asdict()
    store_cached(key, found)
    return found


def _check_size(space: StateSpace, hypotheses: Hypotheses | None) -> None:
    count = MOST_HYPOTHESES if hypotheses is None else len(hypotheses.means)
    most_rows = MOST_ROWS_EACH if hypotheses is None else MOST_ROWS // -(-count // WIDTH)
    limit = f"{most_rows:,} states"
    if space.scenario.is_network:
        most_pairs = 10 * most_rows if hypotheses is None else MOST_PAIRS // -(-count // 4)
        most_rows = most_pairs // space.action_count
        limit = f"{most_pairs:,} pairs of a state and a joint action"
    if space.size > most_rows:
        each = ", each for a table of its own in every episode" if hypotheses is None else ""
        raise TooLargeError(f"its queues and servers have more than {limit}{each}")


def _worth_of_a_customer(scenario: Scenario, means: Array) -> Array:
    """(truths, classes): the most that one can earn on the way out, and spare by being served."""
    network, routing = scenario.network, traffic.routing_matrix(scenario.network)
    earned = np.zeros((len(means), len(network.classes)))
    for _ in range(100 if routing.any() else 1):
        by_activity = means[:, : len(routing)] + earned @ routing.T
        np.maximum.at(earned.T, network.class_of, by_activity.T)
    return earned + [c.cost_of_waiting(scenario.discount_rate) for c in network.classes]


def _trial_means(scenario: Scenario) -> Array:
    """A few truths from the prior. The first has the slow rates, under which queues are longest."""
    means = draw_means(scenario, WIDTH // 2, 0)
    for u, unknown in enumerate(scenario.network.unknowns):
        if unknown.is_rate and unknown.is_open:
            family = unknown.family
            means[0, u] = family.mean_distribution(*family.prior_belief).ppf(0.01)
    return means


def _search(scenario: Scenario, hypotheses: Hypotheses | None) -> dict[str, Array]:
    """Lengthen the open queues until what is cut off is negligible, and solve the hypotheses.

    To measure that, each truth is solved a second time, with a tenth of its worth paid for each
    customer who is set aside. Ten times the difference is what they could have earned.
    """
    network, cut, room, trial = scenario.network, is_open(scenario), 16.0, None
    least = network.by_class(network.servers[network.station_of])
    least += [c.initial_queue for c in network.classes]
    while True:
        caps = np.where(cut, least + int(room), network.capacities).astype(np.int64)
        space = StateSpace(scenario, caps)
        _check_size(space, hypotheses)
        if trial is None:
            few = hypotheses is not None and len(hypotheses.means) <= WIDTH // 2
            trial = hypotheses.means if hypotheses and few else _trial_means(scenario)
        process, worth = build_process(space), _worth_of_a_customer(scenario, trial) * cut
        budget = _MOST_WORK / -(-len(hypotheses.means) // WIDTH) if hypotheses else _MOST_WORK_EACH
        pays = np.vstack([0 * worth, 0.1 * worth][: 1 + cut.any()])
        solved = _solve(process, np.tile(trial, (len(pays) // len(trial), 1)), budget, pays)
        at_start = solved.values[:, space.start].reshape(-1, len(trial))
        errors = 10 * np.maximum(at_start[-1] - at_start[0], 0)
        if (excess := (errors / (CUT_ACCURACY * gross_value(scenario, trial))).max()) <= 1:
            break
        # The error falls about geometrically with the room.
        growth = 1.1 * math.log(CUT_ACCURACY) / math.log(min(excess * CUT_ACCURACY, 0.5))
        room *= min(max(growth, 1.25), 3)
    found = {"caps": caps, "work": solved.work, "cut_error": errors.max()}
    if hypotheses is not None:
        count = len(hypotheses.means)
        solved = solved if few else _solve(process, hypotheses.means, 5 * _MOST_WORK)
        found |= {"values": solved.values[:count], "noise": solved.noise[:count]}
    return {name: np.asarray(value) for name, value in found.items()}
