"""How compiled code reads and writes the fields of a record. ``records`` is its public face.

numba can do that by itself, but it reaches a field through integer arithmetic and treats it as an
array of any shape. LLVM then cannot tell two fields apart, and guards or gives up most loops. Here
an element is one address with plain strides, labelled with its field's name. Negative indices do
not count from the end.

A *record* is a numpy structured value whose *header* holds the offset and the shape of each array
in it. The functions here run while a kernel compiles: ``builder`` emits LLVM instructions, and a
``kind`` is a numba type. An intrinsic returns its signature and the function that emits its code.
"""

import functools
import math
import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.errors import TypingError
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.extending import intrinsic

from bayesqueue_gym.compiling.record_types import WORD, Axis, FieldType, RecordType
from bayesqueue_gym.compiling.working_space import CACHE_LINE, reserve

MOST_LANES = 256
"""The greatest length of the axis called "lane"."""
_ITEM_COUNT, _DATA, _SHAPE = 2, 4, 5
"""These are places in numba's array structure. From the count of items on, it holds the size of an
item, the data pointer, the shape and the strides."""
_constant = cgutils.intp_t
"""This is LLVM's type of an index. Calling it makes a constant of that type."""


def _product(builder: Any, lengths: Any) -> Any:
    return functools.reduce(functools.partial(builder.mul, flags=["nsw"]), lengths, _constant(1))


def _as_field(context: Any, builder: Any, kind: FieldType, first: Any, lengths: Any) -> Any:
    """numba's structure for an array that starts at ``first``."""
    layout = context.get_value_type(kind)
    size = _constant(kind.dtype.bitwidth // 8)
    strides = [_product(builder, [size, *lengths[axis + 1 :]]) for axis in range(kind.ndim)]
    parts = [_product(builder, lengths), size, builder.bitcast(first, layout.elements[_DATA])]
    parts += [cgutils.pack_array(builder, numbers) for numbers in (lengths, strides)]
    structure = layout(None)
    for place, part in enumerate(parts, _ITEM_COUNT):
        structure = builder.insert_value(structure, part, place)
    return structure


def _lengths(builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return the lengths of a field's axes, or a named tuple's length. A tuple joins its items'."""
    if isinstance(kind, types.BaseNamedTuple):
        return [_constant(len(kind))]
    if isinstance(kind, types.BaseTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return [length for part in parts for length in _lengths(builder, *part)]
    return [
        builder.extract_value(value, [_SHAPE, j]) if isinstance(axis, Axis) else _constant(axis)
        for j, axis in enumerate(kind.axes)
    ]


def _axes(kind: Any) -> tuple[Any, ...]:
    """Return the axes whose lengths ``_lengths`` gives, each as a number or an ``Axis``."""
    if isinstance(kind, types.BaseNamedTuple):
        return (len(kind),)
    is_tuple = isinstance(kind, types.BaseTuple)
    return tuple(axis for part in kind for axis in _axes(part)) if is_tuple else kind.axes


def _labelled(builder: Any, access: Any, label: str) -> Any:
    """Tell LLVM which loads and stores this one can overlap, as ``FieldType`` describes."""
    module = builder.module
    start = ir.IntType(64)(0)
    kind = module.add_metadata(["bayesqueue field"])
    for name in label.split("."):
        kind = module.add_metadata([name, kind, start])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, start]))
    return access


def _byte(builder: Any, record: Any, offset: Any, element: Any) -> Any:
    """Return a pointer to the ``element`` that lies ``offset`` bytes into a record."""
    return builder.bitcast(builder.gep(record, [_constant(0), offset], True), element.as_pointer())


@lower_getattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _get_field(context: Any, builder: Any, record_type: Any, record: Any, name: str) -> Any:
    kind = record_type.typeof(name)
    offset = record_type.offset(name)
    if not isinstance(kind, FieldType):
        model = context.data_model_manager[kind]
        stored = builder.load(_byte(builder, record, _constant(offset), model.get_data_type()))
        return model.from_data(builder, _labelled(builder, stored, name))

    def header(entry: int) -> Any:
        """Load the array's offset, which is entry 0, or the length of one of its axes."""
        number = builder.load(_byte(builder, record, _constant(offset + WORD * entry), _constant))
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number

    lengths = [
        header(j) if isinstance(x, Axis) else _constant(x) for j, x in enumerate(kind.axes, 1)
    ]
    return _as_field(context, builder, kind, _byte(builder, record, header(0), _constant), lengths)


@lower_setattr_generic(RecordType)  # type: ignore[untyped-decorator]
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    record_type = signature.args[0]
    kind = record_type.typeof(name)
    if record_type.hidden is not None or isinstance(kind, FieldType):
        raise TypingError(f"Cannot modify readonly field {name}")
    model = context.data_model_manager[kind]
    offset = _constant(record_type.offset(name))
    value = model.as_data(builder, context.cast(builder, arguments[1], signature.args[1], kind))
    _labelled(builder, builder.store(value, _byte(builder, arguments[0], offset, value.type)), name)


def _address(context: Any, builder: Any, signature: Any, field: Any, index: Any) -> Any:
    """Where an element lies, given one whole number for each axis."""
    kind, index_type = signature.args[:2]
    several = isinstance(index_type, types.BaseTuple)
    parts = cgutils.unpack_tuple(builder, index) if several else [index]
    kinds = index_type if several else [index_type]
    lengths = _lengths(builder, kind, field)
    if kind.axes[0] == 1 and len(parts) < kind.ndim:  # A first axis of length 1 was left out.
        lengths = lengths[1:]
    offset = None
    for part, part_type, length in zip(parts, kinds, lengths, strict=True):
        place = context.cast(builder, part, part_type, types.intp)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, place, length)
        if offset is not None:
            place = builder.add(builder.mul(offset, length, flags=["nsw"]), place, flags=["nsw"])
        offset = place
    return builder.gep(builder.extract_value(field, _DATA), [offset], True)


def _get_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, *arguments)
    return _labelled(builder, builder.load(address), signature.args[0].label)


def _set_element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    address = _address(context, builder, signature, *arguments[:2])
    value = context.cast(builder, arguments[2], signature.args[2], kind.dtype)
    _labelled(builder, builder.store(value, address), kind.label)
    return context.get_dummy_value()


for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, FieldType, _index)(_get_element)
    lower_builtin(operator.setitem, FieldType, _index, types.Any)(_set_element)


def _same_record(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A view changes only a record's type, so its code passes the record through."""
    return arguments[0]


def view_without(hidden: tuple[str, ...]) -> Any:
    """Return an intrinsic that views a record as read-only, and without the ``hidden`` fields."""
    return intrinsic(lambda _, record: (record.view(hidden)(record), _same_record))


@intrinsic  # type: ignore[untyped-decorator]
def view_at_one_station(_: Any, record: Any) -> Any:
    """View a record as one whose axes of stations and of decisions have length 1."""
    view = record.with_length(Axis("station"), 1).with_length(Axis("decision"), 1)
    return view(record), _same_record


@intrinsic  # type: ignore[untyped-decorator]
def working_array(_: Any, like: Any, element: Any) -> Any:
    """Reserve an uninitialized array shaped as ``like``. This is ``records.scratch``, compiled."""
    axes = _axes(like)
    if {axis for axis in axes if isinstance(axis, Axis)} == {Axis("lane")}:
        # Room for the widest block is small, and a constant size costs nothing to reserve.
        axes = tuple(MOST_LANES if isinstance(axis, Axis) else axis for axis in axes)
    kind = FieldType(element.dtype, axes, "scratch")

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = _lengths(builder, like, arguments[0])
        item = context.get_data_type(kind.dtype)
        if any(isinstance(axis, Axis) for axis in kind.axes):
            size = _product(builder, [_constant(context.get_abi_sizeof(item)), *lengths])
            room = reserve(context, builder, size)
        else:
            lengths = [_constant(length) for length in axes]
            room = cgutils.alloca_once(builder, item, max(math.prod(axes), 1))
            room.align = CACHE_LINE
        return _as_field(context, builder, kind, room, lengths)

    return kind(like, element), build


@intrinsic  # type: ignore[untyped-decorator]
def part_of(_: Any, array: Any, first: Any, like: Any) -> Any:
    """View ``array[first:]`` as a field shaped as ``like``, for ``records.window``."""
    element = types.uint8 if array.dtype == types.boolean else array.dtype
    kind = FieldType(element, _axes(like), f"window of {element}", array.mutable)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = _lengths(builder, like, arguments[2])
        data = builder.extract_value(arguments[0], _DATA)
        start = _product(builder, [arguments[1], *lengths[1:]])
        return _as_field(context, builder, kind, builder.gep(data, [start], True), lengths)

    return (kind(array, types.intp, like), build) if array.layout == "C" else None
