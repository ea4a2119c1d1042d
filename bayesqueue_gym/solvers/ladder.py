"""Every index of a two-point arm at once, where a low reward exactly undoes a high one.

With p_good + p_bad = 1 the log-odds walk on a ladder, so the arm is a finite Markov chain over
rungs and queue nodes. State elimination then gives its indices exactly: the state with the best
ratio of reward to time has that ratio as its index, and is folded into the states that lead to
it. The eliminated states form a staircase, and only those next to it need a row in the matrix.
"""

import math

import numpy as np

from bayesqueue_gym.jit import Array, aligned_zeros, kernel, routine
from bayesqueue_gym.model.families.two_point import FLAT, TwoPoint

SLOTS = 512
_UNSEEN, _GONE = -1, -2
_REWARD, _TIME = range(2)


def is_ladder(family: TwoPoint) -> bool:
    """Finer rungs would make the staircase too long for this method to pay."""
    up, down = family.evidence
    return 0.15 < up < FLAT / 4 and math.isclose(up, -down, rel_tol=1e-9)


@routine
def _chance(steps: Array, highs: Array, source: int, target: int) -> float:
    """The discounted chance of a move. State j·Q + q is rung j with queue node q."""
    size = len(steps)
    rung, move = source // size, target // size - source // size
    if rung == len(highs) - 1:  # The top rung is as good as certain.
        belief = 1.0 if move == 0 else 0.0
    else:
        belief = highs[rung] if move == 1 else 1.0 - highs[rung] if move == -1 else 0.0
    return float(belief * steps[source % size, target % size])


@kernel
def _eliminate(
    steps: Array,
    highs: Array,
    gains: Array,
    slots: Array,
    states: Array,
    moves: Array,
    totals: Array,
    out: Array,
) -> bool:
    """Write each state's index into ``out``. False if the staircase outgrew the slots.

    ``slots`` maps a state to its row of ``moves`` and ``totals``; ``states`` maps back.
    """
    size, rungs, used = len(steps), len(highs), 0
    chosen = rungs * size - 1
    for _ in range(rungs * size):
        # Give a row to the chosen state and to each neighbour that has none.
        rung = chosen // size
        for state in range(max(rung - 1, 0) * size, min(rung + 2, rungs) * size):
            if slots[state] != _UNSEEN:
                continue
            into, back = _chance(steps, highs, state, chosen), _chance(steps, highs, chosen, state)
            if into == 0.0 and back == 0.0 and state != chosen:
                continue
            slot = 0
            while slot < used and states[slot] >= 0:
                slot += 1
            if slot == len(states):
                return False
            slots[state], states[slot], used = slot, state, max(used, slot + 1)
            totals[_REWARD, slot], totals[_TIME, slot] = gains[state // size], 1.0
            for other in range(used):
                moves[slot, other] = moves[other, slot] = 0.0
            own = state // size
            for near in range(max(own - 1, 0) * size, min(own + 2, rungs) * size):
                if slots[near] >= 0:
                    moves[slot, slots[near]] = _chance(steps, highs, state, near)
                    moves[slots[near], slot] = _chance(steps, highs, near, state)

        gone = slots[chosen]
        onward, reward, time = moves[gone], totals[_REWARD, gone], totals[_TIME, gone]
        out[chosen], slots[chosen], states[gone] = reward / time, _GONE, _UNSEEN
        repeats, best = 1.0 / (1.0 - onward[gone]), -np.inf
        for slot in range(used):
            if states[slot] < 0:
                continue
            row, weight = moves[slot], moves[slot, gone] * repeats
            if weight != 0.0:
                totals[_REWARD, slot] += weight * reward
                totals[_TIME, slot] += weight * time
                for other in range(used):
                    row[other] += weight * onward[other]
            ratio = totals[_REWARD, slot] / totals[_TIME, slot]
            if ratio > best and totals[_TIME, slot] > 0.0:
                best, chosen = ratio, states[slot]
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
    slots, states = np.full(count, _UNSEEN), np.full(SLOTS, _UNSEEN)
    moves, totals, out = aligned_zeros(SLOTS, SLOTS + 8), np.zeros((2, SLOTS)), np.zeros(count)
    if not _eliminate(steps, highs, chi, slots, states, moves, totals, out):
        return None
    bonuses = (high - low) * (out.reshape(len(chi), -1) - chi[:, None])
    return first, np.log1p(np.maximum(bonuses, 0) / (low + (high - low) * chi[:, None]))
