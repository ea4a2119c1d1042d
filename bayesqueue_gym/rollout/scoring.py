"""The compiled loop: choose, score the step, and take it."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.clairvoyant.yardstick import Yardstick, write_averaged_loss, write_true_loss
from bayesqueue_gym.jit import Array, Mutable, call_at, kernel, method
from bayesqueue_gym.model.dynamics import assign_server, transition
from bayesqueue_gym.model.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.records import Floats, Ints, Record, scratch, window
from bayesqueue_gym.rules.choice import Memory, decide


class Ledger(Record):
    """The accounts of a block of episodes that start together, longest first."""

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
"""A *meter* is a named tuple with this method: (meter, classes, state, memory, loss, weight).

It adds to each lane's ``loss`` something whose discounted sum has a known mean. Its method
``memory_type`` gives the record that it keeps for each block."""


class PlainMeter(NamedTuple):
    """Takes the per-step regret as it is."""

    def memory_type(self, blocks: Blocks) -> np.dtype[Any]:
        return blocks.record_type(Record)

    def adjust(
        self, classes: Classes, state: State, memory: Any, loss: Array, weight: float
    ) -> None:
        return


class Given(NamedTuple):
    """The rule of a policy in Python, which has written its actions already."""

    def choose(self, classes: Classes, state: State, memory: Memory) -> bool:
        return True


class Accounts(NamedTuple):
    """What scoring needs beside the state. The yardstick has one loss, or none."""

    yardstick: Yardstick
    meter: Any
    meter_memories: Array
    ledgers: Array
    weighting: Weighting


@kernel
def take_step(
    constants: Array, states: Mutable[Array], b: int, actions: Array, accounts: Mutable[Accounts]
) -> None:
    """Score block ``b``'s actions, and take them."""
    classes, state, ledger = constants[0], states[b], accounts.ledgers[b]
    beta, full_steps, serve_next = accounts.weighting
    loss, reward = scratch(state.time, np.float64), scratch(state.time, np.float64)
    weight = beta ** float(min(state.time[0], full_steps))
    assign_server(state, window(actions, 0, state.time), serve_next)
    rankings, oracle, terms, averaging = accounts.yardstick
    write_true_loss(rankings, oracle, classes, state, b, loss)
    write_averaged_loss(terms, averaging, classes, state, loss)
    adjust(accounts.meter, classes, state, accounts.meter_memories[b], loss, weight)
    transition(classes, state, reward)
    for i in range(lane_count(state)):
        ledger.regret[i] += weight * loss[i]
        ledger.discounted_return[i] += weight * beta * reward[i]
    while state.count and ledger.steps[state.count - 1] <= state.time[0]:
        state.count -= 1


@kernel
def run_blocks(
    constants: Array,
    states: Mutable[Array],
    rule: Any,
    memories: Mutable[Array],
    step: Any,
    actions: Mutable[Array],
    accounts: Mutable[Accounts],
    until: int,
) -> bool:
    """Run each block to step ``until``, or to its end. False if the rule stalled in any.

    ``step`` is the address of ``take_step``, which all rules share.
    """
    complete = True
    for b in range(len(states)):
        state, memory = states[b], memories[b]
        while state.count and state.time[0] < until:
            if not decide(rule, constants[0], state, memory):
                complete = False
                break
            chosen = window(actions, 0, state.time)
            for i in range(lane_count(state)):
                chosen[i] = memory.action[i]
            call_at(step, (constants, states, b, actions, accounts))
    return complete
