"""Store what a release gives, for ``tests/test_released.py`` to hold later commits to.

With the released commit's package on the path: ``python -m tests.released.freeze FOLDER``. The
folder's name tells the release: ``v1`` is commit 3c7f1b6, and the others bear their commits.
"""

import contextlib
import gzip
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from bayesqueue_gym.train import load_policy, train
from bayesqueue_gym.train.runs import Run
from examples import clinic_log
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

NETWORK_SWEEP = """\
scenarios = ["tour"]
policies = ["max-weight", "whittle", "first-come", "ucb"]
algorithms = ["es"]
episodes = 40
settings = { steps = 400000, population = 8, checkpoints = 1, curve_episodes = 2 }
"""


def train_until_first_checkpoint(folder, scenario, **settings):
    save = Run.save

    def save_and_stop(run, checkpoint):
        save(run, checkpoint)
        raise KeyboardInterrupt

    with mock.patch.object(Run, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        train(scenario, folder, **settings)


def store(folder, kind, names):
    tables = {key: table for name in names for key, table in kind(name).items()}
    np.savez_compressed(folder / f"{kind.__name__}.npz", **tables)


def freeze_first(folder):
    for kind in (measure.trajectories, measure.scores, measure.indices):
        store(folder, kind, measure.SCENARIOS)

    runs = folder / "runs"
    for name in measure.RUNS:
        algo, _, network = name.rpartition("-")
        train(MIXED, runs / name, algo=algo, network=network, **SMALL)
    train_until_first_checkpoint(runs / "interrupted", "switching-curve", algo="ppo", **SMALL)
    tables = {run.name: measure.episodes(load_policy(run), None) for run in runs.iterdir()}
    np.savez_compressed(folder / "runs.npz", **tables)

    freeze_sweep(folder)


def freeze_sweep(folder, text=SWEEP):
    (folder / "sweep.toml").write_text(text)
    subprocess.run(command("sweep", folder / "sweep.toml", "--out", folder / "sweep"), check=True)
    for picture in [*(folder / "sweep").glob("*.png")]:
        picture.unlink()


def freeze_wider(folder):
    from tests.released import wider  # The first release lacks its names.

    store(folder, wider.trajectories, wider.SCENARIOS)
    store(folder, wider.scores, wider.SCENARIOS)
    store(folder, wider.bounds, [*wider.BRACKETED, *wider.WITHOUT_REGRET])

    for algo in wider.ALGORITHMS:
        train("call-centre", folder / "runs" / algo, algo=algo, **SMALL)
    policies = {algo: load_policy(folder / "runs" / algo) for algo in wider.ALGORITHMS}
    tables = {algo: measure.episodes(policy, None) for algo, policy in policies.items()}
    np.savez_compressed(folder / "runs.npz", **tables)
    store(folder, wider.draws, wider.SAMPLING)
    freeze_sweep(folder)

    states = {name: wider.live(name) for name in wider.LIVE}
    (folder / "schedulers.json").write_text(json.dumps(states))
    clinic_log.write(folder / "clinic.csv", list(clinic_log.simulate(minutes=1_000)))
    shutil.rmtree(wider.fitted(folder / "clinic.csv").save(folder / "clinic.toml"))


def freeze_networked(folder):
    from tests.released import networked  # Earlier releases lack its names.

    store(folder, networked.trajectories, networked.SCENARIOS)
    store(folder, networked.scores, networked.SCENARIOS)
    store(folder, networked.bounds, networked.BRACKETED)
    store(folder, networked.averages, networked.STEADY)

    brief = {"checkpoints": 2, "curve_episodes": 4}
    for name, (scenario, settings) in networked.TRAINED.items():
        train(networked.source(scenario), folder / "runs" / name, **brief, **settings)
    scenario, settings = networked.TRAINED["es"]
    unfinished = folder / "runs" / "es-interrupted"
    train_until_first_checkpoint(unfinished, networked.source(scenario), **brief, **settings)
    store(folder, networked.run_scores, networked.TRAINED)
    freeze_sweep(folder, NETWORK_SWEEP)

    states = {name: networked.live(name) for name in networked.LIVE}
    (folder / "schedulers.json").write_text(json.dumps(states))
    rows = clinic_log.simulate(minutes=7 * 24 * 60, shifts=clinic_log.SHIFTS)
    clinic_log.write(folder / "clinic.csv", list(rows))
    shutil.rmtree(networked.fitted(folder / "clinic.csv").save(folder / "clinic.toml"))

    freeze_pickles(folder, networked)


def freeze_pickles(folder, networked):
    futures = {}
    (folder / "pickles").mkdir(exist_ok=True)
    for name in networked.PICKLED:
        env = networked.in_mid_episode(name)
        (folder / "pickles" / f"{name}.gz").write_bytes(gzip.compress(pickle.dumps(env), mtime=0))
        futures[name] = networked.go_on(env, 100)
    np.savez_compressed(folder / "futures.npz", **futures)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    releases = {"v1": freeze_first, "99c1ee8": freeze_wider, "d04ce19": freeze_networked}
    releases[target.name](target)
    for logs in [*target.rglob("tensorboard")]:  # Their names hold the machine's.
        shutil.rmtree(logs)
    for lock in [*target.rglob(".lock")]:
        lock.unlink()
