"""A scenario with nothing unknown, as the arrays that other solvers take."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesqueue_gym.errors import InputError, TooLargeError, UnsupportedError, check_integer
from bayesqueue_gym.model.coverage import STEADY_NETWORKS, STREAMS, Coverage
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.mdp.discounted import discounted_process
from bayesqueue_gym.solvers.mdp.state_space import StateSpace, is_open
from bayesqueue_gym.support.arrays import Array

COVERAGE = Coverage("a finite MDP", STEADY_NETWORKS | STREAMS)
_MOST_ENTRIES = 1e8
"""The transitions may have this many entries: states × actions × outcomes of a step."""


@dataclass(frozen=True)
class FiniteMDP:
    """A Markov decision process, with an entry for each *pair* of a state and a possible action.

    ``quantecon.markov.DiscreteDP(rewards, transitions, discount_factor, state_indices,
    action_indices)`` solves it, and the value of the state ``start`` is then the scenario's.
    """

    states: Array
    """Each state's observation, in a row."""
    actions: Array
    """Each action, as the environment takes it."""
    state_indices: Array
    action_indices: Array
    """These two number each pair's state and action."""
    transitions: sparse.csr_matrix
    """(pairs, states): the chance of each next state."""
    rewards: Array
    """Each pair's mean reward, times the discount factor, since it is paid at the step's end."""
    discount_factor: float
    start: int


def finite_mdp(scenario: Scenario, cut: int | None) -> FiniteMDP:
    COVERAGE.check(scenario)
    if scenario.has_unknowns:
        raise UnsupportedError(
            f"{scenario.label} has unknowns, so it has infinitely many beliefs, and is no finite "
            "MDP. Use successors."
        )
    space = StateSpace(scenario, _caps(scenario, cut))
    if space.size * space.action_count * len(scenario.events.outcomes) > _MOST_ENTRIES:
        raise TooLargeError(
            f"{scenario.label} would have more than {_MOST_ENTRIES:.0e} transitions. Use a smaller "
            "cut, or smaller capacities."
        )
    process = discounted_process(space)
    means = scenario.network.prior_means
    transitions = sparse.csr_matrix(process.transitions(means) / scenario.discount_factor)
    transitions.sum_duplicates()
    transitions.eliminate_zeros()
    blank = np.zeros((len(space.states), scenario.layout.width), np.float32)
    state_indices, action_indices = np.nonzero(process.pairs >= 0)
    return FiniteMDP(
        states=scenario.layout.with_counts(
            blank, *scenario.events.counters.customers(space.states)
        ),
        actions=space.joint_actions.reshape(-1, *scenario.actions.shape),
        state_indices=state_indices,
        action_indices=action_indices,
        transitions=transitions,
        rewards=process.step_rewards(means[None])[:, 0],
        discount_factor=scenario.discount_factor,
        start=space.start,
    )


def _caps(scenario: Scenario, cut: int | None) -> list[int]:
    """Return the most customers that each class can hold."""
    classes = zip(scenario.classes, is_open(scenario), strict=True)
    first_queues = [c.initial_queue for c, has_no_capacity in classes if has_no_capacity]
    if cut is None and first_queues:
        raise InputError("cut: a class without a capacity needs it, as in cut=40.")
    most = 0 if cut is None else check_integer("cut", cut, max([1, *first_queues]), 10**9)
    return [c.capacity or most for c in scenario.classes]
