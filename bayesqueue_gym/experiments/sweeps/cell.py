"""One cell of a sweep: one policy, or one training run, on one scenario with one seed."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from gymnasium.vector.utils import CloudpickleWrapper

from bayesqueue_gym.experiments.catalogue.names import baseline_name
from bayesqueue_gym.support.storage import content_key
from bayesqueue_gym.train.settings import ADDED

_BESIDE_THE_WORK = ("allow_pickle", "as_written", "base_name", "changes", "base_label", "varied")
"""These fields do not change what a cell measures."""
_ADDED_FIELDS = ("scoring", "track", "budget")
"""Stored cells may lack these fields. An empty one is left out of the key, so that theirs hold."""


def label_with(name: str, values: Mapping[str, Any]) -> str:
    details = ", ".join(f"{key}={value}" for key, value in values.items())
    return f"{name} ({details})" if details else name


def portable(function: Callable[..., Any]) -> CloudpickleWrapper:
    """Wrap a function, so that it reaches a worker even if it was defined in a notebook."""
    return CloudpickleWrapper(function)


@dataclass(frozen=True)
class Cell:
    """Plain data, complete in itself: a worker needs no file but a user's own policy."""

    label: str
    policy: str
    settings: dict[str, Any]
    learned: bool
    """Whether ``policy`` names one of this package's learners."""
    fingerprint: str
    scenario: dict[str, Any]
    seed: int
    evaluation_seed: int
    episodes: int
    sharpen: bool
    scoring: dict[str, Any] = field(default_factory=dict)
    """The options of ``evaluate`` that the sweep file sets."""
    track: str = ""
    budget: int = 0
    """A cell of the benchmark has a track, and a number of steps to learn in."""
    function: CloudpickleWrapper | None = None
    """This makes the policy, if the user passed a function in Python."""
    allow_pickle: bool = False
    as_written: dict[str, Any] | None = None
    """The scenario without the capacities that it implies."""
    base_name: str = ""
    changes: dict[str, Any] = field(default_factory=dict)
    """The scenario of the name ``base_name`` has had these values changed."""
    base_label: str = ""
    varied: dict[str, Any] = field(default_factory=dict)
    """The label is ``base_label`` with these values."""

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "function"}

    @functools.cached_property
    def key(self) -> str:
        """The name of the cell's result."""
        parts = {
            name: value
            for name, value in self.to_dict().items()
            if name not in _BESIDE_THE_WORK and (value or name not in _ADDED_FIELDS)
        }
        settings = self.settings.items()
        parts["settings"] = {k: v for k, v in settings if not (self.learned and _was_usual(k, v))}
        return content_key(parts | {"label": None})

    @property
    def calls_function(self) -> bool:
        return self.function is not None or ".py:" in self.policy

    @property
    def is_users(self) -> bool:
        """Whether the policy comes from the user's own code or files."""
        return self.calls_function or not (self.learned or baseline_name(self.policy))

    @property
    def is_rule(self) -> bool:
        """Whether the policy is built in and was never trained, so a seed only picks episodes."""
        return not (self.learned or self.is_users or baseline_name(self.policy) == "pretrained")

    @property
    def is_optimum(self) -> bool:
        return self.is_rule and baseline_name(self.policy) == "optimum"

    @property
    def names(self) -> tuple[str, ...]:
        """The names under which the cell's policy and scenario can appear in a figure."""
        return self.label, self.base_label, self.scenario["name"], self.base_name

    def __str__(self) -> str:
        return f"{self.scenario['name']} / {self.label} / seed {self.seed}"


def _was_usual(setting: str, value: Any) -> bool:
    """Whether this is what runs did before the setting was added."""
    return setting in ADDED and value == ADDED[setting]
