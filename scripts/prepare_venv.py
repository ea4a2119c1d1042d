"""Make sure that a virtual environment works, and has this project with some extras.

    python scripts/prepare_venv.py FOLDER EXTRA... [--this-python]

``run.py`` does this before each task. An environment that cannot be used is made again. It is
deleted only if this script made it, and is otherwise moved aside.
"""

import argparse
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LEAST = (3, 11)
MARK = ".made-by-bayesqueue"
"""The file by which this script knows an environment as its own."""


def say(message):
    print(message, file=sys.stderr, flush=True)


def program_in(folder, name):
    """Where a virtual environment has a program, on this system."""
    if os.name == "nt":
        return folder / "Scripts" / f"{name}.exe"
    return folder / "bin" / name


def version_of(python):
    """An interpreter's major and minor version, or None if it does not run or cannot use pip."""
    code = "import pip, sys; print('%d %d' % sys.version_info[:2])"
    try:
        printed = subprocess.check_output([str(python), "-c", code], stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    return tuple(map(int, printed.split()[-2:]))


def check_python():
    if sys.version_info < LEAST:
        sys.exit(
            "error: BayesQueue needs Python {}.{} or later, and this is {}.{}. Run the task "
            "with another, as in: python3.12 scripts/run.py TASK".format(
                *LEAST, *sys.version_info[:2]
            )
        )


def fault_of(folder, this_python):
    """Why this environment cannot be used, or None."""
    version = version_of(program_in(folder, "python"))
    if version is None or not (folder / "pyvenv.cfg").is_file():
        return "has no working Python with pip"
    if version < LEAST or (this_python and version != sys.version_info[:2]):
        return "has Python {}.{}".format(*version)
    pip = folder / "bin" / "pip"  # Its first lines name the interpreter. Windows has no such file.
    if pip.is_file() and os.fsencode(folder) not in pip.read_bytes():
        return "was made in another place"
    return None


def create(folder, fault):
    check_python()
    if (folder / MARK).is_file() and not folder.is_symlink():
        say(f"{folder.name} {fault}, so it is made again.")
        shutil.rmtree(folder)
    elif os.path.lexists(folder):
        names = (folder.with_name(f"{folder.name}-old-{n}") for n in range(1, 1000))
        aside = next(name for name in names if not os.path.lexists(name))
        say(f"{folder.name} {fault}. This script did not make it, so it is kept as {aside.name}.")
        folder.rename(aside)
    folder.mkdir()
    (folder / MARK).touch()  # First, so that an environment that is left half made is known too.
    if subprocess.call([sys.executable, "-m", "venv", str(folder)]):
        sys.exit("error: Python could not make a virtual environment. Install its venv package.")


def oldest_pins(project):
    """``name==version`` for each ``name>=version`` in the text of ``pyproject.toml``."""
    listed = project[project.index("[project]") : project.index("[project.scripts]")]
    return [f"{name}=={v}" for name, v in re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)', listed)]


def pins_that_can_be_met(pip, pins):
    """torch has no build of every version for every Python and processor."""
    usable = []
    for pin in pins:
        say(f"Looking for {pin}")
        trial = [*pip, "--dry-run", "--no-deps", pin]
        if subprocess.call(trial, stderr=subprocess.DEVNULL) == 0:
            usable.append(pin)
        else:
            say(f"{pin} is not to be had here, so pip chooses within pyproject.toml's range.")
    return usable


def install(folder, extras, versions):
    """Install the project, unless the environment has these extras of it as it now stands."""
    project = (ROOT / "pyproject.toml").read_text("utf-8")
    pins = (ROOT / "constraints.txt").read_text("utf-8")
    wanted = hashlib.sha256((project + pins + str(ROOT)).encode()).hexdigest()
    stamps = [folder / (".with-" + extra) for extra in extras]
    is_current = stamps and all(
        stamp.is_file() and stamp.read_text("utf-8") == wanted for stamp in stamps
    )
    if is_current and versions != "newest":
        return

    pip = [str(program_in(folder, "python")), "-m", "pip", "install"]
    constraints = folder / "constraints.txt"
    options = ["--constraint", str(constraints)]
    if versions == "pinned":
        constraints.write_text("\n".join(pins_that_can_be_met(pip, pins.split())), "utf-8")
    elif versions == "oldest":
        constraints.write_text("\n".join(oldest_pins(project)), "utf-8")
    else:
        options = ["--upgrade", "--upgrade-strategy", "eager"]
    target = "{}[{}]".format(ROOT, ",".join(extras))
    if subprocess.call([*pip, *options, "--editable", target]):
        sys.exit("error: pip could not install the project. Its reason is above.")
    for stamp in stamps:
        stamp.write_text(wanted, "utf-8")


def prepare(name, extras, this_python=False, versions="pinned"):
    """The interpreter of a sound environment in the project's folder.

    With ``this_python``, one that another version of Python made is not sound. ``versions`` is
    ``"pinned"`` for those of constraints.txt, or ``"oldest"``, or ``"newest"``.
    """
    folder = ROOT / name
    fault = fault_of(folder, this_python)
    if fault:
        create(folder, fault)
    install(folder, extras, versions)
    return program_in(folder, "python")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="a name that starts with .venv, in the project's folder")
    parser.add_argument("extras", nargs="*", metavar="extra")
    parser.add_argument("--this-python", action="store_true", help="replace another version's")
    arguments = parser.parse_args()
    if not arguments.folder.startswith(".venv"):
        parser.error("the folder's name must start with .venv")
    prepare(arguments.folder, arguments.extras, arguments.this_python)


if __name__ == "__main__":
    main()
