"""The array type, and arrays that suit vector registers."""

import math
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def aligned_zeros(*shape: int, dtype: npt.DTypeLike = np.float64) -> Array:
    """An array that starts on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape)
    room = np.zeros(size + 16, dtype)
    skip = -room.ctypes.data % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)
