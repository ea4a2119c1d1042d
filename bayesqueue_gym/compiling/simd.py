"""Packs of floats that stay in vector registers.

The solvers' inner sums have a few terms, whose number is known only at run time. The compiler
would vectorize each term as its own pass over memory; with packs, a whole sum takes one.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from bayesqueue_gym.compiling.jit import INTERPRETED
from bayesqueue_gym.support.arrays import Array, aligned_zeros


class _PackType(types.Type):  # type: ignore[misc]
    def __init__(self, scalar: Any, width: int) -> None:
        element = ir.FloatType() if scalar.bitwidth == 32 else ir.DoubleType()
        self.vector = ir.VectorType(element, width)
        super().__init__(name=f"Pack({scalar}, {width})")


register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


class Packs:
    """The operations on packs of one float type, for use in compiled code.

    ``load(array, i, j)`` and ``store(array, i, j, pack)`` start at ``array[i, j]``, or at
    ``array[i, j, 0]``, of a C-contiguous array. ``fill(x)`` repeats a number.
    ``multiply_add(total, weight, pack)`` takes a number or a pack as the weight.
    ``if_positive(test, pack)`` is the pack where the test is above 0, and else 0.
    ``convert(pack)`` takes one of the other float type, and of the same width.
    """

    def __init__(self, dtype: type[np.floating[Any]], width: int) -> None:
        self.dtype = np.dtype(dtype)
        self.width = width
        self._scalar = from_dtype(self.dtype)
        self._pack = pack = _PackType(self._scalar, width)
        index = types.intp
        self.load = intrinsic(lambda _, array, i, j: (pack(array, index, index), self._load))
        self.store = intrinsic(
            lambda _, array, i, j, value: (types.void(array, index, index, pack), self._store)
        )
        self.fill = intrinsic(lambda _, x: (pack(self._scalar), self._fill))
        self.multiply_add = intrinsic(
            lambda _, total, weight, value: (
                pack(pack, pack if weight == pack else self._scalar, pack),
                self._multiply_add,
            )
        )
        self.larger = intrinsic(lambda _, a, b: (pack(pack, pack), _selector(">")))
        self.smaller = intrinsic(lambda _, a, b: (pack(pack, pack), _selector("<")))
        self.convert = intrinsic(lambda _, other: (pack(other), self._convert))
        self.divide = intrinsic(lambda _, a, b: (pack(pack, pack), _divide))
        self.if_positive = intrinsic(lambda _, test, a: (pack(pack, pack), _if_positive))

    def zeros(self, *shape: int) -> Array:
        return aligned_zeros(*shape, dtype=self.dtype)

    def _address(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.args[0]
        array = context.make_array(kind)(context, builder, values[0])
        place = [*values[1:3], context.get_constant(types.intp, 0)][: kind.ndim]
        shape = cgutils.unpack_tuple(builder, array.shape)
        shape[2:] = [cgutils.intp_t(self.width)] * (kind.ndim - 2)  # A constant spares products.
        first = cgutils.get_item_pointer2(
            context,
            builder,
            array.data,
            shape,
            (),
            "C",
            place,
            boundscheck=context.enable_boundscheck,
        )
        return builder.bitcast(first, self._pack.vector.as_pointer())

    def _load(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(self._address(context, builder, signature, values), align=4)

    def _store(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], self._address(context, builder, signature, values), align=4)

    def _convert(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        change = builder.fpext if self._scalar.bitwidth == 64 else builder.fptrunc
        return change(values[0], self._pack.vector)

    def _fill(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one = builder.insert_element(self._pack.vector(ir.Undefined), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), self.width)(None))

    def _multiply_add(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, weight, value = values
        if signature.args[1] != self._pack:
            weight = self._fill(context, builder, signature, [weight])
        product = builder.fmul(weight, value, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])


def _selector(comparison: str) -> Any:
    return lambda context, builder, signature, values: builder.select(
        builder.fcmp_ordered(comparison, *values), *values
    )


def _divide(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fdiv(*values)


def _if_positive(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    zero = values[0].type(None)
    return builder.select(builder.fcmp_ordered(">", values[0], zero), values[1], zero)


class _InterpretedPacks(Packs):
    """The same operations on small numpy arrays, for ``NUMBA_DISABLE_JIT=1``."""

    def __init__(self, dtype: type[np.floating[Any]], width: int) -> None:
        super().__init__(dtype, width)
        self.load = lambda array, i, j: self._view(array, i, j).copy()
        self.store = lambda array, i, j, pack: np.copyto(self._view(array, i, j), pack)
        self.fill = lambda x: np.full(self.width, x, dtype)
        self.multiply_add = lambda total, weight, pack: total + dtype(weight) * pack
        self.larger, self.smaller = np.maximum, np.minimum
        self.convert = lambda other: other.astype(dtype)
        self.divide, self.if_positive = np.divide, lambda test, pack: np.where(test > 0, pack, 0)

    def _view(self, array: Array, i: int, j: int) -> Array:
        return np.asarray(array[i, j] if array.ndim == 3 else array[i, j : j + self.width])


_Packs = _InterpretedPacks if INTERPRETED else Packs
SINGLE, DOUBLE = _Packs(np.float32, 16), _Packs(np.float64, 32)
NARROW, MEDIUM = _Packs(np.float64, 8), _Packs(np.float64, 16)
