"""Named, typed memory for kernels.

A ``Record`` class declares fields, and ``allocate`` lays them out as one numpy structured type. A
kernel reads ``state.length[k, i]``, and yet is passed a single pointer. The sizes of the fields are
part of that type. So each kernel is compiled for the number of classes that it meets: its loops
have constant bounds, and the compiler knows that two fields never overlap.
"""

import functools
from typing import Any, get_args, get_type_hints

import numpy as np
import numpy.typing as npt
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from bayesqueue_gym.jit import INTERPRETED, Array, aligned_zeros

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]
Keys = npt.NDArray[np.uint64]
Flags = npt.NDArray[np.uint8]
"""0 or 1. numba has no arrays of booleans inside a record."""

_CACHE_LINE = 64


class Record:
    """A field is a ``float``, an ``int``, a ``bool`` or an array with the names of its axes.

    ``length: Annotated[Ints, "class", "lane"]`` is an example. An axis may also be a number.
    """


class _Entry(np.void):
    """One record, in Python. numpy's own would hide a field called ``mean`` behind its method."""

    def __getattribute__(self, name: str) -> Any:
        fields: Any = super().__getattribute__("dtype").fields
        return self[name] if name in fields else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


@functools.cache
def record_type(kind: type, tags: tuple[str, ...] = (), /, **sizes: int) -> np.dtype[Any]:
    """The structured type, given the size of each named axis.

    Each of ``tags`` becomes an unused field, by which a kernel can be specialized.
    """
    names, formats, offsets, end = [], [], [], 0
    for name, hint in (
        get_type_hints(kind, include_extras=True) | dict.fromkeys(tags, bool)
    ).items():
        array, *axes = get_args(hint) or [None]
        element = np.dtype(get_args(get_args(array)[1])[0] if axes else hint)
        form = np.dtype((element, tuple(sizes.get(axis, axis) for axis in axes)))
        # Vector loads are fastest where they do not straddle two cache lines.
        end += -end % (_CACHE_LINE if form.itemsize >= _CACHE_LINE else element.itemsize)
        names.append(name), formats.append(form), offsets.append(end)  # type: ignore[func-returns-value]
        end += form.itemsize
    size = max(end + -end % (_CACHE_LINE if end > _CACHE_LINE else 8), 8)
    layout = {"names": names, "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype((_Entry, np.dtype(layout, align=True)))  # type: ignore[call-overload]


def allocate(record: np.dtype[Any], count: int) -> Array:
    """An array of records, all zero. Python reads a field of all of them as ``array["name"]``."""
    return aligned_zeros(count * record.itemsize // 8).view(record)


def _scratch(like: Any, kind: Any) -> Any:
    return np.zeros(like.shape, kind)


def _on_the_stack(_: Any, like: Any, kind: Any) -> Any:
    array_type, shape = types.Array(kind.dtype, like.ndim, "C"), like.shape

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_data_type(kind.dtype)
        size, array = context.get_abi_sizeof(element), context.make_array(array_type)
        room = cgutils.alloca_once(builder, element, max(int(np.prod(shape)), 1))
        room.align = _CACHE_LINE
        strides = [size * int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
        lengths, steps = ([cgutils.intp_t(n) for n in part] for part in (shape, strides))
        return populate_array(array(context, builder), room, lengths, steps, size, None)._getvalue()

    return array_type(like, kind), build


scratch: Any = _scratch if INTERPRETED else intrinsic(_on_the_stack)
"""``scratch(state.length, np.float64)`` is an array of that field's shape, with any content.

It belongs to the function that asks for it, and lasts until that function returns."""
