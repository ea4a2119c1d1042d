"""Slices of an index or a policy that a person can look at."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesqueue_gym.agents import WhittlePolicy
from bayesqueue_gym.envs.spaces import check_observations, observation_space
from bayesqueue_gym.errors import InputError, check_integer
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.parts import parts_of
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.sections import CustomerClass, Customers
from bayesqueue_gym.solvers.clairvoyant.closed_form import reward_rate_ranges
from bayesqueue_gym.solvers.optimum.belief_grid import is_learned
from bayesqueue_gym.solvers.optimum.general_programme import owners_of
from bayesqueue_gym.support.arrays import Array

QUEUES = (1, 2, 5, 10, 20, 50, 100, 1000)
"""The queue lengths at which the index is shown by default."""

_LONGEST_QUEUE = 10**12
_REWARDS_SEEN = 4
"""A typical belief is the posterior after this many rewards."""
_OUTCOME_NODES = 64
_MOST_OUTCOMES = 2048
"""A family lists the outcomes of the next reward in arrays of this length."""
_LONGEST_NAME = 24
_AXIS_COUNTS = 20
"""An axis that counts customers or observations has at most this many values."""


def typical_beliefs(family: Family) -> list[list[float]]:
    """The prior, and beliefs after four rewards that were low, middling or high."""
    width = len(family.belief_names)
    if not is_learned(family):
        return [list(family.prior_belief[:width])]
    if family.two_valued:
        return [[chi] for chi in sorted({0.1, 0.25, 0.5, 0.75, 0.9, family.prior_belief[0]})]
    formulas = family.formulas
    prior = family.prior_belief
    statistics, chances = np.zeros((2, _MOST_OUTCOMES))
    count = formulas.outcomes(*prior, _OUTCOME_NODES, statistics, chances)
    middle = float(statistics[:count] @ chances[:count])
    low, high = statistics[np.searchsorted(np.cumsum(chances[:count]), [0.2, 0.8])]
    totals = [_REWARDS_SEEN * statistic for statistic in (low, middle, high)]
    if family.discrete:
        totals = [round(total) for total in totals]
    later = (formulas.update(*prior, float(_REWARDS_SEEN), float(t)) for t in sorted(set(totals)))
    return [[float(part) for part in belief] for belief in (prior, *later)]


def _typical_rows(alone: Scenario) -> list[list[float]]:
    """Pair each typical belief about a lone class's rate with each about its reward."""
    by_unknown = [typical_beliefs(unknown.family) for unknown in alone.network.unknowns[::-1]]
    rows = list(itertools.product(*by_unknown))
    if alone.network.shares_factor(0):  # One factor means one belief about both.
        rows = [row for row in rows if row[0] == row[1]]
    return [[part for belief in row for part in belief] for row in rows]


def index_rows(
    scenario: Scenario,
    classes: Sequence[int] = (),
    queues: Sequence[int] = (),
    beliefs: Sequence[Sequence[float]] = (),
    tolerance: float | None = None,
) -> list[dict[str, Any]]:
    """The Whittle index of each class or activity, numbered from 1, at each belief and queue."""
    asked = [check_integer("queue", q, 0, _LONGEST_QUEUE) for q in queues or QUEUES]
    rows: list[dict[str, Any]] = []
    activities = scenario.network.activities
    inflows = traffic.inflows(scenario.events)
    WhittlePolicy.coverage.check(scenario)
    for number in classes or range(1, len(activities) + 1):
        activity = activities[check_integer("class", number, 1, len(activities)) - 1]
        # An activity's index is that of a scenario in which its class is the only one.
        keys = activity.customers.model_dump(include=set(Customers.model_fields))
        given: Any = (scenario.activities or scenario.classes)[number - 1]
        keys |= {
            "arrival_rate": inflows[activity.queue],
            "arrival_shape": None,
            "service_rate": given.service_rate,
            "reward": activity.reward,
        }
        alone = Scenario(discount_rate=scenario.discount_rate, classes=(CustomerClass(**keys),))
        policy = WhittlePolicy(alone, tolerance=tolerance)
        lengths = [q for q in asked if q <= (activity.customers.capacity or q)]
        if not lengths:
            raise InputError(f"queue: got {asked}. Accepted: up to class {number}'s capacity.")
        names = [name.removesuffix("_1") for name in alone.observation_names[1:]]
        shown_beliefs = beliefs if names and beliefs else _typical_rows(alone)
        for belief in shown_beliefs:
            if len(belief) != len(names):
                raise InputError(
                    f"belief: got {list(belief)}. Accepted for class {number}: {','.join(names)}."
                )
            parts = dict(zip(names, belief, strict=True))
            label = ", ".join(f"{n.replace('belief', 'χ')} {v:.4g}" for n, v in parts.items())
            states = [[q, *belief] for q in lengths]
            # A bad belief is refused here, before anything has to compile.
            check_observations(states, alone, observation_space(alone))
            indices = policy.indices(states)[:, 0].tolist()
            belief_columns = {n.replace("belief", "chi"): v for n, v in parts.items()}
            for q, index in zip(lengths, indices, strict=True):
                row = {
                    "class": number,
                    "name": activity.name,
                    "belief": label or "known",
                    "queue": q,
                    "index": index,
                    "tolerance": policy.tolerances[0],
                }
                rows.append(row | belief_columns)
    return rows


class _Axis(NamedTuple):
    """One entry of the observation, the values to give it, and how to show them."""

    entry: str
    values: Array
    shown: Array
    label: str


def _queue_axis(k: int, room: float) -> _Axis:
    lengths = np.arange(1, min(max(room, 1), _AXIS_COUNTS) + 1)
    return _Axis(f"queue_{k + 1}", lengths, lengths, f"queue of class {k + 1}")


def _belief_axes(scenario: Scenario, u: int) -> list[_Axis]:
    unknown = scenario.network.unknowns[u]
    names = scenario.layout.names[scenario.layout.beliefs[u]]
    subject = f"{'activity' if scenario.is_network else 'class'} {unknown.activity + 1}"
    if unknown.family.two_valued:
        # The axis shows log-odds, since a policy can switch very near certainty.
        odds = np.linspace(-7, 7, 200)
        label = f"log-odds that {subject} is {'fast' if unknown.is_rate else 'good'}"
        return [_Axis(names[0], 1 / (1 + np.exp(-odds)), odds, label)]
    counts = np.add.outer(unknown.family.prior_belief, np.arange(_AXIS_COUNTS))
    return [
        _Axis(name, values, values, f"{name.rpartition('_')[0]} of {subject}")
        for name, values in zip(names, counts, strict=True)
    ]


def policy_slices(policy: Any, scenario: Scenario) -> tuple[list[dict[str, Any]], list[str]]:
    """One decision's choices on a few planes through the state space, and their labels.

    The decision is the station or the stream that has the most choices, and a stream if they tie.

    Classes that are sure to be better than every uncertain one are left empty, as they would fill
    the picture. Whatever a plane does not vary stays at its prior. In a pool, one server is free.
    """
    network = scenario.network
    layout = scenario.layout
    owners = owners_of(scenario)
    space = scenario.actions
    decision = int(np.argmax(2 * space.sizes + ~space.can_be_wasted))
    part = next(piece for piece in parts_of(scenario) if decision in piece.decisions)
    learned = [
        u for u in part.unknowns if is_learned(network.unknowns[u].family) and owners[u] == u
    ]
    low, high = reward_rate_ranges(scenario)
    unsure = [network.unknowns[u].activity for u in learned]
    ceiling = high[unsure].max() if learned and scenario.has_plain_queues else np.inf
    busy = np.zeros(len(network.activities))
    if decision < len(network.stations):
        a = network.menus[decision][0]
        busy[a] = min(network.servers[decision], network.capacities[network.class_of[a]]) - 1
    rooms = network.capacities - network.by_class(busy)

    def plane(queue: int, x: _Axis, y: _Axis) -> dict[str, Any]:
        start = np.array(scenario.first_observation, float)
        states = np.tile(start, (len(y.values), len(x.values), 1))
        is_filled = network.by_class(1 * (low < ceiling)) > 0
        states[..., layout.queues] = queue * is_filled
        states[..., layout.names.index(x.entry)] = x.values
        states[..., layout.names.index(y.entry)] = y.values[:, None]
        states = layout.with_counts(states, np.minimum(layout.waiting(states), rooms), busy)
        # Unknowns that share a factor must all show the same belief.
        for u, leader in enumerate(scenario.leaders):
            shown = next((j for j in learned if scenario.leaders[j] == leader), u)
            states[..., layout.beliefs[u]] = states[..., layout.beliefs[shown]]
        choices = policy.predict(states)[0].reshape(*states.shape[:2], -1)[..., decision]
        title = f"queues at {queue}"
        if y.entry.startswith("queue"):
            title = f"other {title}"
        return {
            "x": x.label,
            "xs": x.shown,
            "y": y.label,
            "ys": y.shown,
            "actions": choices,
            "title": title,
        }

    beliefs = [axis for u in learned for axis in _belief_axes(scenario, u)]
    if len(beliefs) >= 2:
        planes = [plane(queue, *beliefs[:2]) for queue in (1, 10)]
    elif beliefs:
        k = network.class_of[network.unknowns[learned[0]].activity]
        queues = (1,) if scenario.has_plain_queues else (1, 5)
        planes = [plane(queue, beliefs[0], _queue_axis(k, rooms[k])) for queue in queues]
    else:
        # A network shows the part's first two classes, and one station its first and last.
        other = min(1, len(part.classes) - 1) if scenario.is_network else -1
        first, last = part.classes[[0, other]]
        planes = [plane(1, _queue_axis(first, rooms[first]), _queue_axis(last, rooms[last]))]
    return planes, space.labels(decision, _LONGEST_NAME)
