"""The environments against CartPole, and the evaluator against Ciw."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from bayesqueue_gym import evaluate, load_scenario
from bayesqueue_gym.agents import WhittlePolicy
from benchmarks.timing import Race, race

ID = "BayesQueue-v0"


def random_actions(space: Any, *count: int) -> Any:
    choices = space.nvec if space.shape else space.n
    return np.random.default_rng(0).integers(choices, size=(*count, *space.shape))


def single_steps(env: gym.Env[Any, Any], count: int = 50_000) -> Callable[[], float]:
    drawn = random_actions(env.action_space, count)
    actions = list(drawn) if drawn.ndim > 1 else drawn.tolist()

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
    actions = list(random_actions(envs.single_action_space, min(count, 200), envs.num_envs))

    def run() -> float:
        envs.reset(seed=0)
        for t in range(count):
            envs.step(actions[t % len(actions)])
        return count * envs.num_envs

    return run


def ciw_events(preset: str) -> float:
    """The preset's queues under a fixed priority. An event is an arrival or a departure."""
    import ciw

    scenario = load_scenario(preset)
    classes = dict(zip("AB", scenario.classes, strict=True))

    def times(rate: str) -> dict[str, Any]:
        return {k: [ciw.dists.Exponential(getattr(c, rate))] for k, c in classes.items()}

    order = {"A": 0, "B": 1}
    network = ciw.create_network(
        arrival_distributions=times("arrival_rate"),
        service_distributions=times("service_rate"),
        number_of_servers=[scenario.servers],
        priority_classes=(order, ["resume"]) if scenario.preemptive else order,
        **{"reneging_time_distributions": times("abandonment_rate")}
        if scenario.loses_customers
        else {},
    )
    events, length = 0, 5.6 / scenario.discount_rate  # As long as one of our episodes.
    for seed in range(round(4000 / length)):
        ciw.seed(seed)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(length)
        gone = len(simulation.nodes[-1].all_individuals)
        events += simulation.nodes[0].number_of_individuals + gone
    return events


VECTORS = [
    ("paper", 64, 5),
    ("paper", 4096, 5),
    *((family, 4096, 3) for family in ("beta", "poisson", "exponential", "lognormal")),
    ("many-classes", 4096, 1.5),
    ("call-centre", 4096, None),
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
    for preset, target in (("paper", 2000), ("call-centre", 300)):
        policy = WhittlePolicy(preset)
        yield race(
            f"evaluate of Whittle, {preset}",
            lambda policy=policy: evaluate(policy, episodes=16_384).steps,
            "Ciw",
            lambda preset=preset: ciw_events(preset),
            target,
            units=("steps", "events"),
        )
