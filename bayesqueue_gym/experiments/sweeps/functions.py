"""A user's function that makes a policy: which arguments it takes, and what it reads.

Its first argument is the scenario. After that it gets those values that it names, such as ``seed``.
"""

import ast
import inspect
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bayesqueue_gym.errors import InputError

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def arguments_for(function: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the offered values that the function names. ``**options`` names them all."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return dict(offered)
    named = [p for p in parameters if p.kind in _BY_NAME]
    for p in named:
        if p.default is p.empty and p.name not in offered:
            raise InputError(
                f"{name_of(function)}: nothing is known by the name of its argument {p.name!r}. "
                f"Accepted after the scenario: {', '.join(offered)}."
            )
    return {p.name: offered[p.name] for p in named if p.name in offered}


def name_of(function: Any) -> str:
    inner = getattr(function, "func", function)  # This looks inside a ``functools.partial``.
    name = str(getattr(inner, "__name__", type(inner).__name__))
    return "agent" if name == "<lambda>" else name


def definition_in(path: Path, name: str) -> ast.FunctionDef | None:
    """Find a function in a file without running it. Return None unless it is a plain ``def``."""
    try:
        statements = ast.parse(path.read_bytes()).body
    except (OSError, SyntaxError, ValueError):
        return None
    found = [s for s in statements if isinstance(s, ast.FunctionDef) and s.name == name]
    return found[-1] if found and not found[-1].decorator_list else None


def takes(definition: ast.FunctionDef | None, key: str) -> bool:
    """Whether the function may take this value. One whose definition is unknown may take any."""
    if definition is None or definition.args.kwarg:
        return True
    arguments = definition.args
    others = [*arguments.posonlyargs, *arguments.args][1:]
    return key in {argument.arg for argument in (*others, *arguments.kwonlyargs)}


def use_of_scenario(function: Callable[..., Any]) -> str:
    """Say what the function's source takes from the scenario, beyond its discount factor."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    except (OSError, SyntaxError, TypeError, ValueError):
        definition = None
    if not isinstance(definition, ast.FunctionDef) or not definition.args.args:
        return "may use the whole scenario"
    scenario = [*definition.args.posonlyargs, *definition.args.args][0].arg

    def is_scenario(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id == scenario

    nodes = list(ast.walk(definition))
    read = [n.attr for n in nodes if isinstance(n, ast.Attribute) and is_scenario(n.value)]
    if len(read) < sum(map(is_scenario, nodes)):
        return "passes on the whole scenario"
    return ", ".join(sorted(set(read) - {"discount_factor"})) or "nothing"
