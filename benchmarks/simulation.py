"""The environments against CartPole, and the evaluator against Ciw."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import WhittlePolicy
from benchmarks.timing import Race, race

ID = "BayesQueue-v0"


def single_steps(env: gym.Env[Any, Any], count: int = 50_000) -> Callable[[], float]:
    actions = np.random.default_rng(0).integers(env.action_space.n, size=count).tolist()

    def run() -> float:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return count

    return run


def vector_steps(envs: gym.vector.VectorEnv, count: int) -> Callable[[], float]:
    """Uniformly random actions, which make every step pay for its regret."""
    size = (min(count, 200), envs.num_envs)
    actions = list(np.random.default_rng(0).integers(envs.single_action_space.n, size=size))

    def run() -> float:
        envs.reset(seed=0)
        for t in range(count):
            envs.step(actions[t % len(actions)])
        return count * envs.num_envs

    return run


def ciw_events() -> float:
    """The `paper` queues under preemptive priority. An event is an arrival or a departure."""
    import ciw

    classes = dict(zip("AB", load_scenario("paper").classes, strict=True))
    network = ciw.create_network(
        arrival_distributions={
            k: [ciw.dists.Exponential(c.arrival_rate)] for k, c in classes.items()
        },
        service_distributions={
            k: [ciw.dists.Exponential(c.service_rate)] for k, c in classes.items()
        },
        number_of_servers=[1],
        priority_classes=({"A": 0, "B": 1}, ["resume"]),
    )
    events = 0
    for seed in range(3):
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1400)  # As long as one of our episodes.
        events += simulation.nodes[0].number_of_individuals + len(
            simulation.nodes[-1].all_individuals
        )
    return events


def races() -> list[Race]:
    results = [
        race(
            "gym.make(...).step",
            single_steps(gym.make(ID)),
            "CartPole-v1",
            single_steps(gym.make("CartPole-v1")),
            2,
        )
    ]
    for size, count, target in ((64, 10_000, 5), (4096, 2_000, 3)):
        ours, theirs = (
            vector_steps(gym.make_vec(name, size), count) for name in (ID, "CartPole-v1")
        )
        results.append(race(f"vector step, {size:,} envs", ours, "vector CartPole", theirs, target))
    policy = WhittlePolicy("paper")

    def whittle() -> float:
        return evaluate(policy, "paper", 16_384).steps

    return [
        *results,
        race("evaluate of Whittle", whittle, "Ciw", ciw_events, 1500, units=("steps", "events")),
    ]
