"""Whittle's rule where service rates are unknown.

Another rule first gives every index at the prior's mean rate. Then that rate is replaced by a
*hopeful* one: the belief's mean, with the rate's bonus added to its log-odds. An unknown reward
keeps its own bonus, so with two unknowns the index is the product of two exact ones.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.index.bounded_queue import MOST_CAPACITY, loss_model
from bayesqueue_gym.index.rate_table import LEAST_ODDS, ODDS_STEP, RateArm, bonuses_of, place_of
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.events import NONE
from bayesqueue_gym.model.families.two_point import TwoPoint, from_log_odds
from bayesqueue_gym.model.network import Activity
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.state import Classes, State, lane_count, queued
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.choice import choose
from bayesqueue_gym.rules.scores import Memory, serve_best


class RateRule(NamedTuple):
    """The arrays have a row for each activity whose rate is unknown."""

    inner: Any
    lift: float
    """What the inner rule adds to every score."""
    activities: Array
    bonuses: Array
    shapes: Array
    """The tables, flat and end to end; and where each begins, with the lengths of its axes."""
    signs: Array
    """−1 where the truth that the belief calls good is the worse one for this activity."""
    terms: Array
    """(…, queues, 4): with h the hopeful chance and w the inner index, this one is their product
    with (1, h, w, h w)."""

    def choose(
        self: Mutable["RateRule"], classes: Classes, state: State, memory: Mutable[Memory]
    ) -> bool:
        if not choose(self.inner, classes, state, memory):
            return False
        for j in range(len(self.activities)):
            a = self.activities[j]
            for i in range(lane_count(state)):
                if queued(state, state.class_of[a], i) > 0:
                    length = state.length[state.class_of[a], i]
                    hope = _hopeful_chance(self, j, length, classes, state, i)
                    own = self.terms[j, min(length, self.terms.shape[1] - 1)]
                    index = memory.score[a, i] - self.lift
                    index = own[0] + hope * own[1] + index * (own[2] + hope * own[3])
                    memory.score[a, i] = index + self.lift
        serve_best(state, memory)
        return True


@inline
def _hopeful_chance(
    rule: RateRule, j: int, length: int, classes: Classes, state: State, i: int
) -> float:
    u = classes.rate_of[rule.activities[j]]
    a, b = state.belief[0, u, i], state.belief[1, u, i]
    odds, count, mean = b, 0.0, 0.0
    if not classes.two_valued[u]:
        odds, count = math.log(a / b), place_of(a + b - classes.prior[u, 0] - classes.prior[u, 1])
        mean = (odds - LEAST_ODDS) / ODDS_STEP
    first, counts, means, queues = rule.shapes[j]
    bonus = 0.0
    for corner in range(8 if counts > 1 else 2):
        q, by_queue = _neighbour(place_of(length), queues, corner & 1)
        m, by_mean = _neighbour(mean, means, corner >> 1 & 1)
        n, by_count = _neighbour(count, counts, corner >> 2)
        bonus += by_queue * by_mean * by_count * rule.bonuses[first + (n * means + m) * queues + q]
    return from_log_odds(odds + rule.signs[j] * bonus)[0]


@inline
def _neighbour(place: float, size: int, upper: int) -> tuple[int, float]:
    """The node below or above a place, and its weight."""
    place = min(max(place, 0.0), size - 1.0)
    share = place - int(place)
    return min(int(place) + upper, size - 1), share if upper else 1.0 - share


class RateTables:
    """The rule of a scenario, given the tables of the inner one."""

    def __init__(self, scenario: Scenario, inner: Any) -> None:
        network, self._inner, self.lift = scenario.network, inner, inner.lift
        activities, inflows = np.flatnonzero(network.rate_of != NONE), traffic.inflows(network)
        solved = (_solve(scenario, a, float(inflows[network.class_of[a]])) for a in activities.tolist())
        tables, signs, terms = zip(*solved, strict=True)
        firsts, longest = np.cumsum([0, *(own.size for own in tables[:-1])]), max(map(len, terms))
        self._constants = (
            activities,
            np.concatenate([own.ravel() for own in tables]),
            np.c_[firsts, [own.shape for own in tables]],
            np.array(signs),
            np.array([np.pad(own, ((0, longest - len(own)), (0, 0)), "edge") for own in terms]),
        )

    def rule(self, every_class: bool) -> RateRule:
        return RateRule(self._inner.rule(every_class=True), self.lift, *self._constants)

    def extend(self) -> None:
        self._inner.extend()


def _spared(activity: Activity, inflow: float, gamma: float, rate: float) -> Array:
    """For each queue, what costs add to the index at a known service rate."""
    c = activity.customers
    if c.capacity is None or c.capacity > MOST_CAPACITY:
        return np.array([rate * c.cost_of_waiting(gamma)])
    return rate * loss_model(c, inflow, rate, gamma).shifts


def _solve(scenario: Scenario, a: int, inflow: float) -> tuple[Array, float, Array]:
    """One activity's bonuses, its sign and its terms."""
    network, gamma = scenario.network, scenario.discount_rate
    activity, is_shared = network.activities[a], network.shares_factor(a)
    family, c = network.unknowns[activity.rate_unknown].family, activity.customers
    rates, sign = np.array(family.ends), 1.0  # At a hopeful chance of 0 and of 1.
    if isinstance(family, TwoPoint):
        theta, known = np.array([family.p_good, family.p_bad]), np.array([0.0, 1.0])
        outcomes = [1 - theta, theta]
        if is_shared and (reward := cast(TwoPoint, activity.reward)).low < reward.high:
            high = np.array([reward.p_good, reward.p_bad])
            outcomes[1:] = theta * high, theta * (1 - high)
            sign = math.copysign(
                1, np.diff(rates * np.add(reward.ends, c.cost_of_waiting(gamma)))[0]
            )
        belief: Any = {"likelihoods": tuple(tuple(own.tolist()[:: int(sign)]) for own in outcomes)}
    else:
        belief, mean = {"prior": family.prior_belief}, activity.service_rate / activity.attempt_rate
        known = np.array([mean / 2, min(2 * mean, 1)])
    each = 1 / activity.attempt_rate
    arm = RateArm(inflow * each, c.abandonment_rate * each, gamma * each, c.capacity, **belief)

    # What costs add is taken as linear in the chance, through two known rates.
    low, high = (_spared(activity, inflow, gamma, rate) for rate in np.interp(known, [0, 1], rates))
    slope = (high - low) / (known[1] - known[0])
    if is_shared:  # One unknown gives both, so the inner index is not needed.
        earned, scales = (rates * activity.reward.ends)[None], 0 * rates
    else:
        scales = rates / activity.service_rate
        earned = -np.outer(_spared(activity, inflow, gamma, activity.service_rate), scales)
    terms = np.zeros((len(low), 4))
    terms[:, 0], terms[:, 1] = low - known[0] * slope + earned[:, 0], slope + np.diff(earned)[:, 0]
    terms[:, 2:] = scales[0], scales[1] - scales[0]
    return bonuses_of(arm), sign, terms
