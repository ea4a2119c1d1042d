"""Running the same code under this checkout and under the release, which git supplies."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "d04ce19"


@contextlib.contextmanager
def released_tree(commit: str) -> Iterator[Path]:
    packages = ["bayesqueue_gym", "agents", "train"]
    archive = subprocess.check_output(["git", "archive", commit, *packages], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def last_number(tree: Path, code: str, caches: str | None = None) -> float:
    """What the code prints last, in a fresh Python that imports the package from ``tree``.

    ``caches`` is a folder to use in place of the usual ones.
    """
    folders = {"NUMBA_CACHE_DIR": caches, "BAYESQUEUE_CACHE": caches} if caches else {}
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=tree, env=os.environ | folders, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return float(done.stdout.split()[-1])
