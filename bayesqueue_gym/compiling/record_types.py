"""The types by which numba knows records and their fields.

A record's type knows its axes by name, and a kernel finds their lengths in the record's header.
So one kernel serves every number of classes, stations and lanes. A *record* is a numpy structured
value, laid out by ``records.py``, and a *lane* is one of the episodes that run side by side.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype
from numba.core import cgutils, types
from numba.core.datamodel import models, register_default
from numba.extending import NativeValue, typeof_impl, unbox

from bayesqueue_gym.errors import TruthSeenError
from bayesqueue_gym.support.arrays import Array

WORD = 8
"""The bytes of one number in a header."""
HEADER = "_header"
"""The field that holds each array's offset, followed by the lengths of its axes."""


class Entry(np.void):  # type: ignore[misc]
    """One record, in Python. numpy's own would hide a field called ``mean`` behind its method."""

    def __getattribute__(self, name: str) -> Any:
        fields: Any = super().__getattribute__("dtype").fields
        return self[name] if name in fields else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class Axis(NamedTuple):
    """An axis whose length is known only at run time."""

    name: str


class FieldType(types.Array):  # type: ignore[misc]
    """An array in a record, in working space, or in part of another.

    Arrays with different labels never overlap, except that "whole.part" lies within "whole".
    """

    def __init__(self, dtype: Any, axes: tuple[int | Axis, ...], label: str, mutable: bool = True):
        self.axes = axes
        self.label = label
        name = f"{'' if mutable else 'readonly '}{label}: {dtype}{axes}"
        super().__init__(dtype, len(axes), "C", not mutable, name)

    def copy(self, ndim: int | None = None, **changes: Any) -> Any:
        """numba asks this for the type of ``field[i]``. A first axis of length 1 may be left out,
        so a rule for a single station can write ``memory.action[i]``."""
        is_element = self.axes[0] == 1 and ndim == self.ndim - 1
        return self.dtype if is_element else super().copy(ndim=ndim, **changes)

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()

    @property
    def key(self) -> Any:
        return self.name


class RecordType(types.Record):  # type: ignore[misc]
    """The type of one record. The offset of an array field points to its entry in the header."""

    dtype = np.dtype(np.int64)

    def __init__(self, fields: dict[str, Any], size: int, hidden: tuple[str, ...] | None) -> None:
        """The record is writable if ``hidden`` is None. Any tuple, even (), makes it read-only."""
        described = []
        for name, (kind, offset) in fields.items():
            if isinstance(kind, FieldType):
                kind = FieldType(kind.dtype, kind.axes, kind.label, hidden is None)
            described.append((name, {"type": kind, "offset": offset}))
        super().__init__(described, size, True)
        self.hidden = hidden
        layout = [(name, field["type"].name, field["offset"]) for name, field in described]
        self.name = f"Record{hashlib.sha256(f'{layout}{size}{hidden}'.encode()).hexdigest()[:24]}"

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """numba names machine code by a number that each process counts up from 1. Two cached
        kernels for different records could then share a name, and one would run for the other."""
        return self.name, ()

    def can_convert_to(self, context: Any, other: Any) -> None:
        """No record passes for one of another type, which may hide or lay out other fields."""
        return None

    def typeof(self, name: str) -> Any:
        if name in (self.hidden or ()):
            raise hidden_field(name)
        return super().typeof(name)

    def view(self, hidden: tuple[str, ...]) -> "RecordType":
        """Return the read-only type of the same record, with these fields hidden too."""
        fields = {name: field[:2] for name, field in self.fields.items()}
        return RecordType(fields, self.size, tuple(sorted({*hidden, *(self.hidden or ())})))

    def with_length(self, axis: Axis, length: int) -> "RecordType":
        """The type of those records in which this axis has this length."""
        fields = {}
        for name, (kind, offset, *_) in self.fields.items():
            if isinstance(kind, FieldType):
                axes = tuple(length if each == axis else each for each in kind.axes)
                kind = FieldType(kind.dtype, axes, kind.label)
            fields[name] = kind, offset
        return RecordType(fields, self.size, self.hidden)


def hidden_field(name: str) -> TruthSeenError:
    return TruthSeenError(f"The rule reads `{name}`, which no observation shows.")


class _SizelessArrayType(types.Array):  # type: ignore[misc]
    """An array of records that hold arrays. Only its strides tell their size."""


register_default(RecordType)(models.RecordModel)
register_default(FieldType)(models.ArrayModel)
register_default(_SizelessArrayType)(models.ArrayModel)
_typeof_any_array = typeof_impl.dispatch(np.ndarray)


@typeof_impl.register(np.ndarray)  # type: ignore[untyped-decorator]
def _typeof_array(array: Array, context: Any) -> Any:
    if array.dtype.type is not Entry:
        return _typeof_any_array(array, context)
    record = _record_type(array.dtype, array.flags.writeable)
    if HEADER in (array.dtype.names or ()):
        return _SizelessArrayType(record, array.ndim, "A")
    return types.Array(record, array.ndim, "C" if array.flags.c_contiguous else "A")


@functools.cache
def _record_type(dtype: Any, writable: bool) -> RecordType:
    """Records in read-only memory get a type to which no write compiles."""
    fields = {}
    place = dtype.fields[HEADER][1] if HEADER in dtype.names else dtype.itemsize
    for name in (name for name in dtype.names if name != HEADER):
        form, offset, *title = dtype.fields[name]
        kind = from_dtype(form.base)
        if form.shape:
            # An array's title is its label and the names of its axes. A dash is a constant axis.
            label, *axis_names = title[0].split()
            names = zip(axis_names, form.shape, strict=True)
            axes = tuple(length if axis == "-" else Axis(axis) for axis, length in names)
            kind = FieldType(kind, axes, label)
            offset = place
            place += WORD * (1 + len(axes))
        fields[name] = kind, offset
    return RecordType(fields, place, None if writable else ())


@unbox(_SizelessArrayType)  # type: ignore[untyped-decorator]
def _unbox_sizeless(kind: Any, value: Any, call: Any) -> Any:
    """Pass the array to compiled code as numba would, but with no check of the records' size."""
    array = call.context.make_array(kind)(call.context, call.builder)
    place = call.builder.bitcast(array._getpointer(), call.pyapi.voidptr)
    failed = cgutils.is_not_null(call.builder, call.pyapi.numba_array_adaptor(value, place))
    return NativeValue(array._getvalue(), is_error=failed)
