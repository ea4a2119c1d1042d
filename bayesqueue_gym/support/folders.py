"""Where the package's sources and its caches are."""

import contextlib
import hashlib
import os
from pathlib import Path

PACKAGE = Path(__file__).parent.parent


def source_folders() -> dict[str, Path]:
    """The folder of the package, and of each subpackage that a clone keeps beside it."""
    folders = {"bayesqueue_gym": PACKAGE}
    for name in ("agents", "train"):
        is_inside = (PACKAGE / name).is_dir()
        folders[f"bayesqueue_gym.{name}"] = (PACKAGE if is_inside else PACKAGE.parent) / name
    return folders


def cache_folder() -> Path:
    """Where solved optima and tables are cached. With no home folder it raises ``RuntimeError``."""
    if chosen := os.environ.get("BAYESQUEUE_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesqueue"


def kernel_folders(source: Path) -> list[Path]:
    """Where the compiled kernels of a source file may be cached, in order of preference.

    Each installation has folders of its own, since saving a kernel deletes the copies that were
    compiled from other versions of the code.
    """
    installation = "kernels-" + hashlib.sha256(os.fsencode(PACKAGE)).hexdigest()[:12]
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    folders = [Path(chosen, installation) if chosen else source.with_name("__pycache__")]
    with contextlib.suppress(RuntimeError):
        folders.append(cache_folder() / installation)
    return folders
