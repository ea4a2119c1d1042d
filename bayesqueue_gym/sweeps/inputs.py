"""Which files a user's policy reads, so that a sweep can tell when its result is stale."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bayesqueue_gym.catalogue.policy_files import neighbour_files
from bayesqueue_gym.system import storage

Stamps = dict[str, str]
"""For each path, a hash of its content or its listing; "" where there was nothing."""

_recordings: list[tuple[Stamps, set[str]]] = []


def stamp(path: str) -> str:
    """A path that ends in a separator stands for that folder's listing."""
    try:
        if path.endswith(os.sep):
            names = (entry.name for entry in Path(path).iterdir())
            return storage.content_key(sorted(set(names) - {"__pycache__"}))
        if not Path(path).is_file():
            return ""
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except (OSError, ValueError):
        return ""


def first_change(stamps: Mapping[str, str]) -> str | None:
    return next((path for path, known in stamps.items() if stamp(path) != known), None)


@contextlib.contextmanager
def recorded_inputs() -> Iterator[Stamps]:
    """Stamp what Python opens or lists inside the block, as it is when first read.

    Compiled code and other processes read unseen, and so does a test of whether a file exists.
    To catch most of that, any path that the policy's source spells out is stamped too.
    """
    _listen()
    stamps: Stamps = {}
    written: set[str] = set()
    _recordings.append((stamps, written))
    try:
        yield stamps
    finally:
        _recordings.pop()
    for source in neighbour_files().values():
        for path in {str(source), *_paths_named_in(source)} - written - stamps.keys():
            stamps[path] = stamp(path)


def _paths_named_in(source: Path) -> set[str]:
    try:
        nodes = ast.walk(ast.parse(source.read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return set()
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    names = [text for text in texts if len(text) < 250 and text.isprintable() and Path(text).suffix]
    return {str(folder / name) for name in names for folder in (source.parent, Path.cwd())}


@functools.cache
def _listen() -> None:
    """Python cannot remove an audit hook, so there is one, and it idles between recordings."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    ours = Path(storage.__file__).parent
    ignored = tuple(
        f"{folder}{os.sep}"
        for folder in (
            *libraries,
            *(ours, (ours / "agents").resolve(), (ours / "train").resolve()),
            *(site.getusersitepackages(), storage.cache_folder()),
            *(os.environ.get("NUMBA_CACHE_DIR") or "/dev", "/dev", "/proc", "/sys"),
        )
    )

    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if not _recordings or event not in ("open", "os.listdir", "os.scandir"):
            return
        searching = event != "open" and "importlib" in sys._getframe(1).f_code.co_filename
        if isinstance(arguments[0], int) or searching:  # Imports list every folder on the path.
            return
        path = str(Path(os.fsdecode(arguments[0] or ".")).absolute())
        if path.endswith(".pyc"):
            with contextlib.suppress(ValueError):
                path = importlib.util.source_from_cache(path)
        path += "" if event == "open" else os.sep
        stamps, written = _recordings[-1]
        if path in stamps or path in written or path.startswith(ignored):
            return
        written.add(path)  # Stamping opens it again.
        if event != "open" or not arguments[2] & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            stamps[path] = stamp(path)

    sys.addaudithook(hear)
