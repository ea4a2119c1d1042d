"""What is measured of a release, through public names only. ``freeze`` stores it; tests redo it."""

import gymnasium as gym
import numpy as np

from bayesqueue_gym import agents, evaluate, load_scenario
from tests.support import MIXED

PRESETS = (
    "beta",
    "busy-server",
    "exploration",
    "exponential",
    "lognormal",
    "many-classes",
    "paper",
    "paper-fast",
    "paper-truth",
    "poisson",
    "switching-curve",
)
SCENARIOS = (*PRESETS, "mixed")
"""``mixed`` has every family, and holding costs."""

OPTIONS = {
    "default": {},
    "expected": {"reward": "expected", "on_empty": "next", "horizon": 45},
    "regret": {"reward": "regret", "ending": "geometric", "horizon": 70},
}
RUNS = [f"{algo}-{net}" for algo in ("ppo", "maskable-ppo", "dqn") for net in ("mlp", "shared")]


def source(name):
    return MIXED if name == "mixed" else load_scenario(name)


def trajectories(name):
    """For each set of options, a table with a row for each step of three seeded environments."""
    scenario, tables = source(name), {}
    # A fixed pattern, since numpy does not promise the same random numbers in every release.
    actions = (np.arange(120)[:, None] ** 2 // 7 + np.arange(3)) % (scenario.num_classes + 1)
    for label, options in OPTIONS.items():
        envs = gym.make_vec("BayesQueue-v0", 3, scenario=scenario, **options)
        envs.reset(seed=11)
        rows = []
        for row in actions:
            *parts, info = envs.step(row)
            rows.append(np.column_stack([*parts, info["regret"], info["action_mask"], envs.truth]))
        tables[f"{name}/{label}"] = np.array(rows)
    env = gym.make("BayesQueue-v0", scenario=scenario)
    rows = [[*env.reset(seed=2**70)[0], 0.0, 0.0]]
    for action in actions[:, 0]:
        observation, reward, _, _, info = env.step(action)
        rows.append([*observation, reward, info["regret"]])
    return tables | {f"{name}/single": np.array(rows)}


def episodes(policy, scenario, figure="regrets", **options):
    result = evaluate(policy, scenario, 6, seed=5, **options)
    return np.array([getattr(result, figure), result.returns])


def scores(name):
    """Each episode's regret and return, for the baselines that need no solver."""
    scenario = source(name)
    policies = {
        "thompson": agents.ThompsonPolicy(scenario),
        "thompson-event": agents.ThompsonPolicy(scenario, redraw="event", seed=3),
        "epsilon-greedy": agents.EpsilonGreedyPolicy(scenario, 0.2),
        "priority": agents.PriorityPolicy(scenario, range(scenario.num_classes, 0, -1)),
        "random": agents.RandomPolicy(scenario),
        "clairvoyant": agents.ClairvoyantPolicy(scenario),
    }
    return {f"{name}/{label}": episodes(policy, scenario) for label, policy in policies.items()}


def states(name):
    """Observations that an episode of this scenario meets."""
    width = len(source(name).observation_names)
    return trajectories(name)[f"{name}/single"][::10, :width]


def indices(name):
    policy = agents.WhittlePolicy(source(name))
    return {f"{name}/indices": policy.indices(states(name))}
