"""The disk cache of machine code. It stands in for numba's, which is unsafe for calls across files.

numba stamps a kernel with its own file only, and would keep stale code from a callee. Its index
can also point at another version's machine code, after a failed or a concurrent write. Here there
is no index: a file is named for all that it depends on, appears whole or not at all, and has a
checksum. A cache that cannot be read or written costs a compilation and nothing else.

Code is read from any of its folders, so a read-only one still serves. It is written to the
first that takes it.
"""

import contextlib
import glob
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import types
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from bayesqueue_gym.compiling.sources import is_ours, source_digest, was_edited
from bayesqueue_gym.support.folders import kernel_folders

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DISABLE_INTEL_SVML")
"""Those of numba's that change the machine code."""
_CHECKSUM_BYTES = 32


def _modules_of(kinds: Any) -> Iterator[str]:
    """A named tuple among a kernel's arguments brings its methods along."""
    for kind in kinds:
        if isinstance(kind, types.BaseNamedTuple):
            yield kind.instance_class.__module__
        if isinstance(kind, types.BaseTuple):
            yield from _modules_of(kind)
        elif hasattr(kind, "bound_values"):  # Those of a closure.
            yield from _modules_of([kind.bound_values])


class CodeCache:
    """The machine code of one function, with a file for each list of argument types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._folders = kernel_folders(Path(function.__code__.co_filename))
        python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
        self._name = f"{self._module.partition('.')[2]}.{function.__name__}.{python}"

    def load(self, argument_types: tuple[Any, ...]) -> Any:
        """What was saved for these types, or None."""
        cpu_target.target_context.refresh()
        name = self._file_name(argument_types)
        for folder in self._folders:
            # The file may be missing, or its pickle may name what is gone.
            with contextlib.suppress(Exception):
                stored_types, code = _read_checked(folder / name)
                if stored_types == argument_types:
                    return code
        return None

    def save(self, argument_types: tuple[Any, ...], code: Any) -> None:
        """A user's own code is not saved, since its edits would go unnoticed."""
        modules = [self._module, *_modules_of(argument_types)]
        if not all(map(is_ours, modules)) or was_edited(*modules):
            return
        name, content = self._file_name(argument_types), dumps((argument_types, code))
        for folder in self._folders:
            with contextlib.suppress(OSError):
                _write_checked(folder / name, content)
                self._remove_outdated(folder / name)
                return

    def _file_name(self, argument_types: tuple[Any, ...]) -> str:
        """``NAME.SOURCE.VARIANT.METHODS.nbc``. The last three are hashes of the function's source,
        of its argument types and the compiler, and of the source of those arguments' methods."""
        processor = cpu_target.target_context.codegen().magic_tuple()
        versions = numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        described = repr(([kind.name for kind in argument_types], processor, versions, settings))
        variant = hashlib.sha256(described.encode()).hexdigest()[:16]
        source, methods = source_digest(self._module), source_digest(*_modules_of(argument_types))
        return f"{self._name}.{source}.{variant}.{methods}.nbc"

    def _remove_outdated(self, path: Path) -> None:
        """Those are the files of another source, and those of this variant with other methods."""
        source, variant = path.name.split(".")[-4:-2]
        for other in path.parent.glob(f"{glob.escape(self._name)}.*.nbc"):
            if other != path and (source not in other.name or variant in other.name):
                other.unlink(missing_ok=True)


def can_be_written() -> bool:
    for folder in kernel_folders(Path(__file__)):
        with contextlib.suppress(OSError):
            _write_checked(probe := folder / f"{uuid.uuid4().hex}.probe", b"")
            probe.unlink()
            return True
    return False


def _read_checked(path: Path) -> Any:
    stored = path.read_bytes()
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        raise OSError(f"{path} is damaged.")
    return pickle.loads(content)


def _write_checked(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
