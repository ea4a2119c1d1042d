"""The value Q of each action at a belief observation, for QMDP and for the optimum.

QMDP's is the clairvoyant's Q_θ, averaged over the belief. The optimum's is less by the regret that
is still to come after the step, which is the mean of the table L at the next observation:

    Q(b, a) = E Q_θ(s, a) − β E L(b′).
"""

from typing import Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, kernel, method
from bayesqueue_gym.engine.constants import class_constants
from bayesqueue_gym.engine.observing import load_observations
from bayesqueue_gym.engine.state import Blocks
from bayesqueue_gym.model.belief_steps import step_outcomes
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.hypotheses import weights_under
from bayesqueue_gym.solvers.clairvoyant.interface import ActionValues
from bayesqueue_gym.solvers.optimum.grid_policy import GridPolicy
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array

_BYTES_PER_VALUE = 8
_write_table = method("write_table")
"""(rule, classes, state, memory, regrets) writes L for each lane whose belief is on the grid."""


def action_values(
    scenario: Scenario, clairvoyant: ActionValues, table: GridPolicy | None, rows: Array
) -> Array:
    """Return Q for each row, with an axis for each entry of the action, and −∞ where it is masked.

    Without a ``table`` of the optimum, this is QMDP's.
    """
    space = scenario.actions
    needed = _BYTES_PER_VALUE * len(rows) * space.sizes.prod(dtype=float)
    limits.check_memory("The values of all joint actions", needed, "Use a smaller network.")
    values = np.full((len(rows), *space.sizes), -np.inf)
    masks = space.masks(rows)
    states = space.states(rows).astype(np.int64)
    parts = range(len(clairvoyant.index[0].height))
    weights = [weights_under(scenario, clairvoyant.hypotheses, p, rows) for p in parts]
    for action in np.ndindex(*space.sizes):
        (allowed,) = np.nonzero(masks[:, space.firsts + action].all(axis=1))
        if not len(allowed):
            continue
        choices = space.applied(np.tile(action, (len(allowed), 1)), rows[allowed], False)
        total = np.zeros(len(allowed))
        for p in parts:
            by_hypothesis = clairvoyant.values_at(scenario, p, states[allowed], choices)
            total += (weights[p][allowed] * by_hypothesis).sum(axis=1)
        if table:
            for chances, reached, _ in step_outcomes(scenario, rows[allowed], choices):
                later = _regret_to_come(table, reached[chances > 0])
                total[chances > 0] -= scenario.discount_factor * chances[chances > 0] * later
        values[(allowed, *action)] = total
    return values


def _regret_to_come(table: GridPolicy, rows: Array) -> Array:
    blocks = Blocks(table.scenario, len(rows))
    constants = class_constants(table.scenario)
    states = blocks.allocate_states()
    load_observations(constants, states, rows, np.ones(len(rows), np.bool_))
    regrets = np.zeros((blocks.number, blocks.width))
    _read_table(table.rule(), constants, states, table.allocate_memories(blocks), regrets)
    return regrets.ravel()[: len(rows)]


@kernel
def _read_table(
    rule: Any, constants: Array, states: Array, memories: Mutable[Array], regrets: Mutable[Array]
) -> None:
    for b in range(len(states)):
        _write_table(rule, constants[0], states[b], memories[b], regrets[b])
