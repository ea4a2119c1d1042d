"""The memory behind ``records.scratch``, the temporary arrays of functions that numba compiles.

An array lasts until the function that asked for it returns. It is on the stack while it is small,
since that costs nothing. Beyond that it is on the heap, so no scenario is large enough to overflow
a thread's stack.

The functions here run at compile time, and emit the LLVM instructions that allocate and free.
``context`` is numba's target context, and ``builder`` is llvmlite's writer of instructions.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

CACHE_LINE = 64
"""Every array starts at a multiple of this many bytes."""
MOST_STACK_BYTES = 32 * 1024
"""A larger array than this goes on the heap.

A kernel has a dozen arrays at most at once, and a thread may have only 1 MB of stack.
"""

_BYTE = ir.IntType(8)
_POINTER = cgutils.voidptr_t
_INTP = cgutils.intp_t


def reserve(context: Any, builder: Any, size: Any) -> Any:
    """Emit the code for ``size`` bytes that start on a cache line, and return their address."""
    is_large = builder.icmp_signed(">", size, _INTP(MOST_STACK_BYTES))
    on_stack = builder.alloca(_BYTE, builder.select(is_large, _INTP(0), size))
    on_stack.align = CACHE_LINE
    address = cgutils.alloca_once_value(builder, on_stack)
    with builder.if_then(is_large, likely=False):
        builder.store(_on_heap(context, builder, size), address)
    return builder.load(address)


def _on_heap(context: Any, builder: Any, size: Any) -> Any:
    """Emit the code that takes ``size`` bytes from the heap, and return their aligned address.

    The memory's address is kept in a variable, which is null at first. So a request in a loop
    reuses the memory. ``free_at_returns`` finds these variables as the function's ``allocations``.
    """
    variable = cgutils.alloca_once(builder, _POINTER)
    vars(builder.function).setdefault("allocations", []).append(variable)
    signature = ir.FunctionType(_POINTER, [_POINTER, _INTP])
    reallocate = cgutils.get_or_insert_function(builder.module, signature, "PyMem_RawRealloc")
    reallocate.return_value.add_attribute("noalias")
    previous = builder.load(variable)
    padded_size = builder.add(size, _INTP(CACHE_LINE))
    start = builder.call(reallocate, [previous, padded_size])
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, start)):
        context.call_conv.return_user_exc(builder, MemoryError, ())
    builder.store(start, variable)
    # The next cache line begins after (−start) mod CACHE_LINE bytes.
    padding = builder.and_(builder.neg(builder.ptrtoint(start, _INTP)), _INTP(CACHE_LINE - 1))
    return builder.gep(start, [padding], inbounds=True)


def free_at_returns(module: Any) -> None:
    """Make each function of a finished module free what it has put on the heap.

    The compiler's pipeline calls this on every module.
    """
    for function in list(module.functions):
        allocations = vars(function).get("allocations", [])
        returning = [block for block in function.blocks if isinstance(block.terminator, ir.Ret)]
        for block in returning if allocations else ():
            # The block's return is taken off, and put back after the calls that free the memory.
            builder = ir.IRBuilder(block)
            result = block.instructions.pop().return_value
            block.terminator = None
            builder.position_at_end(block)
            for variable in allocations:
                _free(builder, builder.load(variable))
            builder.ret(result)


def _free(builder: Any, start: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [_POINTER])
    free = cgutils.get_or_insert_function(builder.module, signature, "PyMem_RawFree")
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, start)):
        builder.call(free, [start])
