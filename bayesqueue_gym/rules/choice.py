"""What every rule shares: how it is called, and its memory.

A rule is a named tuple of constants, with a method ``choose``. What it keeps from step to step
lives in its own record, a ``Memory``, of which each block of lanes has one.
"""

from typing import Any, NamedTuple, get_type_hints

import numba
from numba.core.errors import NumbaError

from bayesqueue_gym.compiling.jit import INTERPRETED, Mutable, method, specialized
from bayesqueue_gym.compiling.records import at_one_station, viewer
from bayesqueue_gym.compiling.sources import is_ours
from bayesqueue_gym.compiling.stages import stage, stage_of
from bayesqueue_gym.engine.state import Classes, FixedTruths, Hidden, State
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.scores import Memory, serve_best
from bayesqueue_gym.support.arrays import Array

__all__ = ["Memory", "SeeingTruth", "compile_rule", "serve_best"]

choose = method("choose")
"""(rule, classes, state, memory) writes ``memory.action``.

It returns False if a table must grow first.
"""


class SeeingTruth(NamedTuple):
    """A rule that may read all of the state. Whoever wraps one so must score it under the truth."""

    rule: Any


class AtOneStation(NamedTuple):
    """A user's rule at a single station. It may leave the station out, as in ``action[i]``."""

    rule: Any

    def choose(self, classes: Any, state: Any, memory: Mutable[Memory]) -> Any:
        views = at_one_station(classes), at_one_station(state), at_one_station(memory)
        return choose(self.rule, views[0], views[1], views[2])


def as_it_is_called(rule: Any, scenario: Scenario, sees_truth: bool) -> Any:
    """The rule, inside the wrappers that determine how it sees the state."""
    if not (scenario.is_network or is_ours(type(rule).__module__)):
        rule = AtOneStation(rule)
    return SeeingTruth(rule) if sees_truth else rule


_visible = viewer(*get_type_hints(Hidden), *get_type_hints(FixedTruths))
_read_only = viewer()


def _choose_blindly(rule: Any, classes: Any, state: Any, memory: Mutable[Memory]) -> Any:
    return choose(rule, _visible(classes), _visible(state), memory)


def _choose_seeing(seeing: Any, classes: Any, state: Any, memory: Mutable[Memory]) -> Any:
    return choose(seeing.rule, _read_only(classes), _read_only(state), memory)


def _decide(rule: Any, *others: Mutable[Any]) -> Any:
    chooser = _choose_seeing if isinstance(rule, SeeingTruth) else _choose_blindly
    return chooser(rule, *others)


specialized(
    _decide,
    lambda rule, *_: _choose_seeing if rule.instance_class is SeeingTruth else _choose_blindly,
)


@stage
def choose_in_block(
    rule: Mutable[Any], classes: Classes, state: State, memory: Mutable[Memory]
) -> bool:
    """Run a rule on one block. ``predict`` and ``evaluate`` share this compiled code."""
    return bool(_decide(rule, classes, state, memory))


def compile_rule(constants: Array, states: Array, memories: Array, rule: Any) -> Any:
    """Compile a rule now, and return its address.

    A rule that reads the truth raises ``TruthSeenError``.
    """
    if INTERPRETED:
        return choose_in_block
    records = (numba.typeof(array).dtype for array in (constants, states, memories))
    try:
        return stage_of(choose_in_block).address((numba.typeof(rule), *records))
    except NumbaError as error:
        if "modify readonly" not in str(error):
            raise
        raise InputError(
            "policy: its rule writes to the state or to the scenario's constants. Accepted: writes "
            "to its memory and to its own arrays."
        ) from error
