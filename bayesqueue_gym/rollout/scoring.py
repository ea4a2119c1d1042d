"""The compiled loop: choose, score the step, and take it."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, kernel, method
from bayesqueue_gym.model.dynamics import assign_server, transition
from bayesqueue_gym.model.regret import believed_loss, true_loss
from bayesqueue_gym.model.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.records import Floats, Ints, Record, scratch
from bayesqueue_gym.rules.choice import Memory, choose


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


@kernel
def run_blocks(
    constants: Array,
    states: Mutable[Array],
    rankings: Array | None,
    terms: Array | None,
    rule: Any,
    rule_memories: Mutable[Array],
    meter: Any,
    meter_memories: Mutable[Array],
    ledgers: Mutable[Array],
    weighting: Weighting,
    until: int,
) -> bool:
    """Run each block to step ``until``, or to its end. False if the rule stalled in any.

    Exactly one of ``rankings`` and ``terms`` is given, and only its loss is compiled.
    """
    classes, beta, complete = constants[0], weighting.discount_factor, True
    for b in range(len(states)):
        state, memory, ledger = states[b], rule_memories[b], ledgers[b]
        loss, reward = scratch(state.time, np.float64), scratch(state.time, np.float64)
        while state.count and state.time[0] < until:
            if not choose(rule, classes, state, memory):
                complete = False
                break
            weight = beta ** float(min(state.time[0], weighting.full_steps))
            assign_server(state, memory.action, weighting.serve_next)
            if rankings is not None:
                true_loss(classes, state, rankings[b], loss)
            if terms is not None:
                believed_loss(terms, state, loss)
            adjust(meter, classes, state, meter_memories[b], loss, weight)
            transition(classes, state, reward)
            for i in range(lane_count(state)):
                ledger.regret[i] += weight * loss[i]
                ledger.discounted_return[i] += weight * beta * reward[i]
            while state.count and ledger.steps[state.count - 1] <= state.time[0]:
                state.count -= 1
    return complete
