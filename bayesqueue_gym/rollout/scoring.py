"""The compiled loop: choose, score the step, and take it."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.interface import StepRegret, write_regret
from bayesqueue_gym.compiling.jit import Mutable, call_at, inline, kernel, method
from bayesqueue_gym.compiling.records import Floats, Ints, Record, scratch, window
from bayesqueue_gym.model.dynamics import assign_servers, expected_reward, transition
from bayesqueue_gym.model.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.scores import Memory


class Totals(Record):
    """The sums of a block of episodes that start together, longest first."""

    steps: Annotated[Ints, "lane"]
    """How long each episode is."""
    regret: Annotated[Floats, "lane"]
    discounted_return: Annotated[Floats, "lane"]


class Weighting(NamedTuple):
    """How steps are weighted, and what a masked action does."""

    discount_factor: float
    full_steps: int
    """Steps are weighted β^t up to here. Later ones are thinned by ending at random instead."""
    serve_next: bool


adjust = method("adjust")
"""A *control* is a named tuple with this method: (control, classes, state, memory, regret, weight).

It adds to each lane's ``regret`` something whose discounted sum has a known mean. Its method
``memory_type`` gives the record that it keeps for each block."""


class NoControl(NamedTuple):
    """Takes the per-step regret as it is."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Record)

    def adjust(
        self, classes: Classes, state: State, memory: Any, regret: Array, weight: float
    ) -> None:
        return


class ExpectedReward(NamedTuple):
    """Gives minus the step's expected reward in place of a regret."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Record)

    def adjust(
        self, classes: Classes, state: State, memory: Any, regret: Mutable[Array], weight: float
    ) -> None:
        write_expected_cost(classes, state, False, regret)


@inline
def write_expected_cost(
    classes: Classes, state: State, sees_truth: bool, out: Mutable[Array]
) -> None:
    """Minus the step's expected reward, discounted to the step's start."""
    expected_reward(classes, state, sees_truth, out)
    for i in range(lane_count(state)):
        out[i] *= -classes.step_rate / (classes.step_rate + classes.discount_rate)


class Given(NamedTuple):
    """The rule of a policy in Python, which has written its actions already."""

    def choose(self, classes: Classes, state: State, memory: Memory) -> bool:
        return True


class Scoring(NamedTuple):
    """What scoring needs beside the state."""

    regret: StepRegret
    control: Any
    control_memories: Array
    totals: Array
    weighting: Weighting


@kernel
def take_step(
    constants: Array, states: Mutable[Array], b: int, actions: Array, scoring: Mutable[Scoring]
) -> bool:
    """Score block ``b``'s actions, and take them."""
    classes, state, totals = constants[0], states[b], scoring.totals[b]
    beta, full_steps, serve_next = scoring.weighting
    regret, reward = scratch(state.time, np.float64), scratch(state.time, np.float64)
    weight = beta ** float(min(state.time[0], full_steps))
    assign_servers(state, window(actions, 0, state.serving), serve_next)
    write_regret(scoring.regret, classes, state, regret)
    adjust(scoring.control, classes, state, scoring.control_memories[b], regret, weight)
    transition(classes, state, reward)
    for i in range(lane_count(state)):
        totals.regret[i] += weight * regret[i]
        totals.discounted_return[i] += weight * beta * reward[i]
    while state.count and totals.steps[state.count - 1] <= state.time[0]:
        state.count -= 1
    return True


@kernel
def run_blocks(
    constants: Array,
    states: Mutable[Array],
    rule: Any,
    memories: Mutable[Array],
    choose: Any,
    step: Any,
    actions: Mutable[Array],
    scoring: Mutable[Scoring],
    until: int,
) -> bool:
    """Run each block to step ``until``, or to its end. False if the rule stalled in any.

    ``choose`` and ``step`` are the addresses of ``choose_block`` and ``take_step``.
    """
    complete = True
    for b in range(len(states)):
        state, memory = states[b], memories[b]
        while state.count and state.time[0] < until:
            if not call_at(choose, (constants, states, memories, b, rule)):
                complete = False
                break
            chosen = window(actions, 0, state.serving)
            for s in range(len(chosen)):
                for i in range(lane_count(state)):
                    chosen[s, i] = memory.action[s, i]
            call_at(step, (constants, states, b, actions, scoring))
    return complete
