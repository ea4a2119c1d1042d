"""Asking any policy about one situation, in the form that it was trained on."""

import copy
from typing import Any

import gymnasium
import numpy as np

from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.spaces import (
    action_masks,
    check_actions,
    observation_space,
    served_actions,
)
from bayesqueue_gym.errors import InputError, UnsupportedError
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.evaluation.calling import Caller, seeded_draws
from bayesqueue_gym.evaluation.setup import Setup
from bayesqueue_gym.evaluation.wrapped.layers import library_name
from bayesqueue_gym.jit import Array
from bayesqueue_gym.live.situation import Situation


class Adviser:
    def __init__(self, policy: Any, setup: Setup) -> None:
        if getattr(policy, "sees_truth", False):
            raise UnsupportedError("policy: the clairvoyant needs the truth, which no event shows.")
        self.policy, self.setup, self.caller = policy, setup, Caller(policy, True)
        self._layers = [_frozen(layer) for layer in setup.stack.active] if setup.stack else []
        if setup.observation == "features":
            self._features = ClassFeatures(setup.scenario)
            self._space = observation_space(setup.scenario, "features")

    def advise(
        self, situation: Situation, ended: tuple[int, float] | None, seeds: list[int]
    ) -> int:
        """The class to serve, from 1; or 0. ``ended`` is a class and what it has just paid."""
        scenario, row = situation.scenario, situation.observation()
        masks, shown = action_masks(row[None], scenario), self._shown(row, ended)
        for layer in reversed(self._layers):
            if library_name(layer) == "VecNormalize":
                shown = layer.normalize_obs(shown)
            elif library_name(layer) == "MaskInObservation":
                shown = layer._joined(shown, {"action_mask": masks[0]})
            elif isinstance(layer, gymnasium.ObservationWrapper):
                shown = layer.observation(shown)
        changing = [layer for layer in self._layers if isinstance(layer, gymnasium.ActionWrapper)]
        with seeded_draws(self.policy, np.random.SeedSequence(seeds), False):
            picked = self.caller(batches.stack([shown]), None if changing else masks)
        picked = batches.untensored(picked)
        for layer in changing:
            picked = [layer.action(batches.take(picked, 0))]
        actions = check_actions(picked, (1,), scenario.num_classes)
        if self.setup.on_empty == "next":
            actions = served_actions(actions, masks)
        return int(actions[0] * masks[0, actions[0]])

    def _shown(self, row: Array, ended: tuple[int, float] | None) -> Array:
        if self.setup.observation == "features":
            return np.clip(self._features(row[None]).ravel(), self._space.low, self._space.high)
        if self.setup.observation == "events":
            scenario, size = self.setup.scenario, self.setup.scenario.num_classes
            news = np.zeros((2, size), np.float32)
            if ended is not None:
                news[:, ended[0]] = 1, min(ended[1], 1e36)
            return np.concatenate(
                [row[:size], *news, row[:0] if scenario.preemptive else row[-size:]]
            )
        return row


def _frozen(layer: Any) -> Any:
    """A copy of a wrapper that maps one observation or action, and that learns nothing from it."""
    methods = [getattr(type(layer), name, None) for name in ("step", "reset")]
    kinds = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
    maps = any(methods == [kind.step, kind.reset] for kind in kinds)
    if not maps and library_name(layer) not in ("VecNormalize", "MaskInObservation"):
        raise UnsupportedError(
            f"policy: it plays through {type(layer).__name__}, which needs an environment's steps. "
            "Pass a function that does the wrapper's work and then calls the policy."
        )
    own = object.__new__(type(layer))
    vars(own).update(vars(layer))
    if "obs_rms" in vars(own):
        own.obs_rms = copy.deepcopy(own.obs_rms)
    if hasattr(type(own), "update_running_mean"):
        own.update_running_mean = False
    return own


def to_plain(memory: Any) -> Any:
    """A policy's memory as JSON can hold it."""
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
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(map(from_plain, content))
    array = np.array(content[0], content[1])
    if kind == "tensor":
        import torch

        return torch.from_numpy(array)
    return array
