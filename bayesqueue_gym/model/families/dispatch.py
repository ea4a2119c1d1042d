"""From a class's number to its family's code."""

from collections.abc import Callable
from typing import Any

from bayesqueue_gym.jit import inline, specialized
from bayesqueue_gym.model.families import FAMILIES

_FORMULAS = [family.Formulas for family in FAMILIES.values()]


def with_family(body: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``body(family, classes, k, ...)`` into a function of ``(classes, k, ...)``.

    It passes class k's ``Formulas`` as ``family``. A kernel gets one copy of the body for each
    family that its scenario uses, as in

        if classes.family[k] == 0: return body(TwoPointFormulas(...), classes, k, ...)
        return body(KnownFormulas(...), classes, k, ...)
    """

    def call(classes: Any, k: int, *arguments: Any) -> Any:
        kind = _FORMULAS[classes.family[k]]
        return body(kind(*classes.parameters[k, : len(kind._fields)]), classes, k, *arguments)

    def write_out(classes: Any, *others: Any) -> Any:
        names = ", ".join(["classes", "k", *(f"x{j}" for j in range(len(others) - 1))])
        used = [code for code, name in enumerate(FAMILIES) if name in classes.fields]
        lines = [f"def {body.__name__}({names}):"]
        for code in used:
            test = "" if code == used[-1] else f"if classes.family[k] == {code}: "
            values = (f"classes.parameters[k, {j}]" for j in range(len(_FORMULAS[code]._fields)))
            lines.append(f"    {test}return body(Formulas{code}({', '.join(values)}), {names})")
        space = {f"Formulas{code}": _FORMULAS[code] for code in used}
        space |= {"body": body, "__name__": body.__module__}
        exec("\n".join(lines), space)
        return space[body.__name__]

    inline(body)
    call.__name__, call.__doc__ = body.__name__, body.__doc__
    return specialized(call, write_out)
