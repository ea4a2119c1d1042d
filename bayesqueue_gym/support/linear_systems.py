"""Dense linear systems, solved within a small stack."""

import numpy as np

from bayesqueue_gym.support.arrays import Array

_MOST_FOR_LU = 99
"""From 100 equations on, OpenBLAS shares an LU factorization among threads. That takes more than
1 MB of the caller's stack, and so ends the process where a thread has no more."""


def solve(matrix: Array, right_side: Array) -> Array:
    """The x for which ``matrix @ x`` is ``right_side``."""
    if len(matrix) <= _MOST_FOR_LU:
        return np.linalg.solve(matrix, right_side)  # noqa: TID251
    from scipy.linalg import solve_triangular

    orthogonal, triangular = np.linalg.qr(matrix)
    return np.asarray(solve_triangular(triangular, orthogonal.T @ right_side))
