"""e^−x for x ≥ 0, to 1e-15, relative, and log x. Unlike the C library's, these vectorize."""

import math

import numpy as np

from bayesqueue_gym.jit import fused, inline

_LOG_2_HEAD = 0.693145751953125  # Few bits, so that its multiples are exact.
_LOG_2_TAIL = 1.42860682030941723212e-6
_TAYLOR = tuple(1.0 / math.factorial(power) for power in range(1, 13))


@fused
def _split(x: float) -> tuple[float, float]:
    """A power of two and a small excess, with e^−x = power · (1 + excess)."""
    x = min(x, 700.0)
    halvings = np.floor(x * (1.0 / math.log(2.0)) + 0.5)
    rest = (halvings * _LOG_2_HEAD - x) + halvings * _LOG_2_TAIL
    # Estrin's scheme: one long chain of products would leave the processor waiting.
    c, square = _TAYLOR, rest * rest
    low = (c[0] + c[1] * rest) + (c[2] + c[3] * rest) * square
    middle = (c[4] + c[5] * rest) + (c[6] + c[7] * rest) * square
    high = (c[8] + c[9] * rest) + (c[10] + c[11] * rest) * square
    series = low + (middle + high * (square * square)) * (square * square)
    return float(np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)), series * rest


@inline
def exp_minus(x: float) -> float:
    power, excess = _split(x)
    return power + power * excess


@inline
def one_minus_exp(x: float) -> float:
    """1 − e^−x, exactly 0 at 0."""
    power, excess = _split(x)
    return (1.0 - power) - power * excess


@fused
def logarithm(x: float) -> float:
    """log x for a positive x, to 1e-13."""
    # Adding 0.29 to the mantissa's bits puts what is left between √½ and √2.
    doublings = (np.float64(x).view(np.int64) + 0x00095F619980C433 >> 52) - 1023
    rest = np.int64(np.float64(x).view(np.int64) - (doublings << 52)).view(np.float64)
    t = (rest - 1.0) / (rest + 1.0)
    s = t * t
    series = 1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15)))
    series = 1.0 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * series)))
    return float(doublings * math.log(2.0) + 2.0 * t * series)
