"""Every index of a two-point arm at once, where a low reward exactly undoes a high one.

With p_good + p_bad = 1 the log-odds walk on a ladder, so the arm is a finite Markov chain over
rungs and queue nodes. State elimination then gives its indices exactly: the state with the best
ratio of reward to time has that ratio as its index, and is folded into the states that lead to
it. The eliminated states form a staircase, and only those next to it need a row in the matrix.
"""

import math

import numpy as np

from bayesqueue_gym.jit import Array, Mutable, aligned_zeros, inline, kernel, routine
from bayesqueue_gym.model.families.two_point import FLAT, TwoPoint

SLOTS = 512
_UNSEEN, _GONE = -1, -2
_REWARD, _TIME = range(2)
_ROW, _COLUMN = range(2)


def is_ladder(family: TwoPoint) -> bool:
    """Finer rungs would make the staircase too long for this method to pay."""
    up, down = family.evidence
    return 0.15 < up < FLAT / 4 and math.isclose(up, -down, rel_tol=1e-9)


@inline
def _chance(steps: Array, highs: Array, source: int, target: int) -> float:
    """The discounted chance of a move. State j·Q + q is rung j with queue node q."""
    size = np.uint32(len(steps))  # Narrow unsigned division is several times faster.
    rung, node = divmod(np.uint32(source), size)
    next_rung, next_node = divmod(np.uint32(target), size)
    move = np.int64(next_rung) - np.int64(rung)
    if rung == len(highs) - 1:  # The top rung is as good as certain.
        belief = 1.0 if move == 0 else 0.0
    else:
        belief = highs[rung] if move == 1 else 1.0 - highs[rung] if move == -1 else 0.0
    return float(belief * steps[node, next_node])


@routine
def _admit(
    steps: Array,
    highs: Array,
    places: Mutable[Array],
    owners: Mutable[Array],
    moves: Mutable[Array],
    axis: int,
    state: int,
) -> bool:
    """Give a state a row or a column of ``moves``, holding its original chances. False if full."""
    size, slot = len(steps), 0
    while owners[axis, slot] >= 0:
        slot += 1
        if slot == SLOTS:
            return False
    places[axis, state], owners[axis, slot] = slot, state
    for other in range(SLOTS):
        if owners[1 - axis, other] == _UNSEEN:
            break
        moves[(other, slot) if axis == _COLUMN else (slot, other)] = 0.0
    rung = state // size
    for near in range(max(rung - 1, 0) * size, min(rung + 2, len(highs)) * size):
        other = places[1 - axis, near]
        if other >= 0 and axis == _COLUMN:
            moves[other, slot] = _chance(steps, highs, near, state)
        elif other >= 0:
            moves[slot, other] = _chance(steps, highs, state, near)
    return True


@kernel
def _eliminate(
    steps: Array,
    highs: Array,
    gains: Array,
    places: Mutable[Array],
    owners: Mutable[Array],
    moves: Mutable[Array],
    totals: Mutable[Array],
    out: Mutable[Array],
) -> bool:
    """Write each state's index into ``out``. False if the staircase outgrew the slots.

    ``places`` maps a state to its row and column of ``moves``, and ``owners`` maps back.
    """
    size, rungs, rows, columns = len(steps), len(highs), 0, 0
    chosen = rungs * size - 1
    for left in range(rungs * size - 1, -1, -1):
        # Every neighbour of the chosen state needs a row; those that it leads to, a column too.
        rung = chosen // size
        for state in range(max(rung - 1, 0) * size, min(rung + 2, rungs) * size):
            if places[_COLUMN, state] != _UNSEEN:
                continue
            target = state == chosen or _chance(steps, highs, chosen, state) != 0.0
            if places[_ROW, state] == _UNSEEN and (target or _chance(steps, highs, state, chosen)):
                if not _admit(steps, highs, places, owners, moves, _ROW, state):
                    return False
                row = places[_ROW, state]
                totals[_REWARD, row], totals[_TIME, row] = gains[state // size], 1.0
                rows = max(rows, row + 1)
            if target:
                if not _admit(steps, highs, places, owners, moves, _COLUMN, state):
                    return False
                columns = max(columns, places[_COLUMN, state] + 1)

        row, column = places[_ROW, chosen], places[_COLUMN, chosen]
        onward, reward, time = moves[row], totals[_REWARD, row], totals[_TIME, row]
        out[chosen], repeats, best = reward / time, 1.0 / (1.0 - onward[column]), -np.inf
        places[_ROW, chosen] = places[_COLUMN, chosen] = _GONE
        owners[_ROW, row] = owners[_COLUMN, column] = _GONE
        padded = (columns + 7) // 8 * 8  # Whole vectors; a column is cleared before it is used.
        for row in range(rows):
            if owners[_ROW, row] < 0:
                continue
            own, weight = moves[row], moves[row, column] * repeats
            if weight != 0.0:
                totals[_REWARD, row] += weight * reward
                totals[_TIME, row] += weight * time
                for other in range(padded):
                    own[other] += weight * onward[other]
            # Interpolation between long queues can make a time negative. Such a state must wait.
            if totals[_TIME, row] > 0.0 and totals[_REWARD, row] > best * totals[_TIME, row]:
                best, chosen = totals[_REWARD, row] / totals[_TIME, row], owners[_ROW, row]
        if left and best == -np.inf:
            return False
    return True


def ladder_premiums(
    family: TwoPoint, steps: Array, patience: float, tolerance: float, offset: float
) -> tuple[int, Array] | None:
    """The first rung's number, and log(index / myopic rate) at each rung and queue node.

    Rung j has log-odds (j + offset) times a reward's evidence. The ladder ends where the premium
    is below a hundredth of the tolerance, and is taken as 0.
    """
    low, high = family.mean_range
    reach, rise = math.log(100 / tolerance), family.evidence[0]
    first = math.floor(-(reach + math.log1p(patience * (high - low) / low)) / rise) - 1
    chi = 1 / (1 + np.exp(-rise * (offset + np.arange(first, math.ceil(reach / rise) + 1))))
    highs, count = family.p_bad + (family.p_good - family.p_bad) * chi, len(chi) * len(steps)
    places, owners = np.full((2, count), _UNSEEN), np.full((2, SLOTS), _UNSEEN)
    moves, totals, out = aligned_zeros(SLOTS, SLOTS + 8), np.zeros((2, SLOTS)), np.zeros(count)
    if not _eliminate(steps, highs, chi, places, owners, moves, totals, out):
        return None
    bonuses = (high - low) * (out.reshape(len(chi), -1) - chi[:, None])
    return first, np.log1p(np.maximum(bonuses, 0) / (low + (high - low) * chi[:, None]))
