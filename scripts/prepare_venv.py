"""Make sure that a virtual environment is sound, and has this project with some extras.

    python3 scripts/prepare_venv.py FOLDER EXTRA... [--oldest] [--this-python]

``--oldest`` installs the least version that ``pyproject.toml`` allows of each dependency.
``--this-python`` also replaces an environment that another version of Python made.

Any Python 3.6 or later can run this far enough to say that it is too old.
"""

import hashlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LEAST = (3, 11)


def say(message):
    print(message, file=sys.stderr, flush=True)


def output(python, code):
    """What an interpreter prints, or None if it fails."""
    try:
        printed = subprocess.check_output([str(python), "-c", code], stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        return None
    return printed.decode().strip()


def fault_of(folder, this_python):
    """Why this environment cannot be used, or None."""
    found = output(folder / "bin" / "python", "import pip, sys; print(*sys.version_info[:2])")
    if found is None or not (folder / "pyvenv.cfg").is_file():
        return "has no working Python with pip"
    version = tuple(map(int, found.split()))
    if version < LEAST or (this_python and version != sys.version_info[:2]):
        return "has Python " + found.replace(" ", ".")
    pip = folder / "bin" / "pip"
    if pip.is_file() and str(folder) not in pip.read_text(errors="replace"):
        return "was made in another place"
    return None


def create(folder, fault):
    if sys.version_info < LEAST:
        sys.exit(
            "error: BayesQueue needs Python {}.{} or later, and this is {}.{}. Name another, as "
            "in: make PYTHON=python3.12".format(*LEAST, *sys.version_info[:2])
        )
    if folder.is_symlink() or (folder.exists() and not (folder / "pyvenv.cfg").is_file()):
        names = (folder.with_name(f"{folder.name}-old-{n}") for n in range(1, 1000))
        aside = next(name for name in names if not name.exists())
        say(f"{folder.name} {fault}, so it is moved to {aside.name}.")
        folder.rename(aside)
    elif folder.exists():
        say(f"{folder.name} {fault}, so it is made again.")
        shutil.rmtree(folder)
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


def main(arguments):
    name, *extras = [word for word in arguments if not word.startswith("--")]
    folder, oldest = ROOT / name, "--oldest" in arguments
    fault = fault_of(folder, "--this-python" in arguments)
    if fault:
        create(folder, fault)
    project, pins = (
        (ROOT / file).read_text("utf-8") for file in ("pyproject.toml", "constraints.txt")
    )
    wanted = hashlib.sha256((project + pins + str(ROOT)).encode()).hexdigest()
    stamps = [folder / (".with-" + extra) for extra in extras]
    if all(stamp.is_file() and stamp.read_text() == wanted for stamp in stamps):
        return
    pip = [str(folder / "bin" / "python"), "-m", "pip", "install"]
    chosen = oldest_pins(project) if oldest else pins_that_can_be_met(pip, pins.split())
    constraints = folder / "constraints.txt"
    constraints.write_text("\n".join(chosen))
    target = "{}[{}]".format(ROOT, ",".join(extras))
    if subprocess.call([*pip, "--constraint", str(constraints), "--editable", target]):
        sys.exit("error: pip could not install the project. Its reason is above.")
    for stamp in stamps:
        stamp.write_text(wanted)


if __name__ == "__main__":
    main(sys.argv[1:])
