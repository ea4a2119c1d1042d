"""The queues and servers as a finite Markov decision process, with no discounting.

A *row* is a state of ``state_space.py``, and a *joint action* is a choice for every decision. A
*pair* is a row with a joint action that is possible there. An *outcome* is an event, or after the
events the outcome in which nothing happens.

Each class holds at most its *cap*, even if it has no capacity. A customer who finds it at the cap
does not join. ``overflows`` marks that, and the solver decides what it costs.
"""

from dataclasses import dataclass

import numpy as np

from bayesqueue_gym.model.successors import effective_choices, successors
from bayesqueue_gym.solvers.mdp.state_space import StateSpace
from bayesqueue_gym.support.arrays import Array

_AT_ONCE = 2**13
"""The successors of this many pairs are found together, so that they fit the processor's cache."""


@dataclass(frozen=True)
class DecisionProcess:
    space: StateSpace
    pairs: Array
    """(rows, joint actions): the pair's number, counted row by row, or −1 if it is impossible."""
    targets: Array
    rates: Array
    """(pairs, outcomes): the row that each outcome leads to, and its rate.

    A service at an unknown rate has outcomes for an attempt that succeeds and for one that fails.
    Once those are multiplied by ``attempt_shares``, a pair's rates add up to the step rate.
    """
    overflows: Array
    """(pairs, events): whether the event's customer finds the next class at its cap."""
    holding_rates: Array
    """(pairs,): the holding cost per unit of time."""
    takes_no_time: Array
    """(pairs,): whether, in continuous time, the policy is asked again at once."""


def _possible_pairs(space: StateSpace) -> Array:
    """(rows, joint actions): whether each choice of the joint action takes effect in the row."""
    table = space.scenario.events
    possible = np.empty((len(space.states), space.action_count), np.bool_)
    for first in range(0, len(possible), _AT_ONCE):
        rows = slice(first, first + _AT_ONCE)
        states = space.states[rows]
        for joint, action in enumerate(space.joint_actions):
            wanted = np.tile(action, (len(states), 1))
            possible[rows, joint] = (effective_choices(table, states, wanted) == wanted).all(axis=1)
    return possible


def build_process(space: StateSpace) -> DecisionProcess:
    scenario = space.scenario
    table = scenario.events
    possible = _possible_pairs(space)
    pairs = np.where(possible, possible.cumsum().reshape(possible.shape) - 1, -1)
    row, joint = np.nonzero(possible)
    actions = space.joint_actions

    targets = np.empty((len(row), len(table.outcomes)), np.int32)
    rates = np.empty(targets.shape)
    overflows = np.empty((len(row), len(table)), np.bool_)
    holding = np.empty(len(row))
    takes_no_time = np.empty(len(row), np.bool_)
    holding_costs = np.array([c.holding_cost for c in scenario.classes])
    for first in range(0, len(row), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        states = space.states[row[some]]
        step = successors(table, states, actions[joint[some]], None, space.caps, space.shared_room)
        targets[some] = space.rows[step.after(space.strides)]
        rates[some, :-1] = step.rates
        rates[some, -1] = np.maximum(scenario.step_rate - step.total_rate, 0)
        overflows[some] = step.overflows[:, :-1]
        holding[some] = space.present(step.during) @ holding_costs
        takes_no_time[some] = step.takes_no_time
    return DecisionProcess(space, pairs, targets, rates, overflows, holding, takes_no_time)
