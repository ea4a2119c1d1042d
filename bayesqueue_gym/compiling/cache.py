"""The disk cache of kernels: numba's, made safe for code that calls across files.

numba stamps a kernel with its own file only, and would keep stale code from a callee. Its index
can also point at another version's machine code, after a failed or a concurrent write. Here there
is no index: a file is named for all that it depends on, appears whole or not at all, and has a
checksum. A cache that cannot be read or written costs a compilation and nothing else.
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
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from bayesqueue_gym.compiling.sources import is_ours, source_digest, was_edited

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DISABLE_INTEL_SVML")
"""Those of numba's that change the machine code."""


def _modules_of(kinds: Any) -> Iterator[str]:
    """A named tuple among a kernel's arguments brings its methods along."""
    for kind in kinds:
        if isinstance(kind, types.BaseNamedTuple):
            yield kind.instance_class.__module__
        if isinstance(kind, types.BaseTuple):
            yield from _modules_of(kind)


class _Files:
    """numba's ``key`` holds the signature, the processor and the kernel's bytecode."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder, self._module = Path(folder), function.__module__
        python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
        self._name = f"{self._module.partition('.')[2]}.{function.__name__}.{python}"

    def path(self, key: Any) -> Path:
        versions = numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        described = repr(([kind.name for kind in key[0]], key[1:], versions, settings))
        variant = hashlib.sha256(described.encode()).hexdigest()[:16]
        own, brought = source_digest(self._module), source_digest(*_modules_of(key[0]))
        return self._folder / f"{self._name}.{own}.{variant}.{brought}.nbc"

    def load(self, key: Any) -> Any:
        content = self.path(key).read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        stored_key, data = pickle.loads(content[32:])
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        modules, path = [self._module, *_modules_of(key[0])], self.path(key)
        if not all(map(is_ours, modules)) or was_edited(*modules):  # No hash covers a user's rule.
            return
        content, partial = dumps((key, data)), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        own, variant = path.name.split(".")[-4:-2]
        for other in self._folder.glob(f"{glob.escape(self._name)}.*.nbc"):
            if other != path and (own not in other.name or variant in other.name):
                other.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{glob.escape(self._name)}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """It raises ``RuntimeError`` where no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self._cache_path, function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A missing file, or a pickle that names what is gone.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
