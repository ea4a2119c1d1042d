"""Observations rescaled for a neural network, with every scale taken from the scenario."""

import math
from typing import Annotated, Any

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.jit import Array, Mutable, kernel
from bayesqueue_gym.model.decay import logarithm
from bayesqueue_gym.model.families import formulas
from bayesqueue_gym.model.families.dispatch import with_family
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.observing import as_shown, load_observations
from bayesqueue_gym.model.state import (
    Blocks,
    Classes,
    State,
    block_width,
    class_constants,
    class_count,
    lane_count,
)
from bayesqueue_gym.records import Floats, Record, allocate, record_type, scratch

FEATURES = 7
BOUNDS = np.array([[-1, -1, -4, -1, -5, -5, 0], [1, 4, 4, 3, 5, 5, 3]], np.float32)
"""``observation="features"`` is clipped to these. A queue meets its bound past 22,000."""


class Scales(Record):
    unit: float
    """A typical reward."""
    contrast: float
    """One over how much the classes differ, on a logarithmic scale."""
    centre: Annotated[Floats, "class"]
    spread: Annotated[Floats, "class"]
    """The prior's mean reward, and how far learning can move it."""
    speed: Annotated[Floats, "class"]
    load: Annotated[Floats, "class"]
    lowest: Annotated[Floats, FEATURES]
    highest: Annotated[Floats, FEATURES]
    """The ``BOUNDS``."""


@with_family
def write_features(
    family: Any,
    classes: Classes,
    k: int,
    scales: Scales,
    state: State,
    rounded: bool,
    out: Mutable[Array],
) -> None:
    """Write ``out[k, :, lane]``. ``rounded`` takes the belief as an observation shows it."""
    at_first = max(formulas.correlation(family, classes.prior[k, 0], classes.prior[k, 1]), 1e-300)
    for i in range(lane_count(state)):
        length, a, b = state.length[k, i], state.belief[0, k, i], state.belief[1, k, i]
        a, b = as_shown(a) if rounded else a, as_shown(b) if rounded else b
        mean, doubt = formulas.predictive_mean(family, a, b), formulas.correlation(family, a, b)
        surprise = (mean - scales.centre[k]) * (1.0 / scales.spread[k])
        pay = (mean + classes.holding_saved[k]) * (1.0 / scales.unit)
        out[k, 0, i] = 1.0 if length > 0 else -1.0
        out[k, 1, i] = 0.5 * logarithm(1.0 + length) - 1.0
        out[k, 2, i] = surprise / math.sqrt(1.0 + surprise * surprise / 16.0)
        out[k, 3, i] = 2.0 * math.sqrt(min(doubt * (1.0 / at_first), 4.0)) - 1.0
        out[k, 4, i] = scales.contrast * logarithm(1e-3 + pay)
        out[k, 5, i], out[k, 6, i] = scales.speed[k], scales.load[k]


@kernel
def _write(
    constants: Array, scales: Array, states: Array, clips: bool, out: Mutable[Array]
) -> None:
    columns = scratch((scales[0].centre, scales[0].lowest, states[0].time), np.float32)
    for b in range(len(states)):
        state = states[b]
        for k in range(class_count(state)):
            write_features(constants[0], k, scales[0], state, False, columns)
        for i in range(lane_count(state)):
            for k in range(class_count(state)):
                for f in range(FEATURES):
                    x = columns[k, f, i]
                    clipped = min(max(x, scales[0].lowest[f]), scales[0].highest[f])
                    out[b * block_width(state) + i, k, f] = clipped if clips else x


class ClassFeatures:
    """Maps observations of shape (N, width) to float32 features of shape (N, K, 7).

    They are: whether the class waits; its queue, as a logarithm; its mean reward against its own
    prior; how unsure that mean still is; the logarithm of that mean, on a scale common to all
    classes; and its service rate and load. None is an index or comes from a solver.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = load_scenario(scenario)
        self._constants = class_constants(self.scenario)
        classes = self._constants[0]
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
        pay = np.maximum(means + classes.holding_saved, 1e-30)
        speeds = np.log(classes.service_rate)
        # Rewards and speeds share one scale, on which the classes' differences are of order 1.
        variance = np.log(pay).var() + speeds.var() + np.mean(np.log1p(spreads / pay) ** 2)
        self.scales = allocate(record_type(Scales, (), **{"class": len(families)}), 1)
        scales = self.scales[0]
        scales.unit, scales.contrast = (
            np.exp(np.log(pay).mean()),
            1 / max(math.sqrt(variance), 0.02),
        )
        scales.centre, scales.spread = means, np.where(spreads > 0, spreads, 1.0)
        scales.speed = scales.contrast * (speeds - speeds.mean())
        scales.load = np.log1p(classes.arrival_rate / classes.service_rate)
        scales.lowest, scales.highest = BOUNDS
        self._width = len(self.scenario.observation_names)
        self._count, self._states = 0, Blocks(self.scenario, 0).allocate_states()

    def __call__(self, observations: Array) -> Array:
        rows = np.ascontiguousarray(observations, np.float64)
        if rows.shape[1:] != (self._width,):
            raise InputError(f"observations: got shape {rows.shape}. Accepted: (N, {self._width}).")
        if len(rows) != self._count:
            self._count = len(rows)
            self._states = Blocks(self.scenario, len(rows)).allocate_states()
        load_observations(self._constants, self._states, rows, np.ones(len(rows), np.bool_))
        return self._of_lanes(self._states, len(rows), False)

    def flat(self, states: Array, count: int) -> Array:
        """The ``count`` lanes in use, as ``observation="features"`` shows them: (count, 7K)."""
        return self._of_lanes(states, count, True).reshape(count, -1)

    def _of_lanes(self, states: Array, count: int, clips: bool) -> Array:
        out = np.empty((count, self.scenario.num_classes, FEATURES), np.float32)
        _write(self._constants, self.scales, states, clips, out)
        return out
