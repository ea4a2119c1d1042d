"""The ``mlp`` and ``shared`` neural networks, as policies of Stable-Baselines3 (SB3).

A *station* is a pool of servers, and an *activity* is one station serving one class of customers.
A station's *choices* are to idle or to start one of its activities. A neural network gives each
choice a *score*, which is a logit for PPO and an action value for DQN.

``mlp`` is SB3's perceptron over the features of all activities. ``shared`` applies the same weights
to each activity. Both scale raw observations themselves, so they need no wrapper.
"""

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
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.rules.neural import SharedWeights
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.joint import JointQNetwork
from bayesqueue_gym.train.recurrent import QuickLstmPolicy, ScaledEvents
from bayesqueue_gym.train.settings import TrainSettings
from bayesqueue_gym.train.steady import SteadyPolicy
from bayesqueue_gym.train.tallying import TallyFeatures
from bayesqueue_gym.train.task_sets import TaggedFeatures
from bayesqueue_gym.train.weights import is_detailed, read_network
from bayesqueue_gym.wrappers import joint_space

_ADAM_EPSILON = 1e-8
"""This is torch's default for the term that keeps Adam from dividing by zero."""


class ScaledFeatures(BaseFeaturesExtractor):
    """Turns each observation into one row, with the scaled features of every activity in turn."""

    def __init__(
        self, observation_space: spaces.Box, scenario: dict[str, Any], detailed: bool = False
    ) -> None:
        features = ClassFeatures(scenario, detailed)
        super().__init__(observation_space, features.rows * features.count)
        self.features = features

    def forward(self, observations: Tensor) -> Tensor:
        features = self.features(observations.cpu().numpy())
        return torch.from_numpy(features).flatten(1).to(observations.device)


class SharedScores(nn.Module):
    """One score for each choice of each station, from weights that all activities share.

    Each activity is encoded alone, then scored beside the mean of its station's encodings.
    Reordering the activities reorders the scores, and the number of weights does not depend on how
    many there are. With no ``scenario``, all belong to one station. A stream is treated as one more
    station, whose rows of features are those of its placements.
    """

    def __init__(
        self, width: int, features: int = FEATURES, scenario: Scenario | None = None
    ) -> None:
        super().__init__()
        # Stored runs use these names, and the order of creation decides the initial weights.
        self.encode = nn.Linear(features, width)
        # ``own`` reads an activity's encoding, and ``others`` the mean of its station's.
        self.own = nn.Linear(width, width)
        self.others = nn.Linear(width, width, bias=False)
        self.score = nn.Linear(width, 1)
        self.common = nn.Linear(width, 2)
        # Here a "network" is one of queues. A single station needs no scenario to group by.
        self._scenario = scenario if scenario and scenario.is_network else None

    def forward(self, features: Tensor) -> Tensor:
        by_activity = features.view(len(features), -1, self.encode.in_features)
        encoded = nn.functional.silu(self.encode(by_activity))
        from_itself = self.own(encoded)
        from_station = self._of_own(self.others(self._pooled(encoded)))
        hidden = nn.functional.silu(from_itself + from_station)
        # Each station has a level that is added to all of its scores, and a score for idling.
        level, idle = self.common(self._pooled(hidden)).split(1, dim=2)
        idling = idle + level
        serving = self.score(hidden) + self._of_own(level)
        scores = torch.cat([idling, serving], dim=1)[:, :, 0]
        if self._scenario is None:
            return scores
        # So far all the idling scores come first. Reorder them as in an action mask, which goes
        # station by station, and has ``firsts`` as its columns for idling.
        space = self._scenario.actions
        return scores[:, np.argsort([*space.firsts, *space.option_columns])]

    def _pooled(self, by_activity: Tensor) -> Tensor:
        """Average over the activities of each station."""
        if self._scenario is None:
            return by_activity.mean(1, keepdim=True)
        space = self._scenario.actions
        sums = by_activity.new_zeros(len(by_activity), len(space.sizes), by_activity.shape[2])
        sums = sums.index_add(1, torch.from_numpy(space.decision_of), by_activity)
        return sums / torch.from_numpy(space.sizes[:, None] - 1)

    def _of_own(self, by_station: Tensor) -> Tensor:
        """Give each activity the row of its station."""
        if self._scenario is None:
            return by_station
        return by_station.index_select(1, torch.from_numpy(self._scenario.actions.decision_of))


def _shared_scores(width: int, extractor: Any) -> SharedScores:
    return SharedScores(width, extractor.features.count, extractor.features.scenario)


class _SharedActorCritic(nn.Module):
    """Stands in for SB3's ``MlpExtractor``, with separate scores for the actor and the critic."""

    def __init__(self, width: int, extractor: Any) -> None:
        super().__init__()
        self.latent_dim_pi = self.latent_dim_vf = extractor.features.scenario.actions.width
        self.forward_actor = _shared_scores(width, extractor)
        self.forward_critic = _shared_scores(width, extractor)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class _Mean(nn.Module):
    def forward(self, scores: Tensor) -> Tensor:
        return scores.mean(1, keepdim=True)


def _share_weights(policy: Any, lr_schedule: Any) -> None:
    """Build the ``shared`` network and its optimizer, in place of an SB3 policy's ``_build``."""
    policy.mlp_extractor = _SharedActorCritic(policy.net_arch[0], policy.features_extractor)
    policy.action_net = nn.Identity()  # The actor's scores are the logits already.
    policy.value_net = _Mean()  # A state's value is the mean of the critic's scores.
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


class StationsDQNPolicy(DQNPolicy):
    """Values a joint action, which is a choice for each station, as the sum of those scores.

    With one station, this is SB3's ordinary DQN policy.
    """

    def make_q_net(self) -> QNetwork:
        extractor: Any = self.make_features_extractor()
        arguments: dict[str, Any] = self.net_args | {
            "features_extractor": extractor,
            "features_dim": extractor.features_dim,
            "action_space": spaces.Discrete(extractor.features.scenario.actions.width),
        }
        return JointQNetwork(**arguments).to(self.device)


class SharedDQNPolicy(StationsDQNPolicy):
    def make_q_net(self) -> QNetwork:
        network: Any = super().make_q_net()
        network.q_net = _shared_scores(self.net_arch[0], network.features_extractor).to(self.device)
        return network  # type: ignore[no-any-return]


class CpuAdam(torch.optim.Adam):
    """Adam that leaves the GPU alone.

    Before each step, torch's Adam asks whether a GPU is capturing a graph, which starts the GPU.
    """

    def _accelerator_graph_capture_health_check(self) -> None:
        return

    # Older versions of torch call the check by this name.
    _cuda_graph_capture_health_check = _accelerator_graph_capture_health_check


_POLICIES: dict[str, dict[str, Any]] = {
    "ppo": {"mlp": ActorCriticPolicy, "shared": SharedPolicy},
    "maskable-ppo": {"mlp": MaskableActorCriticPolicy, "shared": SharedMaskablePolicy},
    "dqn": {"mlp": StationsDQNPolicy, "shared": SharedDQNPolicy},
}


def policy_recipe(
    scenario: Scenario, settings: TrainSettings, tasks: Tasks = ()
) -> tuple[Any, dict[str, Any]]:
    """Return the SB3 policy class for these settings, and its keyword arguments."""
    arguments: dict[str, Any] = {
        "activation_fn": nn.SiLU,
        "optimizer_class": CpuAdam,
        "optimizer_kwargs": {"eps": _ADAM_EPSILON, "fused": True},
        "features_extractor_kwargs": {"scenario": scenario.to_dict()},
    }
    if settings.has_lstm:
        return QuickLstmPolicy, arguments | {
            "net_arch": [settings.width],
            "lstm_hidden_size": settings.width,
            "features_extractor_class": ScaledEvents,
        }
    arguments["net_arch"] = [settings.width] * 2
    steadiness = {"persistence": settings.persistence, "barrier": settings.barrier}
    if settings.has_tallies:
        return SteadyPolicy, arguments | steadiness | {"features_extractor_class": TallyFeatures}
    if tasks:
        arguments["features_extractor_kwargs"] = {"tasks": tasks}
    arguments["features_extractor_kwargs"]["detailed"] = settings.features == "detailed"
    arguments["features_extractor_class"] = TaggedFeatures if tasks else ScaledFeatures
    if settings.algo == "ppo" and settings.masks:
        # A steady policy obeys the action masks, and keeps its exploration noise for many steps.
        kind = SharedSteadyPolicy if settings.network == "shared" else SteadyPolicy
        return kind, arguments | steadiness
    return _POLICIES[settings.algo][settings.network], arguments


def rebuild(scenario: Scenario, algo: str, weights: Mapping[str, Array], masks: bool) -> Any:
    """Return the SB3 policy that has these weights."""
    layers = read_network(weights, scenario)
    network = "shared" if isinstance(layers, SharedWeights) else "mlp"
    settings = TrainSettings.model_validate(
        {"algo": algo, "network": network, "width": len(layers[0].bias), "masks": masks}
        | {"features": "detailed" if is_detailed(layers, scenario) else "basic"}
    )
    kind, arguments = policy_recipe(scenario, settings)
    sizes = scenario.actions.sizes.tolist()
    actions = joint_space(sizes, algo) if algo == "dqn" else scenario.actions.space()
    with torch.random.fork_rng(devices=[]):  # This must not move the caller's random numbers.
        # The third argument is the schedule of the learning rate, which SB3 requires.
        policy = kind(observation_space(scenario), actions, lambda _: 0.0, **arguments)
    policy.load_state_dict({name: torch.from_numpy(w) for name, w in weights.items()})
    return policy


def action_scores(policy: Any, algo: str, observations: Array) -> Array:
    """Return an SB3 policy's logits, or DQN's action values."""
    with torch.inference_mode():
        rows = torch.from_numpy(observations)
        if algo == "dqn":
            scores = policy.q_net.q_net(policy.q_net.features_extractor(rows))
        else:
            latent = policy.mlp_extractor.forward_actor(policy.features_extractor(rows))
            scores = policy.action_net(latent)
    return np.asarray(scores.numpy())
