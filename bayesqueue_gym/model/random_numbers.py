"""Counter-based random numbers.

A stream is a 64-bit key, and its n-th draw is a pure function of the key and n (the SplitMix64
finalizer). Arrivals, truths and each class's rewards have their own streams, so what one policy
does cannot shift the numbers that another meets.
"""

import math

import numpy as np

from bayesqueue_gym.compiling.elementary import cosine_of_turn, exp_minus, logarithm
from bayesqueue_gym.compiling.jit import inline, routine

Key = np.uint64

EVENTS, POLICY, ENDING, TRUTHS, REWARDS, CLOCK, SPANS, LEAVERS = range(8)
"""The substreams of an episode."""

_QUICK_MEAN = 10
"""``quick_poisson`` covers the means below this."""
_QUICK_REACH = 5
"""``quick_poisson`` looks this many counts to each side of the mode."""
_NEGLIGIBLE_CHANCE = 1e-18
"""``poisson`` stops at a count this unlikely, in case rounding has left some mass over."""


@inline
def branch(key: Key, counter: int) -> Key:
    """The key of a stream's ``counter``-th substream."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def as_uniform(key: Key) -> float:
    """A key read as a uniform number, strictly between 0 and 1."""
    from_one_to_two = np.uint64(key >> np.uint64(12) | np.uint64(1023 << 52)).view(np.float64)
    return float(from_one_to_two - (1.0 - 2.0**-53))


@inline
def uniform(key: Key, counter: int) -> float:
    return as_uniform(branch(key, counter))


@inline
def normal(key: Key) -> float:
    """A standard normal, by the Box-Muller transform."""
    return math.sqrt(-2.0 * logarithm(uniform(key, 0))) * cosine_of_turn(uniform(key, 1))


@routine
def log_gamma(key: Key, shape: float) -> float:
    """The logarithm of a Gamma(shape, 1) variate, by Marsaglia and Tsang's rejection method.

    Logarithms keep the draws of a tiny shape apart, where the variate itself would underflow.
    """
    boost = 0.0
    if shape < 1.0:
        boost = math.log(uniform(key, 0)) / shape
        shape += 1.0
    d = shape - 1.0 / 3.0
    attempt = 1
    while True:
        x = normal(branch(key, attempt))
        step = x / math.sqrt(9.0 * d)
        if step > -1.0:
            log_v = 3.0 * math.log1p(step)
            if math.log(uniform(key, attempt + 1)) < 0.5 * x * x + d * (log_v - math.expm1(log_v)):
                return math.log(d) + log_v + boost
        attempt += 2


@routine
def poisson(key: Key, mean: float) -> float:
    """A Poisson variate, by inversion outward from the mode: O(√mean) steps."""
    if mean <= 0.0:
        return 0.0
    up = down = np.floor(mean)
    p_up = p_down = math.exp(up * math.log(mean) - mean - math.lgamma(up + 1.0))
    left = as_uniform(key) - p_up
    while left > 0.0 and p_up > _NEGLIGIBLE_CHANCE:
        if down > 0.0:
            p_down *= down / mean
            down -= 1.0
            left -= p_down
            if left <= 0.0:
                return float(down)
        up += 1.0
        p_up *= mean / up
        left -= p_up
    return float(up)


@inline
def quick_poisson(key: Key, mean: float) -> float:
    """Draw as ``poisson`` does, but with no branch, so that a loop of draws vectorizes.

    The result is NaN unless the mean is small and the variate lies near it.
    """
    mode = np.floor(mean)
    p_up = exp_minus(mean)
    for n in range(1, _QUICK_MEAN):
        p_up *= mean * (1.0 / n) if n <= mode else 1.0
    value = mode
    p_down = p_up
    inverse = 1.0 / max(mean, 1e-300)
    left = as_uniform(key) - p_up
    for n in range(1, _QUICK_REACH + 1):
        p_down *= (mode - (n - 1)) * inverse  # It stays 0 once it has passed the count 0.
        value = mode - n if left > 0.0 else value
        left -= p_down
        p_up *= mean / (mode + n)
        value = mode + n if left > 0.0 else value
        left -= p_up
    return math.nan if (left > 0.0) | (mean >= _QUICK_MEAN) else float(value)
