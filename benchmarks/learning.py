"""Our SB3 adapter against a ``DummyVecEnv`` of our single environment."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from bayesqueue_gym.train import make_sb3_env
from bayesqueue_gym.train.gradients import lean_torch
from benchmarks.timing import Race, race, seconds

ENVS, STEPS = 64, 256


def model_for(env: Any) -> PPO:
    return PPO("MlpPolicy", env, n_steps=STEPS, batch_size=2048, n_epochs=4, seed=0, device="cpu")


def steps_alone(env: Any) -> Callable[[], float]:
    actions = np.random.default_rng(0).integers(3, size=(STEPS, ENVS))

    def run() -> float:
        env.reset()
        for row in actions:
            env.step(row)
        return actions.size

    return run


def races() -> list[Race]:
    dummy = DummyVecEnv([lambda: gym.make("BayesQueue-v0")] * ENVS)
    ours, theirs = steps_alone(make_sb3_env("paper", ENVS)), steps_alone(dummy)
    return [race("SB3 vector step, 64 envs", ours, "DummyVecEnv", theirs, None)]


def environment_share() -> float:
    """The share of PPO's training time that is spent inside the adapter."""
    env, inside = make_sb3_env("paper", ENVS), []
    step = env.step_wait

    def timed() -> Any:
        start = time.perf_counter()
        result = step()
        inside.append(time.perf_counter() - start)
        return result

    env.step_wait = timed
    with lean_torch():
        total = seconds(lambda: model_for(env).learn(4 * ENVS * STEPS))
    return sum(inside) / total
