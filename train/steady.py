"""PPO's policy, with masks and with exploration that holds its course.

Putting a choice off for one step costs next to nothing here. So a policy that explores a class with
a chance of a few percent a step earns almost as much as one that always does, and PPO has no reason
to raise that chance. Yet its likeliest action, which is what gets scored, never explores. Here the
noise that picks the action is kept for many steps. A small chance then means not exploring for a
long time, and PPO sees what that costs.

Noise that is kept also blurs what a single choice is worth. So the environments differ: the first
draws its noise at every step, the last keeps it longest, and the rest lie evenly between on a
logarithmic scale.

An action that is bad in most states, such as holding a server back, soon has a chance near 0 in
all. There the entropy's gradient vanishes, so the states in which it is best are never found. The
bonus therefore has a *log barrier* too: the sum of the log-chances, whose gradient does not vanish.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

_BARRED = -1e9
"""The logit of a choice that is not allowed."""


class SteadyPolicy(ActorCriticPolicy):
    def __init__(
        self, *arguments: Any, persistence: int = 1, barrier: float = 0, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.persistence = persistence
        self.barrier = barrier
        self._noise = torch.zeros(0)
        extractor: Any = self.features_extractor
        self._actions = space = extractor.features.scenario.actions
        # The observations of a set of tasks bring their masks along, which the extractor reads.
        self._masks = getattr(extractor, "masks", space.masks)
        # Arrays have the shape (choices, stations, batch), since torch is slow along a short last
        # axis. A station with fewer choices than another has barred ones.
        choices = np.arange(space.sizes.max())[:, None]
        self._is_real = choices < space.sizes
        self._columns = space.firsts + choices * self._is_real

    def _heads(self, observations: Any) -> tuple[Tensor, Tensor]:
        """The log-chances of each station's choices, and the values."""
        for_actor, for_critic = self.mlp_extractor(self.features_extractor(observations))
        allowed = self._masks(observations.cpu().numpy()).T[self._columns]
        barred = torch.from_numpy(~(allowed & self._is_real[:, :, None])).to(observations.device)
        logits = self.action_net(for_actor).T[self._columns, :].masked_fill(barred, _BARRED)
        return logits.log_softmax(dim=0), self.value_net(for_critic)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Only rollouts call this. The best logit under Gumbel noise follows the softmax."""
        logits, values = self._heads(obs)
        noise = -torch.empty_like(logits).exponential_().log()
        if self._noise.shape == noise.shape:
            # Each environment keeps its noise for its span of steps, on average.
            spans = self.persistence ** torch.linspace(0, 1, len(obs))
            keeps = torch.rand(noise.shape[1:]) * spans >= 1
            noise = torch.where(keeps, self._noise, noise)
        self._noise = noise
        choices = (logits if deterministic else logits + noise).argmax(dim=0)
        actions = choices.T.reshape(len(obs), *self._actions.shape)
        return actions, values, logits.gather(0, choices[None]).sum(dim=(0, 1))

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, values = self._heads(obs)
        taken = logits.gather(0, actions.long().reshape(len(actions), -1).T[None])
        allowed = logits > _BARRED / 2
        # The bonus is the log barrier, barrier · Σ log p, plus the entropy, −Σ p log p.
        bonus = (self.barrier * allowed - logits.exp()) * logits
        return values, taken.sum(dim=(0, 1)), bonus.sum(dim=(0, 1))

    def get_distribution(self, obs: Any) -> Any:
        padded, _ = self._heads(obs)
        logits = padded.permute(2, 1, 0)[:, torch.from_numpy(self._is_real.T)]
        return self.action_dist.proba_distribution(action_logits=logits)
