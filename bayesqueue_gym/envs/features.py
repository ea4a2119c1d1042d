"""Observations rescaled for a neural network, with every scale taken from the scenario."""

import math

import numpy as np

from bayesqueue_gym.envs.observing import load_observations
from bayesqueue_gym.jit import Array, kernel
from bayesqueue_gym.model import layout as at
from bayesqueue_gym.model.families import dispatch as family
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario

FEATURES = 7
BOUNDS = np.array([[-1, -1, -4, -1, -5, -5, 0], [1, 4, 4, 3, 5, 5, 3]], np.float32)
"""``observation="features"`` is clipped to these. A queue meets its bound past 22,000."""
_CENTRE, _SPREAD, _SPEED, _LOAD = range(4)


@kernel
def _write(
    classes: Array, queues: Array, scales: Array, unit: float, contrast: float, out: Array
) -> None:
    for k in range(len(classes)):
        p, scale = classes[k], scales[k]
        at_first = max(family.correlation(p[at.FAMILY], p, p[at.PRIOR_A], p[at.PRIOR_B]), 1e-300)
        for i in range(len(out)):
            length, mean = queues[at.LENGTH, k, i], queues[at.MEAN, k, i]
            a, b = queues[at.BELIEF_A, k, i], queues[at.BELIEF_B, k, i]
            doubt = family.correlation(p[at.FAMILY], p, a, b) / at_first
            surprise = (mean - scale[_CENTRE]) / scale[_SPREAD]
            out[i, k, 0] = 1.0 if length > 0.0 else -1.0
            out[i, k, 1] = 0.5 * math.log(1.0 + length) - 1.0
            out[i, k, 2] = surprise / math.sqrt(1.0 + surprise * surprise / 16.0)
            out[i, k, 3] = 2.0 * math.sqrt(min(doubt, 4.0)) - 1.0
            out[i, k, 4] = contrast * math.log(1e-3 + (mean + p[at.HOLDING_SAVED]) / unit)
            out[i, k, 5] = scale[_SPEED]
            out[i, k, 6] = scale[_LOAD]


class ClassFeatures:
    """Maps observations of shape (N, width) to float32 features of shape (N, K, 7).

    They are: whether the class waits; its queue, as a logarithm; its mean reward against its own
    prior; how unsure that mean still is; the logarithm of that mean, on a scale common to all
    classes; and its service rate and load. None is an index or comes from a solver.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = load_scenario(scenario)
        self._classes = classes = at.class_table(self.scenario)
        families = [c.reward for c in self.scenario.classes]
        means = np.array([f.mean_at(*f.prior_belief) for f in families])
        ranges = np.array(
            [
                f.mean_range
                if f.two_valued
                else f.mean_distribution(*f.prior_belief).ppf([0.1, 0.9])
                for f in families
            ]
        )
        spreads = (ranges[:, 1] - ranges[:, 0]) / 2
        pay = np.maximum(means + classes[:, at.HOLDING_SAVED], 1e-30)
        self._unit = float(np.exp(np.log(pay).mean()))
        speeds = np.log(classes[:, at.SERVICE_RATE])
        # Rewards and speeds share one scale, on which the classes' differences are of order 1.
        variance = np.log(pay).var() + speeds.var() + np.mean(np.log1p(spreads / pay) ** 2)
        self._contrast = 1 / max(math.sqrt(variance), 0.02)
        self._scales = np.column_stack(
            [
                means,
                np.where(spreads > 0, spreads, 1.0),
                self._contrast * (speeds - speeds.mean()),
                np.log1p(classes[:, at.ARRIVAL_RATE] / classes[:, at.SERVICE_RATE]),
            ]
        )
        self._batch = at.allocate(classes, 0, with_regret=False)

    def __call__(self, observations: Array) -> Array:
        if self._batch.lanes.shape[1] < len(observations):
            self._batch = at.allocate(self._classes, len(observations), with_regret=False)
        load_observations(self.scenario, observations.astype(np.float64), self._batch)
        return self._of_lanes(self._batch, len(observations))

    def flat(self, batch: at.Batch, n: int) -> Array:
        """The first ``n`` lanes as ``observation="features"`` shows them, with shape (n, 7K)."""
        out = self._of_lanes(batch, n)
        np.minimum(np.maximum(out, BOUNDS[0], out=out), BOUNDS[1], out=out)
        return out.reshape(n, -1)

    def _of_lanes(self, batch: at.Batch, n: int) -> Array:
        out = np.empty((n, len(self._classes), FEATURES), np.float32)
        _write(self._classes, batch.queues, self._scales, self._unit, self._contrast, out)
        return out
