"""How code is compiled and cached.

Compiled code never allocates: Python validates and allocates, and a kernel sees only arrays. That
lets numba drop reference counting. The simulator never reorders arithmetic, so a lane gives the
same bits whether it runs in a SIMD register or alone.
"""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt
from numba.core.caching import FunctionCache
from numba.extending import overload

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def aligned_zeros(*shape: int, dtype: npt.DTypeLike = np.float64) -> Array:
    """An array that starts on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape)
    room = np.zeros(size + 16, dtype)
    skip = -room.ctypes.data % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


@functools.cache
def source_digest() -> str:
    """A hash of every module that holds compiled code or the constants that it reads."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("**/*.py")):
        source = path.read_bytes()
        if b"bayesqueue_gym.jit import" in source and path.parent.name not in ("agents", "train"):
            digest.update(source)
    return digest.hexdigest()


class _PackageCache(FunctionCache):  # type: ignore[misc]
    """numba's disk cache, made safe for kernels that call across files.

    numba stamps a kernel with its own file only, and would keep stale code from a callee. A cache
    that cannot be read or written costs a compilation and nothing else.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (source_digest(), bool(numba.config.BOUNDSCHECK))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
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


def by_type(generic: Callable[..., Any]) -> Callable[[type], Callable[[Function], Function]]:
    """Let compiled code choose the body of ``generic`` by its first argument's named tuple.

    The choice is made at compile time, so a kernel holds only the body that it uses, and unlike a
    kernel that takes a function, it can be cached. Returns a decorator that registers a body.
    """
    bodies: dict[type, Any] = {}

    def select(*types: Any) -> Any:
        body = bodies[types[0].instance_class]
        return lambda *types: body(*types)

    overload(generic, jit_options=OPTIONS, strict=False)(select)

    def register(kind: type) -> Callable[[Function], Function]:
        def decorate(function: Function) -> Function:
            bodies[kind] = compiled = routine(function)
            return compiled

        return decorate

    return register
