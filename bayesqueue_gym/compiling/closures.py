"""Closures: a stage with some values bound to it, which compiled code calls without their types.

A step needs a regret, but not to know which kind. So it is compiled once, and calls the closure
that it is given. To compiled code a closure is its *frame*, an array of 64-bit words: the address
of the stage, and then the bound values.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.datamodel import models, register_default
from numba.extending import intrinsic

from bayesqueue_gym.compiling.jit import INTERPRETED, Mutable, kernel
from bayesqueue_gym.compiling.stages import Stage, Variant, ask_python, call_address, stage_of

Frame = Any
"""What compiled code gets of a closure, and passes to ``call``."""
Bound = Any
"""A closure's stage takes this first. ``values_of`` gives the values that were bound."""

_ADDRESS, _CALLER, _CALLEE, _FIRST_VALUE = range(4)
"""The words of a frame. The address is of the variant for the caller that has that number."""

_CALLEES: list[tuple[Stage, Any]] = []
"""The stage of each kind of closure, and the type of its values."""


class _BoundType(types.Type):  # type: ignore[misc]
    """A pointer to the words of some values."""

    def __init__(self, values: Any) -> None:
        self.bound_values = values
        super().__init__(f"Bound({values.name})")


register_default(_BoundType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, cgutils.intp_t.as_pointer())
)


class Closure:
    """``frame`` points into the values' arrays, so keep this object for as long as it is used.

    The values may be arrays, numbers and tuples of those.
    """

    def __init__(self, stage: Callable[..., None], *values: Any) -> None:
        self._values = values
        self.frame: Frame = lambda *arguments: stage(values, *arguments)
        if not INTERPRETED:
            callee = stage_of(stage), _BoundType(numba.typeof(values))
            if callee not in _CALLEES:
                _CALLEES.append(callee)
            self.frame = np.array([0, 0, _CALLEES.index(callee), *_words(values)], np.int64)

    @staticmethod
    def stack(closures: Sequence["Closure"]) -> Any:
        """An array with a row for each frame. The closures must hold values of the same types."""
        return np.array([closure.frame for closure in closures])


def _words(value: Any) -> Iterator[int]:
    if isinstance(value, tuple):
        for part in value:
            yield from _words(part)
    elif isinstance(value, np.ndarray):
        yield from (value.ctypes.data, value.size, value.itemsize, *value.shape, *value.strides)
    elif isinstance(value, float):
        yield int(np.float64(value).view(np.int64))
    else:
        yield int(value)


def _from_words(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the inverse of ``_words``."""
    if isinstance(kind, types.BaseTuple):
        parts = [_from_words(context, builder, part, words) for part in kind]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder)
        array.data = builder.inttoptr(next(words), array.data.type)
        array.nitems, array.itemsize = next(words), next(words)
        array.shape = cgutils.pack_array(builder, list(itertools.islice(words, kind.ndim)))
        array.strides = cgutils.pack_array(builder, list(itertools.islice(words, kind.ndim)))
        return array._getvalue()
    if kind == types.float64:
        return builder.bitcast(next(words), context.get_value_type(kind))
    if not isinstance(kind, types.Integer | types.Boolean):
        raise TypeError(f"A closure cannot hold a {kind}.")
    return context.cast(builder, next(words), types.int64, kind)


def _values_of(_: Any, bound: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (cgutils.gep_inbounds(builder, arguments[0], j) for j in itertools.count())
        return _from_words(context, builder, bound.bound_values, map(builder.load, places))

    return bound.bound_values(bound), build


def address_of_closure(argument_types: tuple[Any, ...], callee: int) -> int:
    stage, bound = _CALLEES[callee]
    return stage.address((bound, *argument_types))


def _call(_: Any, frame: Any, arguments: Any) -> Any:
    caller = Variant("any closure", tuple(map(types.unliteral, arguments)))
    find = functools.partial(address_of_closure, caller.argument_types)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = context.make_array(frame)(context, builder, values[0]).data
        address, last_caller, callee, first = (
            cgutils.gep_inbounds(builder, words, j)
            for j in (_ADDRESS, _CALLER, _CALLEE, _FIRST_VALUE)
        )
        number = cgutils.intp_t(caller.number)
        with cgutils.if_unlikely(
            builder, builder.icmp_signed("!=", builder.load(last_caller), number)
        ):
            found = ask_python(context, builder, find, builder.load(callee))
            builder.store(found, address)
            builder.store(number, last_caller)
        called = types.none(_BoundType(types.none), *caller.argument_types)
        given = [first, *cgutils.unpack_tuple(builder, values[1])]
        return call_address(context, builder, builder.load(address), called, given)

    return types.none(frame, arguments), build


values_of: Any = (lambda values: values) if INTERPRETED else intrinsic(_values_of)
"""``values_of(bound)`` is the tuple of the values that the closure was made with."""

call: Any = (lambda frame, arguments: frame(*arguments)) if INTERPRETED else intrinsic(_call)
"""``call(frame, arguments)`` runs a closure's stage on its values and a tuple of arguments."""


@kernel
def call_each(frames: Any, firsts: Any, outputs: Mutable[Any]) -> None:
    """Call each of a stack of closures, on its entry of ``firsts`` and a tuple of arrays."""
    for j in range(len(firsts)):
        call(frames[j], (firsts[j], outputs))
