"""From a scenario and settings to an SB3 model."""

import warnings
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm

from bayesqueue_gym.agents.heuristics import ThompsonPolicy
from bayesqueue_gym.clairvoyant.solving import stakes, why_no_regret
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.system import limits
from bayesqueue_gym.train.averaging import Averaging
from bayesqueue_gym.train.joint import JointActions
from bayesqueue_gym.train.networks import policy_recipe
from bayesqueue_gym.train.settings import ON_EMPTY, TrainSettings
from bayesqueue_gym.train.shaping import Shaping
from bayesqueue_gym.train.vec_env import make_sb3_env

MODELS: dict[str, Any] = {
    "ppo": PPO,
    "maskable-ppo": MaskablePPO,
    "dqn": DQN,
    "recurrent-ppo": RecurrentPPO,
}


def typical_return(scenario: Scenario, reward: str) -> float:
    """The size of a fair policy's discounted return. It sets the reward scale and nothing else."""
    gross = stakes(scenario)
    if reward == "regret" and not why_no_regret(scenario):
        horizon = min(scenario.horizon, 20_000)
        pilot = evaluate(ThompsonPolicy(scenario), scenario, 256, horizon=horizon, name="the scale")
        if pilot.regret > 0:
            return pilot.regret
        gross *= 1 - scenario.discount_factor
    return gross if gross > 0 else 1.0


def _minibatch(settings: TrainSettings, rollout: int) -> int:
    """MaskablePPO divides by each minibatch's deviation, so none may be a single sample."""
    size = asked = min(settings.batch_size, rollout)
    while settings.algo == "maskable-ppo" and rollout % size == 1:
        size += 1
    if size != asked:
        warnings.warn(
            f"batch_size: {asked:,} would leave a minibatch of one from each rollout of "
            f"{rollout:,}, so {size:,} is used.",
            stacklevel=2,
        )
    return size


def build_model(scenario: Scenario, settings: TrainSettings, start: int = 0) -> BaseAlgorithm:
    """An untrained model. ``start`` is the step that it resumes from, which renews its streams."""
    envs, rollout_steps = settings.rollout_shape
    kept = settings.buffer_size if settings.algo == "dqn" else 0
    limits.check_memory(
        f"Training with {envs:,} environments",
        max(envs * rollout_steps, kept) * (8 * len(scenario.observation_names) + 64),
        "Use fewer envs or rollout_steps, or a smaller buffer_size.",
    )
    recurrent = settings.algo == "recurrent-ppo"
    shaped = settings.shaping and settings.reward != "regret" and not recurrent
    shaped &= not scenario.fixes_truth  # Then the belief is not calibrated.
    scale = settings.value_scale / typical_return(scenario, settings.reward) * (10 if shaped else 1)
    short = min(settings.episode_steps, scenario.steps_until(0.05))
    env: Any = make_sb3_env(
        scenario,
        envs,
        reward=settings.reward,
        on_empty=ON_EMPTY,
        horizon=max(short, scenario.steps_until(0.01)) if settings.long_share else short,
        regret_info=False,
        observation="events" if recurrent else "belief",
        reward_scale=scale,
        stagger=not settings.long_share,
    )
    if settings.long_share:  # Evenly spaced, since the environments differ in their noise too.
        is_long = np.diff(np.floor(np.arange(envs + 1) * settings.long_share)) > 0
        env.cut_at(np.where(is_long, env.horizon, short))
    env = Shaping(env, scenario, scale) if shaped else env
    averages = settings.averaging and settings.algo in ("ppo", "maskable-ppo")
    env = Averaging(env, scenario) if averages else env
    env = JointActions(env, scenario) if settings.algo == "dqn" and scenario.is_network else env
    policy, policy_kwargs = policy_recipe(scenario, settings)
    own: dict[str, Any]
    if settings.algo == "dqn":
        own = {
            "batch_size": settings.batch_size,
            "train_freq": rollout_steps,
            "buffer_size": max(settings.buffer_size, 2 * envs),
            "learning_starts": min(settings.steps // 10, 10_000),
            "n_steps": settings.n_steps,
            "target_update_interval": max(settings.target_interval, envs),
            "exploration_fraction": 0.2,
            "exploration_final_eps": settings.exploration,
        }
    else:
        own = {
            "batch_size": _minibatch(settings, envs * rollout_steps),
            "n_steps": rollout_steps,
            "n_epochs": settings.epochs,
            "gae_lambda": settings.gae_lambda,
            "ent_coef": settings.entropy,
        }
    model: BaseAlgorithm = MODELS[settings.algo](
        policy,
        env,
        gamma=scenario.discount_factor,
        learning_rate=lambda remaining: settings.learning_rate * max(remaining, 0.0),
        policy_kwargs=policy_kwargs,
        seed=int(np.random.SeedSequence([settings.seed, start]).generate_state(1)[0]),
        device="cpu",
        **own,
    )
    if averages:
        env.critic = model.policy.predict_values
    return model
