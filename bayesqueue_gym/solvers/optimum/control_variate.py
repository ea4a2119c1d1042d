"""A dynamic programme's table as a control variate.

For any bounded function L of the state, and any policy,

    regret = L(s_0) + E Σ_t β^t [ℓ_t / (m + γ) + β E(L(s_(t+1)) | s_t, a_t) − L(s_t)],

because the added terms telescope. With L the optimal regret, the term in square brackets is what
the action loses against the best one. So it is zero along an optimal path, and almost all the noise
is gone. For the grid's own policy, what is left is due to the limits of the grid, and is attributed
to them.
"""

from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline
from bayesqueue_gym.compiling.records import Floats
from bayesqueue_gym.engine.state import Blocks, Classes, State
from bayesqueue_gym.solvers.optimum.belief_grid import COUNTS, LOG_ODDS
from bayesqueue_gym.solvers.optimum.belief_table import BeliefAxes, GridPositions, stencil_sizes
from bayesqueue_gym.solvers.optimum.state_grid import (
    CAUSES,
    HIGH_EDGE,
    LOW_EDGE,
    QUEUE_CAP,
    SPACING,
)
from bayesqueue_gym.support.arrays import Array

ROUNDING_ERROR = 1e-13
"""A step's loss is attributed to a limit of the grid only if it is larger than this."""
_NEARNESS_BETWEEN_NODES = 0.1
"""A belief between two nodes is this near to the limit of spacing. An edge counts up to 1."""
_ON_NODE = 1e-6
"""A belief within this share of the spacing from a node counts as lying on it."""


class ControlMemory(GridPositions):
    attribution: Annotated[Floats, "cause", "lane"]
    """The discounted loss against the table, split by the limit of the grid that causes it."""


def control_memory(blocks: Blocks, grid: BeliefAxes) -> np.dtype[Any]:
    return blocks.record_type(
        ControlMemory, cause=CAUSES * len(grid.axes) + 1, **stencil_sizes(grid)
    )


@inline
def attribute(
    grid: BeliefAxes,
    trusted_caps: Array,
    trusted_total: int,
    classes: Classes,
    state: State,
    memory: Mutable[ControlMemory],
    i: int,
    amount: float,
) -> None:
    """Add an amount to the limit of the grid that lane ``i`` is nearest to breaking."""
    cause = len(memory.attribution) - 1  # The last cause is the total cap.
    nearest = 0.0
    total = 0
    for k in range(len(state.length)):
        if state.length[k, i] > trusted_caps[k]:
            memory.attribution[CAUSES * k + QUEUE_CAP, i] += amount
            return
        total += state.length[k, i]
    if total > trusted_total:
        memory.attribution[cause, i] += amount
        return
    for u in range(len(state.mean)):
        a, b = state.belief[0, u, i], state.belief[1, u, i]
        axis = grid.axes[u]
        below = above = splitting = 0.0
        if axis.kind == LOG_ODDS:
            # An edge counts most at the last node, and less as the belief nears certainty.
            lowest, highest = grid.chances[u, 1], grid.chances[u, axis.nodes - 2]
            below = a / lowest if a < lowest else (lowest / a) * (lowest / a)
            above = (1 - a) / (1 - highest)
            above = above if above < 1.0 else 1.0 / (above * above)
            offset = (b - axis.first_odds) / axis.spacing % 1.0
            if lowest < a < highest and _ON_NODE < offset < 1 - _ON_NODE:
                splitting = _NEARNESS_BETWEEN_NODES
        elif axis.kind == COUNTS:
            above = (a - classes.prior[u, 0]) / axis.highs
            below = (b - classes.prior[u, 1]) / axis.lows
        if below > nearest:
            cause, nearest = CAUSES * u + LOW_EDGE, below
        if above > nearest:
            cause, nearest = CAUSES * u + HIGH_EDGE, above
        if splitting > nearest:
            cause, nearest = CAUSES * u + SPACING, splitting
    memory.attribution[cause, i] += amount
