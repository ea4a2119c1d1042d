"""What a step does to a batch of observations, beliefs included.

``successors.py`` moves the customers, and this module adds Bayes' rule for the rewards that are
either high or low, and for attempts at an unknown rate. The results are exact.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.errors import UnsupportedError
from bayesqueue_gym.model.events import Event
from bayesqueue_gym.model.families.high_low import HighLow
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import on_overflow, successors
from bayesqueue_gym.support.arrays import Array


class Outcomes(NamedTuple):
    """One way in which a step can end, with an entry for each observation of a batch."""

    chances: Array
    observations: Array
    rewards: Array


def high_and_low(scenario: Scenario, rows: Array, u: int) -> list[tuple[Array, Array]]:
    """The chances that unknown u gives high and low, each with the rows that would follow."""
    beliefs = scenario.layout.beliefs
    leaders = scenario.leaders
    outcomes: list[tuple[Array, Array]] = []
    for chance, belief in _posteriors(scenario.network.unknowns[u].family, rows[:, beliefs[u]]):
        learned = rows.copy()
        for other, leader in enumerate(leaders):
            if leader == leaders[u]:
                learned[:, beliefs[other]] = belief
        outcomes.append((chance, learned))
    return outcomes


def _posteriors(family: Any, shown: Array) -> list[tuple[Array, Array]]:
    """The chance of a high and of a low reward, each with the belief that it would show."""
    if not isinstance(family, TwoPoint):
        return [(shown[:, j] / shown.sum(axis=1), shown + np.eye(2)[j]) for j in range(2)]
    outcomes = []
    for good, bad in ((family.p_good, family.p_bad), (1 - family.p_good, 1 - family.p_bad)):
        chance = shown * good + (1 - shown) * bad
        outcomes.append((chance[:, 0], shown * good / np.maximum(chance, 1e-30)))
    return outcomes


def step_outcomes(scenario: Scenario, rows: Array, choices: Array) -> Iterator[Outcomes]:
    """Yield all that can follow these observations, if these choices take effect.

    For each observation the chances add up to 1. Some are 0, and their entries mean nothing.
    """
    table = scenario.events
    layout = scenario.layout
    slots = scenario.network.schedule.slots_in(rows)
    step = successors(table, scenario.actions.states(rows), choices, slots)
    reached = step.after(np.eye(len(table.counters)))
    holding_costs = [c.holding_cost for c in scenario.classes]
    holding = step.during[:, table.counters.present] @ holding_costs / scenario.step_rate
    loss_costs = on_overflow(table, np.array([c.loss_cost for c in scenario.classes]))
    later = _a_step_later(scenario, rows)

    def moved_by(e: int) -> Array:
        return layout.with_counts(later, *table.counters.customers(reached[:, e]))

    for e, event in enumerate(table):
        chances = step.rates[:, e] / scenario.step_rate
        if chances.any():
            costs = holding + event.cost + step.overflows[:, e] * loss_costs[e]
            yield from _with_learning(scenario, event, Outcomes(chances, moved_by(e), -costs))
    nothing = np.maximum(1 - step.total_rate / scenario.step_rate, 0)
    yield Outcomes(nothing, moved_by(len(table)), -holding)


def _a_step_later(scenario: Scenario, rows: Array) -> Array:
    """Move on each observation's place in the cycle of slots, if there is one."""
    if not scenario.slot_length:
        return rows
    schedule = scenario.network.schedule
    times = rows[:, -1] * schedule.cycle + 1 / scenario.step_rate
    return np.column_stack([rows[:, :-1], [schedule.shown(time) for time in times.tolist()]])


def _with_learning(scenario: Scenario, event: Event, moved: Outcomes) -> Iterator[Outcomes]:
    """Split an event by what it shows. An attempt is learned from first, and then the reward."""
    chances, rows, rewards = moved
    if event.tries != NONE:
        share, rows = high_and_low(scenario, rows, event.tries)[event.fails]
        chances = chances * share
    if event.pays == NONE:
        yield Outcomes(chances, rows, rewards)
        return
    family = scenario.network.unknowns[event.pays].family
    if isinstance(family, HighLow) and family.low < family.high:
        by_reward = high_and_low(scenario, rows, event.pays)
        for paid, (share, learned) in zip((family.high, family.low), by_reward, strict=True):
            yield Outcomes(chances * share, learned, rewards + paid)
    elif family.mean_range[0] == family.mean_range[1]:
        yield Outcomes(chances, rows, rewards + family.mean_range[0])
    else:
        name = scenario.network.activities[event.pays].name
        raise UnsupportedError(
            f"action: {name!r} may complete, and its {family.family} reward has infinitely many "
            "outcomes. Use sample."
        )
