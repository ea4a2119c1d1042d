"""The rules that need no solver.

A rule's ``choose`` scores each activity, which is a station serving a class, and ``serve_best``
turns the scores into actions. It returns True, since these rules have no table that could lack an
entry. Below, a is an activity, k a class, u an unknown, d a decision and i a lane (one running
episode). Loops over lanes use ``select`` and products of flags, since a branch would keep them from
vectorizing.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import Ints, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dispatch import with_family
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    activity_count,
    believed_pay,
    believed_rate,
    lane_count,
    queued,
    rate_among,
)
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.random_numbers import branch, uniform
from bayesqueue_gym.rules.scores import (
    EXPLORATION,
    LARGEST_DRAW,
    POSTERIOR_DRAWS,
    Memory,
    serve_best,
    step_key,
)
from bayesqueue_gym.support.arrays import Array

_PRESENT, _QUEUED = range(2)
"""The rows of ``HeldAction.held_at``."""


class HighestTrueRate(NamedTuple):
    """This rule serves the highest reward rate under the hidden truth."""

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        for a in range(activity_count(state)):
            for i in range(lane_count(state)):
                memory.score[a, i] = state.reward_rate[a, i]
        serve_best(state, memory)
        return True


class HeldAction(Memory):
    """The memory of a rule that can keep its random choice until a customer moves."""

    held: Annotated[Ints, "decision", "lane"]
    held_at: Annotated[Ints, 2, "class", "lane"]
    held_in: Annotated[Ints, "lane"]
    """These are the last action, how many of each class were present and queued then, and the
    slot of the schedule in which it was taken."""


@inline
def hold_between_events(state: State, memory: Mutable[HeldAction]) -> None:
    """Keep the last action where no customer has moved."""
    n = lane_count(state)
    unchanged = scratch(state.time, np.int64)
    for i in range(n):
        unchanged[i] = (state.time[i] > 0) & (state.slot[i] == memory.held_in[i])
        memory.held_in[i] = state.slot[i]
    for k in range(len(state.length)):
        for i in range(n):
            present = state.length[k, i]
            queue = queued(state, k, i)
            same_present = present == memory.held_at[_PRESENT, k, i]
            same_queue = queue == memory.held_at[_QUEUED, k, i]
            unchanged[i] &= same_present & same_queue
            memory.held_at[_PRESENT, k, i] = present
            memory.held_at[_QUEUED, k, i] = queue
    for d in range(len(memory.action)):
        for i in range(n):
            kept = select(unchanged[i], memory.held[d, i], memory.action[d, i])
            memory.action[d, i] = memory.held[d, i] = kept


class LinearScores(NamedTuple):
    """Each activity scores slope · (r̄ + cost) + offset, where r̄ is the believed mean reward.

    With chance ``epsilon`` all the scores are 0, so that the choice is random.
    """

    slopes: Array
    costs: Array
    offsets: Array
    by_rate: bool
    """Whether each score is multiplied by the service rate that the belief expects."""
    epsilon: float = 0.0
    only_at_events: bool = False

    def choose(self, classes: Classes, state: State, memory: Mutable[HeldAction]) -> bool:
        n = lane_count(state)
        exploits = scratch(state.time, np.float64)
        for a in range(activity_count(state)):
            slope = self.slopes[a]
            cost = self.costs[a]
            offset = self.offsets[a]
            for i in range(n):
                rate = select(self.by_rate, believed_rate(classes, state, a, i), 1.0)
                pay = believed_pay(classes, state, a, i)
                memory.score[a, i] = rate * (slope * (pay + cost) + offset)
        if self.epsilon > 0.0:
            for i in range(n):
                exploits[i] = uniform(step_key(state, memory, i), EXPLORATION) >= self.epsilon
            for a in range(activity_count(state)):
                for i in range(n):
                    memory.score[a, i] *= exploits[i]
        serve_best(state, memory)
        if self.only_at_events:
            hold_between_events(state, memory)
        return True


def greedy_rule(constants: Array) -> LinearScores:
    """The rule that serves the highest reward rate that the belief expects, μ (r̄ + h/γ).

    Here μ is the service rate, r̄ the mean reward, h the holding cost and γ the discount rate.
    """
    costs = constants[0].waiting_cost.copy()
    return LinearScores(slopes=np.ones(len(costs)), costs=costs, offsets=0 * costs, by_rate=True)


def fixed_scores(scores: Array) -> LinearScores:
    return LinearScores(slopes=0 * scores, costs=0 * scores, offsets=scores, by_rate=False)


class Thompson(NamedTuple):
    """This rule serves the highest reward rate under a truth that is drawn from the belief."""

    only_at_events: bool

    def choose(self, classes: Classes, state: State, memory: Mutable[HeldAction]) -> bool:
        means = scratch(state.mean, np.float64)
        for u in range(len(state.mean)):
            draw_means(classes, u, state, memory, means)
        for a in range(activity_count(state)):
            for i in range(lane_count(state)):
                pay = means[a, i] + classes.waiting_cost[a]
                memory.score[a, i] = rate_among(classes, means, a, i) * pay
        serve_best(state, memory)
        if self.only_at_events:
            hold_between_events(state, memory)
        return True


@with_family
@stage
def draw_means(
    family: Any, classes: Classes, u: int, state: State, memory: Memory, means: Mutable[Array]
) -> None:
    """Draw unknown ``u``'s mean in each lane. Unknowns with the same truth share a stream."""
    k = state.class_of[classes.activity_of[u]]
    # A draw between two values costs less than the branch that would skip it for an empty class.
    cheap = classes.two_valued[u]
    for i in range(lane_count(state)):
        means[u, i] = 0.0
        if cheap or state.length[k, i] > 0:
            key = branch(step_key(state, memory, i), POSTERIOR_DRAWS + classes.leader[u])
            truth = formulas.draw_truth(family, state.belief[0, u, i], state.belief[1, u, i], key)
            means[u, i] = min(formulas.true_mean(family, truth), LARGEST_DRAW)
