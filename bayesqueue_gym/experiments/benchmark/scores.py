"""Summing up scores, after Agarwal and others (2021), "Deep Reinforcement Learning at the Edge of
the Statistical Precipice".

A *run* is one seed on one task, and its *score* is the optimum's regret divided by its own. An
array of scores has a row for each seed and a column for each task. The *stratified bootstrap*
redraws the seeds within each task, and keeps the tasks.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bayesqueue_gym.support.arrays import Array

_RESAMPLES = 10_000
_RESAMPLES_OF_PAIRS = 2_000
_ENDS = (0.025, 0.975)
_TRIMMED_SHARE = 0.25


class Runs(NamedTuple):
    """Three arrays of shape (seeds, tasks)."""

    scores: Array
    errors: Array
    """The standard error of each score, from its episodes alone."""
    policies: Array
    """Within a task, seeds that gave the very same policy have the same number here."""


def interquartile_mean(scores: Array) -> Array:
    """The mean of the middle half of all runs, over the last two axes."""
    flat = scores.reshape(*scores.shape[:-2], -1)
    return np.asarray(stats.trim_mean(flat, _TRIMMED_SHARE, axis=-1))


def _resampled(runs: Runs, count: int, seed: int) -> Array:
    """Redraw the scores, in shape (count, seeds, tasks). Equal policies count as one run."""
    generator = np.random.default_rng(seed)
    seeds, tasks = runs.scores.shape
    draws = np.empty((count, seeds, tasks))
    for t, (scores, errors, policies) in enumerate(zip(*(x.T for x in runs), strict=True)):
        means = np.array([scores[policies == p].mean() for p in np.unique(policies)])
        if len(means) == 1:  # With one policy, all that is known is the noise of its episodes.
            error = np.linalg.norm(errors) / seeds
            draws[:, :, t] = scores + generator.normal(0, error, (count, 1))
        else:
            picked = generator.choice(means, (count, len(means)))
            draws[:, :, t] = picked[:, np.arange(seeds) % len(means)]
    return draws


def _interval(estimate: float, redrawn: Array) -> tuple[float, float]:
    low, high = np.quantile(redrawn, _ENDS).tolist()
    return min(low, estimate), max(high, estimate)


def score_interval(runs: Runs) -> tuple[float, float]:
    """The 95% interval of the interquartile mean."""
    redrawn = interquartile_mean(_resampled(runs, _RESAMPLES, 0))
    return _interval(float(interquartile_mean(runs.scores)), redrawn)


def _chance_above(ours: Array, theirs: Array) -> Array:
    """The share of the pairs of runs on one task that ours wins, where a tie counts as half."""
    differences = ours[..., :, None, :] - theirs[..., None, :, :]
    return np.asarray((np.sign(differences).mean(axis=(-3, -2, -1)) + 1) / 2)


def chance_of_improvement(ours: Runs, theirs: Runs) -> tuple[float, float, float]:
    """The chance that a run of ours beats one of theirs on a task, and its 95% interval.

    The task is drawn evenly from the suite, and a tie counts as half.
    """
    chance = float(_chance_above(ours.scores, theirs.scores))
    redrawn = (
        _resampled(runs, _RESAMPLES_OF_PAIRS, seed) for seed, runs in enumerate((ours, theirs))
    )
    return chance, *_interval(chance, _chance_above(*redrawn))
