"""Which files a user's policy reads, so that a sweep can tell when its result is stale."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesqueue_gym.experiments.catalogue.policy_files import neighbour_files
from bayesqueue_gym.support import folders, storage

Stamps = dict[str, str]
"""For each path, a hash of its content or its listing; "" where there was nothing."""

_COMPILED = re.compile(r"__pycache__|torchinductor_|kernels-[0-9a-f]{12}|\.nb[ic]$")
"""What Python, torch, this package and numba keep of compiled code, the user's own included."""
_STAMP_LENGTH = 20
"""A file's stamp has this many hexadecimal digits of its hash."""
_PATH_LENGTH_LIMIT = 250
"""A string in a policy's source is taken for a path only if it is shorter than this."""
_OPEN_FLAGS = 2
"""The place of the flags in the arguments of the audit event ``open``: path, mode and flags."""


@dataclass
class _Recording:
    stamps: Stamps = field(default_factory=dict)
    seen: set[str] = field(default_factory=set)
    """The paths that were read, or written anew."""
    appended: set[str] = field(default_factory=set)
    """The paths that were opened for appending. What they held before may still be read."""


_recordings: list[_Recording] = []


def stamp(path: str) -> str:
    """Hash a file's content, or a folder's listing if the path ends in a separator."""
    try:
        if path.endswith(os.sep):
            entries = Path(path).iterdir()
            return storage.content_key(sorted(x.name for x in entries if not _is_cached(str(x))))
        if not Path(path).is_file():
            return ""
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_STAMP_LENGTH]
    except (OSError, ValueError):
        return ""


def first_change(stamps: Mapping[str, str]) -> str | None:
    """The first path whose stamp differs now. Stored stamps of compiled code are ignored."""
    inputs = (path for path in stamps if not _is_cached(path))
    return next((path for path in inputs if stamp(path) != stamps[path]), None)


def is_input(path: str) -> bool:
    """Whether a file is the user's, and no part of a library, of this package or of a cache."""
    return not (_lies_in(path, _installed_folders()) or _is_cached(path))


def _is_cached(path: str) -> bool:
    caches = [os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR")]
    with contextlib.suppress(RuntimeError):  # There may be no home folder.
        caches.append(str(folders.cache_folder()))
    # A cache may be set to the working folder, which holds the user's files too.
    apart = (cache for cache in caches if cache and not _lies_in(str(Path.cwd()), [cache]))
    return bool(_COMPILED.search(path)) or _lies_in(path, apart)


@functools.cache
def _installed_folders() -> list[str | Path]:
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    ours = folders.source_folders().values()
    return [*libraries, site.getusersitepackages(), *ours, "/dev", "/proc", "/sys"]


def _lies_in(path: str, parents: Iterable[str | Path]) -> bool:
    """Whether the path lies in one of these folders.

    A folder counts under its own name, and under the one that its links lead to.
    """
    spellings = (spell(x) for x in parents for spell in (os.path.abspath, os.path.realpath))
    return any(map(Path(path).is_relative_to, spellings))


@contextlib.contextmanager
def recorded_inputs() -> Iterator[Stamps]:
    """Stamp what Python opens or lists inside the block, as it is when first read.

    Compiled code and other processes read unseen, and so does a test of whether a file exists.
    To catch most of that, any path that the policy's source spells out is stamped too.
    """
    _listen()
    recording = _Recording()
    _recordings.append(recording)
    try:
        yield recording.stamps
    finally:
        _recordings.pop()
    # The sources are the policy's file and the user's modules that it imports.
    for source in neighbour_files().values():
        for path in {str(source), *_paths_named_in(source)} - recording.seen - recording.appended:
            recording.stamps[path] = stamp(path)


def _paths_named_in(source: Path) -> set[str]:
    try:
        nodes = ast.walk(ast.parse(source.read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return set()
    texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    names = [
        text
        for text in texts
        if len(text) < _PATH_LENGTH_LIMIT and text.isprintable() and Path(text).suffix
    ]
    return {str(folder / name) for name in names for folder in (source.parent, Path.cwd())}


@functools.cache
def _listen() -> None:
    """Install one audit hook. Python cannot remove a hook, so it idles between recordings."""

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
        if event == "open":
            flags = arguments[_OPEN_FLAGS]
        else:
            path += os.sep
            flags = os.O_RDONLY
        recording = _recordings[-1]
        if path in recording.seen or not is_input(path):
            return
        if flags & os.O_APPEND and flags & os.O_WRONLY:
            recording.appended.add(path)
            return
        recording.seen.add(path)  # This comes first, since stamping opens the file again.
        if not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            recording.stamps[path] = stamp(path)

    sys.addaudithook(hear)
