"""Whittle's rule where service rates are unknown.

The rule serves by the *index*, which is the highest price for a server at which a class, taken
alone, would still be served. The index is a *flow*, the rate at which serving gains now, plus a
*bonus* for what serving teaches. A belief about a rate has a *chance*: that the rate is the fast
one of two, or for a beta belief the mean chance that an attempt to finish a service succeeds.

``rate_table`` has the rate's bonus at the prior's mean reward. An *inner rule*, which is Whittle's
at the prior's mean rates, scores every activity first. Where the reward is learned apart from the
rate, that score gives the reward's bonus. The two bonuses are then joined, which is an
approximation.

An *activity* is one station serving one class, a *pay* is its mean reward, and a *lane* is one of
the episodes that are simulated side by side.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.engine.state import Classes, State, lane_count, queued
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.network import NONE, Network
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.choice import choose
from bayesqueue_gym.rules.scores import Memory, serve_best
from bayesqueue_gym.solvers.whittle.bounded_queue import loss_model
from bayesqueue_gym.solvers.whittle.rate_table import (
    LEAST_ODDS,
    ODDS_STEP,
    RateArm,
    bonuses_of,
    nodes_of,
    place_of,
    resampled,
)
from bayesqueue_gym.support.arrays import Array

AT_ZERO, AT_ONE, SPARED = range(3)
"""The rows of each activity's ``RateRule.terms``."""
NORM = 1.5
"""The logarithms of two bonuses add if both unknowns are learned at once, and their squares add if
both are learned slowly. This power between the two was nearest to brute force."""
_LEAST_BASE = 1e-300
"""The reward rate that the bonuses are divided by is at least this, so that it is never 0."""
_FLAT_COSTS = 1e-9
"""Costs that vary over the queues by at most this share of the largest count as constant."""


class RateRule(NamedTuple):
    """The compiled rule. Its arrays have a row for each activity whose rate is unknown."""

    inner: Any
    lift: float
    """The inner rule adds this to every score, so that none is negative."""
    activities: Array
    bonuses: Array
    shapes: Array
    """``bonuses`` holds the tables, flat and end to end. ``shapes`` says where each begins, and
    gives the lengths of its axes: the count of attempts, the chance and the queue."""
    terms: Array
    """For each queue length, this holds the flows at the chances 0 and 1, and what the costs that
    serving spares add to the inner index."""
    prior_pays: Array
    """The mean reward that the table is for, or NaN if it accounts for the reward itself."""

    def choose(
        self: Mutable["RateRule"], classes: Classes, state: State, memory: Mutable[Memory]
    ) -> bool:
        if not choose(self.inner, classes, state, memory):
            return False
        for j in range(len(self.activities)):
            a = self.activities[j]
            for i in range(lane_count(state)):
                if queued(state, state.class_of[a], i) > 0:
                    inner = memory.score[a, i] - self.lift
                    memory.score[a, i] = _index(self, j, inner, classes, state, i) + self.lift
        serve_best(state, memory)
        return True


@inline
def _index(rule: RateRule, j: int, inner: float, classes: Classes, state: State, i: int) -> float:
    """The index of the rule's ``j``-th activity in lane ``i``, given the inner rule's index."""
    a = rule.activities[j]
    first, counts, chances, queues = rule.shapes[j]
    u = classes.rate_of[a]
    queue_place = place_of(state.length[state.class_of[a], i])
    # A two-valued belief is its chance and its log-odds. A beta belief is α and β instead.
    chance, odds = state.belief[0, u, i], state.belief[1, u, i]
    count_place = 0.0
    if not classes.two_valued[u]:
        alpha, beta = chance, odds
        chance = alpha / (alpha + beta)
        odds = math.log(alpha / beta)
        count_place = place_of(alpha + beta - classes.prior[u, 0] - classes.prior[u, 1])
    # The interpolation is linear along each axis. A corner has one bit for each of them.
    flow = bonus = spared = 0.0
    for corner in range(8 if counts > 1 else 4):
        q, weight = _neighbour(queue_place, queues, corner & 1)
        c, by_chance = _neighbour((odds - LEAST_ODDS) / ODDS_STEP, chances, corner >> 1 & 1)
        n, by_count = _neighbour(count_place, counts, corner >> 2)
        weight *= by_chance * by_count
        bonus += weight * rule.bonuses[first + (n * chances + c) * queues + q]
        flow += weight * (1.0 - chance) * rule.terms[j, AT_ZERO, q]
        flow += weight * chance * rule.terms[j, AT_ONE, q]
        spared += weight * rule.terms[j, SPARED, q]
    prior_pay = rule.prior_pays[j]
    pay = state.mean[a, i]
    rate = state.mean[u, i]
    if math.isnan(prior_pay):
        return flow + bonus
    # The rate's bonus is rescaled to the present pay, and the reward's bonus to the present rate.
    bonus *= (pay + classes.waiting_cost[a]) / (prior_pay + classes.waiting_cost[a])
    reward_bonus = max(rate * ((inner - spared) / classes.service_rate[a] - pay), 0.0)
    # Each bonus b is measured as log(1 + b / base), and the two are joined by the norm ``NORM``.
    base = max(rate * (pay + classes.waiting_cost[a]), _LEAST_BASE)
    total = math.log1p(max(bonus, 0.0) / base) ** NORM + math.log1p(reward_bonus / base) ** NORM
    joint_bonus = base * math.expm1(total ** (1.0 / NORM))
    return float(flow + rate * (pay - prior_pay) + min(bonus, 0.0) + joint_bonus)


@inline
def _neighbour(place: float, size: int, upper: int) -> tuple[int, float]:
    """The grid's node below a fractional place, or above it if ``upper`` is 1, and its weight."""
    place = min(max(place, 0.0), size - 1.0)
    share = place - int(place)
    return min(int(place) + upper, size - 1), share if upper else 1.0 - share


class RateTables:
    """The tables and the rule for a scenario's unknown rates, given the inner rule's tables."""

    def __init__(self, scenario: Scenario, inner: Any) -> None:
        network = scenario.network
        self._inner = inner
        self.lift = inner.lift
        activities = np.flatnonzero(network.rate_of != NONE)
        inflows = traffic.inflows(scenario.events)
        solved = (
            _solve(scenario, a, float(inflows[network.class_of[a]])) for a in activities.tolist()
        )
        arms, tables, terms, prior_pays = zip(*solved, strict=True)
        self.tolerances = np.zeros(len(network.activities))
        self.tolerances[activities] = [arm.tolerance for arm in arms]
        firsts = np.cumsum([0, *(table.size for table in tables[:-1])])
        longest = max(rows.shape[1] for rows in terms)
        self._constants = (
            activities,
            np.concatenate([table.ravel() for table in tables]),
            np.ascontiguousarray(np.c_[firsts, [table.shape for table in tables]]),
            np.array([np.pad(rows, ((0, 0), (0, longest - rows.shape[1]))) for rows in terms]),
            np.array(prior_pays),
        )

    def rule(self, every_class: bool) -> RateRule:
        return RateRule(self._inner.rule(every_class=True), self.lift, *self._constants)

    def extend(self) -> None:
        self._inner.extend()


def _belief_of(network: Network, a: int) -> dict[str, Any]:
    """The fields of a ``RateArm`` that say what is learned."""
    activity = network.activities[a]
    family = network.unknowns[activity.rate_unknown].family
    reward = activity.reward
    if not isinstance(family, TwoPoint):
        return {"prior": family.prior_belief}
    # Each outcome of an attempt has one chance if the truth is good, and one if it is bad.
    success = np.array([family.p_good, family.p_bad])
    outcomes = [1 - success, success]
    if network.shares_factor(a) and isinstance(reward, TwoPoint) and reward.low < reward.high:
        # The reward has the same truth as the rate, so a high and a low one are separate outcomes.
        high = np.array([reward.p_good, reward.p_bad])
        outcomes[1:] = success * high, success * (1 - high)
    return {"likelihoods": tuple(tuple(chances.tolist()) for chances in outcomes)}


def _solve(scenario: Scenario, a: int, inflow: float) -> tuple[RateArm, Array, Array, float]:
    """One activity's arm, and its entries of ``RateRule``'s bonuses, terms and prior pays.

    The *arm* is the problem of this class alone, whose customers come at the rate ``inflow``.
    """
    network = scenario.network
    discount_rate = scenario.discount_rate
    activity = network.activities[a]
    is_shared = network.shares_factor(a)
    c = activity.customers
    reward = activity.reward
    rate = activity.service_rate
    prior_pay = reward.mean_at(*reward.prior_belief)
    # A completion spares its customer's cost. While in service, the customer does not abandon.
    # Both arrays are by queue length, and a single entry holds for every length. A shift is what
    # costs add to the pay in the inner index.
    costs, shifts = np.full((2, 1), c.cost_of_waiting(discount_rate))
    if c.capacity and (c.holding_cost or c.loss_cost):
        losses = loss_model(c, inflow, rate, discount_rate)
        costs = losses.marginal_costs
        shifts = losses.shifts
        costs = costs if np.ptp(costs) > _FLAT_COSTS * costs.max() else costs[:1]
    # The flows have a row for each queue length, and a column for each of the chances 0 and 1.
    rates = np.array(network.unknowns[activity.rate_unknown].family.ends)
    flows = rates * np.add.outer(costs, reward.ends if is_shared else [prior_pay] * 2)
    flows += c.abandonment_rate * (c.loss_cost - costs[:, None])

    # An arm has flows between 0 and 1, and rates in units of the attempt rate.
    span = np.ptp(flows)
    scaled = ((flows - flows.min()) / span).tolist() if span else [[0.0, 1.0]]
    attempt_time = 1 / activity.attempt_rate
    arm = RateArm(
        inflow * attempt_time,
        c.abandonment_rate * attempt_time,
        discount_rate * attempt_time,
        c.capacity,
        tuple((low, high) for low, high in scaled),
        **_belief_of(network, a),
    )
    bonuses = span * bonuses_of(arm)
    lengths = nodes_of(bonuses.shape[-1])
    terms = [resampled(term, np.arange(len(term)), lengths) for term in (*flows.T, rate * shifts)]
    learns_reward_apart = np.ptp(reward.mean_range) > 0 and not is_shared and prior_pay > 0
    tabled_pay = prior_pay if learns_reward_apart else math.nan
    return arm, bonuses.astype(np.float32), np.array(terms), tabled_pay
