"""The rules that need no solver."""

from typing import Annotated, Any, NamedTuple

from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count, queued
from bayesqueue_gym.model.streams import branch, uniform
from bayesqueue_gym.records import Ints
from bayesqueue_gym.rules.choice import (
    EXPLORATION,
    POSTERIOR_DRAWS,
    Memory,
    score_myopically,
    serve_best,
    step_key,
)


class FixedScores(NamedTuple):
    scores: Array

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        for k in range(class_count(state)):
            for i in range(lane_count(state)):
                memory.score[k, i] = self.scores[k]
        serve_best(state, memory)
        return True


class Clairvoyant(NamedTuple):
    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        for k in range(class_count(state)):
            for i in range(lane_count(state)):
                memory.score[k, i] = state.worth[k, i]
        serve_best(state, memory)
        return True


class RMuTheta(NamedTuple):
    slopes: Array
    costs: Array
    """Each class scores slope · r̄ + cost."""

    def choose(self, classes: Classes, state: State, memory: Mutable[Memory]) -> bool:
        for k in range(class_count(state)):
            for i in range(lane_count(state)):
                memory.score[k, i] = self.slopes[k] * state.mean[k, i] + self.costs[k]
        serve_best(state, memory)
        return True


class HeldAction(Memory):
    """For a rule that may draw only at events."""

    held: Annotated[Ints, "lane"]
    held_at_total: Annotated[Ints, "lane"]
    """The last action, and how many customers were present and queued then, added up."""


@inline
def hold_between_events(state: State, memory: Mutable[HeldAction]) -> None:
    """Keep the last action where nothing happened. Every event or start changes that total."""
    for i in range(lane_count(state)):
        total = 0
        for k in range(class_count(state)):
            total += state.length[k, i] + queued(state, k, i)
        unchanged = (state.time[i] > 0) & (total == memory.held_at_total[i])
        held, fresh = memory.held[i], memory.action[i]
        memory.action[i] = memory.held[i] = held if unchanged else fresh
        memory.held_at_total[i] = total


class EpsilonGreedy(NamedTuple):
    epsilon: float
    only_at_events: bool

    def choose(self, classes: Classes, state: State, memory: Mutable[HeldAction]) -> bool:
        score_myopically(classes, state, memory)
        if self.epsilon > 0.0:  # Exploring makes all classes tie.
            for i in range(lane_count(state)):
                exploits = uniform(step_key(state, memory, i), EXPLORATION) >= self.epsilon
                for k in range(class_count(state)):
                    memory.score[k, i] *= exploits
        serve_best(state, memory)
        if self.only_at_events:
            hold_between_events(state, memory)
        return True


class Thompson(NamedTuple):
    only_at_events: bool

    def choose(self, classes: Classes, state: State, memory: Mutable[HeldAction]) -> bool:
        for k in range(class_count(state)):
            _score_by_a_draw(classes, k, state, memory)
        serve_best(state, memory)
        if self.only_at_events:
            hold_between_events(state, memory)
        return True


@with_family
def _score_by_a_draw(
    family: Any, classes: Classes, k: int, state: State, memory: Mutable[Memory]
) -> None:
    rate, saved = classes.service_rate[k], classes.holding_saved[k]
    cheap = classes.two_valued[k]  # Such a draw costs less than the branch that would skip it.
    for i in range(lane_count(state)):
        if cheap or state.length[k, i] > 0:
            key = branch(step_key(state, memory, i), POSTERIOR_DRAWS + classes.leader[k])
            truth = formulas.draw_truth(family, state.belief[0, k, i], state.belief[1, k, i], key)
            memory.score[k, i] = rate * (min(formulas.true_mean(family, truth), 1e280) + saved)
