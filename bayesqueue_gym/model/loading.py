"""From whatever a user has to a ``Scenario``."""

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium

from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.model.documents import read_document
from bayesqueue_gym.model.fields import hyphenated, parse
from bayesqueue_gym.model.preset_files import ENV_IDS, PRESETS
from bayesqueue_gym.model.scenario import Scenario

_LEAST_LIKELY_FACTOR = 0.9
"""A discount rate from here up to 1 was probably meant as a discount factor."""
_LONGEST_NAME_SHOWN = 300

ScenarioLike = (
    Scenario
    | str
    | os.PathLike[str]
    | Mapping[str, Any]
    | gymnasium.Env[Any, Any]
    | gymnasium.vector.VectorEnv
)


def find_preset(name: str) -> Path | None:
    """The file of a preset, given its name or its environment id."""
    return PRESETS.get(ENV_IDS.get(name) or hyphenated(name))


def load_scenario(source: ScenarioLike = "paper") -> Scenario:
    """Load a preset's name, a TOML or JSON file, a dict, a ``Scenario`` or an env's scenario."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return _checked(source, "scenario")
    if isinstance(source, str | os.PathLike):
        path = _locate(source)
        return _checked(read_document(path), str(path))
    scenario, *others = attribute_of(source, "scenario")
    if not isinstance(scenario, Scenario):
        several = " Only environments, evaluate, compare and train take a list."
        raise InputError(
            f"scenario: got {shorten(source)}. Accepted: a preset's name, a path, a dict, a "
            f"Scenario or a BayesQueue environment.{several if isinstance(source, list) else ''}"
        )
    if any(other != scenario for other in others):
        raise InputError(
            "scenario: this vector's environments have different scenarios. Pass one of them."
        )
    if any(task != scenario for task in getattr(source.unwrapped, "tasks", ())):
        raise InputError("scenario: this environment draws from a set of tasks. Pass one of them.")
    return scenario


def attribute_of(source: Any, name: str) -> Sequence[Any]:
    """Return an attribute of an environment, or of each in a vector. Anything else has None."""
    with contextlib.suppress(AttributeError):
        env = source.unwrapped
        return list(env.get_attr(name)) if hasattr(env, "get_attr") else [getattr(env, name)]
    return [None]


def _locate(source: str | os.PathLike[str]) -> Path:
    if isinstance(source, str) and (preset := find_preset(source)):
        return preset
    if not os.path.exists(source):  # noqa: PTH110  Path.exists raises on an over-long name.
        name = os.fspath(source)
        raise InputError(
            f"{name[:_LONGEST_NAME_SHOWN]}: no such file or preset. {accepted(name, PRESETS)}"
        )
    return Path(source)


def _checked(data: Any, source: str) -> Scenario:
    scenario = parse(Scenario, data, source)
    if _LEAST_LIKELY_FACTOR <= scenario.discount_rate < 1:
        guess = scenario.step_rate * (1 / scenario.discount_rate - 1)
        warnings.warn(
            f"{source}: discount_rate = {scenario.discount_rate:g} looks like an RL discount "
            "factor, but it is a rate per unit of time. For that factor per step, write "
            f"discount_rate = {guess:.4g}.",
            stacklevel=3,
        )
    return scenario
