"""Named, typed memory for kernels.

A ``Record`` class declares fields, and ``allocate`` lays them out as one numpy structured type. A
kernel reads ``state.length[k, i]``, and yet is passed a single pointer. The sizes of the fields are
part of that type. So each kernel is compiled for the number of classes that it meets: its loops
have constant bounds, and the compiler knows that two fields never overlap.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast, get_args, get_type_hints

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.jit import INTERPRETED, Array, Function, aligned_zeros, specialized
from bayesqueue_gym.record_access import CACHE_LINE, Entry, on_the_stack, part_of

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]
Keys = npt.NDArray[np.uint64]
Flags = npt.NDArray[np.uint8]
"""0 or 1. numba has no arrays of booleans inside a record."""


class Record:
    """A field is a ``float``, an ``int``, a ``bool`` or an array with the names of its axes.

    ``length: Annotated[Ints, "class", "lane"]`` is an example. An axis may also be a number.
    """


@functools.cache
def record_type(kind: type, tags: tuple[str, ...] = (), /, **sizes: int) -> np.dtype[Any]:
    """The structured type, given the size of each named axis.

    Each of ``tags`` becomes an unused field, by which a kernel can be specialized.
    """
    hints: dict[str, Any] = get_type_hints(kind, include_extras=True) | dict.fromkeys(tags, bool)
    names, formats, offsets, end = [], [], [], 0
    for name, hint in hints.items():
        array, *axes = get_args(hint) or [hint]
        element = np.dtype(get_args(get_args(array)[1])[0] if axes else hint)
        form = np.dtype((element, tuple(sizes.get(axis, axis) for axis in axes)))
        # Vector loads are fastest where they do not straddle two cache lines.
        end += -end % (CACHE_LINE if form.itemsize >= CACHE_LINE else element.itemsize)
        names.append(name), formats.append(form), offsets.append(end)  # type: ignore[func-returns-value]
        end += form.itemsize
    size = max(end + -end % (CACHE_LINE if end > CACHE_LINE else 8), 8)
    layout = {"names": names, "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype((Entry, np.dtype(layout, align=True)))  # type: ignore[call-overload]


def allocate(record: np.dtype[Any], count: int) -> Array:
    """An array of records, all zero. Python reads a field of all of them as ``array["name"]``."""
    return aligned_zeros(count * record.itemsize // 8).view(record)


def with_private_arrays(state: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes for ``__setstate__``, with a copy of each array among them.

    An unpickled array may be read-only, or shared with other processes, as in joblib's workers.
    """
    return {name: private(x) if isinstance(x, np.ndarray) else x for name, x in state.items()}


def private(array: Array) -> Array:
    own = aligned_zeros(-(-array.nbytes // 8)).view(np.uint8)[: array.nbytes].view(array.dtype)
    own[:] = array.reshape(-1)
    return own.reshape(array.shape)


def by_tag(tag: str, tagged: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """One function where its first argument, a record, has the tag, and another elsewhere.

    A kernel holds the code of only the one that applies.
    """

    def call(record: Any, *arguments: Any) -> Any:
        return (tagged if tag in record.dtype.fields else plain)(record, *arguments)

    return specialized(call, lambda record, *_: tagged if tag in record.fields else plain)


def only_if(tag: str) -> Callable[[Function], Function]:
    """Marks a function that does nothing unless its first argument has the tag."""

    def decorate(function: Function) -> Function:
        names = ", ".join(inspect.signature(function).parameters)
        nothing = eval(f"lambda {names}: None", {"__name__": __name__})  # numba takes no *args.
        return cast(Function, by_tag(tag, function, nothing))

    return decorate


def _scratch(like: Any, kind: Any) -> Array:
    parts = like if isinstance(like, tuple) else [like]
    return np.zeros([length for part in parts for length in np.shape(part)], kind)


def _window(array: Array, first: int, like: Any) -> Array:
    return array[first:] if isinstance(like, tuple) else array.reshape(-1)[first:]


scratch: Any = _scratch if INTERPRETED else on_the_stack
"""``scratch(state.length, np.float64)`` is an array of that field's shape, with any content.

A tuple of fields, or of named tuples, gives their shapes joined. The array belongs to the function
that asks for it, and lasts until that function returns."""

window: Any = _window if INTERPRETED else part_of
"""``window(actions, first, state.time)`` is ``actions[first:]``, as fast to index as a field.

The last argument gives the shape of one block's part, as in ``scratch``. Given one axis, it
reads the array as flat."""
