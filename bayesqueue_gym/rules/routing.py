"""Where a stream's next customer goes, for the rules that score only activities.

A *stream* brings customers whom the scheduler sends to one of its classes, or turns away. It is a
*decision* d of the action, after the stations', and its *choice* j is its j-th class or else 0. All
choices are numbered in one list of *rows*, as in a mask. A *lane* i is one running episode.
"""

import re
from typing import NamedTuple

import numpy as np

from bayesqueue_gym.compiling.jit import Mutable, inline, select
from bayesqueue_gym.compiling.records import scratch
from bayesqueue_gym.compiling.stages import stage
from bayesqueue_gym.engine.state import SLOWEST, Classes, State, believed_rate, lane_count
from bayesqueue_gym.errors import InputError, UnsupportedError, accepted, shorten
from bayesqueue_gym.model.fields import hyphenated
from bayesqueue_gym.model.network import NONE
from bayesqueue_gym.model.random_numbers import branch, uniform
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.scores import STATION_SHIFT, TIE_BREAK
from bayesqueue_gym.support.arrays import Array

ROUTINGS = ("shortest-queue", "shortest-delay", "random")
USUAL_ROUTING = ROUTINGS[0]
_BY_QUEUE, _BY_DELAY, _AT_RANDOM, _BY_THE_RULE = range(4)
_NO_THRESHOLD = 2**62
_JITTER = 1e-10
"""A score is moved at random by this share of itself at most, which breaks ties evenly."""


class Routing(NamedTuple):
    kind: int
    threshold: int = _NO_THRESHOLD
    """Where allowed, a customer is turned away if each class with room holds at least this many."""


SHORTEST_QUEUE = Routing(_BY_QUEUE)
LEFT_TO_THE_RULE = Routing(_BY_THE_RULE)


def read_routing(name: object, scenario: Scenario) -> Routing:
    word = hyphenated(name)
    if word in ROUTINGS:
        return Routing(ROUTINGS.index(word))
    threshold = re.fullmatch(r"\s*threshold:\s*([0-9]{1,10})\s*", str(name), re.IGNORECASE)
    if not threshold:
        raise InputError(
            f"routing: got {shorten(name)}. {accepted(word, [*ROUTINGS, 'threshold:N'])}"
        )
    if all(stream.refusal_cost is None for stream in scenario.network.streams):
        raise UnsupportedError(
            f"routing: got {name!r}, but {scenario.label} has no stream with a refusal_cost, so "
            "nobody may be turned away."
        )
    return Routing(_BY_QUEUE, int(threshold[1]))


@inline
def has_streams(state: State) -> bool:
    return len(state.serving) > len(state.free)


@inline
def _is_stream(classes: Classes, decision: int) -> bool:
    return bool(classes.placed_in[classes.first_choice[decision] + 1] != NONE)


@stage
def route(
    routing: Routing, classes: Classes, state: State, keys: Array, actions: Mutable[Array]
) -> None:
    """Write each stream's choice. ``keys`` has each lane's key for the rule's random numbers."""
    if routing.kind == _BY_THE_RULE:
        return
    n = lane_count(state)
    scores = scratch((classes.actions, state.time), np.float64)
    for d in range(len(state.free), len(state.serving)):
        if not _is_stream(classes, d):
            continue
        first = classes.first_choice[d]
        # A class that holds q scores -(q + 1), so turning away wins once q reaches the threshold.
        for i in range(n):
            scores[first, i] = -0.5 - routing.threshold
        for row in range(first + 1, first + classes.choice_count[d]):
            k = classes.placed_in[row]
            if routing.kind == _BY_DELAY:
                _write_delays(classes, state, k, scores, row)
            else:
                for i in range(n):
                    scores[row, i] = 1.0 + select(routing.kind == _BY_QUEUE, state.length[k, i], 0)
            substream = TIE_BREAK + ((len(state.free) + row) << STATION_SHIFT)
            for i in range(n):
                draw = uniform(branch(keys[i], state.time[i]), substream)
                scores[row, i] *= -1.0 - _JITTER * draw
    place_best(classes, state, scores, True, actions)


@inline
def _write_delays(classes: Classes, state: State, k: int, delays: Mutable[Array], row: int) -> None:
    """Write how long a newcomer to class k would stay, if its stations served nothing else."""
    for i in range(lane_count(state)):
        servers = 0
        rate = 0.0
        for a in range(len(state.busy)):
            if state.class_of[a] == k:
                on_shift = classes.staffing[state.slot[i], state.station_of[a]]
                servers += on_shift
                rate += on_shift * believed_rate(classes, state, a, i)
        # The cap keeps a class that nobody serves now above the score of turning away.
        delay = max(state.length[k, i] + 1, servers) / max(rate, SLOWEST)
        delays[row, i] = min(delay, _NO_THRESHOLD / 2)


@stage
def place_best(
    classes: Classes, state: State, scores: Array, among_allowed: bool, actions: Mutable[Array]
) -> None:
    """Give each stream the choice with the highest of ``scores[row, lane]``.

    With ``among_allowed``, masked choices are left out. Otherwise a masked one may win, and the
    customer then goes to the next class with room, as in the environment.
    """
    n = lane_count(state)
    best = scratch(state.time, np.float64)
    picked = scratch(state.time, np.int64)
    for d in range(len(state.free), len(state.serving)):
        if not _is_stream(classes, d):
            continue
        first = classes.first_choice[d]
        may_refuse = classes.may_pass[d]
        for i in range(n):
            best[i] = select(may_refuse or not among_allowed, scores[first, i], -np.inf)
            picked[i] = actions[d, i] = 0
        for j in range(1, classes.choice_count[d]):
            for i in range(n):
                counts = _has_room(classes, state, first + j, i) | (not among_allowed)
                is_better = counts & (scores[first + j, i] > best[i])
                best[i] = select(is_better, scores[first + j, i], best[i])
                picked[i] = select(is_better, j, picked[i])
        # The stream takes the first class with room from the picked one on, going round its list.
        for j in range(1, classes.choice_count[d]):
            for i in range(n):
                found = actions[d, i]
                in_turn = (found == 0) | ((found < picked[i]) & (picked[i] <= j))
                is_wanted = (picked[i] > 0) | (not may_refuse)
                takes = in_turn & is_wanted & _has_room(classes, state, first + j, i)
                actions[d, i] = select(takes, j, found)


@inline
def _has_room(classes: Classes, state: State, row: int, i: int) -> bool:
    k = classes.placed_in[row]
    return bool(state.length[k, i] < classes.capacity[k])
