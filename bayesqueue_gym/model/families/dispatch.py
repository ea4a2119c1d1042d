"""Each family kernel as one compiled function whose first argument is the family's code."""

from collections.abc import Callable
from typing import Any

from bayesqueue_gym.jit import inline
from bayesqueue_gym.model.families import FAMILIES

CODES = {name: code for code, name in enumerate(FAMILIES)}


def _switch(name: str) -> Callable[..., Any]:
    *others, last = (getattr(family.kernels, name) for family in FAMILIES.values())

    def link(own_code: int, own: Any, rest: Any) -> Any:
        def case(code: float, *arguments: Any) -> Any:
            return own(*arguments) if code == own_code else rest(code, *arguments)

        # numba names machine code after the function, and cached kernels must not clash.
        case.__qualname__ = f"{name}_from_{own_code}"
        return inline(case)

    def final(code: float, *arguments: Any) -> Any:
        return last(*arguments)

    final.__qualname__ = f"{name}_final"
    chain: Callable[..., Any] = inline(final)
    for code in reversed(range(len(others))):
        chain = link(code, others[code], chain)
    return chain


draw_truth = _switch("draw_truth")
true_mean = _switch("true_mean")
draw_reward = _switch("draw_reward")
update = _switch("update")
mean = _switch("mean")
outcomes = _switch("outcomes")
correlation = _switch("correlation")
coordinates = _switch("coordinates")
