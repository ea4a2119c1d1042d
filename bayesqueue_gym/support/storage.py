"""Writing files whole or not at all, and the disk cache of costly solutions.

A file is written under a temporary name and then renamed, so no reader meets half of one. JSON, CSV
and array files carry ``FORMAT_VERSION``. The cache keeps named arrays, in one file for each key.
"""

import contextlib
import csv
import hashlib
import io
import json
import os
import re
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.support.folders import cache_folder

FORMAT_VERSION = 1
LOCK = ".lock"
"""The file in a folder that ``sole_writer`` locks."""
_PARTIAL_FILES = f".{'[0-9a-f]' * 32}.partial"
"""A glob for the temporary names under which ``atomic_file`` writes."""
_REPLACE_RETRIES = 5
_REPLACE_PAUSE = 0.1
"""``replace`` pauses for this many seconds before each retry, so that a reader can finish."""
_LONGEST_NAME = 40
"""``file_name`` cuts a name to this many characters."""
_KEY_DIGITS = 20
"""``content_key`` keeps this many hexadecimal digits of its hash."""

_cache_is_off = threading.Event()


def prepare_folder(folder: str | os.PathLike[str]) -> Path:
    """Create a destination folder and prove that it can be written, before any long work."""
    path = Path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write to this folder ({error.strerror}).") from None
    return path


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Lock a folder against other writers. The operating system unlocks it if this process dies.

    On a disk without locks, this only warns. A marker file would be no substitute: it would outlive
    a job that dies on another machine, and then nobody could resume that job.
    """
    from filelock import FileLock, Timeout

    with contextlib.ExitStack() as held:
        if _has_locks(folder):
            try:
                held.enter_context(FileLock(folder / LOCK, timeout=0))
            except Timeout:
                raise InputError(
                    f"{folder}: another command is writing to this folder. Wait for it, or choose "
                    "another."
                ) from None
        else:
            warnings.warn(
                f"{folder}: this disk has no locks, so run one command at a time in it.",
                stacklevel=3,
            )
        for leftover in folder.glob(_PARTIAL_FILES):  # They are from a writer that was killed.
            leftover.unlink(missing_ok=True)
        yield


def _has_locks(folder: Path) -> bool:
    """Whether the folder's disk can lock files. Some network disks refuse every lock."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def replace(source: Path, target: Path) -> None:
    """Rename ``source`` to ``target``. Windows refuses while the target is being read, so retry."""
    for _ in range(_REPLACE_RETRIES):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(_REPLACE_PAUSE)
    source.replace(target)


@contextlib.contextmanager
def unless_open_elsewhere(path: Path) -> Iterator[Path]:
    """Turn a refusal to write ``path`` into a warning, as when a spreadsheet has it open.

    Use this only for a file whose content is also stored in another.
    """
    try:
        yield path
    except PermissionError:
        warnings.warn(f"{path}: not updated. Close it in any other program.", stacklevel=3)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that replaces ``path`` only once it is complete and on disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def json_text(document: Mapping[str, Any]) -> str:
    """A document as strict JSON, led by the format version."""
    versioned = {"format_version": FORMAT_VERSION, **document}
    return json.dumps(versioned, indent=2, allow_nan=False) + "\n"


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_text(path, json_text(document))


def read_json(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """Read what ``write_json`` wrote, in any format version up to the ``newest``."""
    try:
        document = json.loads(path.read_bytes())
        version = document.pop("format_version")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: missing or damaged ({error}).") from None
    if version not in range(FORMAT_VERSION, newest + 1):
        raise InputError(
            f"{path}: format_version is {version!r}, and this release reads {newest}. "
            "Upgrade bayesqueue-gym."
        )
    return dict(document)


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def plain(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula else cell

    columns = [*dict.fromkeys(column for row in rows for column in row)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(plain, columns), "format_version"])
    for row in rows:
        cells = [plain(row.get(column)) for column in columns]
        writer.writerow([*cells, FORMAT_VERSION])
    return text.getvalue()


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_text(path, csv_text(rows))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic_file(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def read_arrays(path: Path) -> dict[str, npt.NDArray[Any]]:
    """Read what ``write_arrays`` wrote, whole and without unpickling."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def file_name(name: str) -> str:
    """A name reduced to letters, digits and hyphens, safe as part of a path."""
    return re.sub(r"[\W_]+", "-", name).strip("-")[:_LONGEST_NAME] or "unnamed"


def content_key(*parts: Any) -> str:
    """A short hash of JSON-like content."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:_KEY_DIGITS]


def _cache_path(key: str) -> Path:
    return cache_folder() / f"{key}.npz"


@contextlib.contextmanager
def without_cached_solutions() -> Iterator[None]:
    """Inside the block, no thread reads or writes the cache of solutions."""
    _cache_is_off.set()
    try:
        yield
    finally:
        _cache_is_off.clear()


def load_cached(key: str) -> dict[str, npt.NDArray[Any]] | None:
    """The arrays cached under ``key``, or None if they are absent or fail the zip's checksums."""
    if _cache_is_off.is_set():
        return None
    try:
        arrays = read_arrays(_cache_path(key))
        if arrays.pop("format_version") != FORMAT_VERSION or arrays.pop("key") != key:
            return None
    except Exception:  # zipfile and numpy raise many kinds of error on a damaged archive.
        return None
    return arrays


def store_cached(key: str, arrays: Mapping[str, Any]) -> None:
    """Cache arrays under ``key``. Without a writable folder they are just computed again."""
    if _cache_is_off.is_set():
        return
    with contextlib.suppress(OSError, RuntimeError):
        path = _cache_path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_arrays(path, {"key": key, **arrays})
