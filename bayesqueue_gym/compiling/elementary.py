"""Elementary functions, to about 1e-15. Unlike the C library's, these vectorize.

They convert no float to or from a signed 64-bit integer, which a processor without AVX-512 does
one lane at a time.
"""

import math

import numpy as np

from bayesqueue_gym.compiling.jit import fma, inline

_LOG_2_HEAD = 0.693145751953125  # The head has few bits, so that its multiples are exact.
_LOG_2_TAIL = 1.42860682030941723212e-6
_SINE = tuple((-1.0) ** n / math.factorial(2 * n + 1) for n in range(12))
_AREA_TANGENT = tuple(1.0 / (2 * n + 1) for n in range(12))
_LARGEST_EXPONENT = 700.0
"""e^−x is still a normal float at this x."""
_ROUNDER = 1.5 * 2.0**52 + 1023.0
"""A sum with this is rounded to a whole number, and its last bits are a float's exponent."""


@inline
def as_float(count: int) -> float:
    """A count, which is never negative, as a float."""
    return float(np.uint64(count))


@inline
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Σ c_n x^n for twelve coefficients, by Estrin's scheme, which has no long chain to wait on."""
    square = x * x
    low = fma(square, fma(x, c[3], c[2]), fma(x, c[1], c[0]))
    middle = fma(square, fma(x, c[7], c[6]), fma(x, c[5], c[4]))
    high = fma(square, fma(x, c[11], c[10]), fma(x, c[9], c[8]))
    fourth = square * square
    return float(fma(fourth, fma(fourth, high, middle), low))


@inline
def _split(x: float) -> tuple[float, float]:
    """A power of two and a small excess, with e^−x = power · (1 + excess)."""
    x = _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
    rounded = fma(x, -1.0 / math.log(2.0), _ROUNDER)
    halvings = _ROUNDER - rounded
    rest = fma(halvings, _LOG_2_TAIL, fma(halvings, _LOG_2_HEAD, -x))
    power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    # Padé's approximant of degree 6 is (even + odd) / (even − odd).
    square = rest * rest
    even = fma(square, fma(square, 840.0 + square, 75600.0), 665280.0)
    odd = rest * fma(square, fma(square, 42.0, 10080.0), 332640.0)
    return float(power), (odd + odd) / (even - odd)


@inline
def exp_minus(x: float) -> float:
    """e^−x for x above −700. Past 700 it stays at e^−700."""
    power, excess = _split(x)
    return power + power * excess


@inline
def one_minus_exp(x: float) -> float:
    """1 − e^−x, exactly 0 at 0."""
    power, excess = _split(x)
    return (1.0 - power) - power * excess


@inline
def logarithm(x: float) -> float:
    """log x for an x above 1e-307."""
    bits = np.float64(x).view(np.uint64)
    # Adding 0.29 to the mantissa's bits puts what is left between √½ and √2.
    exponent = (bits + np.uint64(0x00095F619980C433)) >> np.uint64(52)
    rest = np.uint64(bits + np.uint64(1023 << 52) - (exponent << np.uint64(52))).view(np.float64)
    t = (rest - 1.0) / (rest + 1.0)
    doublings = float(np.int32(exponent)) - 1023.0
    return float(fma(doublings, math.log(2.0), 2.0 * t * _polynomial(_AREA_TANGENT, t * t)))


@inline
def cosine_of_turn(turn: float) -> float:
    """cos(2π · turn) for a turn from 0 to 1."""
    angle = 2.0 * math.pi * (abs(turn - 0.5) - 0.25)
    return angle * _polynomial(_SINE, angle * angle)
