"""A hash of a Python function, by which a sweep tells whether its finished cells still hold.

The hash covers the function's code, its defaults, and the values and other functions of the user's
that it names. What comes from a library counts by its name alone.
"""

import contextlib
import hashlib
import pickle
import sys
from abc import ABC
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from bayesqueue_gym.experiments.sweeps.inputs import is_input, stamp

_DIGITS = 20
_BOOKKEEPING = frozenset(
    ("__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "__annotations__", *vars(ABC))
)
"""These entries of a class say nothing of what it does, and some appear only once it is used."""


def fingerprint_of(function: Any) -> str:
    hasher = _Hasher()
    hasher.add(function)
    return hasher.digest.hexdigest()[:_DIGITS]


def _is_users(module_name: str | None) -> bool:
    """A module without a file, such as a notebook's, is the user's unless it is part of Python."""
    module = sys.modules.get(module_name or "")
    if file := getattr(module, "__file__", None):
        return is_input(file)
    return (module_name or "").partition(".")[0] not in sys.stdlib_module_names


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class _Hasher:
    """Values are hashed as their pickles. Code, which pickle would only name, is described."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self._seen: set[int] = set()

    def write(self, data: bytes) -> None:
        self.digest.update(data)

    def add(self, value: Any) -> None:
        # What cannot be pickled, such as an open file, counts as far as its pickle got.
        with contextlib.suppress(Exception):
            _Pickler(self).dump(value)

    def describe(self, value: Any) -> str | None:
        """Hash what pickle cannot, and return a name to stand for it. Return None for the rest."""
        if isinstance(value, set | frozenset):  # Their order differs from process to process.
            return repr(sorted(map(fingerprint_of, value)))
        if isinstance(value, CodeType):
            self.add((value.co_code, value.co_consts, value.co_names))
            return value.co_name
        if isinstance(value, ModuleType):
            file = getattr(value, "__file__", None)
            return f"{value.__name__} {stamp(file) if file and is_input(file) else ''}"
        if not isinstance(value, FunctionType | type):
            return None
        if _is_users(value.__module__) and id(value) not in self._seen:
            self._seen.add(id(value))
            for part in _parts_of(value):
                self.add(part)
        return value.__qualname__


class _Pickler(pickle.Pickler):
    def __init__(self, hasher: _Hasher) -> None:
        super().__init__(hasher)
        self._hasher = hasher

    def persistent_id(self, value: Any) -> str | None:
        return self._hasher.describe(value)


def _parts_of(definition: FunctionType | type) -> Iterator[Any]:
    if isinstance(definition, type):
        yield definition.__bases__
        for name, member in vars(definition).items():
            if name not in _BOOKKEEPING:
                # A static method and a property hold their functions under these names.
                yield name, getattr(member, "__func__", getattr(member, "fget", member))
        return
    yield definition.__code__
    yield definition.__defaults__, definition.__kwdefaults__
    for cell in definition.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable may have no value yet.
            yield cell.cell_contents
    for name in dict.fromkeys(_names_in(definition.__code__)):
        if name in definition.__globals__:
            yield definition.__globals__[name]
