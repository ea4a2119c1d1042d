"""Run one of the project's tasks, on any system. Each sets up what it needs.

    python scripts/run.py TASK [--this-python]

``make TASK`` does the same. With ``--this-python`` a task uses the Python that runs this script.
It then rebuilds an environment of another version, and does not look for the newest Python.

Any Python 3.6 or later can run this far enough to say that it is too old.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from find_tools import newest_python, program_from_conda_forge
from prepare_venv import ROOT, check_python, prepare, say
from try_install import try_install

EXTRAS_FOR_TESTS = ("train", "cluster", "fit", "docs", "test")
PYTEST = ("pytest", "-n", "2", "--dist", "loadfile")
QUICK_FILES = ("environment", "families", "log_files", "scenario_files")


def run(python, *arguments, folder=ROOT, **variables):
    """Run a module, and stop with its status if it fails."""
    say("python -m " + " ".join(arguments))
    command = [str(python), "-m", *arguments]
    status = subprocess.call(command, cwd=str(folder), env=dict(os.environ, **variables))
    if status:
        sys.exit(status)


def check_types(python):
    """mypy finds agents/ and train/ through two symlinks, or else in a copy of the package."""
    if (ROOT / "bayesqueue_gym" / "agents").is_dir():
        run(python, "mypy")
        return
    with tempfile.TemporaryDirectory() as copy:
        package = Path(copy, "bayesqueue_gym")
        shutil.copytree(ROOT / "bayesqueue_gym", package)
        for name in ("agents", "train"):
            (package / name).unlink()  # Git has left a text file in place of the link.
            shutil.copytree(ROOT / name, package / name)
        run(python, "mypy", "--config-file", str(ROOT / "pyproject.toml"), folder=copy)


def with_test_tools(this_python):
    return prepare(".venv", EXTRAS_FOR_TESTS, this_python)


def compiled(python):
    """The interpreter, once all of the package's code is in the cache."""
    run(python, "bayesqueue_gym", "compile")
    return python


def demo(this_python):
    """Train PPO, and hold it against the rules and the optimum, on a network too."""
    python = compiled(prepare(".venv", ["train"], this_python))
    for command in (
        "train --algo ppo --scenario impatient --out results/demo/ppo --overwrite",
        "compare --scenario impatient --episodes 4000 --out results/demo/impatient"
        " --policy baselines results/demo/ppo",
        "compare --scenario tour --episodes 4000 --out results/demo/tour"
        " --policy baselines pretrained",
    ):
        run(python, "bayesqueue_gym", *command.split())


def lint(this_python):
    """ruff and strict mypy."""
    python = with_test_tools(this_python)
    run(python, "ruff", "check", ".")
    run(python, "ruff", "format", "--check", ".")
    check_types(python)


def quick(this_python):
    """Lint, types, and the fast tests of the environment, the reward families and files."""
    lint(this_python)
    files = [f"tests/test_{name}.py" for name in QUICK_FILES]
    run(with_test_tools(this_python), *PYTEST, "-m", "not slow", *files)


def test(this_python):
    """Lint, types and tests."""
    lint(this_python)
    run(compiled(with_test_tools(this_python)), *PYTEST, "-m", "not long")


def test_long(this_python):
    """The longest tests, and then the kernels' tests again with bounds checks."""
    python = compiled(with_test_tools(this_python))
    run(python, "pytest", "-n", "2", "-m", "long")
    run(python, *PYTEST, "-m", "kernels", NUMBA_BOUNDSCHECK="1")


def test_all(this_python):
    """Both test and test-long."""
    test(this_python)
    test_long(this_python)


def docs(this_python):
    """The manual, as a site in build/site."""
    run(prepare(".venv", ["train", "docs"], this_python), "mkdocs", "build")


def bench(this_python):
    """The speed figures."""
    run(prepare(".venv", ["train", "fit", "bench"], this_python), "benchmarks")


def interop(this_python):
    """The recipes of docs/libraries.md, with the libraries that they need."""
    python = prepare(".venv-interop", ["train", "interop"], this_python)
    run(python, "pytest", "tests/interop.py", "--durations", "0", "-s")


def oldest(this_python):
    """The tests, under the least version of each dependency that pyproject.toml allows."""
    python = prepare(".venv-oldest", EXTRAS_FOR_TESTS, this_python, "oldest")
    run(compiled(python), *PYTEST, "-m", "not long")


def newest(this_python):
    """The tests, under the newest Python and the newest version of each dependency."""
    python = prepare(".venv-newest", EXTRAS_FOR_TESTS, this_python, "newest")
    run(compiled(python), *PYTEST, "-m", "not long")


def installed(_):
    """The README's example and a comparison, from a wheel on the newest Python, without torch."""
    check_python()
    try_install()


def workflows(_):
    """actionlint, on the workflows of GitHub Actions."""
    files = sorted(map(str, ROOT.glob(".github/workflows/*.yml")))
    actionlint = shutil.which("actionlint") or program_from_conda_forge("actionlint")
    if actionlint is None:
        sys.exit("error: this needs actionlint, or micromamba or conda to install it with.")
    sys.exit(subprocess.call([str(actionlint), *files], cwd=str(ROOT)))


FOR_USERS = (demo, test, quick, lint, docs, bench)
LONGER_CHECKS = (test_long, test_all, interop, oldest, newest, installed, workflows)
TASKS = {task.__name__.replace("_", "-"): task for task in (*FOR_USERS, *LONGER_CHECKS)}


def main():
    parser = argparse.ArgumentParser(
        description="tasks:" + "".join(f"\n  {name:10} {t.__doc__}" for name, t in TASKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("task", choices=TASKS, metavar="TASK", help="one of those above")
    parser.add_argument(
        "--this-python", action="store_true", help="use this Python, even if .venv must be rebuilt"
    )
    arguments = parser.parse_args()
    task = TASKS[arguments.task]
    try:
        if task in (newest, installed) and not arguments.this_python:
            again = [str(newest_python()), __file__, arguments.task, "--this-python"]
            sys.exit(subprocess.call(again))
        task(arguments.this_python)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
