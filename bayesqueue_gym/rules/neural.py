"""Trained networks as rules, so that they run in the compiled loop and without torch.

Only the lanes that have a choice are run. They are gathered into packs, and each
row of ``Activations.units`` holds one unit of the network for one pack.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import Mutable, fma, inline, method, routine
from bayesqueue_gym.compiling.records import Floats, scratch
from bayesqueue_gym.compiling.simd import SINGLE
from bayesqueue_gym.engine.state import (
    Classes,
    State,
    activity_at,
    is_ready,
    lane_count,
    option_at,
    queued,
)
from bayesqueue_gym.envs.feature_kernels import write_features
from bayesqueue_gym.rules.routing import has_streams, place_best
from bayesqueue_gym.rules.scores import Memory, serve_any
from bayesqueue_gym.support.arrays import Array

PACK = SINGLE.width
load = SINGLE.load
store = SINGLE.store
fill = SINGLE.fill
multiply_add = SINGLE.multiply_add

_WORKING_LAYERS = 3
"""Besides the encodings, ``SharedWeights`` keeps a pooled, a context and a mixed layer."""
_LARGEST_EXPONENT = 80
"""An exponential stays a normal single-precision number for arguments up to this size."""
_LOG2_E = 1.4426950409
_LOG_2_HIGH, _LOG_2_EXCESS = 0.693359375, 2.12194440e-4
"""log 2 is the first less the second. The first has few bits, so its small multiples are exact."""
_EXPONENT_BIAS, _MANTISSA_BITS = 127, 23
"""These describe the layout of a single-precision float."""


class Activations(Memory):
    features: Annotated[Floats, "option", "feature", "lane"]
    units: Annotated[npt.NDArray[np.float32], "unit", PACK]
    """The scores in the order of a mask, then the features, and then whatever the network needs."""
    logits: Annotated[Floats, "action", "lane"]
    """The network's score of each action, in the lanes that had a choice."""


class Layer(NamedTuple):
    weights: Array
    """(outputs, inputs), as torch keeps them."""
    bias: Array


forward = method("forward")
"""(network, classes, state, units) fills the rows of the scores, from the features after them."""


class Perceptron(NamedTuple):
    first: Layer
    second: Layer
    last: Layer

    def room(self, size: int) -> int:
        return 2 * len(self.first.bias)

    def forward(self, classes: Classes, state: State, units: Mutable[Array]) -> None:
        width = len(self.first.bias)
        scores = len(classes.actions)
        hidden = scores + self.first.weights.shape[1]
        _apply(self.first, units, scores, hidden)
        _activate(units, hidden, width)
        _apply(self.second, units, hidden, hidden + width)
        _activate(units, hidden + width, width)
        _apply(self.last, units, hidden + width, 0)


class SharedWeights(NamedTuple):
    """``train.networks.SharedScores``, less the level that it adds to every score."""

    encode: Layer
    own: Layer
    others: Layer
    score: Layer
    idle: Layer

    def room(self, size: int) -> int:
        return (size + _WORKING_LAYERS) * len(self.encode.bias)

    def forward(self, classes: Classes, state: State, units: Mutable[Array]) -> None:
        width, features = self.encode.weights.shape
        scores = len(classes.actions)
        options = scores - len(state.serving)
        pooled = scores + options * features
        context = pooled + width
        mixed = pooled + 2 * width
        encoded = pooled + _WORKING_LAYERS * width
        for d in range(len(state.serving)):
            size = classes.choice_count[d] - 1
            first = classes.first_choice[d]
            for j in range(size):
                source = scores + option_at(classes, state, d, j + 1) * features
                _apply(self.encode, units, source, encoded + j * width)
                _activate(units, encoded + j * width, width)
                _accumulate(units, encoded + j * width, pooled, width, 1.0 / size, j > 0)
            _apply(self.others, units, pooled, context)
            for j in range(size):
                _apply(self.own, units, encoded + j * width, mixed)
                _accumulate(units, context, mixed, width, 1.0, True)
                _activate(units, mixed, width)
                _apply(self.score, units, mixed, first + j + 1)
                _accumulate(units, mixed, pooled, width, 1.0 / size, j > 0)
            _apply(self.idle, units, pooled, first)


@routine
def _apply(layer: Layer, units: Mutable[Array], source: int, target: int) -> None:
    """Apply a linear layer to the rows from ``source``, and write the rows from ``target``.

    Four outputs are computed together, so that four independent sums are in flight at once.
    """
    weights, bias = layer.weights, layer.bias
    last = len(bias) - 1
    for first in range(0, last + 1, 4):
        p, q = np.uint64(first), np.uint64(min(first + 1, last))
        r, s = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        a, b, c, d = fill(bias[p]), fill(bias[q]), fill(bias[r]), fill(bias[s])
        for column in range(weights.shape[1]):
            x = load(units, source + column, 0)
            j = np.uint64(column)
            a = multiply_add(a, weights[p, j], x)
            b = multiply_add(b, weights[q, j], x)
            c = multiply_add(c, weights[r, j], x)
            d = multiply_add(d, weights[s, j], x)
        store(units, target + int(p), 0, a)
        store(units, target + int(q), 0, b)
        store(units, target + int(r), 0, c)
        store(units, target + int(s), 0, d)


@routine
def _accumulate(
    units: Mutable[Array], source: int, target: int, count: int, share: float, keeps: bool
) -> None:
    """Add ``share`` times the source rows to the target rows, which start at 0 unless ``keeps``."""
    for j in range(count):
        before = load(units, target + j, 0) if keeps else fill(0)
        store(units, target + j, 0, multiply_add(before, share, load(units, source + j, 0)))


@routine
def _activate(units: Mutable[Array], first: int, count: int) -> None:
    for row in range(first, first + count):
        for lane in range(PACK):
            units[row, lane] = _silu(units[row, lane])


_F = np.float32


@inline
def _silu(x: Any) -> Any:
    """x / (1 + e^−x), in single precision throughout. The C library's exp would not vectorize."""
    y = min(max(-x, _F(-_LARGEST_EXPONENT)), _F(_LARGEST_EXPONENT))
    # With y = whole · log 2 + r, e^y is 2^whole times the Taylor series of e^r.
    whole = np.floor(fma(y, _F(_LOG2_E), _F(0.5)))
    r = fma(whole, _F(_LOG_2_EXCESS), fma(whole, _F(-_LOG_2_HIGH), y))
    series = fma(r, fma(r, fma(r, _F(1 / 720), _F(1 / 120)), _F(1 / 24)), _F(1 / 6))
    series = fma(r, fma(r, fma(r, series, _F(1 / 2)), _F(1)), _F(1))
    power = np.int32((np.int32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)
    return x / fma(series, power, _F(1))


class NetworkRule(NamedTuple):
    """Each decision takes its best choice by score, or as in training the next if it is masked."""

    network: Perceptron | SharedWeights
    scales: Array
    masks_scores: bool
    """Whether the network was trained to choose among the allowed actions alone."""

    def choose(self, classes: Classes, state: State, memory: Mutable[Activations]) -> bool:
        scores = len(classes.actions)
        features = memory.features.shape[1]
        lanes = scratch(state.time, np.int64)
        options = scratch(state.time, np.int64)
        serve_any(state, memory, options)
        count = 0
        for i in range(lane_count(state)):
            lanes[count] = i
            count += options[i] > 0
        if count:
            write_features(classes, self.scales[0], state, True, memory.features)
        for first in range(0, count, PACK):
            taken = min(count - first, PACK)
            for j in range(taken):
                for a in range(len(self.scales[0].rows)):
                    for f in range(features):
                        row = scores + a * features + f
                        memory.units[row, j] = memory.features[a, f, lanes[first + j]]
            forward(self.network, classes, state, memory.units)
            for j in range(taken):
                for action in range(scores):
                    memory.logits[action, lanes[first + j]] = memory.units[action, j]
        taken_now = scratch(state.length, np.int64)
        for j in range(count):
            for k in range(len(state.length)):
                taken_now[k, lanes[j]] = 0
            for s in range(len(state.free)):
                _serve_highest(state, memory, self.masks_scores, s, lanes[j], taken_now)
        if has_streams(state):
            place_best(classes, state, memory.logits, self.masks_scores, memory.action)
        return True


@inline
def _serve_highest(
    state: State,
    memory: Mutable[Activations],
    masks_scores: bool,
    s: int,
    i: int,
    taken: Mutable[Array],
) -> None:
    """``taken`` counts the customers of each class whom earlier stations have just started."""
    first = state.menu_start[s] + s
    picked = 0
    best = -np.inf if masks_scores & (not state.may_idle) else memory.logits[first, i]
    for j in range(1, state.menu_size[s] + 1):
        logit = memory.logits[first + j, i]
        is_allowed = is_ready(state, activity_at(state, s, j), i) | (not masks_scores)
        better = (logit > best) & is_allowed
        picked = j if better else picked
        best = logit if better else best
    # The station starts the first possible choice from the picked one on, going round its menu.
    found = 0
    idles = state.may_idle & (picked == 0)
    if not idles:
        for j in range(1, state.menu_size[s] + 1):
            a = activity_at(state, s, j)
            in_turn = (found == 0) | ((found < picked) & (picked <= j))
            is_left = queued(state, state.class_of[a], i) > taken[state.class_of[a], i]
            found = j if in_turn & is_ready(state, a, i) & is_left else found
    memory.action[s, i] = found
    taken[state.class_of[activity_at(state, s, max(found, 1))], i] += found > 0
