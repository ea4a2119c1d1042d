"""A trained ``recurrent-ppo`` as a policy, in numpy.

The policy is shown no beliefs. It reads ``observation="events"``, which holds the queues and what
the last step completed and paid, and keeps what it learns from them in the memory of an LSTM.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from bayesqueue_gym.envs.spaces import observation_space
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.settings import ON_EMPTY

_LSTM_INPUT, _LSTM_RECURRENT, _HIDDEN, _OUTPUT = range(4)
"""These are the places of the layers in ``RecurrentPolicy._layers``."""
_LEAST_MEAN = 1e-30
"""A prior's mean reward is raised to this, so that a payment can be divided by it."""


class EventScales:
    """Scales ``observation="events"`` to order 1. A reward is set against its prior mean."""

    def __init__(self, scenario: ScenarioLike) -> None:
        problem = load_scenario(scenario)
        self.scenario = problem
        means = [a.reward.mean_at(*a.reward.prior_belief) for a in problem.network.activities]
        self._means = np.maximum(means, _LEAST_MEAN)
        blank_observation = np.zeros((1, len(problem.layout.event_bounds)), np.float32)
        self.count = self(blank_observation).shape[1]

    def __call__(self, observations: Array) -> Array:
        layout = self.scenario.layout
        network = self.scenario.network
        queues = layout.waiting(observations)
        ended, paid = layout.news(observations)
        busy = layout.in_service(observations) / network.servers[network.station_of]
        # ``ended`` is 1 after a completion and else 0, so no news and a mean payment both give 0.
        deviation = np.arcsinh(paid / self._means - ended)
        columns = [
            np.sign(queues) - 0.5,
            np.log1p(queues) / 2 - 1,
            ended,
            deviation,
            layout.failures(observations),
            busy[:, network.committed],  # A preemptive activity keeps nobody in service.
        ]
        if self.scenario.slot_length:
            place_in_cycle = observations[:, -1:]
            columns.append(place_in_cycle)
        return np.hstack(columns, dtype=np.float32)


class RecurrentPolicy:
    """An LSTM that reads ``observation="events"``. Pass back the state that ``predict`` returns."""

    on_empty = ON_EMPTY
    algo = "recurrent-ppo"
    caveat: str | None = None

    def __init__(self, weights: Mapping[str, Array], scenario: Scenario) -> None:
        self.scenario = scenario
        self._scales = EventScales(scenario)
        self.observation_space = observation_space(scenario, "events")
        names = [
            "lstm_actor.{}_ih_l0",
            "lstm_actor.{}_hh_l0",
            "mlp_extractor.policy_net.0.{}",
            "action_net.{}",
        ]
        try:
            self._layers = [
                (weights[n.format("weight")].T, weights[n.format("bias")]) for n in names
            ]
        except KeyError:
            raise InputError("network: these are not the weights of a recurrent run.") from None
        input_matrix, _ = self._layers[_LSTM_INPUT]
        _, output_bias = self._layers[_OUTPUT]
        if (len(input_matrix), len(output_bias)) != (self._scales.count, scenario.actions.width):
            raise InputError("network: these weights belong to another scenario.")

    def _layer(self, number: int, inputs: Array) -> Array:
        matrix, bias = self._layers[number]
        return np.asarray(inputs @ matrix + bias)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, Array]:
        """Return the actions and the new state, which stacks the LSTM's output and its cells."""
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
            recurrent_matrix, _ = self._layers[_LSTM_RECURRENT]
            state = np.zeros((2, len(rows), len(recurrent_matrix)), np.float32)
        elif episode_start is not None:
            state = state * ~np.reshape(episode_start, (-1, 1)).astype(bool)
        last_output = state[0]
        last_cells = state[1]
        from_input = self._layer(_LSTM_INPUT, self._scales(rows))
        gates = from_input + self._layer(_LSTM_RECURRENT, last_output)
        input_gate, forget_gate, candidate, output_gate = np.split(gates, 4, axis=1)
        cells = expit(forget_gate) * last_cells + expit(input_gate) * np.tanh(candidate)
        output = expit(output_gate) * np.tanh(cells)
        hidden = self._layer(_HIDDEN, output)
        logits = self._layer(_OUTPUT, hidden * expit(hidden))  # The activation is SiLU.
        if not deterministic:
            # With Gumbel noise added, the greatest logit is a sample from the softmax.
            # This draws from numpy's global generator, which ``evaluate`` seeds.
            logits += np.random.gumbel(size=logits.shape)  # noqa: NPY002
        space = self.scenario.actions
        actions = space.applied(space.best(logits), rows, serve_next=True)
        if action_masks is not None:
            space.warn_if_masked(actions, action_masks)
        return actions.reshape(array.shape[:-1] + space.shape), np.stack([output, cells])
