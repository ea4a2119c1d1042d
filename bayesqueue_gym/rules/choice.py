"""What every rule shares: how it is called, and its memory.

A rule is a named tuple of constants, with a method ``choose``. What it keeps from step to step
lives in its own record, a ``Memory``, of which each block of lanes has one.
"""

from typing import Any, NamedTuple, get_type_hints

from numba.core.errors import NumbaError

from bayesqueue_gym.compiling.jit import Mutable, address_of, kernel, method, specialized
from bayesqueue_gym.compiling.records import viewer
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.state import FixedTruths, Hidden
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.scores import Memory, serve_best

__all__ = ["Memory", "SeeingTruth", "compile_rule", "serve_best"]

choose = method("choose")
"""(rule, classes, state, memory) writes ``memory.action``. False: a table must grow first."""


class SeeingTruth(NamedTuple):
    """A rule that may read all of the state. Whoever wraps one so must score it under the truth."""

    rule: Any


_visible = viewer(*get_type_hints(Hidden), *get_type_hints(FixedTruths))
_read_only = viewer()


def _choose_blindly(rule: Any, classes: Any, state: Any, memory: Mutable[Memory]) -> Any:
    return choose(rule, _visible(classes), _visible(state), memory)


def _choose_seeing(seeing: Any, classes: Any, state: Any, memory: Mutable[Memory]) -> Any:
    return choose(seeing.rule, _read_only(classes), _read_only(state), memory)


def _decide(rule: Any, *others: Mutable[Any]) -> Any:
    return (_choose_seeing if isinstance(rule, SeeingTruth) else _choose_blindly)(rule, *others)


specialized(
    _decide,
    lambda rule, *_: _choose_seeing if rule.instance_class is SeeingTruth else _choose_blindly,
)


@kernel
def choose_block(
    constants: Array, states: Array, memories: Mutable[Array], b: int, rule: Mutable[Any]
) -> bool:
    """The one kernel of a rule, which ``predict`` and ``evaluate`` both call by its address."""
    return bool(_decide(rule, constants[0], states[b], memories[b]))


def compile_rule(constants: Array, states: Array, memories: Array, rule: Any) -> Any:
    """The address of ``choose_block``. A rule that reads the truth raises ``TruthSeenError``."""
    try:
        return address_of(choose_block, constants, states, memories, 0, rule)
    except NumbaError as error:
        if "modify readonly" not in str(error):
            raise
        raise InputError(
            "policy: its rule writes to the state or to the scenario's constants. Accepted: writes "
            "to its memory and to its own arrays."
        ) from error
