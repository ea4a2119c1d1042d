"""Runs and sweeps under kills, rival writers and changed inputs."""

import contextlib
import json
import pathlib
import signal
import socket
import subprocess
import time
from unittest import mock

import numpy as np
import psutil
import pytest
import torch

from bayesqueue_gym import evaluate
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.experiments.catalogue.names import make_policy
from bayesqueue_gym.support import storage
from bayesqueue_gym.train import load_policy, train
from bayesqueue_gym.train.runs import Run
from tests.support import KILL, MIXED, cli, command, posix_only

NAME = "switching-curve"
TINY = {"steps": 512, "checkpoints": 2, "curve_episodes": 2, "reward": "sampled", "width": 4}
FLAGS = [word for key, value in TINY.items() for word in ("--set", f"{key}={value}")]


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_at_write(number):
    """Stop just before the given rename, by which every file of a run appears."""
    replace, calls = storage.replace, iter(range(10**6))

    def dying(source, target):
        if next(calls) == number:
            raise Killed
        replace(source, target)

    with mock.patch.object(storage, "replace", dying), contextlib.suppress(Killed):
        yield


@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_any_write_leaves_one_whole_run_and_resume_ends_it(replacing, tmp_path):
    seen = set()
    for number in range(11 if replacing else 5):
        folder = tmp_path / str(number)
        if replacing:
            train("beta", folder, algo="dqn", **TINY)
        with killed_at_write(number):
            train(NAME, folder, algo="ppo", overwrite=replacing, **TINY)
        if replacing:
            policy = load_policy(folder)
            seen.add((policy.algo, policy.scenario.label))
        same = ["train", "--algo", "ppo", "-s", NAME, "--out", folder, *FLAGS]
        assert cli(*same, *["--overwrite"] * replacing, "--resume").exit_code == 0
        run = Run.open(folder)
        assert (run.folder, run.settings.algo, run.is_finished) == (folder, "ppo", True)
        assert (folder / "curve.csv").exists()
    assert not replacing or seen == {("dqn", "beta"), ("ppo", NAME)}


def test_a_refused_overwrite_changes_nothing(tmp_path):
    train(NAME, tmp_path, algo="ppo", **TINY)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError):
        train(NAME, tmp_path, algo="ppo", overwrite=True, steps=10**9, envs=10**7)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_a_held_folder_refuses_a_second_writer(tmp_path):
    (tmp_path / "s.toml").write_text(f'scenarios = ["{NAME}"]\npolicies = ["greedy"]')
    with storage.sole_writer(folder := storage.prepare_folder(tmp_path / "out")):
        for arguments in (
            ["train", "--algo", "ppo", "--overwrite"],
            ["sweep", tmp_path / "s.toml"],
        ):
            result = cli(*arguments, "--out", folder)
            assert (result.exit_code, "another command" in result.stderr) == (2, True)


def test_an_unfinished_run_says_so(tmp_path):
    with killed_at_write(4):
        train(NAME, tmp_path, algo="ppo", **TINY)
    with pytest.warns(SetupWarning, match="unfinished, at 256 of 512"):
        assert "unfinished" in evaluate(load_policy(tmp_path), episodes=2).warnings[0]
    result = cli("compare", "-p", tmp_path, "--episodes", 2, "--no-optimum")
    assert result.stderr.count("is unfinished") == 1
    assert "with a warning" in result.stdout


def test_training_goes_on_while_a_spreadsheet_holds_the_curve(tmp_path):
    replace = pathlib.Path.replace

    def as_on_windows(source, target):
        if target.name == "curve.csv" and target.exists():
            raise PermissionError
        return replace(source, target)

    with mock.patch.object(pathlib.Path, "replace", as_on_windows):  # noqa: SIM117
        with pytest.warns(UserWarning, match="curve.csv: not updated"):
            train(NAME, tmp_path, algo="ppo", **TINY)
    assert Run.open(tmp_path).is_finished


def test_training_on_the_cpu_starts_no_gpu(tmp_path):
    touched = mock.Mock(side_effect=RuntimeError("The driver is too old."))
    gpu = {"current_accelerator": lambda **_: torch.device("cuda"), "current_stream": touched}
    with (
        mock.patch.multiple(torch.accelerator, **gpu),
        mock.patch("torch.cuda.device_count", lambda: 1),
        mock.patch("torch.cuda.random._lazy_init", touched),
    ):
        evaluate(train(NAME, tmp_path, algo="ppo", **TINY), episodes=2, deterministic=False)
    touched.assert_not_called()


def test_no_minibatch_is_a_single_sample(tmp_path):
    shape = {"steps": 4100, "envs": 41, "rollout_steps": 25}
    with pytest.warns(UserWarning, match="1,025 is used"):
        train(NAME, tmp_path, algo="maskable-ppo", **TINY | shape)
    assert all(np.isfinite(w).all() for w in Run.open(tmp_path).last_checkpoint().weights.values())


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn"])
def test_a_run_samples_as_its_sb3_network_does(algo, tmp_path):
    policy, count = train(NAME, tmp_path, algo=algo, **TINY), 40_000
    observations = np.tile(np.float32([2, 2, 0.5]), (count, 1))
    if algo == "dqn":  # SB3 explores uniformly over all three actions, and 0 moves on to class 1.
        expected = 0.98 * (policy.predict(observations[0])[0] == 2) + 0.02 / 3
    else:
        masks = {"action_masks": np.array([False, True, True])} if algo != "ppo" else {}
        spread = policy.network.get_distribution(torch.tensor(observations[:1]), **masks)
        expected = spread.distribution.probs[0, 2].item()
    with policy.drawing_from(np.random.SeedSequence(0)):
        share = np.mean(policy.predict(observations, deterministic=False)[0] == 2)
    assert abs(share - expected) < 4 * (expected * (1 - expected) / count) ** 0.5


def test_policy_files_import_their_own_neighbours(tmp_path):
    for number in (1, 2):
        (folder := tmp_path / str(number)).mkdir()
        (folder / "helper.py").write_text(f"ACTION = {number}")
        (folder / "agent.py").write_text("import helper\ndef make(s): return helper.ACTION")
        assert make_policy(f"{folder}/agent.py:make", MIXED) == number


AGENT = """
import multiprocessing, pathlib, subprocess, sys, time
import numpy as np
import helper

HERE = pathlib.Path(__file__).parent

def double(x):
    return 2 * x

def make(scenario):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(double, [1]) == [2]
    action = helper.SHIFT + sum(int(p.read_text()) for p in (HERE / "weights").iterdir())
    action += (HERE / "extra.flag").exists()
    return lambda o: np.full(len(o), action % 3)

def stuck(scenario):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(120)"])
    (HERE / "started").write_text(str(child.pid))
    time.sleep(120)
"""


def project(folder, function):
    (folder / "weights").mkdir()
    files = {"agent.py": AGENT, "helper.py": "SHIFT = 0", "weights/a": "1"}
    files["s.toml"] = f'scenarios = ["{NAME}"]\npolicies = ["agent.py:{function}"]\nepisodes = 4\n'
    for name, text in files.items():
        (folder / name).write_text(text)
    return ["sweep", folder / "s.toml", "--out", folder / "out"]


@pytest.mark.slow
def test_a_sweep_redoes_a_cell_whose_inputs_changed_and_says_when_it_keeps_one(tmp_path):
    arguments = project(tmp_path, "make")

    def sweep(*more):
        result = cli(*arguments, *more)
        (cell,) = json.loads((tmp_path / "out" / "results.json").read_text())["cells"]
        return cell["regret"], result.stderr

    with pytest.warns(SetupWarning):
        expected = [evaluate(lambda o, a=a: np.full(len(o), a), NAME, 4).regret for a in range(3)]
    assert sweep()[0] == expected[1]
    messages = sweep()[1]
    assert all(part in messages for part in ("1 kept", "--rerun", "masked action"))
    assert "0 kept" in sweep("--rerun")[1]
    edits = {"weights/a": "2", "weights/b": "1", "helper.py": "SHIFT = 0 + 1", "extra.flag": ""}
    for action, (name, text) in enumerate(edits.items(), start=2):
        (tmp_path / name).write_text(text)
        assert sweep()[0] == expected[action % 3], name


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("sweep", signal.SIGTERM),
        ("sweep", KILL),
        ("compare", signal.SIGTERM),
        ("compare", signal.SIGINT),
    ],
)
@posix_only
def test_a_terminated_command_leaves_no_process(name, how, tmp_path):
    arguments = project(tmp_path, "stuck")
    if name == "compare":
        arguments = ["compare", "-s", NAME, "-p", f"{tmp_path}/agent.py:stuck"]
    with subprocess.Popen(
        command(*arguments), preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_until((tmp_path / "started").exists)
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        assert process.wait(30) in (128 + how, -KILL)
    assert family
    wait_until(lambda: all(map(is_gone, family)))


@pytest.mark.long
def test_a_cluster_that_cannot_work_gets_one_line(tmp_path):
    from distributed import LocalCluster

    arguments = [*project(tmp_path, "make"), "--wait", 1, "--scheduler"]
    with (
        socket.socket() as silent,
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
    ):
        silent.bind(("127.0.0.1", 0))
        faults = {
            empty.scheduler_address: "no workers",
            f"127.0.0.1:{silent.getsockname()[1]}": "no Dask scheduler",
            "tcp://127.0.0.1:port": "no Dask scheduler",
            "pigeon://127.0.0.1:1": "no Dask scheduler",
            "": "no Dask scheduler",
        }
        for address, message in faults.items():
            done = subprocess.run(command(*arguments, address), capture_output=True, text=True)
            *progress, error = done.stderr.splitlines()
            assert (done.returncode, message in error) == (2, True), done.stderr
            assert progress in ([], ["1 cells: 0 kept, 1 to run", "Sweeping"])
