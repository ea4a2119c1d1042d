"""The tasks on which the learners' defaults were tuned. None of them is in a suite.

    python -m benchmarks.tuning ppo belief "gae_lambda=0.9 epochs=4" "gae_lambda=0.95"

Each further argument is one setting to try, and gets a line with its score on each task.
"""

import json
import sys
import warnings

from bayesqueue_gym import benchmark, load_scenario
from bayesqueue_gym.experiments.studies.random_scenarios import random_scenario

HARDEST_OF_EACH_KIND = (84, 113, 58, 31, 102, 40, 48)
"""These are scenarios of the gap study on which the rules do badly, one of each kind."""
SEED = 100


def two_point(high, low, p_good, prior):
    chances = {"p_good": p_good, "p_bad": 1 - p_good, "prior": prior}
    return {"family": "two_point", "high": high, "low": low, **chances}


def plain_queues(name, discount_rate, *classes):
    keys = ("arrival_rate", "service_rate", "initial_queue", "reward")
    tables = [dict(zip(keys, values, strict=True)) for values in classes]
    return load_scenario({"name": name, "discount_rate": discount_rate, "classes": tables})


TASKS = [
    *(random_scenario(0, number) for number in HARDEST_OF_EACH_KIND),
    plain_queues(
        "overloaded",
        0.08,
        (2.5, 2.5, 8, {"family": "known", "mean": 7.5}),
        (2, 3, 12, two_point(12, 1, 0.75, 0.25)),
    ),
    plain_queues(
        "stable",
        0.08,
        (1, 2.5, 0, two_point(10, 2, 0.7, 0.5)),
        (1.5, 3, 0, two_point(9, 1, 0.65, 0.6)),
    ),
]


def main(algo, track, *trials):
    print(*(task.label for task in TASKS), sep=" | ")
    for trial in trials:
        pairs = (pair.split("=") for pair in trial.split())
        settings = {"checkpoints": 1} | {key: json.loads(value) for key, value in pairs}
        with warnings.catch_warnings(action="ignore"):
            report = benchmark(
                algo, TASKS, track, [SEED], episodes=500, settings=settings, workers=2
            )
        scores = " ".join(f"{score:.3f}" for score in report.scores[0])
        print(f"{report.score:.3f} | {scores} | {trial}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
