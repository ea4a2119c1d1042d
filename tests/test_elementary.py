"""The functions that vectorize, against the C library's and against plain inversion."""

import numba
import numpy as np
import pytest
from scipy import stats

from bayesqueue_gym.compiling import elementary
from bayesqueue_gym.model import random_numbers

RANDOM = np.random.default_rng(0)
POSITIVE = np.exp(RANDOM.uniform(-40, 6.5, 20_000))


def compiled(function, values):
    return numba.njit(lambda values: np.array([function(x) for x in values]))(values)


@pytest.mark.parametrize(
    ("ours", "theirs", "values"),
    [
        (elementary.exp_minus, lambda x: np.exp(-x), np.r_[0, POSITIVE, -POSITIVE]),
        (elementary.one_minus_exp, lambda x: -np.expm1(-x), np.r_[0, POSITIVE]),
        (elementary.logarithm, np.log, np.r_[1, POSITIVE, 1 + POSITIVE, POSITIVE**15]),
    ],
)
def test_exponentials_and_logarithms(ours, theirs, values):
    np.testing.assert_allclose(compiled(ours, values), theirs(values), rtol=2e-15)


def test_the_cosine():
    turns = np.r_[0, 0.5, 1, RANDOM.random(20_000)]
    found = compiled(elementary.cosine_of_turn, turns)
    np.testing.assert_allclose(found, np.cos(2 * np.pi * turns), rtol=0, atol=2e-15)


def test_a_uniform_number_is_the_middle_of_its_cell():
    keys = np.array([0, 2**12, 2**63, 2**64 - 1], np.uint64)
    expected = [((int(key) >> 12) + 0.5) / 2**52 for key in keys]
    assert compiled(random_numbers.as_uniform, keys).tolist() == expected


@numba.njit
def both_poisson_draws(keys, mean):
    quick = np.array([random_numbers.quick_poisson(key, mean) for key in keys])
    return quick, np.array([random_numbers.poisson(key, mean) for key in keys])


@pytest.mark.parametrize("mean", [0.0, 1e-310, 1e-3, 1.0, 2.2, 6.0, 9.99, 10.0, 800.0])
def test_a_quick_poisson_draw_is_the_full_one_or_gives_up(mean):
    quick, full = both_poisson_draws(RANDOM.integers(2**64, size=50_000, dtype=np.uint64), mean)
    found = ~np.isnan(quick)
    assert np.array_equal(quick[found], full[found])
    within_five = np.diff(stats.poisson.cdf([int(mean) - 6, int(mean) + 5], mean))[0]
    assert found.mean() == pytest.approx(within_five * (mean < 10), abs=0.006)
