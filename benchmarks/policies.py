"""Whittle and a trained network in compiled code, against a network under torch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3 import PPO

from bayesqueue_gym import agents, evaluate
from bayesqueue_gym.train import make_sb3_env
from bayesqueue_gym.train.gradients import lean_torch
from benchmarks.timing import Race, race

CALLS = 2_000
SEEN = {"paper": [3, 2, 0.5, 0.4], "many-classes": [3] * 10 + [0.4] * 10}


def predicting(policy: Any, preset: str) -> Callable[[], float]:
    seen = np.float32(SEEN[preset])
    return lambda: len([policy.predict(seen) for _ in range(CALLS)])


def evaluating(preset: str, under_torch: bool) -> Callable[[], float]:
    policy = agents.pretrained(preset)
    if under_torch:
        policy.network = policy.network  # From here on, torch acts.
    return lambda: evaluate(policy, episodes=1_024).steps


def races() -> list[Race]:
    results = []
    with lean_torch():
        for preset in SEEN:
            ours = predicting(agents.WhittlePolicy(preset), preset)
            theirs = predicting(PPO("MlpPolicy", make_sb3_env(preset, 2), device="cpu"), preset)
            work, calls = f"predict of Whittle, one observation, {preset}", ("calls", "calls")
            results.append(race(work, ours, "SB3's predict", theirs, None, 3, calls))
        for preset in ("paper-fast", "many-classes"):
            ours, theirs = (evaluating(preset, under_torch) for under_torch in (False, True))
            work = f"evaluate of a run's network, {preset}"
            results.append(race(work, ours, "the same under torch", theirs, None, 3))
    return results
