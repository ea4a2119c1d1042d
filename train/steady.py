"""PPO's policy, with masks and with exploration that holds its course.

Putting a choice off for one step costs next to nothing here. So a policy that explores a class with
a chance of a few percent a step earns almost as much as one that always does, and PPO has no reason
to raise that chance. Yet its likeliest action, which is what gets scored, never explores. Here the
noise that picks the action is kept for many steps. A small chance then means not exploring for a
long time, and PPO sees what that costs.

Noise that is kept also blurs what a single choice is worth. So the environments differ: the first
draws its noise at every step, the last keeps it longest, and the rest lie evenly between on a
logarithmic scale.
"""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

_BARRED = -1e9


class SteadyPolicy(ActorCriticPolicy):
    def __init__(self, *arguments: Any, persistence: int = 1, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.persistence, self._noise = persistence, torch.zeros(0)

    def _heads(self, observations: Any) -> tuple[Tensor, Tensor]:
        """The log-chances of the actions, and the values."""
        extractor: Any = self.features_extractor
        for_actor, for_critic = self.mlp_extractor(extractor(observations))
        allowed = extractor.features.scenario.actions.masks(observations.cpu().numpy())
        barred = torch.from_numpy(~allowed).to(observations.device)
        logits = self.action_net(for_actor).masked_fill(barred, _BARRED)
        return logits.log_softmax(dim=1), self.value_net(for_critic)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Only rollouts call this. The best logit under Gumbel noise follows the softmax."""
        logits, values = self._heads(obs)
        fresh = -torch.empty_like(logits).exponential_().log()
        if self._noise.shape == fresh.shape:
            spans = self.persistence ** torch.linspace(0, 1, len(fresh))[:, None]
            kept = torch.rand(len(fresh), 1) * spans >= 1
            fresh = torch.where(kept, self._noise, fresh)
        self._noise = fresh
        actions = (logits if deterministic else logits + fresh).argmax(dim=1)
        return actions, values, logits.gather(1, actions[:, None])[:, 0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, values = self._heads(obs)
        return values, logits.gather(1, actions[:, None])[:, 0], -(logits.exp() * logits).sum(dim=1)

    def get_distribution(self, obs: Any) -> Any:
        return self.action_dist.proba_distribution(action_logits=self._heads(obs)[0])
