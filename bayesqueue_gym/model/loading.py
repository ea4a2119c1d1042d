"""From whatever a user has to a ``Scenario``."""

import contextlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium

from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.model.documents import read_document
from bayesqueue_gym.model.fields import hyphenated, parse
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.presets import PRESETS

ScenarioLike = (
    Scenario
    | str
    | os.PathLike[str]
    | Mapping[str, Any]
    | gymnasium.Env[Any, Any]
    | gymnasium.vector.VectorEnv
)


def find_preset(name: str) -> Path | None:
    return PRESETS.get(hyphenated(name))


def load_scenario(source: ScenarioLike = "paper") -> Scenario:
    """Load a preset's name, a TOML or JSON file, a dict, a ``Scenario`` or an env's scenario."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return _checked(source, "scenario")
    if isinstance(source, str | os.PathLike):
        path = _locate(source)
        return _checked(read_document(path), str(path))
    env: Any = getattr(source, "unwrapped", None)
    scenario = getattr(env, "scenario", None)
    if scenario is None and hasattr(env, "get_attr"):  # A vector of single environments.
        with contextlib.suppress(AttributeError):
            scenario = env.get_attr("scenario")[0]
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario: got {shorten(source)}. Accepted: a preset's name, a path, a dict, "
            "a Scenario or a BayesQueue environment."
        )
    return scenario


def _locate(source: str | os.PathLike[str]) -> Path:
    if isinstance(source, str) and (preset := find_preset(source)):
        return preset
    if not os.path.exists(source):  # noqa: PTH110  Path.exists raises on an over-long name.
        name = os.fspath(source)
        raise InputError(f"{name[:300]}: no such file or preset. {accepted(name, PRESETS)}")
    return Path(source)


def _checked(data: Any, source: str) -> Scenario:
    scenario = parse(Scenario, data, source)
    if 0.9 <= scenario.discount_rate < 1:
        guess = scenario.step_rate * (1 / scenario.discount_rate - 1)
        warnings.warn(
            f"{source}: discount_rate = {scenario.discount_rate:g} looks like an RL discount "
            "factor, but it is a rate per unit of time. For that factor per step, write "
            f"discount_rate = {guess:.4g}.",
            stacklevel=3,
        )
    return scenario
