"""Policy iteration for the highest long-run reward rate of a ``DecisionProcess``.

The *gain* g is that rate, and the *relative values* h say how much better each state is as a start.
A *pair* is a state with an action that is possible there, and a state is a *row* of the tables.
With the step rate m, g and h solve, in each state s,

    g + m h(s) = max over the pairs p of s of [reward rate(p) + Σ rate(p, outcome) h(its target)].

For any h, the right side less m h(s) is the state's *residual*. The least and the greatest residual
bound g, so the iteration can stop when they are near enough.

Plain policy iteration fails on queues, since a policy on the way may park one for ever. So each
step is damped: it values the policy over an exponential *horizon* only, with the last h as what
follows. The horizon grows whenever the bounds have come nearer.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.model.successors import attempt_shares, earnings, on_overflow
from bayesqueue_gym.solvers.mdp.decision_process import DecisionProcess
from bayesqueue_gym.solvers.mdp.state_space import StateSpace
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.support.threads import stop_if_cancelled

_MOST_IMPROVEMENTS = 400
_PATIENCE, _COARSER = 80, 1000
"""After this many steps, bounds that are this many times wider will do. They are as valid."""
_FIRST_HORIZON, _LONGEST_HORIZON = 100, 1e9
"""The horizon doubles from the first of these numbers of steps to at most the second."""
_RETREAT = 4
_MOST_BLOCKS = 4_000
"""The coarse system of the linear solver has about this many unknowns at most."""
_SMOOTHINGS = 3
_JACOBI_WEIGHT = 0.9
_LINEAR_ACCURACY = 1e-3
_LARGEST_LINEAR_ERROR = 0.1
"""A linear solve has failed if any equation is off by this share of the largest right side."""
_MOST_LINEAR_STEPS = 100
_ROUNDING = 1e-14
"""A residual cannot be known better than this share of the largest term in it."""


class Solution(NamedTuple):
    values: Array
    """(rows,): the relative values, which are 0 where the system is empty."""
    least: float
    greatest: float
    """These bound the gain."""
    losses: Array
    """(rows, joint actions): how far each action's rate falls short of the best, or infinity."""


def solve(
    process: DecisionProcess, means: Array, overflow_pays: Array, accuracy: float, start: Array
) -> Solution:
    """Solve until the bounds on the gain are within ``accuracy``, from the values ``start``.

    ``means`` has the mean of each unknown. A customer who finds a class full earns its entry of
    ``overflow_pays``.
    """
    scenario = process.space.scenario
    table = scenario.events
    step_rate = scenario.step_rate
    rates = process.rates * np.append(attempt_shares(table, means), 1)
    earned = earnings(table, means) + process.overflows * on_overflow(table, overflow_pays)
    rewards = (rates[:, :-1] * earned).sum(axis=1) - process.holding_rates
    starts = np.arange(0, rates.size + 1, rates.shape[1], dtype=np.int32)
    shape = len(rates), len(start)
    moves = sparse.csr_array((rates.ravel(), process.targets.flatten(), starts), shape)
    moves.eliminate_zeros()
    blocks = _blocks_of(process.space)
    identity = sparse.eye_array(len(start), format="csr")

    values = start
    gain = 0.0
    last_span = np.inf
    horizon = float(_FIRST_HORIZON)
    for step in range(_MOST_IMPROVEMENTS):
        stop_if_cancelled()
        by_action, chosen = _improve(process, rewards + moves @ values)
        best = by_action.max(axis=1)
        residuals = best - step_rate * values
        least, greatest = float(residuals.min()), float(residuals.max())
        allowed = accuracy if step < _PATIENCE else _COARSER * accuracy
        if greatest - least <= allowed + _ROUNDING * np.abs(best).max():
            return Solution(values, least, greatest, best[:, None] - by_action)
        gain = min(max(gain, least), greatest)
        damping = step_rate / horizon
        system = (step_rate + damping) * identity - moves[chosen]
        change = _solve_linear(system, residuals - gain, blocks)
        if change is None:  # A shorter horizon makes the system easier.
            horizon /= _RETREAT
            continue
        gain += damping * change[0]
        values = values + change - change[0]
        if greatest - least < last_span:
            horizon = min(2 * horizon, _LONGEST_HORIZON)
        last_span = greatest - least
    raise ConvergenceError(
        f"The long-run optimum did not converge in {_MOST_IMPROVEMENTS} steps of policy iteration. "
        f"Its reward rate lies between {least:.6g} and {greatest:.6g}."
    )


def _improve(process: DecisionProcess, by_pair: Array) -> tuple[Array, Array]:
    """Return the right side for each row and joint action, and the best pair of each row.

    A pair that takes no time is worth as much as the row that it leads to. Such pairs are followed,
    so the best pair may belong to a later row.
    """
    possible = process.pairs >= 0
    instant = np.flatnonzero(process.takes_no_time)
    after = process.targets[:, -1]
    by_action = np.full(possible.shape, -np.inf)
    by_pair[instant] = -np.inf
    while True:
        by_action[possible] = by_pair
        onward = by_action[after[instant]].max(axis=1, initial=-np.inf)
        if np.array_equal(onward, by_pair[instant]):
            break
        by_pair[instant] = onward
    chosen = process.pairs[np.arange(len(possible)), by_action.argmax(axis=1)]
    while (goes_on := process.takes_no_time[chosen]).any():
        chosen[goes_on] = chosen[after[chosen[goes_on]]]
    return by_action, chosen


def _blocks_of(space: StateSpace) -> sparse.csr_array:
    """(rows, blocks): which block of neighbouring states each row belongs to."""
    counters = space.states[:, space.strides > 0]
    strides = space.strides[space.strides > 0]
    side = max(1, int((len(counters) / _MOST_BLOCKS) ** (1 / counters.shape[1])))
    while True:
        places, blocks = np.unique((counters // side) @ strides, return_inverse=True)
        if len(places) <= _MOST_BLOCKS:
            return sparse.csr_array((np.ones(len(blocks)), blocks, np.arange(len(blocks) + 1)))
        side += 1


def _solve_linear(system: sparse.csr_array, right: Array, blocks: sparse.csr_array) -> Array | None:
    """Solve roughly, by BiCGSTAB with a preconditioner of two levels. Return None if that fails.

    An exact solve over blocks of states removes the smooth part of an error, which iteration is
    slowest to remove. A few Jacobi sweeps then remove the rest.
    """
    sums = blocks.T.tocsr()
    coarse = splu((sums @ system @ blocks).tocsc())
    weights = _JACOBI_WEIGHT / system.diagonal()

    def precondition(residual: Array) -> Array:
        guess = blocks @ coarse.solve(sums @ residual)
        for _ in range(_SMOOTHINGS):
            guess += weights * (residual - system @ guess)
        return np.asarray(guess)

    size = np.abs(right).max()  # The solver's tests for a breakdown expect numbers of order 1.
    inverse = LinearOperator(system.shape, precondition, dtype=float)
    solution, _ = bicgstab(
        system, right / size, rtol=_LINEAR_ACCURACY, maxiter=_MOST_LINEAR_STEPS, M=inverse
    )
    error = np.abs(system @ solution - right / size).max()
    return np.asarray(size * solution) if error < _LARGEST_LINEAR_ERROR else None
