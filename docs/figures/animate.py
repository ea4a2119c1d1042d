"""Draws episode.gif: Whittle's policy on `exploration`. Run it from the repository's root."""

import gymnasium as gym
from PIL import Image

from bayesqueue_gym.agents import WhittlePolicy

env = gym.make("BayesQueue-v0", scenario="exploration", render_mode="rgb_array")
policy, (observation, _) = WhittlePolicy(env, seed=0), env.reset(seed=0)
frames = []
for _ in range(120):
    observation, *_ = env.step(policy.predict(observation)[0])
    frames.append(Image.fromarray(env.render()).quantize(48, dither=Image.Dither.NONE))
frames[0].save(
    "docs/figures/episode.gif", save_all=True, append_images=frames[1:], duration=140, loop=0
)
