"""Writing files whole or not at all, and the disk cache of costly solutions."""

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
_PARTIAL_FILES = f".{'[0-9a-f]' * 32}.partial"
"""The names under which ``atomic_file`` writes."""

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
    """Hold a folder against other writers. The system lets go when this process ends.

    A disk without locks gets a warning. A file that marked the folder as held would outlive a job
    that dies on another machine, and then nobody could go on with it.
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
    """Some network disks refuse to lock even a file that nobody else can open."""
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
    """Windows refuses to replace a file while anyone reads it, so wait a moment for a reader."""
    for _ in range(5):
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.1)
    source.replace(target)


@contextlib.contextmanager
def unless_open_elsewhere(path: Path) -> Iterator[Path]:
    """For a file that only repeats another: work goes on if, say, a spreadsheet holds it."""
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


def read_json(path: Path) -> dict[str, Any]:
    """Read what ``write_json`` wrote."""
    try:
        document = json.loads(path.read_bytes())
        version = document.pop("format_version")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: missing or damaged ({error}).") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version!r}, and this release reads {FORMAT_VERSION}. "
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
    writer.writerows([*(plain(row.get(c)) for c in columns), FORMAT_VERSION] for row in rows)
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
    return re.sub(r"[\W_]+", "-", name).strip("-")[:40] or "unnamed"


def content_key(*parts: Any) -> str:
    """A short hash of JSON-like content."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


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
    """The arrays cached under ``key``; None if absent or damaged. The archive's CRCs tell."""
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
