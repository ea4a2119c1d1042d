"""Named, typed memory for kernels.

A ``Record`` class declares fields, and ``allocate`` lays them out as one numpy structured type. A
kernel reads ``state.length[k, i]``, and yet is passed a single pointer, and the compiler knows
which fields overlap. ``record_types`` says how one kernel serves records of any size.
"""

import functools
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import INTERPRETED
from bayesqueue_gym.compiling.record_access import (
    part_of,
    view_at_one_station,
    view_without,
    working_array,
)
from bayesqueue_gym.compiling.record_types import HEADER, WORD, Entry, hidden_field
from bayesqueue_gym.compiling.working_space import CACHE_LINE
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.support.arrays import Array, aligned_zeros

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]
Keys = npt.NDArray[np.uint64]
Flags = npt.NDArray[np.uint8]
"""0 or 1. numba has no arrays of booleans inside a record."""

_NUMBERS = [np.dtype(code).type for code in "?bhilqBHILQfdFD"]
_ELEMENT_TYPES: dict[Any, type] = {npt.NDArray[kind]: kind for kind in _NUMBERS}  # type: ignore[valid-type]
"""The element of each array type. They are looked up, as numpy does not say what is inside one."""


Fixed = int
"""Pickles from version 0.3 name this as the type of some lengths."""


class Record:
    """A field is a ``float``, an ``int``, a ``bool`` or an array with the names of its axes.

    ``length: Annotated[Ints, "class", "lane"]`` is an example. An axis may also be a number.
    """


class RowsOf(NamedTuple):
    """After a field's axes, this makes the field another name for some rows of an earlier one.

    The fields that name the same one take its rows in turn, from the first.
    """

    field: str


@functools.cache
def record_type(kind: type, /, **sizes: int) -> np.dtype[Any]:
    """The structured type, given the size of each named axis."""
    scalars, arrays, titles = {}, {}, {}
    wholes: dict[str, str] = {}
    labels: dict[str, str] = {}
    for name, hint in get_type_hints(kind, include_extras=True).items():
        array, *axes = get_args(hint) or [hint]
        if not axes:
            scalars[name] = np.dtype(hint)
            continue
        if (element := _ELEMENT_TYPES.get(array)) is None:
            raise InputError(
                f"{kind.__name__}.{name}: got {shorten(array)}. Accepted: an array of one numpy "
                "type, such as numpy.typing.NDArray[numpy.float64], with the names of its axes."
            )
        labels[name] = name
        if isinstance(axes[-1], RowsOf):
            wholes[name] = axes.pop().field
            labels[name] = f"{labels[wholes[name]]}.{name}"
        arrays[name] = np.dtype((element, tuple(sizes.get(axis, axis) for axis in axes)))
        # A field's title carries its label and its axes to the compiler. A dash is a constant axis.
        axis_names = (axis if isinstance(axis, str) else "-" for axis in axes)
        titles[name] = " ".join([labels[name], *axis_names])
    if arrays:
        header_length = sum(1 + form.ndim for form in arrays.values())
        scalars[HEADER] = np.dtype((np.int64, (header_length,)))

    forms = scalars | arrays
    offsets: dict[str, int] = {}
    taken = dict.fromkeys(forms, 0)
    end = 0
    for name, form in forms.items():
        if whole := wholes.get(name):
            offsets[name] = offsets[whole] + taken[whole]
            taken[whole] += form.itemsize
        else:
            # Vector loads are fastest where they do not straddle two cache lines.
            is_long = name in arrays and form.itemsize >= CACHE_LINE
            offsets[name] = _rounded_up(end, CACHE_LINE if is_long else WORD)
            end = offsets[name] + form.itemsize
    layout = {
        "names": list(forms),
        "formats": list(forms.values()),
        "offsets": list(offsets.values()),
        "titles": [titles.get(name) for name in forms],
        "itemsize": max(_rounded_up(end, CACHE_LINE if end > CACHE_LINE else WORD), WORD),
    }
    return np.dtype((Entry, np.dtype(layout, align=True)))  # type: ignore[call-overload]


def _rounded_up(size: int, unit: int) -> int:
    return size + -size % unit


def allocate(record: np.dtype[Any], count: int) -> Array:
    """An array of records, all zero. Python reads a field of all of them as ``array["name"]``."""
    records = aligned_zeros(count * record.itemsize // WORD).view(record)
    if HEADER in (record.names or ()):
        records[HEADER] = _header(record)
    return records


@functools.cache
def _header(record: Any) -> Array:
    arrays = (record.fields[name] for name in record.names if name != HEADER)
    return np.array([x for form, offset, *_ in arrays if form.shape for x in (offset, *form.shape)])


def with_private_arrays(state: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes for ``__setstate__``, with a copy of each array among them.

    An unpickled array may be read-only, or shared with other processes, as in joblib's workers.
    """
    return {name: private(x) if isinstance(x, np.ndarray) else x for name, x in state.items()}


def private(array: Array) -> Array:
    """A writable copy that starts on a cache line."""
    words = aligned_zeros(-(-array.nbytes // WORD))
    copy = words.view(np.uint8)[: array.nbytes].view(array.dtype)
    copy[:] = array.reshape(-1)
    return copy.reshape(array.shape)


def copy_fields(source: Array, target: Array) -> None:
    """Copy the arrays that two kinds of record share, as from one that an older release pickled."""
    for name in set(source.dtype.names or ()) & set(target.dtype.names or ()) - {HEADER}:
        if target.dtype[name].shape:
            target[name] = source[name]


def _scratch(like: Any, kind: Any) -> Array:
    parts = like if isinstance(like, tuple) else [like]
    return np.zeros([length for part in parts for length in np.shape(part)], kind)


def _window(array: Array, first: int, like: Any) -> Array:
    return array.reshape(-1, *_scratch(like, bool).shape[1:])[first:]


scratch: Any = _scratch if INTERPRETED else working_array
"""``scratch(state.length, np.float64)`` is an array of that field's shape, with any content.

A tuple of fields, or of named tuples, gives their shapes joined. The array belongs to the function
that asks for it, and lasts until that function returns."""

window: Any = _window if INTERPRETED else part_of
"""``window(actions, first, state.time)`` is ``actions[first:]``, as fast to index as a field.

The last argument gives the shape of one block's part, as in ``scratch``. The array is read as if it
had as many axes as that."""


class _View:
    def __init__(self, record: Any, hidden: tuple[str, ...]) -> None:
        self._record, self._hidden = record, hidden

    def __getattr__(self, name: str) -> Any:
        if name in self._hidden:
            raise hidden_field(name)
        return getattr(self._record, name)


at_one_station: Any = (lambda record: record) if INTERPRETED else view_at_one_station
"""A record of a single station, whose fields may be indexed without it: ``memory.action[i]``."""


def viewer(*hidden: str) -> Any:
    """A function that gives a record as one to read, without these fields. It costs nothing."""
    return (lambda record: _View(record, hidden)) if INTERPRETED else view_without(hidden)
