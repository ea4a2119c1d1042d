"""A vector with a task for each environment, against one with a single task."""

from collections.abc import Iterator

import gymnasium as gym

from bayesqueue_gym import draw_scenarios
from benchmarks.simulation import ID, vector_steps
from benchmarks.timing import Race, race

COUNT = 256
STEPS = 3_000
"""This is long enough for every episode to end and to begin again."""
RANGES = {
    "priors": {"classes[2].reward.prior": (0.1, 0.9)},
    "rates": {"classes[2].arrival_rate": (1.5, 2.5)},
}
CASES = [
    ("exploration", "priors", "belief", False),
    ("exploration", "priors", "features", False),
    ("impatient", "priors", "belief", False),
    ("exploration", "priors", "belief", True),
    ("exploration", "rates", "belief", False),
    ("exploration", "rates", "belief", True),
]
"""The preset, what its tasks differ in, the observation, and whether each reset draws a task."""


def races() -> Iterator[Race]:
    for preset, varied, observation, draws in CASES:
        tasks = draw_scenarios(preset, RANGES[varied], COUNT)
        many = gym.make_vec(ID, COUNT, scenario=tasks, observation=observation, draw_tasks=draws)
        one = gym.make_vec(ID, COUNT, scenario=preset, observation=observation)
        work = f"vector step, 256 {varied} {'drawn' if draws else 'dealt'}, {preset}, {observation}"
        yield race(work, vector_steps(many, STEPS), "one task", vector_steps(one, STEPS), 1 / 5)
