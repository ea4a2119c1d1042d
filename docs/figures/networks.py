"""Draw each network preset, some way into an episode of MaxWeight."""

from pathlib import Path

import gymnasium as gym
from PIL import Image

from bayesqueue_gym import load_scenario
from bayesqueue_gym.agents import MaxWeightPolicy
from bayesqueue_gym.presets import PRESETS

(folder := Path(__file__).with_name("networks")).mkdir(exist_ok=True)
for name in (name for name in PRESETS if load_scenario(name).is_network):
    env = gym.make("BayesQueue-v0", scenario=name, regret_info=False, render_mode="rgb_array")
    policy, (observation, _) = MaxWeightPolicy(name, seed=0), env.reset(seed=0)
    for _ in range(300):
        observation = env.step(policy.predict(observation)[0])[0]
    Image.fromarray(env.render()).quantize(128).save(folder / f"{name}.png", optimize=True)
