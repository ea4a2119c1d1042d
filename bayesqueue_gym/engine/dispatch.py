"""From an unknown's number to its family's code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from bayesqueue_gym.compiling.jit import specialized
from bayesqueue_gym.model.families import FAMILIES
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.families.high_low import HighLow

_KINDS = [family.formulas_kind for family in FAMILIES.values()]


def _dispatcher(families: Sequence[type[Family]]) -> Callable[..., Any]:
    """A decorator that turns ``body(family, classes, k, ...)`` into ``f(classes, k, ...)``.

    That passes unknown k's ``Formulas`` as ``family``, by code such as

        if classes.family[k] == 0: return body(TwoPointFormulas(...), classes, k, ...)
        return body(KnownFormulas(...), classes, k, ...)

    If the body is a stage, a family's copy of it is compiled only once that family is met.
    """
    codes = [_KINDS.index(family.formulas_kind) for family in families]
    tests = [f"if classes.family[k] == {code}: " for code in codes[:-1]] + [""]

    def decorate(body: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(body)
        def call(classes: Any, k: int, *arguments: Any) -> Any:
            family = _formulas(_KINDS[classes.family[k]], classes.parameters, k)
            return body(family, classes, k, *arguments)

        def write_out(classes: Any, k: Any, *others: Any) -> Any:
            names = ", ".join(["classes", "k", *(f"x{j}" for j in range(len(others)))])
            lines = [
                f"{test}return body({_construction(_KINDS[code], 'table')}, {names})"
                for test, code in zip(tests, codes, strict=True)
            ]
            return _define(body.__name__, names, ["table = classes.parameters", *lines], body=body)

        return specialized(call, write_out)

    return decorate


with_family = _dispatcher([*FAMILIES.values()])
with_high_low_family = _dispatcher([f for f in FAMILIES.values() if issubclass(f, HighLow)])
"""This decorator is for an unknown whose rewards, or attempts, are known to have two outcomes."""


def of_column(family: Any, table: Any, k: int) -> Any:
    """``Formulas`` of the same family, with column k of a table as their parameters."""
    return _formulas(type(family), table, k)


def _write_of_column(family: Any, *_: Any) -> Any:
    built = _construction(family.instance_class, "table")
    return _define("of_column", "family, table, k", [f"return {built}"])


specialized(of_column, _write_of_column)


def _formulas(kind: Any, table: Any, k: int) -> Any:
    return kind(*table[: len(kind._fields), k])


def _construction(kind: Any, table: str) -> str:
    """Write ``_formulas`` as source, since compiled code cannot spread an array over arguments."""
    arguments = ", ".join(f"{table}[{j}, k]" for j in range(len(kind._fields)))
    return f"{kind.__name__}({arguments})"


def _define(name: str, parameters: str, lines: list[str], **names: Any) -> Any:
    space = {kind.__name__: kind for kind in _KINDS} | names | {"__name__": __name__}
    exec("\n    ".join([f"def {name}({parameters}):", *lines]), space)
    return space[name]
