"""How compiled code reads and writes the fields of a record. Only ``records`` needs to know.

numba can do that by itself, but it reaches a field through integer arithmetic and treats it as an
array of any shape. LLVM then cannot tell two fields apart, and guards or gives up most loops. Here
an element is one address with constant strides, labelled with its field's name. Negative indices
do not count from the end.
"""

import hashlib
import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel import models, register_default
from numba.core.errors import TypingError
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.extending import intrinsic, typeof_impl

from bayesqueue_gym.errors import TruthSeenError
from bayesqueue_gym.jit import INTERPRETED, Array

CACHE_LINE = 64
_DATA = 4
"""Where numba's array structure keeps its pointer."""


class Entry(np.void):  # type: ignore[misc]
    """One record, in Python. numpy's own would hide a field called ``mean`` behind its method."""

    def __getattribute__(self, name: str) -> Any:
        fields: Any = super().__getattribute__("dtype").fields
        return self[name] if name in fields else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class _RecordType(types.Record):  # type: ignore[misc]
    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """numba names machine code by a number that each process counts up from 1. Two cached
        kernels for different records could then share a name, and one would run for the other."""
        return f"Record{hashlib.sha256(self.name.encode()).hexdigest()[:16]}", ()


class _ViewType(_RecordType):
    """A record that code can only read, and not in its ``hidden`` fields."""

    def __init__(self, record: Any, hidden: tuple[str, ...] = ()) -> None:
        super().__init__(_labelled_fields(record, False), record.size, True)
        self.hidden = tuple(sorted({*hidden, *getattr(record, "hidden", ())}))
        self.name += f" to read, without {self.hidden}"

    def typeof(self, name: str) -> Any:
        if name in self.hidden:
            raise _hidden(name)
        return super().typeof(name)


def _hidden(name: str) -> TruthSeenError:
    return TruthSeenError(f"The rule reads `{name}`, which no observation shows.")


class _FieldType(types.NestedArray):  # type: ignore[misc]
    def __init__(self, dtype: Any, shape: tuple[int, ...], label: str, mutable: bool = True):
        self.label = label
        super().__init__(dtype, shape)
        self.mutable, self.name = (
            mutable,
            f"{'' if mutable else 'readonly '}{label}: {dtype}{shape}",
        )

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()

    @property
    def key(self) -> Any:
        return self.dtype, self.shape, self.label, self.mutable


register_default(_RecordType)(models.RecordModel)
register_default(_ViewType)(models.RecordModel)
register_default(_FieldType)(models.NestedArrayModel)
_typeof_any_array = typeof_impl.dispatch(np.ndarray)
_known_types: dict[Any, Any] = {}


@typeof_impl.register(np.ndarray)  # type: ignore[untyped-decorator]
def _typeof_array(array: Array, context: Any) -> Any:
    if array.dtype.type is not Entry:
        return _typeof_any_array(array, context)
    key = array.dtype, array.ndim, array.flags.num
    if key not in _known_types:  # Working one out takes a millisecond.
        _known_types[key] = _with_labels(_typeof_any_array(array, context))
    return _known_types[key]


def _with_labels(kind: Any) -> Any:
    """Records in read-only memory get a type to which no write compiles."""
    record = _RecordType(_labelled_fields(kind.dtype, True), kind.dtype.size, True)
    return kind.copy(dtype=record if kind.mutable else _ViewType(record))


def _labelled_fields(record: Any, mutable: bool) -> list[tuple[str, dict[str, Any]]]:
    fields = []
    for name, field in record.fields.items():
        own = field.type
        if isinstance(own, types.NestedArray):
            own = _FieldType(own.dtype, own.shape, name, mutable)
        fields.append((name, {"type": own, "offset": field.offset}))
    return fields


class _View:
    """What a ``_ViewType`` is where nothing is compiled."""

    def __init__(self, record: Any, hidden: tuple[str, ...]) -> None:
        self._record, self._hidden = record, hidden

    def __getattr__(self, name: str) -> Any:
        if name in self._hidden:
            raise _hidden(name)
        return getattr(self._record, name)


def viewer(*hidden: str) -> Any:
    """A function that gives a record as one to read, without these fields. It costs nothing."""
    if INTERPRETED:
        return lambda record: _View(record, hidden)
    return intrinsic(
        lambda _, record: (_ViewType(record, hidden)(record), lambda *call: call[3][0])
    )


@lower_setattr_generic(_ViewType)  # type: ignore[untyped-decorator]
def _refuse_to_set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    raise TypingError(f"Cannot modify readonly field {name}")


def _as_field(context: Any, builder: Any, kind: _FieldType, first: Any) -> Any:
    """numba's structure for an array that starts at ``first``."""
    layout, size = context.get_value_type(kind), kind.dtype.bitwidth // 8
    constant = layout([None, None, math.prod(kind.shape), size, None, kind.shape, kind.strides])
    return builder.insert_value(constant, builder.bitcast(first, layout.elements[_DATA]), _DATA)


def _labelled(builder: Any, access: Any, label: str) -> Any:
    """Tell LLVM that this load or store overlaps none with another label."""
    module, start = builder.module, ir.IntType(64)(0)
    kind = module.add_metadata([label, module.add_metadata(["bayesqueue field"]), start])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, start]))
    return access


@lower_getattr_generic(_RecordType)  # type: ignore[untyped-decorator]
def _get_field(context: Any, builder: Any, record_type: Any, record: Any, name: str) -> Any:
    kind, model = record_type.typeof(name), context.data_model_manager
    first = builder.gep(record, [cgutils.intp_t(0), cgutils.intp_t(record_type.offset(name))], True)
    if isinstance(kind, _FieldType):
        return _as_field(context, builder, kind, first)
    stored = builder.load(builder.bitcast(first, model[kind].get_data_type().as_pointer()))
    return model[kind].from_data(builder, _labelled(builder, stored, name))


def _address(context: Any, builder: Any, signature: Any, field: Any, index: Any) -> Any:
    """Where an element lies, given one whole number for each axis."""
    kind, index_type = signature.args[:2]
    several = isinstance(index_type, types.BaseTuple)
    parts = cgutils.unpack_tuple(builder, index) if several else [index]
    offset = cgutils.intp_t(0)
    for part, own, length in zip(
        parts, index_type if several else [index_type], kind.shape, strict=True
    ):
        place, bound = context.cast(builder, part, own, types.intp), cgutils.intp_t(length)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, place, bound)
        offset = builder.add(builder.mul(offset, bound, flags=["nsw"]), place, flags=["nsw"])
    return builder.gep(builder.extract_value(field, _DATA), [offset], True)


def _get_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, *arguments)
    return _labelled(builder, builder.load(address), signature.args[0].label)


def _set_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, address = signature.args[0], _address(context, builder, signature, *arguments[:2])
    value = context.cast(builder, arguments[2], signature.args[2], kind.dtype)
    _labelled(builder, builder.store(value, address), kind.label)
    return context.get_dummy_value()


for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _FieldType, _index)(_get_element)
    lower_builtin(operator.setitem, _FieldType, _index, types.Any)(_set_element)


def _shape_of(like: Any) -> tuple[int, ...]:
    if isinstance(like, types.BaseNamedTuple):
        return (len(like),)
    if isinstance(like, types.BaseTuple):
        return tuple(length for part in like for length in _shape_of(part))
    return tuple(like.shape)


@intrinsic  # type: ignore[untyped-decorator]
def on_the_stack(_: Any, like: Any, element: Any) -> Any:
    """``records.scratch``."""
    kind = _FieldType(element.dtype, _shape_of(like), "scratch")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = max(math.prod(kind.shape), 1)
        room = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size)
        room.align = CACHE_LINE
        return _as_field(context, builder, kind, room)

    return kind(like, element), build


@intrinsic  # type: ignore[untyped-decorator]
def part_of(_: Any, array: Any, first: Any, like: Any) -> Any:
    """``records.window``."""
    element = types.uint8 if array.dtype == types.boolean else array.dtype
    kind = _FieldType(element, _shape_of(like), f"window of {element}", array.mutable)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.mul(arguments[1], cgutils.intp_t(math.prod(kind.shape[1:])))
        data = builder.extract_value(arguments[0], _DATA)
        return _as_field(context, builder, kind, builder.gep(data, [start], True))

    return (kind(array, types.intp, like), build) if array.layout == "C" else None
