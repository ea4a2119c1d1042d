"""An actor-critic in plain torch, for the benchmark. It updates after every step.

It has no memory, so it suits the tracks that show the belief: guided and belief.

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
    """Train on one task for ``steps`` steps, and yield the policy after each quarter of them."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    envs = make_env(num_envs=ENVS, autoreset_mode="SameStep")
    space = envs.single_action_space
    # A queueing network's action has a choice for each station and stream. One station has one.
    sizes = space.nvec.tolist() if space.shape else [space.n]
    seen, info = envs.reset(seed=seed * ENVS)  # Environment i gets this seed plus i.
    actor, critic = perceptron(seen.shape[1], sum(sizes)), perceptron(seen.shape[1], 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    def choices(observations, masks):
        """Return a distribution over the allowed options of each choice."""
        logits = actor(torch.tensor(observations)).masked_fill(torch.tensor(masks) == 0, -1e9)
        return [torch.distributions.Categorical(logits=part) for part in logits.split(sizes, 1)]

    def policy(observations, action_masks):
        """Take the likeliest actions. The benchmark passes the masks to an argument so named."""
        best = [choice.mode for choice in choices(observations, action_masks)]
        return np.stack(best, axis=1).reshape(-1, *space.shape)

    updates = steps // ENVS
    for update in range(1, updates + 1):
        value, stations = critic(torch.tensor(seen))[:, 0], choices(seen, info["action_mask"])
        picks = [choice.sample() for choice in stations]
        seen, reward, _, cut, info = envs.step(np.stack(picks, axis=1).reshape(-1, *space.shape))
        target = torch.tensor(reward) + scenario.discount_factor * critic(torch.tensor(seen))[:, 0]
        # After a truncation, `seen` is already the next episode's start, so that step is left out.
        error = (target.detach() - value) * torch.tensor(~cut)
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
