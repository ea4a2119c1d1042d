"""Batches of observations or actions of any form: arrays, tensors, and dicts or tuples of them."""

import sys
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium import spaces

from bayesqueue_gym.support.arrays import Array


def _map(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function to the matching leaves of nested dicts and tuples."""
    first = trees[0]
    if isinstance(first, Mapping):
        return {key: _map(function, *(tree[key] for tree in trees)) for key in first}
    if isinstance(first, tuple):
        return tuple(_map(function, *parts) for parts in zip(*trees, strict=True))
    return function(*trees)


def _is_tensor(leaf: Any) -> bool:
    return "torch" in sys.modules and isinstance(leaf, sys.modules["torch"].Tensor)


def _library(leaf: Any) -> Any:
    return sys.modules["torch"] if _is_tensor(leaf) else np


def stack(items: Sequence[Any]) -> Any:
    """Make one batch from single items."""
    return _map(lambda *leaves: _library(leaves[0]).stack(leaves), *items)


def concatenate(parts: Sequence[Any]) -> Any:
    return _map(lambda *leaves: _library(leaves[0]).concatenate(leaves), *parts)


def take(batch: Any, rows: int | slice | Array) -> Any:
    return batch[rows] if type(batch) is np.ndarray else _map(lambda leaf: leaf[rows], batch)


def length(batch: Any) -> int:
    while isinstance(batch, Mapping | tuple):
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    return len(batch)


def has_shape(leaf: Any, shape: tuple[int, ...]) -> bool:
    if isinstance(leaf, tuple | Mapping):
        return False
    try:
        return as_numpy(leaf).shape == shape
    except ValueError:  # numpy refuses rows that differ in length.
        return False


def is_batch_of(space: spaces.Space[Any], batch: Any, rows: int) -> bool:
    """Whether the batch has the form in which Gymnasium lays out ``rows`` elements of the space."""
    if isinstance(space, spaces.Tuple):
        fits = isinstance(batch, tuple) and len(batch) == len(space)
        return fits and all(is_batch_of(*pair, rows) for pair in zip(space, batch, strict=True))
    if isinstance(space, spaces.Dict):
        fits = isinstance(batch, Mapping) and set(batch) == set(space.keys())
        return fits and all(is_batch_of(space[key], batch[key], rows) for key in batch)
    return space.shape is not None and has_shape(batch, (rows, *space.shape))


def outside(space: spaces.Space[Any], batch: Any) -> Array:
    """For each number in an element of the space, whether some row has it beyond its bounds."""
    if isinstance(space, spaces.Tuple) and isinstance(batch, tuple):
        return np.concatenate([outside(*pair) for pair in zip(space, batch, strict=False)])
    if isinstance(space, spaces.Dict) and isinstance(batch, Mapping):
        return np.concatenate([outside(part, batch.get(key)) for key, part in space.items()])
    if isinstance(space, spaces.Box) and (rows := as_numpy(batch)).shape[1:] == space.shape:
        return np.ravel((rows.min(axis=0) < space.low) | (rows.max(axis=0) > space.high))
    return np.zeros(0, np.bool_)


def copy(batch: Any) -> Any:
    return batch.copy() if type(batch) is np.ndarray else deepcopy(batch)


def equal(one: Any, other: Any) -> bool:
    """Whether two batches have the same form, types and numbers. NaN equals NaN."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(equal(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(equal, one, other))
    if type(one) is not type(other):
        return False
    one, other = as_numpy(one), as_numpy(other)
    return one.dtype == other.dtype and np.array_equal(one, other, equal_nan=one.dtype.kind == "f")


def untensored(leaf: Any) -> Any:
    """A tensor as an array, wherever it lives. Anything else stays as it is."""
    return leaf.detach().cpu().numpy() if _is_tensor(leaf) else leaf


def as_numpy(leaf: Any) -> Array:
    return np.asarray(untensored(leaf))


def like(observations: Any, actions: Array) -> Any:
    """Convert the actions to tensors if the observations are, as such an environment expects."""
    return _library(observations).asarray(actions)
