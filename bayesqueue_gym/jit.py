"""How code is compiled and cached.

Compiled code never allocates: Python validates and allocates, and a kernel sees only arrays. That
lets numba drop reference counting. The simulator never reorders arithmetic, so a lane gives the
same bits whether it runs in a SIMD register or alone.
"""

import contextlib
import glob
import hashlib
import math
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import overload

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""``NUMBA_DISABLE_JIT=1`` runs every kernel as plain Python, for a debugger."""

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def aligned_zeros(*shape: int, dtype: npt.DTypeLike = np.float64) -> Array:
    """An array that starts on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape)
    room = np.zeros(size + 16, dtype)
    skip = -room.ctypes.data % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


def _hash_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("**/*.py")):
        source = path.read_bytes()
        if b"bayesqueue_gym.jit import" in source and path.parent.name not in ("agents", "train"):
            digest.update(source)
    return digest.hexdigest()


_DIGEST = _hash_sources()


def source_digest() -> str:
    """A hash of every module that holds compiled code or the constants that it reads."""
    return _DIGEST


class _CacheFiles:
    """Where numba keeps one kernel: a file for each signature, named for all that it depends on.

    numba's own index can point at another version's machine code, after a failed or a concurrent
    write. Here there is no index, a file appears whole or not at all, and it has a checksum.
    """

    def __init__(self, folder: str, kernel_name: str) -> None:
        self._folder, self._name = Path(folder), kernel_name
        self._stem = f"{kernel_name}.{_DIGEST[:16]}"

    def _path(self, key: Any) -> Path:
        settings = numba.__version__, np.__version__, bool(numba.config.BOUNDSCHECK)
        variant = hashlib.sha256(repr((key, settings)).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        stored_key, data = pickle.loads(content[32:])
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        if _hash_sources() != _DIGEST:  # Edited meanwhile, so this code may be of either version.
            return
        content, partial = dumps((key, data)), self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)
        for other in self._folder.glob(f"{glob.escape(self._name)}.*.nb?"):
            if not other.name.startswith(self._stem):
                other.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{glob.escape(self._stem)}.*"):
            path.unlink(missing_ok=True)


class _PackageCache(FunctionCache):  # type: ignore[misc]
    """numba's disk cache, made safe for kernels that call across files.

    numba stamps a kernel with its own file only, and would keep stale code from a callee. A cache
    that cannot be read or written costs a compilation and nothing else.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}.py{sys.version_info.minor}"
        self._cache_file = _CacheFiles(self._cache_path, name.removeprefix("bayesqueue_gym."))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A missing file, or a pickle that names what is gone.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if INTERPRETED:  # Random streams rely on integers that wrap around.
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        dispatcher._cache = _PackageCache(function)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """Compile a function that only other compiled code may call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small function into its callers, so that their loops can vectorize."""
    return cast(Function, numba.njit(forceinline=True, **OPTIONS)(function))


def template(function: Function) -> Function:
    """Paste a function with loops into its callers before LLVM sees it.

    Its loops are then optimized once, with the caller's constants. Under ``inline`` they would
    arrive already lowered, and no longer vectorize.
    """
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


def fused(function: Function) -> Function:
    """As ``inline``, with each product and sum rounded once where the processor can."""
    return cast(Function, numba.njit(forceinline=True, fastmath={"contract"}, **OPTIONS)(function))


def in_python(compiled: Function) -> Function:
    """The function as it was written, which Python can call without compiling it."""
    return cast(Function, getattr(compiled, "py_func", compiled))


class ByType:
    """A function for compiled code, whose body is chosen by its first argument's named tuple.

    The choice is made at compile time, so a kernel holds only the body that it uses, and unlike a
    kernel that takes a function, it can be cached.
    """

    def __init__(self, name: str) -> None:
        self._bodies: dict[type, Any] = {}

        def call(*arguments: Any) -> Any:
            return self._bodies[type(arguments[0])](*arguments)

        def select(*types: Any) -> Any:
            body = self._bodies[types[0].instance_class]
            return lambda *types: body(*types)

        call.__name__ = call.__qualname__ = name
        overload(call, jit_options=OPTIONS, strict=False)(select)
        self.call: Callable[..., Any] = call

    def register(self, kind: type) -> Callable[[Function], Function]:
        def decorate(function: Function) -> Function:
            self._bodies[kind] = compiled = routine(function)
            return compiled

        return decorate
