"""The compiled loop that evaluates a policy: choose an action, score the step, and take it.

A *lane* is one running episode, and a ``State`` holds a *block* of lanes that step together.
``Classes`` holds the scenario's constants. A *rule* is the compiled form of a policy.

To score a step is to add its reward and its *regret* to the episode's discounted totals. The regret
is what the action loses against a scheduler who knows the hidden parameters. A *control* may change
the regret first, usually by adding a control variate that cancels noise.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from bayesqueue_gym.compiling.closures import Bound, Closure, Frame, call, values_of
from bayesqueue_gym.compiling.jit import Mutable, inline, kernel, method
from bayesqueue_gym.compiling.records import Floats, Ints, Record, scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.chances import expected_reward
from bayesqueue_gym.engine.choices import take_choices
from bayesqueue_gym.engine.dynamics import transition
from bayesqueue_gym.engine.state import Blocks, Classes, State, lane_count
from bayesqueue_gym.engine.wrong_beliefs import learn_wrongly, swap_beliefs
from bayesqueue_gym.rules.choice import Memory, choose_in_block
from bayesqueue_gym.rules.routing import Routing, has_streams, route
from bayesqueue_gym.support.arrays import Array


class Totals(Record):
    """The running sums of one block. Its episodes start together, and the longest comes first."""

    steps: Annotated[Ints, "lane"]
    """Each episode lasts this many steps."""
    regret: Annotated[Floats, "lane"]
    discounted_return: Annotated[Floats, "lane"]


class Weighting(NamedTuple):
    """How steps are weighted, and what an action does if it finds nobody to serve."""

    discount_factor: float
    """This is β, the discount per step."""
    full_steps: int
    """Step t has the weight β^t up to here, and then the weight stays as it is.

    Later steps are discounted by ending the episode with chance 1 − β in each.
    """
    serve_next: bool
    """Whether a station whose choice finds nobody takes its next ready activity, or else idles."""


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
    """Write minus the step's expected reward, discounted to the step's start.

    The discount is β = m / (m + γ), for the step rate m and the discount rate γ.
    """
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
    """Call the control that ``adjuster`` bound, with the memory of this state's block."""
    control, memories = values_of(bound)
    # ``first`` is the number of the block's first lane, and all blocks are equally wide.
    block = state.first // len(state.time)
    adjust(control, classes, state, memories[block], regret, weight)


def adjuster(control: Any, memories: Array) -> Closure:
    """Return a closure of ``(classes, state, regret, weight)`` that finds the block's memory."""
    return Closure(_adjust_bound, control, memories)


class Scoring(NamedTuple):
    """What scoring needs beside the state. A ``Frame`` is a closure as compiled code sees it."""

    write_regret: Frame
    """This closure, from ``regret_writer``, writes each lane's regret for the step."""
    adjust: Frame
    """This closure, from ``adjuster``, applies the control."""
    totals: Array
    """This has one ``Totals`` for each block."""
    weighting: Weighting
    world: Array
    """These are the constants of the true world, which differ only under a wrong prior."""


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
    for d in range(len(choices)):
        for i in range(lane_count(state)):
            choices[d, i] = actions[d, i]
    # The lanes step together, so the first lane's time is that of them all.
    weight = beta ** float(min(state.time[0], full_steps))
    world = scoring.world[0]
    if classes.is_misspecified:
        swap_beliefs(state)
    take_choices(world, state, choices, serve_next)
    call(scoring.write_regret, (world, state, regret))
    call(scoring.adjust, (world, state, regret, weight))
    transition(world, state, reward)
    if classes.is_misspecified:
        learn_wrongly(classes, state)
    for i in range(lane_count(state)):
        totals.regret[i] += weight * regret[i]
        # The reward comes at the step's end, so it is discounted once more.
        totals.discounted_return[i] += weight * beta * reward[i]
    # ``count`` is the number of lanes in use. The episodes come longest first, so those that have
    # ended are in the last lanes.
    while state.count and totals.steps[state.count - 1] <= state.time[0]:
        state.count -= 1


@kernel
def run_blocks(
    constants: Array,
    known_constants: Array,
    states: Mutable[Array],
    rule: Mutable[Any],
    routing: Routing,
    memories: Mutable[Array],
    scoring: Mutable[Scoring],
    until: int,
) -> bool:
    """Run each block to step ``until``, or to its end. The rule reads ``known_constants``.

    Return False if a block stopped early because a table of the rule must grow. The caller can
    then extend the table and call again.
    """
    classes = constants[0]
    complete = True
    for b in range(len(states)):
        state = states[b]
        memory = memories[b]
        while state.count and state.time[0] < until:
            if not choose_in_block(rule, known_constants[0], state, memory):
                complete = False
                break
            if has_streams(state):
                route(routing, known_constants[0], state, memory.key, memory.action)
            take_step(classes, state, memory.action, scoring)
    return complete
