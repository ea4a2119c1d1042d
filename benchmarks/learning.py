"""Our SB3 adapter against a ``DummyVecEnv``, and the evolution strategy against ``ppo``."""

import tempfile
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from bayesqueue_gym.train import make_sb3_env, train
from bayesqueue_gym.train.gradients import lean_torch
from bayesqueue_gym.train.runs import Run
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


def training(preset: str, algo: str, steps: int) -> Callable[[], float]:
    def run() -> float:
        with tempfile.TemporaryDirectory() as folder:
            train(preset, folder, algo=algo, steps=steps, checkpoints=1, curve_episodes=2)
            return Run.open(folder).last_checkpoint().steps

    return run


def races() -> list[Race]:
    dummy = DummyVecEnv([lambda: gym.make("BayesQueue-v0")] * ENVS)
    ours, theirs = steps_alone(make_sb3_env("paper", ENVS)), steps_alone(dummy)
    results = [race("SB3 vector step, 64 envs", ours, "DummyVecEnv", theirs, None)]
    for preset in ("impatient", "many-classes", "branches"):
        ours, theirs = training(preset, "es", 10_000_000), training(preset, "ppo", 65_536)
        results.append(race(f"training es, {preset}", ours, "ppo", theirs, 50, rounds=1))
    return results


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
