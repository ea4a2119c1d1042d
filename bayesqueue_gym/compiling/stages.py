"""Stages: compiled functions that are called by address, and so are compiled once.

An ``inline`` function is compiled again as a part of each of its callers. A ``stage`` has machine
code of its own, for each list of argument types that it is called with. Each such list is a
*variant*. A caller holds only a stub, which asks Python for the variant's address on its first call
and then keeps it. That is lazy binding, as in a dynamic linker. So what a scenario never calls is
never compiled, and a cached caller holds no address from another process.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from bayesqueue_gym.compiling.cache import CodeCache
from bayesqueue_gym.compiling.pipeline import KernelLibrary, compile_function

Function = TypeVar("Function", bound=Callable[..., Any])

_RETURN_TYPES: dict[Any, Any] = {
    None: types.none,
    bool: types.boolean,
    tuple[float, float]: types.UniTuple(types.float64, 2),
}
"""A caller is compiled before its stage, so it takes the result's type from the annotation."""


class Variant(NamedTuple):
    stage: str
    argument_types: tuple[Any, ...]

    @property
    def number(self) -> int:
        """It is the same in every process, so a cached stub can hold it."""
        described = repr([self.stage, *(kind.name for kind in self.argument_types)])
        return int(hashlib.sha256(described.encode()).hexdigest()[:15], 16)


STAGES: dict[str, "Stage"] = {}
VARIANTS: dict[int, Variant] = {}
"""Those that have a stub in any code that this process has compiled or loaded, by number."""


class Stage:
    """The machine code of one function's variants."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function  # numba's name, which listeners to its events read.
        self.name = _full_name(function)
        self.return_type = _RETURN_TYPES[inspect.signature(function).return_annotation]
        self._cache = CodeCache(function)
        self._loaded: dict[tuple[Any, ...], tuple[Any, str]] = {}
        """The library of each variant, which must outlive its callers, and its name in there."""

    def address(self, argument_types: tuple[Any, ...]) -> int:
        with global_compiler_lock:
            if argument_types not in self._loaded:
                found = self._load(argument_types) or self._compile(argument_types)
                self._loaded[argument_types] = found
            library, symbol = self._loaded[argument_types]
            return int(library.get_pointer_to_function(symbol))

    def _load(self, argument_types: tuple[Any, ...]) -> tuple[Any, str] | None:
        if (stored := self._cache.load(argument_types)) is None:
            return None
        machine_code, symbol, callees = stored
        VARIANTS.update(callees)
        return cpu_target.target_context.codegen().unserialize_library(machine_code), symbol

    def _compile(self, argument_types: tuple[Any, ...]) -> tuple[Any, str]:
        library = KernelLibrary(cpu_target.target_context.codegen(), self.name)
        library.enable_object_caching()
        with event.trigger_event("numba:compile", {"dispatcher": self, "args": argument_types}):
            compiled = compile_function(self.py_func, argument_types, library, self.return_type)
            library.get_pointer_to_function(symbol := compiled.fndesc.llvm_func_name)
        if not library.has_dynamic_globals:  # Those are addresses in this process.
            stored = library.serialize_using_object_code(), symbol, variants_called_by(library)
            self._cache.save(argument_types, stored)
        return library, symbol


def variants_called_by(library: Any) -> dict[int, Variant]:
    """A stub keeps its address in a global variable, whose name has the variant's number."""
    names = " ".join(variable.name for variable in library._final_module.global_variables)
    return {int(n): VARIANTS[int(n)] for n in re.findall(r"address_of_variant_(\d+)", names)}


def address_of_variant(number: int) -> int:
    variant = VARIANTS[number]
    return STAGES[variant.stage].address(variant.argument_types)


def compile_all_variants() -> None:
    """Compile or load each variant that has a stub, and then those that these call."""
    done: set[int] = set()
    while waiting := VARIANTS.keys() - done:
        for number in sorted(waiting):
            address_of_variant(number)
        done |= waiting


def stage_of(function: Callable[..., Any]) -> Stage:
    return STAGES[_full_name(function)]


def _full_name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__qualname__}"


def stage(function: Function) -> Function:
    """A function that compiled code calls by its address. Python runs it as it is written."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = Stage(function)
    STAGES[compiled.name] = compiled

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, argument_types: Any, keywords: Any) -> Any:
            return None if keywords else compiled.return_type(*map(types.unliteral, argument_types))

    def stub(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        variant = Variant(compiled.name, tuple(signature.args))
        VARIANTS[variant.number] = variant
        name = f"address_of_variant_{variant.number}"
        if (kept := builder.module.globals.get(name)) is None:
            kept = ir.GlobalVariable(builder.module, cgutils.intp_t, name)
            kept.linkage, kept.initializer = "internal", cgutils.intp_t(0)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(kept))):
            number = cgutils.intp_t(variant.number)
            builder.store(ask_python(context, builder, address_of_variant, number), kept)
        return call_address(context, builder, builder.load(kept), signature, arguments)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(stub)
    return function


def ask_python(context: Any, builder: Any, function: Any, number: Any) -> Any:
    """Emit a call of a Python function, from a whole number to an address.

    If that raises, as on Ctrl-C, the exception passes through the compiled code.
    """
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    callee = python.unserialize(python.serialize_object(function))
    argument = python.long_from_ssize_t(number)
    result = python.call_function_objargs(callee, [argument])
    python.decref(callee)
    python.decref(argument)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
        python.gil_release(lock)
        context.call_conv.return_exc(builder)
    address = python.number_as_ssize_t(result)
    python.decref(result)
    python.gil_release(lock)
    return address


def call_address(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    convention, result_type = context.call_conv, signature.return_type
    shape = convention.get_function_type(result_type, signature.args)
    callee = builder.inttoptr(address, shape.as_pointer())
    status, result = convention.call_function(
        builder, callee, result_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result
