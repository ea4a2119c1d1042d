"""The package as users install it, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from bayesqueue_gym import evaluate
from bayesqueue_gym.agents import PriorityPolicy
from tests.support import HIDE_EXTRAS, ROOT, python

pytestmark = pytest.mark.slow

COMPARE = ["compare", "-s", "beta", "-p", "priority", "--episodes", "50", "--no-optimum", "--json"]


def run(*arguments, **options):
    return subprocess.run([*map(str, arguments)], capture_output=True, text=True, **options)


def succeed(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the working tree's package files."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("bayesqueue_gym", "agents", "train"):
        shutil.copytree(
            ROOT / name, folder / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        succeed("git", *step, cwd=folder)
    return folder


def install(source, target):
    succeed(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-compile",
        "--target",
        target,
        source,
    )
    assert {p.name for p in target.iterdir() if p.suffix != ".dist-info"} == {
        "bayesqueue_gym",
        "bin",
    }
    options = {"cwd": target.parent, "env": os.environ | {"PYTHONPATH": str(target)}}
    assert python("import bayesqueue_gym.agents as a; print(a.__file__)", **options).startswith(
        str(target)
    )
    return options


def compared_regret(target, options):
    return json.loads(succeed(target / "bin" / "bayesqueue", *COMPARE, **options))["policies"][0][
        "regret"
    ]


def expected_regret():
    return evaluate(PriorityPolicy("beta", (1, 2)), episodes=50).regret


def test_a_wheel_holds_every_module_and_runs_with_nowhere_to_write_and_no_extras(
    repository, tmp_path
):
    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, repository)
    (wheel,) = tmp_path.glob("*.whl")
    sources = [
        p for name in ("bayesqueue_gym", "agents", "train") for p in (ROOT / name).rglob("*")
    ]
    wanted = {
        "bayesqueue_gym/" + p.relative_to(ROOT).as_posix().removeprefix("bayesqueue_gym/")
        for p in sources
        if p.suffix in (".py", ".toml", ".typed", ".json", ".npz")
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info" not in name} == wanted

    site = tmp_path / "site"
    options = install(wheel, site)
    # Permissions do not stop root, so a file stands wherever a cache folder would go.
    for package in site.rglob("__init__.py"):
        shutil.rmtree(package.with_name("__pycache__"), ignore_errors=True)
        package.with_name("__pycache__").touch()
    options["env"] |= dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "BAYESQUEUE_CACHE", "NUMBA_CACHE_DIR"), str(wheel)
    )
    (site / "sitecustomize.py").write_text(HIDE_EXTRAS)
    assert compared_regret(site, options) == expected_regret()
    refused = run(site / "bin" / "bayesqueue", "train", "--algo", "ppo", "--out", "run", **options)
    assert (refused.returncode, 'pip install ".[train]"' in refused.stderr) == (2, True)


@pytest.mark.long
def test_a_git_url_installs_and_runs(repository, tmp_path):
    options = install(f"git+{repository.as_uri()}", tmp_path / "site")
    assert compared_regret(tmp_path / "site", options) == expected_regret()
