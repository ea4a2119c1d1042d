"""Store what a release gives, for ``tests/test_released.py`` to hold later commits to.

With the released commit's package on the path: ``python -m tests.released.freeze FOLDER``.
"""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from bayesqueue_gym.train import load_policy, train
from bayesqueue_gym.train.runs import Run
from tests.released import measure
from tests.support import MIXED, command

SMALL = {"steps": 8192, "width": 8, "checkpoints": 2, "curve_episodes": 4}

SWEEP = """\
scenarios = ["switching-curve"]
policies = ["optimum", "epsilon-greedy", "thompson"]
algorithms = ["ppo"]
episodes = 40
sharpen = true
settings = { steps = 1024, width = 4, checkpoints = 1, curve_episodes = 2 }
grid = { epsilon = [0.1, 0.3] }
"""


def train_until_first_checkpoint(folder):
    save = Run.save

    def save_and_stop(run, checkpoint):
        save(run, checkpoint)
        raise KeyboardInterrupt

    with mock.patch.object(Run, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        train("switching-curve", folder, algo="ppo", **SMALL)


def freeze(folder):
    for kind in (measure.trajectories, measure.scores, measure.indices):
        tables = {key: table for name in measure.SCENARIOS for key, table in kind(name).items()}
        np.savez_compressed(folder / f"{kind.__name__}.npz", **tables)

    runs = folder / "runs"
    for name in measure.RUNS:
        algo, _, network = name.rpartition("-")
        train(MIXED, runs / name, algo=algo, network=network, **SMALL)
    train_until_first_checkpoint(runs / "interrupted")
    tables = {run.name: measure.episodes(load_policy(run), None) for run in runs.iterdir()}
    np.savez_compressed(folder / "runs.npz", **tables)

    (folder / "sweep.toml").write_text(SWEEP)
    subprocess.run(command("sweep", folder / "sweep.toml", "--out", folder / "sweep"), check=True)
    (folder / "sweep" / "summary.png").unlink()
    for logs in [*folder.rglob("tensorboard")]:  # Their names hold the machine's.
        shutil.rmtree(logs)


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
