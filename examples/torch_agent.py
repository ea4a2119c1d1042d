"""An actor-critic in plain torch, for the benchmark. It runs on the tracks guided and belief.

bayesqueue benchmark examples/torch_agent.py:make --track guided --out results/actor-critic
"""

import numpy as np
import torch
from torch import nn

ENVS = 256


def perceptron(inputs, outputs):
    hidden = nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def make(scenario, make_env, steps, seed):
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    envs = make_env(num_envs=ENVS, autoreset_mode="SameStep")
    space = envs.single_action_space
    sizes = space.nvec.tolist() if space.shape else [space.n]  # A network has a choice a station.
    seen, info = envs.reset(seed=seed * ENVS)
    actor, critic = perceptron(seen.shape[1], sum(sizes)), perceptron(seen.shape[1], 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    def choices(observations, masks):
        logits = actor(torch.tensor(observations)).masked_fill(torch.tensor(masks) == 0, -1e9)
        return [torch.distributions.Categorical(logits=part) for part in logits.split(sizes, 1)]

    def policy(observations, action_masks):
        best = [choice.mode for choice in choices(observations, action_masks)]
        return np.stack(best, axis=1).reshape(-1, *space.shape)

    updates = steps // ENVS
    for update in range(1, updates + 1):
        value, stations = critic(torch.tensor(seen))[:, 0], choices(seen, info["action_mask"])
        picks = [choice.sample() for choice in stations]
        seen, reward, _, cut, info = envs.step(np.stack(picks, axis=1).reshape(-1, *space.shape))
        target = torch.tensor(reward) + scenario.discount_factor * critic(torch.tensor(seen))[:, 0]
        error = (target.detach() - value) * torch.tensor(~cut)  # A cut episode shows a new start.
        log_chance = sum(
            choice.log_prob(pick) for choice, pick in zip(stations, picks, strict=True)
        )
        advantage = error.detach() / (error.detach().std() + 1e-12)
        bonus = 0.02 * sum(choice.entropy() for choice in stations)
        optimizer.param_groups[0]["lr"] = 2e-3 * (1 - update / updates)
        optimizer.zero_grad()
        (error**2 - advantage * log_chance - bonus).mean().backward()
        optimizer.step()
        if (updates - update) % max(updates // 4, 1) == 0 and update >= updates // 4:
            yield policy
