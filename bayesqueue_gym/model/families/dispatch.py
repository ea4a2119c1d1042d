"""From a class's number to its family's code."""

import functools
from collections.abc import Callable
from typing import Any

from bayesqueue_gym.compiling.jit import inline, specialized
from bayesqueue_gym.model.families import FAMILIES

_KINDS = [family.formulas_kind for family in FAMILIES.values()]


def with_family(body: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``body(family, classes, k, ...)`` into a function of ``(classes, k, ...)``.

    It passes class k's ``Formulas`` as ``family``. A kernel gets one copy of the body for each
    family that its scenario uses, as in

        if classes.family[k] == 0: return body(TwoPointFormulas(...), classes, k, ...)
        return body(KnownFormulas(...), classes, k, ...)
    """

    @functools.wraps(body)
    def call(classes: Any, k: int, *arguments: Any) -> Any:
        return body(
            _formulas(_KINDS[classes.family[k]], classes.parameters, k), classes, k, *arguments
        )

    def write_out(classes: Any, *others: Any) -> Any:
        names = ", ".join(["classes", "k", *(f"x{j}" for j in range(len(others) - 1))])
        used = [code for code, name in enumerate(FAMILIES) if name in classes.fields]
        tests = [f"if classes.family[k] == {code}: " for code in used[:-1]] + [""]
        lines = [
            f"{test}return body({_construction(_KINDS[code], 'classes.parameters')}, {names})"
            for test, code in zip(tests, used, strict=True)
        ]
        return _define(body.__name__, names, lines, body=body)

    inline(body)
    return specialized(call, write_out)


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
    """``_formulas`` as source, since compiled code cannot spread an array over arguments."""
    return f"{kind.__name__}({', '.join(f'{table}[{j}, k]' for j in range(len(kind._fields)))})"


def _define(name: str, parameters: str, lines: list[str], **names: Any) -> Any:
    space = {kind.__name__: kind for kind in _KINDS} | names | {"__name__": __name__}
    exec("\n    ".join([f"def {name}({parameters}):", *lines]), space)
    return space[name]
