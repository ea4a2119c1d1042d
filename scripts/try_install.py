"""Try the package as a new user gets it: installed away from the checkout, with no extras.

    python scripts/try_install.py [SOURCE]

pip chooses the newest dependencies. ``SOURCE`` is anything that pip takes, such as a git URL, and
by default a wheel that is built from the working tree. Any failure ends this with an error.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from prepare_venv import ROOT, program_in, say

SOURCES = ("bayesqueue_gym", "agents", "train")
BESIDE_THE_SOURCES = ("pyproject.toml", "README.md", "LICENSE")
OPTIMUM_OF_PAPER_FAST = 0.2186
"""From the dynamic programme. Whittle's policy, in the README's example, is within 1% of it."""

CHECK_AND_LIST_VERSIONS = """
import importlib.metadata, importlib.util, platform, sys
import bayesqueue_gym

if not bayesqueue_gym.__file__.startswith(sys.prefix) or importlib.util.find_spec("torch"):
    sys.exit("This is not the installed package alone.")
print("Python", platform.python_version())
for name in ("numpy", "numba", "scipy", "gymnasium", "pydantic"):
    print(name, importlib.metadata.version(name))
"""


def output_of(folder, *command):
    """What a command prints, when run in the folder with empty caches of its own."""
    caches = dict.fromkeys(("BAYESQUEUE_CACHE", "NUMBA_CACHE_DIR"), str(folder / "caches"))
    variables = dict(os.environ, PYTHONPATH="", **caches)
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=str(folder), env=variables, stdout=subprocess.PIPE)
    printed = done.stdout.decode(errors="replace")
    if done.returncode:
        sys.exit(f"{printed}\nerror: this failed: {' '.join(words)}")
    return printed


def build_wheel(folder, python):
    """From a copy, since setuptools packs whatever an earlier build has left in a checkout."""
    copy = folder / "source"
    for name in SOURCES:
        leftovers = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, copy / name, symlinks=True, ignore=leftovers)
    for name in BESIDE_THE_SOURCES:
        shutil.copy(ROOT / name, copy)
    output_of(folder, python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "wheels", copy)
    return next(folder.glob("wheels/*.whl"))


def try_readme_example(folder, python):
    readme = (ROOT / "README.md").read_text("utf-8")
    example = re.search(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[1]
    printed = output_of(folder, python, "-c", example)
    say(f"The README's example prints {printed.strip()}")
    low, high = map(float, re.findall(r"\d+\.\d+", printed))
    is_narrow = high < 1.1 * low
    if not (is_narrow and low < OPTIMUM_OF_PAPER_FAST < high):
        sys.exit(f"error: that is no narrow interval around {OPTIMUM_OF_PAPER_FAST}.")


def try_comparison(folder, command):
    say(output_of(folder, command, "compare", "--scenario", "tour", "--out", "tour"))
    table = json.loads((folder / "tour" / "comparison.json").read_text("utf-8"))
    regrets = {row["policy"]: row["regret"] for row in table["policies"]}
    if not 0 < regrets["optimum"] == min(regrets.values()) < regrets["whittle"]:
        sys.exit("error: the optimum does not lead that comparison.")


def try_install(source=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        output_of(folder, sys.executable, "-m", "venv", "venv")
        python = program_in(folder / "venv", "python")
        source = source or build_wheel(folder, python)
        say(f"Installing {source}")
        output_of(folder, python, "-m", "pip", "install", "--quiet", source)
        say(output_of(folder, python, "-c", CHECK_AND_LIST_VERSIONS))
        try_readme_example(folder, python)
        try_comparison(folder, program_in(folder / "venv", "bayesqueue"))


if __name__ == "__main__":
    try_install(*(Path(word).resolve() if Path(word).exists() else word for word in sys.argv[1:]))
