"""How code is compiled and cached.

Python calls a ``kernel``, and kernels call ``routine`` and ``inline`` functions. Python validates
and allocates, so numba can drop reference counting. Arithmetic is never reordered, so a lane gives
the same bits whether it runs in a SIMD register or alone.
"""

import contextlib
import functools
import gc
import glob
import hashlib
import importlib
import math
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
import numpy.typing as npt
from numba.core import cgutils, compiler, event, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

Array = npt.NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Argument = TypeVar("Argument")

Mutable = Annotated[Argument, "mutable"]
"""Marks an argument that compiled code may write to. It only reads the others."""

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""``NUMBA_DISABLE_JIT=1`` runs every kernel as plain Python, for a debugger."""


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
        compiled = b"gym.jit import" in source or path.parent.name in ("model", "families", "index")
        if compiled and path.parent.name not in ("agents", "train"):
            digest.update(source)
    return digest.hexdigest()


_DIGEST = _hash_sources()
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DISABLE_INTEL_SVML")
"""Those of numba's that change the machine code."""


def source_digest() -> str:
    """A hash of every module that holds compiled code, or that cached results depend on."""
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
        """numba's ``key`` has the signature, the processor and the bytecode."""
        versions = numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        variant = hashlib.sha256(repr((key, versions, settings)).encode()).hexdigest()[:16]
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
        python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
        name = f"{function.__module__}.{function.__qualname__}.{python}".replace("<locals>.", "")
        self._cache_file = _CacheFiles(self._cache_path, name.removeprefix("bayesqueue_gym."))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A missing file, or a pickle that names what is gone.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if all(map(_is_our_type, signature)):  # The hash does not cover a user's own rule.
            with contextlib.suppress(OSError):
                super().save_overload(signature, compiled)


def is_ours(definition: Any) -> bool:
    """Whether a class or function is part of this package."""
    return str(definition.__module__).startswith("bayesqueue_gym")


def _is_our_type(argument: Any) -> bool:
    own = not isinstance(argument, types.BaseNamedTuple) or is_ours(argument.instance_class)
    return own and all(map(_is_our_type, argument if isinstance(argument, types.BaseTuple) else ()))


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that it is compiling, when a second has gone into that.

    It also pauses the garbage collector, which would search the compiler's objects over and over.
    """

    def __init__(self) -> None:
        self._patience, self._said = 1.0, False

    def on_start(self, compilation: Any) -> None:
        if self._is_kernel(compilation):
            self._began, self._timer = time.monotonic(), threading.Timer(self._patience, self._say)
            self._timer.start()
            self._collecting = gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if self._is_kernel(compilation):
            if self._collecting:
                gc.enable()
            self._timer.cancel()
            self._timer.join()
            self._patience -= time.monotonic() - self._began

    def _is_kernel(self, compilation: Any) -> bool:
        return is_ours(compilation.data["dispatcher"].py_func)

    def _say(self) -> None:
        if not self._said and sys.stderr is not None:
            self._said = True
            print("BayesQueue is compiling for this kind of scenario, once.", file=sys.stderr)


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if INTERPRETED:  # Random streams rely on integers that wrap around.
        return np.errstate(all="ignore")(function)
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(nogil=True, **options)(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable.
        dispatcher._cache = _PackageCache(function)
    return cast(Function, dispatcher)


class Pinned:
    """A kernel whose arguments always have the types of its first call's.

    Later calls skip numba's check of those types, which takes longer than one lane's step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel: Any = function
        self.call = function if INTERPRETED else self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        signature = tuple(map(self._kernel.typeof_pyval, arguments))
        self.call = self._kernel.compile(signature)
        return self.call(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _pin, (self._kernel.__module__, self._kernel.__name__)


def _pin(module: str, name: str) -> Pinned:
    return Pinned(getattr(importlib.import_module(module), name))


class _Unoptimized(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a kernel.

    numba would optimize each function and make machine code for it, and do so again inside each
    caller, at every depth. That would take most of the time, so here it happens once.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True


def specialized(
    function: Function, body: Callable[..., Any], *, inlined: bool = True, fuses: bool = False
) -> Function:
    """Let kernels call ``function``. What they run is the function ``body(*argument types)``.

    Python can still call it, and then runs it as it is written.
    """

    @functools.cache
    def compiled(*argument_types: Any) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
        flags.fastmath = FastMathOptions({"contract"} if fuses else False)
        library = _Unoptimized(context.codegen(), function.__name__)
        source = body(*argument_types)
        flags.boundscheck = not is_ours(source)  # A slip in a user's rule must not end the process.
        return compiler.compile_extra(
            cpu_target.typing_context, context, source, argument_types, None, flags, {}, library
        )

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, argument_types: Any, keywords: Any) -> Any:
            return None if keywords else compiled(*map(types.unliteral, argument_types)).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = compiled(*signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def routine(function: Function) -> Function:
    """A function that kernels call."""
    return specialized(function, lambda *_: function, inlined=False)


def inline(function: Function) -> Function:
    """A function that becomes part of its callers, so that loops see its constants."""
    return specialized(function, lambda *_: function)


def fused(function: Function) -> Function:
    """As ``inline``, with each product and sum rounded once where the processor can."""
    return specialized(function, lambda *_: function, fuses=True)


def method(name: str, *, inlined: bool = True) -> Callable[..., Any]:
    """``method("f")(owner, x)`` is ``owner.f(x)``, for a named tuple, in compiled code too.

    The owner's class is known when a kernel compiles, so the kernel holds that class's code alone.
    """

    def call(owner: Any, *arguments: Any) -> Any:
        return getattr(owner, name)(*arguments)

    call.__name__ = name
    return specialized(call, lambda owner, *_: getattr(owner.instance_class, name), inlined=inlined)


def address_of(function: Callable[..., None], *arguments: Any) -> Any:
    """Where a kernel's machine code for such arguments lies. ``call_at`` runs it.

    A kernel that calls another this way holds no copy of it, and so compiles sooner.
    """
    if INTERPRETED:
        return function
    dispatcher: Any = function
    signature = tuple(map(dispatcher.typeof_pyval, arguments))
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _call_at(_: Any, address: Any, arguments: Any) -> Any:
    kinds = tuple(map(types.unliteral, arguments))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = context.call_conv.get_function_type(types.none, kinds)
        callee = builder.inttoptr(values[0], shape.as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        status, nothing = context.call_conv.call_function(builder, callee, types.none, kinds, given)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return nothing

    return types.none(address, arguments), build


call_at: Any = (lambda function, given: function(*given)) if INTERPRETED else intrinsic(_call_at)
"""``call_at(address, arguments)``, with a tuple of the same types that ``address_of`` was given."""
