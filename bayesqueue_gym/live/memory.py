"""A policy's memory as plain data, and back."""

from typing import Any

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation import batches


def to_plain(memory: Any) -> Any:
    """Return a policy's memory as JSON can hold it."""
    if memory is None or type(memory) in (bool, int, float, str):
        return memory
    if isinstance(memory, dict) and all(isinstance(key, str) for key in memory):
        return {"dict": {key: to_plain(part) for key, part in memory.items()}}
    if type(memory) in (tuple, list):
        return {type(memory).__name__: [to_plain(part) for part in memory]}
    array = batches.as_numpy(memory)
    if array.dtype.kind not in "biuf" or isinstance(memory, tuple):
        raise InputError(
            f"policy: its state holds a {type(memory).__name__}. Accepted for saving: numbers, "
            "arrays, tensors, and tuples, lists or dicts of them."
        )
    kind = "tensor" if batches.untensored(memory) is not memory else "array"
    return {kind: [array.tolist(), array.dtype.name]}


def from_plain(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "dict":
        return {key: from_plain(part) for key, part in content.items()}
    if kind == "tuple":
        return tuple(map(from_plain, content))
    if kind == "list":
        return list(map(from_plain, content))
    values, dtype = content[0], content[1]
    array = np.array(values, dtype)
    if kind == "tensor":
        import torch

        return torch.from_numpy(array)
    return array
