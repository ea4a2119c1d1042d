"""A trained ``recurrent-ppo`` as a policy, in numpy."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from bayesqueue_gym.envs.spaces import observation_space
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.train.settings import ON_EMPTY


class EventScales:
    """From ``observation="events"`` to numbers of order 1. A reward is set against its prior."""

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = problem = load_scenario(scenario)
        means = [a.reward.mean_at(*a.reward.prior_belief) for a in problem.network.activities]
        self._means = np.maximum(means, 1e-30)
        self.count = self(np.zeros((1, len(problem.layout.event_bounds)), np.float32)).shape[1]

    def __call__(self, observations: Array) -> Array:
        layout, network = self.scenario.layout, self.scenario.network
        queues, (ended, paid) = layout.waiting(observations), layout.news(observations)
        busy = layout.in_service(observations) / network.servers[network.station_of]
        deviation = np.arcsinh(paid / self._means - ended)
        parts = np.sign(queues) - 0.5, np.log1p(queues) / 2 - 1, ended, deviation
        rest = layout.failures(observations), busy[:, network.committed]
        clock = [observations[:, -1:]] * bool(self.scenario.slot_length)
        return np.hstack([*parts, *rest, *clock], dtype=np.float32)


class RecurrentPolicy:
    """It reads ``observation="events"``. Pass back the state that ``predict`` returns."""

    on_empty, algo = ON_EMPTY, "recurrent-ppo"
    caveat: str | None = None

    def __init__(self, weights: Mapping[str, Array], scenario: Scenario) -> None:
        self.scenario, self._scales = scenario, EventScales(scenario)
        self.observation_space = observation_space(scenario, "events")
        names = ["lstm_actor.{}_ih_l0", "lstm_actor.{}_hh_l0"]
        names += ["mlp_extractor.policy_net.0.{}", "action_net.{}"]
        try:
            self._layers = [
                (weights[n.format("weight")].T, weights[n.format("bias")]) for n in names
            ]
        except KeyError:
            raise InputError("network: these are not the weights of a recurrent run.") from None
        ends = len(self._layers[0][0]), len(self._layers[-1][1])
        if ends != (self._scales.count, scenario.actions.width):
            raise InputError("network: these weights belong to another scenario.")

    def _layer(self, number: int, inputs: Array) -> Array:
        return np.asarray(inputs @ self._layers[number][0] + self._layers[number][1])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, Array]:
        array = np.asarray(observation, np.float32)
        if array.shape[-1:] != self.observation_space.shape:
            raise InputError(
                f'observation: got shape {array.shape}. Accepted: what observation="events" '
                f"shows, (..., {self.observation_space.shape[0]})."
            )
        rows = array.reshape(-1, array.shape[-1])
        goes_on = episode_start is not None and not np.all(episode_start)
        if state is None and goes_on and action_masks is not None:
            warnings.warn(
                "state: got None in the middle of an episode, so the policy has lost its memory. "
                "sb3-contrib's evaluate_policy does that. Pass it use_masking=False.",
                SetupWarning,
                stacklevel=2,
            )
        if state is None:
            state = np.zeros((2, len(rows), len(self._layers[1][0])), np.float32)
        elif episode_start is not None:
            state = state * ~np.reshape(episode_start, (-1, 1)).astype(bool)
        gates = self._layer(0, self._scales(rows)) + self._layer(1, state[0])
        entering, keeping, news, leaving = np.split(gates, 4, axis=1)
        cells = expit(keeping) * state[1] + expit(entering) * np.tanh(news)
        shown = expit(leaving) * np.tanh(cells)
        hidden = self._layer(2, shown)
        logits = self._layer(3, hidden * expit(hidden))
        if not deterministic:
            logits += np.random.gumbel(size=logits.shape)  # noqa: NPY002  evaluate seeds it.
        space = self.scenario.actions
        actions = space.applied(space.best(logits), rows, True)
        if action_masks is not None:
            space.warn_if_masked(actions, action_masks)
        return actions.reshape(array.shape[:-1] + space.shape), np.stack([shown, cells])
