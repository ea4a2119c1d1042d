"""Trained networks as rules, so that they run in the compiled loop and without torch.

Only the lanes that have a choice are run. They are gathered into packs, and each
row of ``Activations.units`` holds one unit of the network for one pack.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
import numpy.typing as npt

from bayesqueue_gym.compiling.jit import Mutable, fused, inline, method, routine
from bayesqueue_gym.compiling.records import Floats, scratch
from bayesqueue_gym.compiling.simd import SINGLE
from bayesqueue_gym.envs.features import write_features
from bayesqueue_gym.model.state import Classes, State, class_count, is_ready, lane_count
from bayesqueue_gym.numerics.arrays import Array
from bayesqueue_gym.rules.scores import Memory, serve_any

PACK = SINGLE.width
load, store, fill, multiply_add = SINGLE.load, SINGLE.store, SINGLE.fill, SINGLE.multiply_add


class Activations(Memory):
    features: Annotated[Floats, "class", "feature", "lane"]
    units: Annotated[npt.NDArray[np.float32], "unit", PACK]
    """The K + 1 scores, then the features, and then whatever the network needs."""
    logits: Annotated[Floats, "action", "lane"]
    """The network's score of each action, in the lanes that had a choice."""


class Layer(NamedTuple):
    weights: Array
    """(outputs, inputs), as torch keeps them."""
    bias: Array


forward = method("forward")
"""(network, K, units) fills the first K + 1 rows, from the features in the rows that follow."""


class Perceptron(NamedTuple):
    first: Layer
    second: Layer
    last: Layer

    def room(self, size: int) -> int:
        return 2 * len(self.first.bias)

    def forward(self, size: int, units: Mutable[Array]) -> None:
        width, hidden = len(self.first.bias), size + 1 + self.first.weights.shape[1]
        _apply(self.first, units, size + 1, hidden)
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
        return (size + 3) * len(self.encode.bias)

    def forward(self, size: int, units: Mutable[Array]) -> None:
        width, features = self.encode.weights.shape
        pooled = size + 1 + size * features
        context, mixed, encoded = pooled + width, pooled + 2 * width, pooled + 3 * width
        for k in range(size):
            _apply(self.encode, units, size + 1 + k * features, encoded + k * width)
            _activate(units, encoded + k * width, width)
            _accumulate(units, encoded + k * width, pooled, width, 1.0 / size, k > 0)
        _apply(self.others, units, pooled, context)
        for k in range(size):
            _apply(self.own, units, encoded + k * width, mixed)
            _accumulate(units, context, mixed, width, 1.0, True)
            _activate(units, mixed, width)
            _apply(self.score, units, mixed, k + 1)
            _accumulate(units, mixed, pooled, width, 1.0 / size, k > 0)
        _apply(self.idle, units, pooled, 0)


@routine
def _apply(layer: Layer, units: Mutable[Array], source: int, target: int) -> None:
    """Four outputs go together, so that four sums are in flight at once."""
    weights, bias, last = layer.weights, layer.bias, len(layer.bias) - 1
    for first in range(0, last + 1, 4):
        p, q = np.uint64(first), np.uint64(min(first + 1, last))
        r, s = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        a, b, c, d = fill(bias[p]), fill(bias[q]), fill(bias[r]), fill(bias[s])
        for column in range(weights.shape[1]):
            x, j = load(units, source + column, 0), np.uint64(column)
            a, b = multiply_add(a, weights[p, j], x), multiply_add(b, weights[q, j], x)
            c, d = multiply_add(c, weights[r, j], x), multiply_add(d, weights[s, j], x)
        store(units, target + int(p), 0, a)
        store(units, target + int(q), 0, b)
        store(units, target + int(r), 0, c)
        store(units, target + int(s), 0, d)


@routine
def _accumulate(
    units: Mutable[Array], source: int, target: int, count: int, share: float, keeps: bool
) -> None:
    for j in range(count):
        before = load(units, target + j, 0) if keeps else fill(0)
        store(units, target + j, 0, multiply_add(before, share, load(units, source + j, 0)))


@routine
def _activate(units: Mutable[Array], first: int, count: int) -> None:
    for row in range(first, first + count):
        for lane in range(PACK):
            units[row, lane] = _silu(units[row, lane])


_F = np.float32


@fused
def _silu(x: Any) -> Any:
    """x / (1 + e^−x), in single precision throughout. The C library's would not vectorize."""
    y = min(max(-x, _F(-80)), _F(80))
    whole = np.floor(y * _F(1.4426950409) + _F(0.5))
    r = y - whole * _F(0.693359375) + whole * _F(2.12194440e-4)  # log 2, in two parts.
    series = _F(1 / 24) + r * (_F(1 / 120) + r * _F(1 / 720))
    series = _F(1) + r * (_F(1) + r * (_F(1 / 2) + r * (_F(1 / 6) + r * series)))
    return x / (_F(1) + series * np.int32((np.int32(whole) + 127) << 23).view(np.float32))


class NetworkRule(NamedTuple):
    """The best-scoring action. A masked one moves on to the next waiting class, as in training."""

    network: Perceptron | SharedWeights
    scales: Array
    masks_scores: bool
    """Whether it was trained to choose among the allowed actions alone."""

    def choose(self, classes: Classes, state: State, memory: Mutable[Activations]) -> bool:
        size, lanes, count = class_count(state), scratch(state.time, np.int64), 0
        options = scratch(state.time, np.int64)
        serve_any(state, memory, options)
        for i in range(lane_count(state)):
            lanes[count] = i
            count += options[i] > 0
        for k in range(size if count else 0):
            write_features(classes, k, self.scales[0], state, True, memory.features)
        for first in range(0, count, PACK):
            taken = min(count - first, PACK)
            for j in range(taken):
                for k in range(size):
                    for f in range(memory.features.shape[1]):
                        row = size + 1 + k * memory.features.shape[1] + f
                        memory.units[row, j] = memory.features[k, f, lanes[first + j]]
            forward(self.network, size, memory.units)
            for j in range(taken):
                for action in range(size + 1):
                    memory.logits[action, lanes[first + j]] = memory.units[action, j]
        for j in range(count):
            _serve_highest(state, memory, self.masks_scores, lanes[j])
        return True


@inline
def _serve_highest(state: State, memory: Mutable[Activations], masks_scores: bool, i: int) -> None:
    picked, best = 0, -np.inf if masks_scores & (not state.may_idle) else memory.logits[0, i]
    for k in range(class_count(state)):
        logit = memory.logits[k + 1, i]
        better = (logit > best) & (is_ready(state, k, i) | (not masks_scores))
        picked, best = k + 1 if better else picked, logit if better else best
    found = 0
    for k in range(0 if state.may_idle & (picked == 0) else class_count(state)):
        in_turn = (found == 0) | ((found < picked) & (picked <= k + 1))
        found = k + 1 if in_turn & is_ready(state, k, i) else found
    memory.action[0, i] = found
