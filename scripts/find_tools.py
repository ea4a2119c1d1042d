"""Finding the newest Python, and other programs that pip cannot install."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from prepare_venv import LEAST, ROOT, say, version_of

TOOLS = ROOT / "build" / "tools"


def program_from_conda_forge(name):
    """The newest release of a program, or None if there is no installer to get it with."""
    installer = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if installer is None:
        return None
    prefix = TOOLS / name
    verb = "update" if (prefix / "conda-meta").is_dir() else "create"
    say(f"Getting the newest {name} from conda-forge")
    options = ["--yes", "--quiet", "--prefix", str(prefix), "--override-channels"]
    if subprocess.call([installer, verb, *options, "--channel", "conda-forge", name]):
        sys.exit(f"error: {Path(installer).name} could not install {name}. Its reason is above.")
    folders = prefix / "bin", prefix, prefix / "Library" / "bin"  # The last two are Windows'.
    return shutil.which(name, path=os.pathsep.join(map(str, folders)))


def installed_pythons():
    """Those on the path under a versioned name, and those that pyenv keeps."""
    on_path = (shutil.which(f"python3.{minor}") for minor in range(LEAST[1], 40))
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    return [sys.executable, *on_path, *pyenv.glob("versions/3.*/bin/python")]


def newest_python():
    """The newest interpreter to be had. Trying the project's least version would prove nothing."""
    found = filter(None, [program_from_conda_forge("python"), *installed_pythons()])
    versions = {python: version_of(python) or () for python in found}
    newest = max(versions, key=versions.get)
    if versions[newest] <= LEAST:
        sys.exit(
            "error: found no Python newer than {}.{}. Install one, or micromamba or conda to get "
            "it with. Or choose: python3.14 scripts/run.py TASK --this-python".format(*LEAST)
        )
    say("The newest Python is {}.{}".format(*versions[newest]))
    return newest
