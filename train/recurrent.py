"""The network of ``recurrent-ppo``, which sees events and no belief."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from bayesqueue_gym.train.remembering import EventScales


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
        with torch.no_grad():  # Each cell starts with a memory of its own length, up to 400 steps.
            for lstm in filter(None, (self.lstm_actor, self.lstm_critic)):
                gates: Any = lstm.get_parameter("bias_ih_l0").view(4, -1)
                gates[1] = torch.linspace(0, 6, lstm.hidden_size)

    @staticmethod
    def _process_sequence(
        features: Tensor, lstm_states: tuple[Tensor, Tensor], episode_starts: Tensor, lstm: nn.LSTM
    ) -> Any:
        """sb3-contrib steps in Python wherever an episode starts. But its buffer cuts sequences
        there, so a start is always a first step, and torch can run them whole."""
        count = lstm_states[0].shape[1]
        kept = 1.0 - episode_starts.reshape(count, -1)[:, 0].view(1, count, 1)
        inputs = features.reshape(count, -1, lstm.input_size).swapaxes(0, 1)
        outputs, states = lstm(inputs, (kept * lstm_states[0], kept * lstm_states[1]))
        return outputs.transpose(0, 1).flatten(0, 1), states
