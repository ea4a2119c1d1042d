"""The networks. Both take raw observations, so a trained model needs no wrapper."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from bayesqueue_gym.envs.features import FEATURES, ClassFeatures
from bayesqueue_gym.envs.spaces import observation_space
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.neural import SharedWeights
from bayesqueue_gym.train.recurrent import QuickLstmPolicy, ScaledEvents
from bayesqueue_gym.train.settings import TrainSettings
from bayesqueue_gym.train.steady import SteadyPolicy
from bayesqueue_gym.train.weights import is_detailed, read_network


class ScaledFeatures(BaseFeaturesExtractor):
    def __init__(
        self, observation_space: spaces.Box, scenario: dict[str, Any], detailed: bool = False
    ) -> None:
        features = ClassFeatures(scenario, detailed)
        super().__init__(observation_space, features.scenario.num_classes * features.count)
        self.features = features

    def forward(self, observations: Tensor) -> Tensor:
        features = self.features(observations.cpu().numpy())
        return torch.from_numpy(features).flatten(1).to(observations.device)


class SharedScores(nn.Module):
    """One score for each action, from weights that all classes share.

    Each class is encoded alone, then scored beside the mean of all the encodings. Reordering the
    classes reorders the scores, and the number of weights does not depend on K.
    """

    def __init__(self, width: int, features: int = FEATURES) -> None:
        super().__init__()
        self.encode, self.own = nn.Linear(features, width), nn.Linear(width, width)
        self.others = nn.Linear(width, width, bias=False)
        self.score, self.common = nn.Linear(width, 1), nn.Linear(width, 2)

    def forward(self, features: Tensor) -> Tensor:
        by_class = features.view(len(features), -1, self.encode.in_features)
        each = nn.functional.silu(self.encode(by_class))
        each = nn.functional.silu(self.own(each) + self.others(each.mean(1, keepdim=True)))
        level, idle = self.common(each.mean(1)).split(1, dim=1)
        return torch.cat([idle, self.score(each).squeeze(2)], dim=1).add(level)


class _SharedActorCritic(nn.Module):
    """Stands in for SB3's ``MlpExtractor``. The critic reads its network's scores linearly."""

    def __init__(self, width: int, actions: int, inputs: int) -> None:
        super().__init__()
        self.latent_dim_pi = self.latent_dim_vf = actions
        self.forward_actor = SharedScores(width, inputs // (actions - 1))
        self.forward_critic = SharedScores(width, inputs // (actions - 1))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class _Mean(nn.Module):
    def forward(self, scores: Tensor) -> Tensor:
        return scores.mean(1, keepdim=True)


def _share_weights(policy: Any, lr_schedule: Any) -> None:
    policy.mlp_extractor = _SharedActorCritic(
        policy.net_arch[0], int(policy.action_space.n), policy.features_dim
    )
    policy.action_net, policy.value_net = nn.Identity(), _Mean()
    policy.optimizer = policy.optimizer_class(
        policy.parameters(), lr=lr_schedule(1), **policy.optimizer_kwargs
    )


class SharedPolicy(ActorCriticPolicy):
    def _build(self, lr_schedule: Any) -> None:
        _share_weights(self, lr_schedule)


class SharedSteadyPolicy(SteadyPolicy):
    def _build(self, lr_schedule: Any) -> None:
        _share_weights(self, lr_schedule)


class SharedMaskablePolicy(MaskableActorCriticPolicy):
    def _build(self, lr_schedule: Any) -> None:
        _share_weights(self, lr_schedule)


class SharedDQNPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        network: Any = super().make_q_net()
        features = network.features_dim // (int(network.action_space.n) - 1)
        network.q_net = SharedScores(self.net_arch[0], features).to(self.device)
        return network  # type: ignore[no-any-return]


class CpuAdam(torch.optim.Adam):
    """Before each step, torch asks a GPU whether it is capturing a graph, and that starts it."""

    def _accelerator_graph_capture_health_check(self) -> None:
        return

    _cuda_graph_capture_health_check = _accelerator_graph_capture_health_check  # In older torch.


_POLICIES: dict[str, dict[str, Any]] = {
    "ppo": {"mlp": ActorCriticPolicy, "shared": SharedPolicy},
    "maskable-ppo": {"mlp": MaskableActorCriticPolicy, "shared": SharedMaskablePolicy},
    "dqn": {"mlp": DQNPolicy, "shared": SharedDQNPolicy},
}


def policy_recipe(scenario: Scenario, settings: TrainSettings) -> tuple[Any, dict[str, Any]]:
    """The SB3 policy class for these settings, and its keyword arguments."""
    arguments: dict[str, Any] = {
        "activation_fn": nn.SiLU,
        "optimizer_class": CpuAdam,
        "optimizer_kwargs": {"eps": 1e-8, "fused": True},
        "features_extractor_kwargs": {"scenario": scenario.to_dict()},
    }
    if settings.algo == "recurrent-ppo":
        return QuickLstmPolicy, arguments | {
            "net_arch": [settings.width],
            "lstm_hidden_size": settings.width,
            "features_extractor_class": ScaledEvents,
        }
    arguments["features_extractor_kwargs"]["detailed"] = settings.features == "detailed"
    arguments |= {"net_arch": [settings.width] * 2, "features_extractor_class": ScaledFeatures}
    if settings.algo == "ppo" and settings.masks:
        kind = SharedSteadyPolicy if settings.network == "shared" else SteadyPolicy
        return kind, arguments | {"persistence": settings.persistence}
    return _POLICIES[settings.algo][settings.network], arguments


def rebuild(scenario: Scenario, algo: str, weights: Mapping[str, Array], masks: bool) -> Any:
    """The SB3 policy that has these weights."""
    layers = read_network(weights, scenario)
    network = "shared" if isinstance(layers, SharedWeights) else "mlp"
    settings = TrainSettings.model_validate(
        {"algo": algo, "network": network, "width": len(layers[0].bias), "masks": masks}
        | {"features": "detailed" if is_detailed(layers, scenario) else "basic"}
    )
    kind, arguments = policy_recipe(scenario, settings)
    actions = spaces.Discrete(scenario.num_classes + 1)
    with torch.random.fork_rng(devices=[]):  # This must not move the caller's random numbers.
        policy = kind(observation_space(scenario), actions, lambda _: 0.0, **arguments)
    policy.load_state_dict({name: torch.from_numpy(w) for name, w in weights.items()})
    return policy


def action_scores(policy: Any, algo: str, observations: Array) -> Array:
    """An SB3 policy's logits, or DQN's action values."""
    with torch.inference_mode():
        rows = torch.from_numpy(observations)
        if algo == "dqn":
            scores = policy.q_net.q_net(policy.q_net.features_extractor(rows))
        else:
            latent = policy.mlp_extractor.forward_actor(policy.features_extractor(rows))
            scores = policy.action_net(latent)
    return np.asarray(scores.numpy())
