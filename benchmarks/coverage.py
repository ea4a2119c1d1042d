"""How often the printed 95% interval of a regret holds the true one. It takes a quarter of an hour.

    python -m benchmarks.coverage

Each policy plays very many episodes, whose mean stands for the truth. Samples of 500 and of 2,000
are redrawn from those. The result replaces ``docs/data/coverage.csv``.
"""

import contextlib
import warnings

import numpy as np

from bayesqueue_gym import evaluate
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.rare_episodes import allowance_for_unseen, notes_on_coverage
from bayesqueue_gym.experiments.benchmark.suites import read_suite
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.experiments.studies.random_scenarios import random_scenario
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.intervals import mean_interval
from benchmarks.release import ROOT

SHARPENED = ("optimum", "whittle", "qmdp", "thompson", "pretrained", "pretrained:dqn")
PLAIN = ("whittle", "qmdp")
SIZES = (500, 2_000)
REDRAWS = 400
SEED = 7
STEPS_OF_A_POLICY = 2.5e7
MOST_EPISODES = 60_000


def coverage(scenario, regrets, size, unseen=None):
    """The shares of redrawn samples whose interval covers, that get a warning, and either."""
    truth = regrets.mean()
    rounding = 1e-12 * abs(truth)
    covers, warns = [], []
    for sample in np.random.default_rng(SEED).choice(regrets, (REDRAWS, size)):
        allowance = allowance_for_unseen(scenario, sample) if unseen is None else unseen
        low, high = mean_interval(sample, allowance)
        covers.append(low - rounding <= truth <= high + rounding)
        warns.append(unseen is None and bool(notes_on_coverage(scenario, sample, allowance)))
    either = np.logical_or(covers, warns)
    return {"covers": np.mean(covers), "warns": np.mean(warns), "either": np.mean(either)}


def rows_of(scenario):
    episodes = int(min(MOST_EPISODES, STEPS_OF_A_POLICY / scenario.steps_until(0.01)))
    for name in SHARPENED:
        policy = None
        with contextlib.suppress(InputError):  # Not each policy exists for each scenario.
            policy = make_policy(name, scenario)
        for sharpen in () if policy is None else (True, False) if name in PLAIN else (True,):
            result = evaluate(policy, scenario, episodes, SEED, sharpen=sharpen)
            unseen = result.unseen_loss if result.is_optimum else None
            case = {"scenario": scenario.label, "policy": name, "sharpened": sharpen}
            for size in SIZES:
                shares = coverage(scenario, result.regrets, size, unseen)
                yield case | {"pooled": episodes, "episodes": size} | shares


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _, tasks = read_suite("core-v1")
    scenarios = [*tasks, *(random_scenario(2, number) for number in range(7))]
    rows = [row for scenario in scenarios for row in rows_of(scenario)]
    storage.write_csv(ROOT / "docs" / "data" / "coverage.csv", rows)
