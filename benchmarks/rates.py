"""A step with unknown service rates, against one with the same rates known."""

from collections.abc import Iterator

import gymnasium as gym

from bayesqueue_gym import load_scenario
from benchmarks.simulation import ID, single_steps, vector_steps
from benchmarks.timing import Race, race


def races() -> Iterator[Race]:
    """Both have steps of the same length, and so meet as many other events."""
    for preset in ("unknown-speed", "queueing-bandit"):
        pair = load_scenario(preset), load_scenario(preset).with_known_rates()
        ours, known = (single_steps(gym.make(ID, scenario=source)) for source in pair)
        yield race(f"single step, {preset}", ours, "rates known", known, 1 / 1.5)
        for count in (64, 4096):
            ours, known = (
                vector_steps(gym.make_vec(ID, count, scenario=source), 1_000) for source in pair
            )
            yield race(
                f"vector step, {count:,} envs, {preset}", ours, "rates known", known, 1 / 1.5
            )
