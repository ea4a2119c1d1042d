"""Building a Stable-Baselines3 model and its environment from a scenario and settings."""

import statistics
import warnings
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm

from bayesqueue_gym.agents.heuristics import ThompsonPolicy
from bayesqueue_gym.evaluation.estimate import evaluate
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.solvers.clairvoyant.solving import stakes, why_no_regret
from bayesqueue_gym.support import limits
from bayesqueue_gym.train import average, average_rewards
from bayesqueue_gym.train.averaging import Averaging
from bayesqueue_gym.train.joint import JointActions
from bayesqueue_gym.train.networks import policy_recipe
from bayesqueue_gym.train.settings import ON_EMPTY, TrainSettings
from bayesqueue_gym.train.shaping import Shaping
from bayesqueue_gym.train.tallying import Tallying
from bayesqueue_gym.train.task_sets import Tagging, Thinning
from bayesqueue_gym.train.vec_env import make_sb3_env
from bayesqueue_gym.train.watching import Estimates

MODELS: dict[str, Any] = {
    "ppo": PPO,
    "maskable-ppo": MaskablePPO,
    "dqn": DQN,
    "recurrent-ppo": RecurrentPPO,
}

_PILOT_EPISODES = 256
_PILOT_STEPS = 20_000
_PILOT_TASKS = 16
_SHAPED_GAIN = 10
"""A shaped reward is scaled up by this further factor."""
_SHORT_TAIL_WEIGHT = 0.05
"""A short episode is cut when β^t falls to this, if ``episode_steps`` does not cut it sooner."""
_LONG_TAIL_WEIGHT = 0.01
"""A long episode is cut when β^t falls to this."""


def typical_return(scenario: Scenario, reward: str) -> float:
    """The size of a fair policy's discounted return. It sets the reward scale and nothing else."""
    gross = stakes(scenario)
    if reward == "regret" and not why_no_regret(scenario):
        horizon = min(scenario.horizon, _PILOT_STEPS)
        thompson = ThompsonPolicy(scenario)
        pilot = evaluate(thompson, scenario, _PILOT_EPISODES, horizon=horizon, name="the scale")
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


def _bare_env(scenario: Scenario | Tasks, settings: TrainSettings, **options: Any) -> Any:
    envs, _ = settings.rollout_shape
    options["draw_tasks"] = isinstance(scenario, tuple)
    return make_sb3_env(
        scenario, envs, on_empty=ON_EMPTY, regret_info=False, stagger=True, **options
    )


def _discounted_env(
    scenario: Scenario, tasks: Tasks, settings: TrainSettings
) -> tuple[Any, Estimates | None]:
    """The environment, and for a learner that is shown no beliefs its own estimates."""
    shaped = settings.shaping and settings.reward != "regret" and not settings.has_lstm
    # Shaping needs a calibrated belief, and a fixed truth is not drawn from the prior.
    shaped &= not scenario.fixes_truth
    # All tasks share one scale, so that each counts as it does in the mean regret.
    sizes = [typical_return(task, settings.reward) for task in tasks[:_PILOT_TASKS] or [scenario]]
    scale = settings.value_scale / statistics.fmean(sizes)
    longest = max(tasks or [scenario], key=lambda task: task.discount_factor)
    if shaped:
        scale *= _SHAPED_GAIN
    short = min(settings.episode_steps, longest.steps_until(_SHORT_TAIL_WEIGHT))
    horizon = short
    if settings.long_share:
        horizon = max(short, longest.steps_until(_LONG_TAIL_WEIGHT))
    env = _bare_env(
        tasks or scenario,
        settings,
        reward=settings.reward,
        horizon=horizon,
        observation="events" if settings.algo == "recurrent-ppo" else "belief",
        reward_scale=scale,
    )
    if settings.long_share:
        # The long episodes are spread evenly over the environments, because those also differ in
        # how long they keep their exploration noise.
        is_long = np.diff(np.floor(np.arange(env.num_envs + 1) * settings.long_share)) > 0
        env.episode_steps = np.where(is_long, horizon, short)
    estimates = None
    if settings.has_tallies:
        env = Tallying(env, scenario)
        estimates = env.estimates
    elif tasks and not settings.has_lstm:
        env = Tagging(env, tasks)
    return Shaping(env, scenario, scale, estimates) if shaped else env, estimates


def _long_run_env(scenario: Scenario, settings: TrainSettings) -> Any:
    optimum = average.optimum_for(scenario, settings)
    scale = settings.value_scale / average_rewards.typical_return(scenario, settings)
    horizon = average.episode_steps(scenario)
    if optimum:
        env = _bare_env(scenario, settings, horizon=horizon)
        return average_rewards.Losses(env, scenario, optimum, scale)
    env = _bare_env(scenario, settings, reward=settings.reward, horizon=horizon, reward_scale=scale)
    return average_rewards.Centring(env, scenario, None)


def build_model(
    scenario: Scenario, settings: TrainSettings, start: int = 0, tasks: Tasks = ()
) -> BaseAlgorithm:
    """An untrained model. ``start`` is the step that it resumes from, which renews its streams.

    With ``tasks`` it trains on that set, of which the scenario is the first.
    """
    envs, rollout_steps = settings.rollout_shape
    replay_size = settings.buffer_size if settings.algo == "dqn" else 0
    bytes_per_transition = 8 * len(scenario.observation_names) + 64
    limits.check_memory(
        f"Training with {envs:,} environments",
        max(envs * rollout_steps, replay_size) * bytes_per_transition,
        "Use fewer envs or rollout_steps, or a smaller buffer_size.",
    )
    discount_factors = {task.discount_factor for task in tasks or [scenario]}
    discount_factor = max(discount_factors)
    estimates = None
    if settings.criterion == "average":
        discount_factor = average_rewards.discount_factor(scenario, settings)
        env = _long_run_env(scenario, settings)
    else:
        env, estimates = _discounted_env(scenario, tasks, settings)
    if len(discount_factors) > 1:
        env = Thinning(env, tasks)
    averages = settings.averaging and settings.algo != "dqn" and not settings.has_lstm
    if averages:
        env = Averaging(env, scenario, estimates)
    if settings.algo == "dqn" and scenario.is_network:
        env = JointActions(env, scenario)

    policy, policy_kwargs = policy_recipe(scenario, settings, tasks)
    hyperparameters: dict[str, Any]
    if settings.algo == "dqn":
        hyperparameters = {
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
        hyperparameters = {
            "batch_size": _minibatch(settings, envs * rollout_steps),
            "n_steps": rollout_steps,
            "n_epochs": settings.epochs,
            "gae_lambda": settings.gae_lambda,
            "ent_coef": settings.entropy,
        }
    model: BaseAlgorithm = MODELS["ppo" if settings.has_tallies else settings.algo](
        policy,
        env,
        gamma=discount_factor,
        learning_rate=lambda remaining: settings.learning_rate * max(remaining, 0.0),
        policy_kwargs=policy_kwargs,
        seed=int(np.random.SeedSequence([settings.seed, start]).generate_state(1)[0]),
        device="cpu",
        **hyperparameters,
    )
    if averages:
        env.critic = model.policy.predict_values
        env.discount_factor = discount_factor
    return model
