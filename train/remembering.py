"""A trained ``recurrent-ppo`` as a policy, in numpy.

The policy is shown no beliefs. It reads ``observation="events"``, which holds the queues and what
the last step completed and paid, and keeps what it learns from them in its *state*: the tallies of
``tallies.py``, or the memory of an LSTM.
"""

import warnings
from abc import ABC, abstractmethod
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
from bayesqueue_gym.train.tallies import Tallies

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


class EventPolicy(ABC):
    """A network that reads events. Pass back the state that ``predict`` returns."""

    on_empty = ON_EMPTY
    algo = "recurrent-ppo"
    caveat: str | None = None
    _LAYERS: tuple[str, ...]
    """These name each layer's weights in a run, with a gap for "weight" or "bias"."""

    def __init__(self, weights: Mapping[str, Array], scenario: Scenario, inputs: int) -> None:
        self.scenario = scenario
        self.observation_space = observation_space(scenario, "events")
        try:
            self._layers = [
                (weights[n.format("weight")].T, weights[n.format("bias")]) for n in self._LAYERS
            ]
        except KeyError:
            raise InputError("network: these are not the weights of a recurrent run.") from None
        input_matrix, _ = self._layers[0]
        _, output_bias = self._layers[-1]
        if (len(input_matrix), len(output_bias)) != (inputs, scenario.actions.width):
            raise InputError("network: these weights belong to another scenario.")

    @abstractmethod
    def _first_state(self, count: int) -> Array:
        """The state of this many episodes at their start. They lie along its second axis."""

    @abstractmethod
    def _step(self, events: Array, state: Array) -> tuple[Array, Array]:
        """Return the logits of the actions, and the new state."""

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
        """Return the actions and the new state."""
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
            state = self._first_state(len(rows))
        elif episode_start is not None:
            state = state * ~np.reshape(episode_start, (-1, 1)).astype(bool)
        logits, state = self._step(rows, state)
        if not deterministic:
            # With Gumbel noise added, the greatest logit is a sample from the softmax.
            # This draws from numpy's global generator, which ``evaluate`` seeds.
            logits += np.random.gumbel(size=logits.shape)  # noqa: NPY002
        space = self.scenario.actions
        actions = space.applied(space.best(logits), rows, serve_next=True)
        if action_masks is not None:
            space.warn_if_masked(actions, action_masks)
        return actions.reshape(array.shape[:-1] + space.shape), state


def _silu(inputs: Array) -> Array:
    return np.asarray(inputs * expit(inputs))


class TallyPolicy(EventPolicy):
    """A perceptron over the tallies, which picks among the allowed actions."""

    _LAYERS = ("mlp_extractor.policy_net.0.{}", "mlp_extractor.policy_net.2.{}", "action_net.{}")

    def __init__(self, weights: Mapping[str, Array], scenario: Scenario) -> None:
        self._tallies = Tallies(scenario)
        super().__init__(weights, scenario, self._tallies.count)

    def _first_state(self, count: int) -> Array:
        return self._tallies.blank(count)

    def _step(self, events: Array, state: Array) -> tuple[Array, Array]:
        first, second, output = range(len(self._LAYERS))
        tallies = self._tallies.after(state, events)
        masks = self.scenario.actions.masks(events)
        # The network runs only where there is a choice. Elsewhere the mask decides.
        choice = self.scenario.actions.has_choice(masks)
        features = self._tallies(self._tallies.rows(events[choice], tallies[:, choice]))
        logits = np.zeros(masks.shape, np.float32)
        hidden = _silu(self._layer(first, features))
        logits[choice] = self._layer(output, _silu(self._layer(second, hidden)))
        return np.where(masks, logits, -np.inf), tallies


class RecurrentPolicy(EventPolicy):
    """An LSTM, whose state stacks its output and its cells."""

    _LAYERS = (
        "lstm_actor.{}_ih_l0",
        "lstm_actor.{}_hh_l0",
        "mlp_extractor.policy_net.0.{}",
        "action_net.{}",
    )
    _INPUT, _RECURRENT, _HIDDEN, _OUTPUT = range(len(_LAYERS))

    def __init__(self, weights: Mapping[str, Array], scenario: Scenario) -> None:
        self._scales = EventScales(scenario)
        super().__init__(weights, scenario, self._scales.count)

    def _first_state(self, count: int) -> Array:
        recurrent_matrix, _ = self._layers[self._RECURRENT]
        return np.zeros((2, count, len(recurrent_matrix)), np.float32)

    def _step(self, events: Array, state: Array) -> tuple[Array, Array]:
        last_output, last_cells = state
        from_input = self._layer(self._INPUT, self._scales(events))
        gates = from_input + self._layer(self._RECURRENT, last_output)
        input_gate, forget_gate, candidate, output_gate = np.split(gates, 4, axis=1)
        cells = expit(forget_gate) * last_cells + expit(input_gate) * np.tanh(candidate)
        output = expit(output_gate) * np.tanh(cells)
        hidden = _silu(self._layer(self._HIDDEN, output))
        return self._layer(self._OUTPUT, hidden), np.stack([output, cells])
