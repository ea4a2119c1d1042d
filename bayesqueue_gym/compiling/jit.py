"""How code is compiled and cached.

Python calls a ``kernel``, and kernels call ``routine`` and ``inline`` functions, and those of
``stages``. Python validates and allocates, so numba can drop reference counting. A lane's
arithmetic is never reordered, and fused only by ``fma``, so it gives the same bits whether it runs
in a SIMD register or alone. A *lane* is one of the episodes that run side by side.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from bayesqueue_gym.compiling.cache import CodeCache
from bayesqueue_gym.compiling.pipeline import InlinedLibrary, LeanCompiler, compile_function
from bayesqueue_gym.compiling.stages import VARIANTS, variants_called_by

Function = TypeVar("Function", bound=Callable[..., Any])
Argument = TypeVar("Argument")

Mutable = Annotated[Argument, "mutable"]
"""Marks an argument that compiled code may write to. It only reads the others."""

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""``NUMBA_DISABLE_JIT=1`` runs every kernel as plain Python, for a debugger."""


class _KernelCache(NullCache):  # type: ignore[misc]
    """A ``CodeCache``, as numba's dispatcher uses one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._cache = CodeCache(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (stored := self._cache.load(signature)) is None:
            return None
        reduced, callees = stored
        VARIANTS.update(callees)
        return CompileResult._rebuild(context, *reduced)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # Those are addresses in this process.
            self._cache.save(signature, (compiled._reduce(), variants_called_by(compiled.library)))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if INTERPRETED:  # Random streams rely on integers that wrap around, of which numpy would warn.
        return np.errstate(all="ignore")(function)
    # These options turn off reference counting, checks for division by 0, and the wrapper for C.
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(nogil=True, pipeline_class=LeanCompiler, **options)(function)
    dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


class Pinned:
    """A kernel whose arguments always have the types of its first call's.

    Later calls skip numba's check of those types, which takes longer than one lane's step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel = function
        self.call = function if INTERPRETED else self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        dispatcher: Any = self._kernel
        self.call = dispatcher.compile(tuple(map(dispatcher.typeof_pyval, arguments)))
        return self.call(*arguments)


def specialized(function: Function, body: Callable[..., Any], *, inlined: bool = True) -> Function:
    """Let kernels call ``function``. What they run is the function ``body(*argument types)``.

    Python can still call it, and then runs it as it is written.
    """

    @functools.cache
    def compiled(*argument_types: Any) -> Any:
        library = InlinedLibrary(cpu_target.target_context.codegen(), function.__name__)
        return compile_function(body(*argument_types), argument_types, library, inlined=inlined)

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


def method(name: str, *, inlined: bool = True) -> Callable[..., Any]:
    """``method("f")(owner, x)`` is ``owner.f(x)``, for a named tuple, in compiled code too.

    The owner's class is known when a kernel compiles, so the kernel holds that class's code alone.
    """

    def call(owner: Any, *arguments: Any) -> Any:
        return getattr(owner, name)(*arguments)

    call.__name__ = name
    return specialized(call, lambda owner, *_: getattr(owner.instance_class, name), inlined=inlined)


def _select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = context.unify_types(types.unliteral(yes), types.unliteral(no))

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        chosen = builder.select(*given)
        # Without a freeze instruction, LLVM turns x[i] = select(test, y, x[i]) into a masked
        # store, which is slow on AMD processors.
        frozen = ir.Instruction(builder.block, chosen.type, "freeze", [chosen])
        builder._insert(frozen)
        return frozen

    return kind(types.boolean, kind, kind), build


select: Any = (lambda test, yes, no: yes if test else no) if INTERPRETED else intrinsic(_select)
"""``select(test, yes, no)`` is ``yes if test else no`` with no branch, so that loops vectorize."""


@intrinsic  # type: ignore[untyped-decorator]
def _fmuladd(context: Any, a: Any, b: Any, c: Any) -> Any:
    kind = context.unify_types(a, b, c)

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        number = given[0].type
        shape = ir.FunctionType(number, [number] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [number], shape), given
        )

    return kind(kind, kind, kind), build


def fma(a: Any, b: Any, c: Any) -> Any:
    """The fused multiply-add of floats. Compiled, it is rounded once where the processor can."""
    return a * b + c


specialized(fma, lambda *_: lambda a, b, c: _fmuladd(a, b, c))
