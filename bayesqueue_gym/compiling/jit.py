"""How code is compiled and cached.

Python calls a ``kernel``, and kernels call ``routine`` and ``inline`` functions. Python validates
and allocates, so numba can drop reference counting. A lane's arithmetic is never reordered, and
fused only by ``fma``, so it gives the same bits whether it runs in a SIMD register or alone.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, compiler, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from bayesqueue_gym.compiling.cache import KernelCache
from bayesqueue_gym.compiling.pipeline import InlinedLibrary, LeanCompiler
from bayesqueue_gym.compiling.sources import is_ours

Function = TypeVar("Function", bound=Callable[..., Any])
Argument = TypeVar("Argument")

Mutable = Annotated[Argument, "mutable"]
"""Marks an argument that compiled code may write to. It only reads the others."""

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""``NUMBA_DISABLE_JIT=1`` runs every kernel as plain Python, for a debugger."""


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    if INTERPRETED:  # Random streams rely on integers that wrap around.
        return np.errstate(all="ignore")(function)
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(nogil=True, pipeline_class=LeanCompiler, **options)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def _compiled(dispatcher: Any, arguments: tuple[Any, ...]) -> Any:
    signature = tuple(map(dispatcher.typeof_pyval, arguments))
    if signature not in dispatcher.overloads:
        dispatcher.compile(signature)
    return dispatcher.overloads[signature]


class Pinned:
    """A kernel whose arguments always have the types of its first call's.

    Later calls skip numba's check of those types, which takes longer than one lane's step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel = function
        self.call = function if INTERPRETED else self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = _compiled(self._kernel, arguments).entry_point
        return self.call(*arguments)


def specialized(function: Function, body: Callable[..., Any], *, inlined: bool = True) -> Function:
    """Let kernels call ``function``. What they run is the function ``body(*argument types)``.

    Python can still call it, and then runs it as it is written.
    """

    @functools.cache
    def compiled(*argument_types: Any) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
        library, source = (
            InlinedLibrary(context.codegen(), function.__name__),
            body(*argument_types),
        )
        # A slip in a user's rule must not end the process, and that rule may use all of numba.
        flags.boundscheck = not is_ours(source.__module__)
        pipeline = compiler.Compiler if flags.boundscheck else LeanCompiler
        return compiler.compile_extra(
            *(cpu_target.typing_context, context, source, argument_types, None),
            *(flags, {}, library, pipeline),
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


def method(name: str, *, inlined: bool = True) -> Callable[..., Any]:
    """``method("f")(owner, x)`` is ``owner.f(x)``, for a named tuple, in compiled code too.

    The owner's class is known when a kernel compiles, so the kernel holds that class's code alone.
    """

    def call(owner: Any, *arguments: Any) -> Any:
        return getattr(owner, name)(*arguments)

    call.__name__ = name
    return specialized(call, lambda owner, *_: getattr(owner.instance_class, name), inlined=inlined)


def address_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Where a kernel's machine code for such arguments lies. ``call_at`` runs it.

    A kernel that calls another this way holds no copy of it, and so compiles sooner.
    """
    if INTERPRETED:
        return function
    compiled = _compiled(function, arguments)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _call_at(_: Any, address: Any, arguments: Any) -> Any:
    kinds = tuple(map(types.unliteral, arguments))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = context.call_conv.get_function_type(types.boolean, kinds)
        callee = builder.inttoptr(values[0], shape.as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        status, result = context.call_conv.call_function(
            builder, callee, types.boolean, kinds, given
        )
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return types.boolean(address, arguments), build


call_at: Any = (lambda function, given: function(*given)) if INTERPRETED else intrinsic(_call_at)
"""``call_at(address, arguments)``, with a tuple of the same types that ``address_of`` was given.

The kernel must return a ``bool``."""


def _select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = context.unify_types(types.unliteral(yes), types.unliteral(no))

    def build(_: Any, builder: Any, __: Any, given: Any) -> Any:
        # Unfrozen, x[i] = select(test, y, x[i]) becomes a masked store, which is slow on AMD.
        chosen = builder.select(*given)
        builder._insert(frozen := ir.Instruction(builder.block, chosen.type, "freeze", [chosen]))
        return frozen

    return kind(types.boolean, kind, kind), build


select: Any = (lambda test, yes, no: yes if test else no) if INTERPRETED else intrinsic(_select)
"""``yes if test else no`` with no branch. A loop that holds the latter may not vectorize."""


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
