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
RELEASE = "3c7f1b6"


@contextlib.contextmanager
def released_tree() -> Iterator[Path]:
    packages = ["bayesqueue_gym", "agents", "train"]
    archive = subprocess.check_output(["git", "archive", RELEASE, *packages], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def last_number(tree: Path, code: str, empty_caches: bool = False) -> float:
    """What the code prints last, in a fresh Python that imports the package from ``tree``."""
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "BAYESQUEUE_CACHE": empty} if empty_caches else {}
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=tree,
            env=os.environ | caches,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return float(done.stdout.split()[-1])
