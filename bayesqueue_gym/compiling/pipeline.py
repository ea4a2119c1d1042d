"""numba's compiler, less the work that this package's code has no use for."""

import copy
import functools
import gc
import threading
import time
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, config, event
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

from bayesqueue_gym.compiling.sources import is_ours
from bayesqueue_gym.compiling.working_space import free_at_returns
from bayesqueue_gym.support import progress

_COMPILING = "BayesQueue is compiling, once. `bayesqueue compile` does all of that ahead."
_UNNEEDED = {
    *("with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function"),
    *("inline_inlinables", "inline_overloads", "find_literally", "literal_unroll"),
    *("LiteralPropagation", "nopython_rewrites", "rewrite_semantic_constants"),
}
"""The passes for closures, ``with`` blocks, literals and array expressions."""


@functools.cache
def _typing_context() -> Any:
    """numba's, with a memory of the calls that it has resolved."""
    context = copy.copy(cpu_target.typing_context)
    resolve = context.resolve_function_type
    remembered = functools.cache(lambda function, arguments: resolve(function, arguments, {}))
    context.resolve_function_type = lambda function, arguments, keywords: (
        resolve(function, arguments, keywords) if keywords else remembered(function, (*arguments,))
    )
    return context


class LeanCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _typing_context()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [step for step in manager.passes if step[0].name() not in _UNNEEDED]
        manager._ENFORCING = False
        if self.state.library is None:
            self.state.library = KernelLibrary(self.state.targetctx.codegen(), "kernel")
            self.state.library.enable_object_caching()
        return [manager]


class KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Optimized once. numba's first round of passes is for reference counts, which it has not."""

    def add_ir_module(self, module: Any) -> None:
        free_at_returns(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))
        options.loop_vectorization = bool(config.LOOP_VECTORIZE)
        options.slp_vectorization = bool(config.SLP_VECTORIZE)
        # Loops over lanes gain nothing by unrolling, and take longer to build with it.
        options.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class InlinedLibrary(KernelLibrary):
    """Code that is only ever linked into a kernel.

    numba would optimize each function and make machine code for it, and do so again inside each
    caller, at every depth. That would take most of the time, so here it happens once.
    """

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compile_function(
    function: Callable[..., Any],
    argument_types: tuple[Any, ...],
    library: KernelLibrary,
    return_type: Any = None,
    inlined: bool = False,
) -> Any:
    """Compile a function that only compiled code calls, into the library."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
    # A slip in a user's rule must not end the process, and that rule may use all of numba.
    is_users = not is_ours(function.__module__)
    flags.boundscheck = is_users
    return compiler.compile_extra(
        cpu_target.typing_context,
        cpu_target.target_context,
        function,
        argument_types,
        return_type,
        flags,
        {},
        library,
        compiler.Compiler if is_users else LeanCompiler,
    )


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that it is compiling, when a second has gone into that.

    It also pauses the garbage collector, which would search the compiler's objects over and over.
    """

    def __init__(self) -> None:
        self._patience = progress.PATIENCE

    def on_start(self, compilation: Any) -> None:
        if is_ours(compilation.data["dispatcher"].py_func.__module__):
            self._began = time.monotonic()
            self._timer = threading.Timer(self._patience, progress.say_once, [_COMPILING])
            self._timer.start()
            self._collecting = gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if is_ours(compilation.data["dispatcher"].py_func.__module__):
            if self._collecting:
                gc.enable()
            self._timer.cancel()
            self._timer.join()
            self._patience -= time.monotonic() - self._began


event.register("numba:compile", _Notice())
