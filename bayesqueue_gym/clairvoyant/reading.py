"""Each step's loss against a tabled clairvoyant, in compiled code.

The loss of an action is V_θ(s) − Q_θ(s, a), and the regret is the discounted sum of the losses.
Past the cap of an open queue, V is that at the cap, less the others' holding costs. The sum gives a
policy's value without bias for any V, so only the clairvoyant's own value depends on the caps.
"""

from typing import NamedTuple

from bayesqueue_gym.clairvoyant.moves import COMPLETION, place_of, row_of
from bayesqueue_gym.clairvoyant.tables import Tables
from bayesqueue_gym.clairvoyant.worlds import Worlds
from bayesqueue_gym.jit import Array, Mutable, inline
from bayesqueue_gym.model.state import Classes, State, class_count, lane_count


class Oracle(NamedTuple):
    tables: Tables
    worlds: Worlds | None
    """None if each lane has a table of its own, at the lane's number."""


@inline
def action_value(tables: Tables, table: int, pair: int) -> float:
    """Q_θ(s, a)."""
    moves, size = tables.moves, tables.pays.shape[1]
    value = -moves.costs[pair]
    for k in range(size):
        value += moves.weights[pair, COMPLETION * size + k] * tables.pays[table, k]
    for event in range(moves.targets.shape[1]):
        value += moves.weights[pair, event] * tables.values[table, moves.targets[pair, event]]
    return float(value)


@inline
def _loss(tables: Tables, table: int, classes: Classes, state: State, i: int, row: int) -> float:
    moves, values, size = tables.moves, tables.values[table], class_count(state)
    pair = moves.pairs[row, state.serving[i]]
    loss = values[row] - action_value(tables, table, pair)
    for k in range(size):
        if state.length[k, i] > moves.caps[k]:  # After a completion it is still at the cap.
            shorter = moves.targets[pair, COMPLETION * size + k]
            place = place_of(moves, state, i, 0) - (state.busy[k, i] > 0) * moves.strides[1, k]
            refilled = moves.rows[place]
            gain = values[refilled] - values[shorter] + classes.holding_saved[k]
            loss -= moves.weights[pair, COMPLETION * size + k] * gain
    return float(loss) if abs(loss) > tables.noise[table] else 0.0


@inline
def table_of(worlds: Worlds | None, classes: Classes, state: State, i: int) -> int:
    """The table of lane ``i``'s hidden truth."""
    if worlds is None:
        return int(state.first + i)
    world = 0
    for j, k in enumerate(worlds.unknowns):
        pay = state.worth[k, i] / classes.service_rate[k] - classes.holding_saved[k]
        world = 2 * world + (abs(pay - worlds.levels[j, 1]) < abs(pay - worlds.levels[j, 0]))
    return world


@inline
def tabled_loss(oracle: Oracle, classes: Classes, state: State, loss: Mutable[Array]) -> None:
    """The loss of the action just applied, under each lane's hidden truth."""
    for i in range(lane_count(state)):
        table = table_of(oracle.worlds, classes, state, i)
        row = row_of(oracle.tables.moves, state, i, state.serving[i])
        loss[i] = _loss(oracle.tables, table, classes, state, i, row)


@inline
def averaged_loss(oracle: Oracle, classes: Classes, state: State, loss: Mutable[Array]) -> None:
    """The same, averaged over the worlds by each lane's belief."""
    worlds: Worlds = oracle.worlds  # type: ignore[assignment]
    for i in range(lane_count(state)):
        total, row = 0.0, row_of(oracle.tables.moves, state, i, state.serving[i])
        for world in range(len(worlds.nodes)):
            chance = 1.0
            for j, k in enumerate(worlds.unknowns):
                good = state.belief[0, k, i]
                chance *= good if worlds.nodes[world, j] else 1.0 - good
            if chance > 1e-13:
                total += chance * _loss(oracle.tables, world, classes, state, i, row)
        loss[i] = total
