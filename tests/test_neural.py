"""Trained networks in compiled code, against torch."""

import numpy as np
import pytest

from bayesqueue_gym import evaluate
from bayesqueue_gym.train import load_policy
from tests.support import HIDE_EXTRAS, ROOT, python

RUNS = ROOT / "tests" / "released" / "v1" / "runs"
NAMES = [f"{a}-{n}" for a in ("ppo", "maskable-ppo", "dqn") for n in ("mlp", "shared")]


def under_torch(name):
    policy = load_policy(RUNS / name)
    assert policy.network is not None  # From here on, torch acts.
    return policy


@pytest.mark.parametrize("name", NAMES)
def test_actions_equal_torchs(name):
    compiled, seen = load_policy(RUNS / name), []

    def watching(observations):
        seen.append(observations.copy())
        return under.predict(observations)[0]

    under = under_torch(name)
    theirs = evaluate(watching, compiled.scenario, 100, horizon=60)
    observations = np.concatenate(seen)
    actions = compiled.predict(observations)[0]
    assert len(set(actions)) > 2
    assert np.mean(actions != under.predict(observations)[0]) < 1e-3  # Float32 sums can tie.
    assert np.mean(evaluate(compiled, episodes=100, horizon=60).regrets != theirs.regrets) <= 0.02


@pytest.mark.slow
def test_a_run_is_loaded_and_scored_with_no_torch():
    code = f"""{HIDE_EXTRAS}
from bayesqueue_gym import evaluate
from bayesqueue_gym.train import load_policy
print(evaluate(load_policy({str(RUNS / "ppo-shared")!r}), episodes=50).regret)
"""
    assert float(python(code)) == evaluate(load_policy(RUNS / "ppo-shared"), episodes=50).regret
