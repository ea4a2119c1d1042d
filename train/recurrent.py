"""The network of ``recurrent-ppo``, which sees events and no belief."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from bayesqueue_gym.train.remembering import EventScales

_GATES = 4
_FORGET_GATE = 1
"""torch stacks an LSTM's gates in the order input, forget, cell, output."""
_HIGHEST_FORGET_BIAS = 6
"""A cell whose forget gate has the bias b remembers for about e^b steps, here up to 400."""


class ScaledEvents(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Box, scenario: dict[str, Any]) -> None:
        scales = EventScales(scenario)
        super().__init__(observation_space, scales.count)
        self.scales = scales

    def forward(self, observations: Tensor) -> Tensor:
        return torch.from_numpy(self.scales(observations.cpu().numpy())).to(observations.device)


class QuickLstmPolicy(RecurrentActorCriticPolicy):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        with torch.no_grad():  # Each cell starts with a memory of a different length.
            for lstm in filter(None, (self.lstm_actor, self.lstm_critic)):
                gates: Any = lstm.get_parameter("bias_ih_l0").view(_GATES, -1)
                gates[_FORGET_GATE] = torch.linspace(0, _HIGHEST_FORGET_BIAS, lstm.hidden_size)

    @staticmethod
    def _process_sequence(
        features: Tensor, lstm_states: tuple[Tensor, Tensor], episode_starts: Tensor, lstm: nn.LSTM
    ) -> Any:
        """Run the LSTM over whole sequences at once.

        sb3-contrib steps in Python wherever an episode starts. But its buffer cuts sequences
        there, so an episode can start only at a sequence's first step.
        """
        count = lstm_states[0].shape[1]
        kept = 1.0 - episode_starts.reshape(count, -1)[:, 0].view(1, count, 1)
        inputs = features.reshape(count, -1, lstm.input_size).swapaxes(0, 1)
        outputs, states = lstm(inputs, (kept * lstm_states[0], kept * lstm_states[1]))
        return outputs.transpose(0, 1).flatten(0, 1), states
