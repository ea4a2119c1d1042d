"""The environments against CartPole, and the evaluator against Ciw."""

from collections.abc import Callable, Iterator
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


VECTORS = [
    ("paper", 64, 5),
    ("paper", 4096, 5),
    *((family, 4096, 3) for family in ("beta", "poisson", "exponential", "lognormal")),
    ("many-classes", 4096, 1.5),
]
"""The preset, the number of environments and the target."""


def races() -> Iterator[Race]:
    for preset, target in (("paper", 2), ("many-classes", None)):
        ours = single_steps(gym.make(ID, scenario=preset))
        theirs = single_steps(gym.make("CartPole-v1"))
        yield race(f"single step, {preset}", ours, "CartPole-v1", theirs, target)
    for preset, size, target in VECTORS:
        count = 10_000 if size == 64 else 1_000
        ours = vector_steps(gym.make_vec(ID, size, scenario=preset), count)
        theirs = vector_steps(gym.make_vec("CartPole-v1", size), count)
        yield race(f"vector step, {size:,} envs, {preset}", ours, "vector CartPole", theirs, target)
    policy = WhittlePolicy("paper")

    def whittle() -> float:
        return evaluate(policy, "paper", 16_384).steps

    units = ("steps", "events")
    yield race("evaluate of Whittle, paper", whittle, "Ciw", ciw_events, 2000, units=units)
