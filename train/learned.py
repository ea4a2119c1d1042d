"""Trained schedulers as policies."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from bayesqueue_gym.envs.spaces import action_masks, check_observations, observation_space
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.evaluation.setup import choose_setup
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import BuiltInPolicy
from bayesqueue_gym.train.algorithms import ON_EMPTY
from bayesqueue_gym.train.archives import load_archive
from bayesqueue_gym.train.networks import policy_recipe
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.settings import TrainSettings


class LearnedPolicy(BuiltInPolicy):
    """A trained network's most likely action, or under ``deterministic=False`` a sampled one.

    It returns the class that the action served in training, where a masked action moves on to the
    next non-empty class. So it behaves alike under either ``on_empty``.

    Args:
        exploration: DQN's chance of a random action when it samples, as at the end of training.
        seed: Seeds the sampling.
    """

    on_empty = ON_EMPTY

    def __init__(
        self,
        network: Any,
        scenario: Scenario,
        algo: str,
        *,
        exploration: float = TrainSettings.model_fields["exploration"].default,
        seed: int | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.network, self.algo, self.exploration = network, algo, exploration

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        array = check_observations(observation, self.scenario)
        rows = array.reshape(-1, array.shape[-1])
        masks = action_masks(rows, self.scenario.num_classes)
        actions = masks.argmax(axis=1)
        choice = np.flatnonzero(masks.sum(axis=1) > 1)
        if len(choice):
            allowed, scores = masks[choice], self._scores(rows[choice])
            if self.algo == "maskable-ppo":
                scores = np.where(allowed, scores, -np.inf)
            picked = scores.argmax(axis=1) if deterministic else self._sampled(scores)
            onward = allowed & (np.arange(allowed.shape[1]) >= picked[:, None])
            actions[choice] = np.where(onward.any(axis=1), onward.argmax(axis=1), actions[choice])
        return actions.reshape(array.shape[:-1]), None

    def _sampled(self, scores: Array) -> Array:
        if self.algo != "dqn":  # The best of the logits plus Gumbel noise follows their softmax.
            return np.asarray((scores + self._random.gumbel(size=scores.shape)).argmax(axis=1))
        count, actions = scores.shape
        explores = self._random.random(count) < self.exploration
        return np.where(explores, self._random.integers(actions, size=count), scores.argmax(axis=1))

    def _scores(self, rows: Array) -> Array:
        with torch.inference_mode():
            observations, network = torch.from_numpy(rows), self.network
            if self.algo == "dqn":
                scores = network.q_net.q_net(network.q_net.features_extractor(observations))
            else:
                features = network.features_extractor(observations)
                scores = network.action_net(network.mlp_extractor.forward_actor(features))
        return np.asarray(scores.numpy())


def load_weights(network: Any, weights: dict[str, Array], folder: Path) -> None:
    try:
        network.load_state_dict({name: torch.from_numpy(w) for name, w in weights.items()})
    except RuntimeError:
        raise InputError(f"{folder}: its weights do not fit its settings and scenario.") from None


def load_policy(
    path: str | os.PathLike[str],
    scenario: ScenarioLike | None = None,
    *,
    allow_pickle: bool = False,
) -> Any:
    """Load a run folder as a ``LearnedPolicy``. Nothing in a run is unpickled.

    Args:
        path: A run folder, or a ``.zip`` saved by Stable-Baselines3.
        scenario: If given, the policy must fit its observations.
        allow_pickle: Needed for a ``.zip``: SB3 unpickles it, which can run any code in it.
    """
    path = Path(path)
    target = None if scenario is None else load_scenario(scenario)
    if path.is_file():
        model = load_archive(path, allow_pickle)
        if target is not None:
            choose_setup(model, target, None, None, comparing=False)
        return model
    run = Run.open(path)
    if target is not None and target.families != run.scenario.families:
        raise InputError(
            f"{path}: this run observes classes of the families {run.scenario.families}, and "
            f"{target.label} has {target.families}. Use a scenario with the same families in the "
            "same order, or train on this one."
        )
    checkpoint = run.last_checkpoint()
    if checkpoint is None:
        raise InputError(f"{path}: this run has no checkpoint yet. Go on with --resume.")
    kind, arguments = policy_recipe(run.scenario, run.settings)
    actions = spaces.Discrete(run.scenario.num_classes + 1)
    with torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random numbers.
        network = kind(observation_space(run.scenario), actions, lambda _: 0.0, **arguments)
    load_weights(network, checkpoint.weights, path)
    settings = run.settings
    policy = LearnedPolicy(network, run.scenario, settings.algo, exploration=settings.exploration)
    if checkpoint.steps < settings.total_steps:
        policy.caveat = (
            f"{path}: this run is unfinished, at {checkpoint.steps:,} of "
            f"{settings.total_steps:,} steps. Go on with --resume."
        )
        warnings.warn(policy.caveat, SetupWarning, stacklevel=2)
    return policy
