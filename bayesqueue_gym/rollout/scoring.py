"""The compiled loop: choose, score the step, and take it."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, Closure, Frame, call, values_of
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel, method
from bayesqueue_gym.compiling.records import Floats, Ints, Record, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.dynamics import assign_servers, expected_reward, transition
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.rules.choice import Memory, choose_in_block
from bayesqueue_gym.support.arrays import Array


class Totals(Record):
    """The totals are the sums of a block of episodes that start together, longest first."""

    steps: Annotated[Ints, "lane"]
    """Each episode lasts this many steps."""
    regret: Annotated[Floats, "lane"]
    discounted_return: Annotated[Floats, "lane"]


class Weighting(NamedTuple):
    """A weighting says how steps are weighted, and what a masked action does."""

    discount_factor: float
    full_steps: int
    """Steps are weighted β^t up to here. Later ones are thinned by ending at random instead."""
    serve_next: bool


adjust = method("adjust")
"""A *control* is a named tuple with this method: (control, classes, state, memory, regret, weight).

It adds to each lane's ``regret`` something whose discounted sum has a known mean. Its method
``memory_type`` gives the record that it keeps for each block."""


class NoControl(NamedTuple):
    """This control takes the per-step regret as it is."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Record)

    def adjust(
        self, classes: Classes, state: State, memory: Any, regret: Array, weight: float
    ) -> None:
        return


class ExpectedReward(NamedTuple):
    """This control gives minus the step's expected reward in place of a regret."""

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
    """Write minus the step's expected reward, discounted to the step's start."""
    expected_reward(classes, state, sees_truth, out)
    for i in range(lane_count(state)):
        out[i] *= -classes.step_rate / (classes.step_rate + classes.discount_rate)


class Given(NamedTuple):
    """This is the rule of a policy in Python, which has written its actions already."""

    def choose(self, classes: Classes, state: State, memory: Memory) -> bool:
        return True


@stage
def _adjust_bound(
    bound: Mutable[Bound], classes: Classes, state: State, regret: Mutable[Array], weight: float
) -> None:
    control, memories = values_of(bound)
    block = state.first // len(state.time)
    adjust(control, classes, state, memories[block], regret, weight)


def adjuster(control: Any, memories: Array) -> Closure:
    """Return a closure of ``(classes, state, regret, weight)`` that finds the block's memory."""
    return Closure(_adjust_bound, control, memories)


class Scoring(NamedTuple):
    """This holds what scoring needs beside the state."""

    write_regret: Frame
    adjust: Frame
    """These two frames are the closures from ``regret_writer`` and ``adjuster``."""
    totals: Array
    weighting: Weighting


@stage
def take_step(
    classes: Classes, state: Mutable[State], actions: Array, scoring: Mutable[Scoring]
) -> None:
    """Score a block's actions, and take them."""
    totals = scoring.totals[state.first // len(state.time)]
    beta, full_steps, serve_next = scoring.weighting
    regret = scratch(state.time, np.float64)
    reward = scratch(state.time, np.float64)
    choices = scratch(state.serving, np.int64)
    for s in range(len(choices)):
        for i in range(lane_count(state)):
            choices[s, i] = actions[s, i]
    weight = beta ** float(min(state.time[0], full_steps))
    assign_servers(state, choices, serve_next)
    call(scoring.write_regret, (classes, state, regret))
    call(scoring.adjust, (classes, state, regret, weight))
    transition(classes, state, reward)
    for i in range(lane_count(state)):
        totals.regret[i] += weight * regret[i]
        totals.discounted_return[i] += weight * beta * reward[i]
    # The episodes come longest first, so those that have ended are in the last lanes.
    while state.count and totals.steps[state.count - 1] <= state.time[0]:
        state.count -= 1


@kernel
def run_blocks(
    constants: Array,
    states: Mutable[Array],
    rule: Mutable[Any],
    memories: Mutable[Array],
    scoring: Mutable[Scoring],
    until: int,
) -> bool:
    """Run each block to step ``until``, or to its end. Return False if the rule ever stalled."""
    classes = constants[0]
    complete = True
    for b in range(len(states)):
        state = states[b]
        memory = memories[b]
        while state.count and state.time[0] < until:
            if not choose_in_block(rule, classes, state, memory):
                complete = False
                break
            take_step(classes, state, memory.action, scoring)
    return complete
