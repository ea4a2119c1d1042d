"""What both environments show as attributes. Setting one takes effect, or raises."""

import copy
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec

from bayesqueue_gym.envs.mixture import Mixture
from bayesqueue_gym.envs.simulator import Simulator
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.model.loading import find_preset
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.support.arrays import Array

PER_SCENARIO = ("scenario", "horizon", "reward_scale", "regret_info")
"""A ``Simulator`` works out these options for its own scenario."""
CHANGEABLE = ("horizon", "on_empty", "ending")


class _Option:
    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, env: "Attributes | None", owner: type | None = None) -> Any:
        if env is None:
            return self
        first, *others = env._option_values(self.name)
        if any(other != first for other in others):
            raise InputError(
                f"{self.name}: the sub-environments differ in it. Read each one's with "
                f"get_attr({self.name!r})."
            )
        return first

    def __set__(self, env: "Attributes", value: Any) -> None:
        if self.name not in CHANGEABLE:
            raise InputError(
                f"{self.name}: it is fixed once the environment is made, so make a new one. "
                f"Accepted on a live one: {', '.join(CHANGEABLE)}, np_random, render_mode."
            )
        env._change(self.name, value)


class Attributes:
    """The base of both environments, beside Gymnasium's."""

    _simulator: Simulator | Mixture
    _started = False
    _spec: EnvSpec | None = None

    scenario = _Option()
    reward = _Option()
    reward_scale = _Option()
    observation = _Option()
    horizon = _Option()
    on_empty = _Option()
    ending = _Option()
    regret_info = _Option()

    @property
    def tasks(self) -> Tasks:
        """These are all the scenarios that the environment was given."""
        return self._simulator.tasks

    def _option_values(self, name: str) -> list[Any]:
        """Return the option's value in each of the simulator's parts."""
        parts = self._simulator.parts
        return [getattr(part if name in PER_SCENARIO else part.options, name) for part in parts]

    def _change(self, name: str, value: Any) -> None:
        options = dataclasses.replace(self._simulator.options, **{name: value})
        self._simulator.configure(options)
        if self._spec is not None:
            self.spec = dataclasses.replace(self._spec, kwargs=self._spec.kwargs | {name: value})

    @property
    def np_random(self) -> np.random.Generator:
        """Setting the generator redraws all that is to come. A running episode keeps its truth."""
        return super().np_random  # type: ignore[misc, no-any-return]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        inherited = super(Attributes, type(self)).np_random  # type: ignore[misc]
        inherited.fset(self, check_generator(generator))
        if self._started:
            self._redraw(self._draw_keys())

    def _draw_keys(self) -> Array:
        return self.np_random.integers(2**63, size=self._simulator.count)

    def _redraw(self, keys: Array, chosen: Array | None = None) -> None:
        chosen = np.ones(len(keys), np.bool_) if chosen is None else chosen
        self._simulator.seed(chosen, keys)
        self._simulator.redraw(chosen)

    @property
    def spec(self) -> EnvSpec | None:
        """The spec is plain JSON, and writes out any scenario but a preset, so it can be remade."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = {name: _plain(value) for name, value in spec.kwargs.items()}
            if "scenario" in kwargs:
                kwargs["scenario"] = self._plain_scenario(kwargs["scenario"])
            spec = dataclasses.replace(
                spec, kwargs=kwargs, max_episode_steps=_plain(spec.max_episode_steps)
            )
        self._spec = spec

    def _plain_scenario(self, given: Any) -> Any:
        several = isinstance(given, list | tuple)
        sources = given if several else [given]
        plain = []
        for source, task in zip(sources, self.tasks, strict=True):
            is_preset = isinstance(source, str) and find_preset(source)
            plain.append(source if is_preset else task.to_dict(implied=False))
        return plain if several else plain[0]

    def _visit(self, function: Callable[[Self], Any]) -> Any:
        """Let ``evaluate`` look at an environment that lives in a vector's worker process."""
        return function(self)

    def __copy__(self) -> Self:
        """A shallow copy would share the episode, so every copy is deep."""
        return copy.deepcopy(self)


def check_generator(generator: object) -> np.random.Generator:
    if not isinstance(generator, np.random.Generator):
        raise InputError(f"np_random: got {shorten(generator)}. Accepted: a numpy Generator.")
    return generator


def _plain(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value
